"""Several tables: joins that are found, and queries. The truth is a merge in pandas."""

import contextlib
import gzip
import sqlite3

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, load_model, read_events


@pytest.fixture
def shop(sales):
    products = pd.DataFrame({"id": [f"P{n}" for n in range(9)], "name": list("ABCDEFGHI"), "price": np.arange(9) + 1.5})
    orders = sales[["order_id", "customer", "date"]].drop_duplicates()
    orders = orders.set_axis(["id", "customer_id", "created_at"], axis=1)
    items = pd.DataFrame({"order_id": sales["order_id"], "product_id": sales["sku"], "qty": sales.index % 3 + 1})
    customers = pd.DataFrame({"id": sales["customer"].unique(), "name": "Someone", "created_at": "2020-01-01"})
    return {"orders": orders, "order_items": items.rename_axis("id").reset_index(), "products": products} | {
        "customers": customers
    }


def merged(shop):
    lines = shop["order_items"].merge(shop["orders"], left_on="order_id", right_on="id")
    lines = lines.merge(shop["products"], left_on="product_id", right_on="id")
    columns = lines["customer_id"], lines["product_id"], lines["created_at"], lines["qty"] * lines["price"]
    return sorted(zip(*columns, strict=True))


def events_of(source, **options):
    events = read_events(source, **options).to_pandas()
    return sorted(events[["customer", "product", "time", "amount"]].itertuples(index=False, name=None))


def saved(shop, form, folder, suffix=""):
    folder.mkdir(exist_ok=True)
    if form in ("sqlite", "packed"):
        with contextlib.closing(sqlite3.connect(path := folder / "shop.db")) as database:
            for name, table in shop.items():
                table.to_sql(name, database, index=False)
        if form == "packed":
            path.write_bytes(gzip.compress(path.read_bytes()))
    elif form == "xlsx":
        with pd.ExcelWriter(folder / "shop.xlsx") as book:
            for name, table in shop.items():
                table.to_excel(book, sheet_name=name, index=False)
    for name, table in shop.items():
        if form == "csv":
            table.to_csv(folder / f"{name}{suffix}.csv", index=False)
        elif form == "european":
            table.to_csv(folder / f"{name}.csv", index=False, sep=";", decimal=",", encoding="utf-16")
        elif form == "parts":
            (folder / name).mkdir()
            for part in range(2):
                table[part::2].to_parquet(folder / name / f"part-{part}.parquet", index=False)
    return folder


FORMS = ["csv", "european", "parts", "sqlite", "packed", "xlsx"]
QUERY = """SELECT customer_id, product_id, created_at, qty * price AS amount
    FROM order_items i JOIN orders o ON o.id = i.order_id JOIN products p ON p.id = product_id
    WHERE year(created_at) > 2000"""


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sql", [None, QUERY], ids=["unasked", "query"])
def test_tables_give_what_a_merge_does(shop, form, sql, tmp_path, no_warning):
    assert events_of(saved(shop, form, tmp_path), sql=sql) == merged(shop)


def test_the_printed_query_can_be_given_back_and_names_stay_text_in_it(shop, tmp_path):
    odd = 'x"; DROP TABLE orders; --'
    shop["orders"][odd] = "it's"
    shop['it\'s "all" items'] = shop.pop("order_items")
    notices = read_events(saved(shop, "sqlite", tmp_path)).inspect().notices
    query = notices[0].partition("overrides: ")[2]
    shop["order_items"] = shop['it\'s "all" items']
    assert events_of(tmp_path, sql=query, where={odd: "it's"}) == events_of(tmp_path) == merged(shop)
    assert notices[1] == "The join does not use 'customers'."


def test_ids_keep_their_zeros_and_decimals(write, tmp_path):
    write("order_id,customer_id,date\n1,007,2025-01-13\n2,7,2025-01-14\n", "orders.csv")
    write("order_id,sku,amount\n1.0,1.10,2\n2.0,1.1,3\n", "lines.csv")
    assert [event[:2] for event in events_of(tmp_path)] == [("007", "1.10"), ("7", "1.1")]


def test_tables_that_join_in_two_ways_or_in_none_ask_for_a_query(shop, tmp_path):
    with pytest.raises(InputError, match=r"several ways, from 'order_items', 'returns'.*sql"):
        read_events(saved(shop | {"returns": shop["order_items"][:5].assign(why="torn")}, "csv", tmp_path / "a"))
    with pytest.raises(InputError, match=r"do not each have one row in 'orders'.*sql"):
        read_events(saved(shop | {"orders": pd.concat([shop["orders"]] * 2)}, "csv", tmp_path / "b"))


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT * FROM lines", r"lines does not exist.*Its tables are .*'order_items'"),
        ("SELEC 1", "syntax error"),
        ("DROP TABLE orders", "takes one query"),
        ("SELECT 1; SELECT 2", "takes one query"),
        ("FROM read_csv('{folder}/orders.csv')", "disabled"),
        (QUERY + " AND false", "no rows"),
    ],
)
def test_a_bad_query_gets_one_message(shop, sql, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_events(saved(shop, "csv", tmp_path), sql=sql.format(folder=tmp_path))


def test_a_damaged_database_is_named(shop, tmp_path):
    path = saved(shop, "sqlite", tmp_path) / "shop.db"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"shop.db cannot be read as SQLite"):
        read_events(path).to_pandas()


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize("sql", [None, QUERY + " AND product_id <> 'P3'"], ids=["unasked", "query"])
def test_a_model_remembers_the_query_for_files_with_dated_names(shop, sql, tmp_path):
    first, night = dict(shop), dict(shop)
    first["order_items"], night["order_items"] = shop["order_items"][:-9], shop["order_items"][-9:]
    events = read_events(saved(first, "csv", tmp_path / "first"), sql=sql)
    DynamicFactorAnalysis(method="retail", rank=0).fit(events, client="serial").save(tmp_path / "model")
    night = saved(night, "csv", tmp_path / "night", "_2024-06-18")
    model = load_model(tmp_path / "model").update(night, client="serial", report=False)
    total = sum(amount for _, product, _, amount in merged(shop) if not sql or product != "P3")
    assert model.info["ledger"]["total"] == pytest.approx(total)


@pytest.mark.parametrize("form", ["csv", "european", "sqlite", "xlsx"])
def test_a_query_can_reckon_with_three_decimals(shop, form, tmp_path):
    shop["products"]["price"] = [1.125 + at for at in range(8)] + [2.375 if form in ("sqlite", "xlsx") else 2.5]
    assert events_of(saved(shop, form, tmp_path), sql=QUERY) == merged(shop)


def test_a_key_is_found_under_a_foreign_plural(shop, tmp_path):
    tables = {"bestellungen": shop["orders"], "products": shop["products"]}
    tables["positionen"] = shop["order_items"].rename(columns={"order_id": "bestellung_id"})
    assert events_of(saved(tables, "sqlite", tmp_path)) == merged(shop)
