"""Rows that are not purchases, and rows that the user does not want."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, load_model, read_events
from dfa_dask.engine.reading_alike import read_alike

pytestmark = pytest.mark.usefixtures("no_warning")
QUICK = DynamicFactorAnalysis(rank=1, method="static", min_events=1)


def marked(name, values):
    return pd.DataFrame({"customer": 1, "sku": range(len(values)), "day": 1, name: values})


@pytest.mark.parametrize(
    ("name", "bought", "others"),
    [
        ("event_type", ["purchase"], ["view", "cart", "remove_from_cart"]),
        ("event", ["transaction"], ["view", "addtocart"]),
        ("type", ["orders"], ["clicks", "carts"]),
        ("stage", ["purchased"], ["viewed"]),
        ("transaction_type", ["purchase"], ["product view"]),
        ("behavior_type", ["buy"], ["pv", "fav"]),
        ("event_name", ["purchase"], ["view_item", "begin_checkout", "session_start", "refund"]),
        ("Event", ["Order Completed"], ["Product Viewed", "OrderCancelled"]),
        ("Financial Status", ["paid", "partially_refunded", "pending", None], ["refunded", "voided"]),
        ("Order Status", ["wc-completed", "On hold"], ["wc-cancelled", "FAILED", "Cancelled by customer"]),
        ("state", ["sale", "done"], ["cancel", "draft"]),
        ("Type", ["Sale"], ["Return", "Credit Note"]),
        ("Event", ["Order Completed"], ["Product Added", "Product Removed"]),
        ("Order Stage", ["Shipped"], ["Cancelled"]),
        ("Statut de la commande", ["Livrée", "Expédiée"], ["Annulée"]),
        ("Estado del pedido", ["Entregado", "Enviado"], ["Cancelado"]),
        ("is_purchase", [1], [0]),
        ("purchased", ["yes", None], ["no"]),
        ("refunded_at", [None], ["2024-01-05"]),
        ("is_cancelled", [False], [True]),
        ("Voided", ["N", "0", None], ["Y", "1"]),
        ("Cancelled at", [None, "1900-01-01"], ["2024-01-05 10:00:00 -0400"]),
    ],
)
def test_only_purchases_are_kept(name, bought, others, write, read, caplog):
    log = marked(name, bought + others)
    for source in (log, write(log.to_csv()), write(log.to_json(orient="records", lines=True), "log.json")):
        frame = read(source)
        assert list(frame["product"]) == [str(n) for n in range(len(bought))]
        assert frame.attrs["dropped"] == {"not_a_purchase": len(others)}
    assert f"by column {name!r}" in caplog.text
    assert len(read(log, keep_non_purchases=True)) == len(log)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("state", ["CA", "NY"]),
        ("type", ["cart", "chair", "table"]),
        ("subscription_status", ["cancelled", "paid"]),
        ("refunded", [0, 1, 12.5]),
        ("purchase", [0, 1, 12.5]),
        ("purchase", [0, 0]),
        ("furniture", ["cart", "chair", "sale"]),
        ("notes", [b"\xff", b"view"]),
        ("notes", ["view", ["view"]]),
        ("status", ["A", "A"]),
        ("status", [{"code": 1}, {"code": 1}]),
    ],
)
def test_other_columns_filter_nothing(name, values, read):
    assert len(read(marked(name, values), amount="none")) == len(values)


def test_event_types_under_any_name_get_a_warning_whose_cures_work(write, read, tmp_path):
    log = marked("hit", ["view", "cart", "purchase", "view"])
    log.to_excel(tmp_path / "log.xlsx")
    for source in (log, tmp_path / "log.xlsx", write(log.to_csv()), write(log.to_parquet(), "log.parquet")):
        with pytest.warns(DataWarning, match="'hit' holds 'cart', 'view'.*--where 'hit!=cart,view'"):
            assert len(read(source)) == 4
        assert list(read(source, where="hit!=cart,view")["product"]) == ["2"]
        assert len(read(source, keep_non_purchases=True)) == 4


def test_unknown_values_are_kept_and_shown(read):
    log = marked("event_type", ["4", "4", "1", "view"])
    with pytest.warns(DataWarning, match=r"'event_type'.*'4' \(2\), '1' \(1\).*--where"):
        assert len(read(log)) == 3
    assert read(log, where="event_type=4").attrs["dropped"] == {"filtered_out": 2}


def test_a_refund_that_may_not_have_happened_is_unknown(read):
    with pytest.warns(DataWarning, match="'Refund denied'"):
        assert len(read(marked("status", ["paid", "Refund denied", "refund"]))) == 2


def test_a_file_may_lack_the_status(write, read, tmp_path):
    write("user,sku,day\n1,1,1\n", "a.csv")
    write("user,sku,day,Status\n1,2,2,paid\n1,3,soon,cancelled\n", "b.csv")
    assert list(read(tmp_path)["product"]) == ["1", "2"]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("store=12", "01"),
        ("STORE = 12, 14", "012"),
        ("store!=12", "23"),
        ("store=", "3"),
        (["store!=14", "sku!=0"], "13"),
        ('city="Paris, TX",rome', "01"),
        ({"store": [12, 14], "city": "Paris, TX"}, "0"),
    ],
)
def test_where(where, kept, write, read):
    log = marked("store", [12, 12, 14, None]).assign(city=["Paris, TX", "Rome", "Oslo", "Oslo"])
    for source in (log, dd.from_pandas(log, 2), write(log.to_csv()), write(log.to_parquet(), "log.parquet")):
        frame = read(source, where=where)
        assert "".join(frame["product"]) == kept
        assert frame.attrs["dropped"] == {"filtered_out": 4 - len(kept)}


def test_where_takes_a_hive_folder_and_overrules_a_status(write, read, tmp_path):
    for shop in "ab":
        write(f"user,sku,day,event\n{shop},1,1,view\n{shop},2,1,purchase\n", f"shop={shop}/log.csv")
    frame = read(tmp_path, where=["shop=b", "event=view"])
    assert frame[["customer", "product"]].to_numpy().tolist() == [["b", "1"]]


@pytest.mark.parametrize(
    ("where", "message"),
    [("store", "Cannot use where='store'"), ("store>=3", "COLUMN!=VALUE"), ("shop=1", "no column 'shop'.*'store'")],
)
def test_a_bad_condition_is_refused(where, message):
    with pytest.raises(InputError, match=message):
        read_events(marked("store", [1]), where=where)


def test_a_value_that_no_row_has_is_pointed_out(read):
    with pytest.warns(DataWarning, match=r"'shiped', which no row has.*'shipped' \(1\)"):
        read(marked("status", ["shipped", "paid"]), where="status=paid,shiped")


@pytest.mark.parametrize("purchases", [6, 10**6])
def test_purchases_too_few_to_fit_are_refused_and_the_cure_works(sales, purchases):
    log = sales.assign(event=np.where((sales.index + 1) % purchases, "view", "purchase"))
    estimator = DynamicFactorAnalysis(rank=1, method="static")
    for call in (estimator.fit, partial(estimator.evaluate, holdout="20d")):
        with pytest.raises(InputError, match="keep_non_purchases=True"):
            call(log, client="serial")
    info = estimator.fit(read_events(log, keep_non_purchases=True), client="serial").info
    assert info["dropped"] == {"light_customer": len(log) - info["n_events"]}


def test_a_model_remembers_how_rows_were_chosen(sales, tmp_path, caplog):
    log = sales.assign(store=sales.index % 2, event=np.where(sales.index % 5, "purchase", "view"))
    events = read_events(log, where=["store=1", "customer!=c0"], keep_non_purchases=True)
    QUICK.fit(events, client="serial", report=False, out=tmp_path)
    info = (model := load_model(tmp_path)).info
    again = model.transform(log, client="serial").info
    assert (again["dropped"], again["rows"]) == (info["dropped"], info["rows"])
    assert "As for the model, --where 'store=1' applies" in caplog.text

    def rows(source, **flags):
        return len(read_alike(source, info["columns"], info["rows"], **flags).to_pandas())

    named = log[log["customer"] != "c0"]
    assert rows(named) == info["n_events"]
    assert rows(log.drop(columns="store")) == len(named)
    assert rows(log, where=["store=0", "event=purchase"]) == len(named.query("store == 0 and event == 'purchase'"))


@pytest.mark.parametrize(
    ("name", "role", "values"),
    [
        ("status", "customer", ["active", "cancelled", "expired"]),
        ("status", "customer", ["Gold", "Silver"]),
        ("cancelled_at", "customer", [None, "2024-02-01"]),
        ("state", "customer", ["OK", "New York", "Mountain View"]),
        ("type", "sku", ["Draft", "Regular"]),
        ("event_name", "sku", ["A View from the Bridge", "Hamlet"]),
    ],
)
def test_a_column_about_customers_or_products_filters_nothing(name, role, values, sales, read):
    log = sales.assign(**{name: np.take(values, pd.factorize(sales[role])[0] % len(values))})
    assert len(read(log)) == len(log)


def test_a_customer_whose_orders_all_fail_is_still_left_out(sales, read):
    failed = sales["customer"].isin(["c1", "c2", "c3"])
    assert len(read(sales.assign(status=np.where(failed, "failed", "paid")))) == (~failed).sum()


def test_a_channel_is_no_browsing(read):
    assert len(read(marked("order_type", ["Online", "Store visit", "Return visit", "cart"]))) == 3
