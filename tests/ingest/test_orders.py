"""Exports that say things once for a whole order."""

import json
from collections import defaultdict

import dask.dataframe as dd
import openpyxl
import pandas as pd
import pytest

from dfa_dask import DataWarning, read_events
from dfa_dask.ingest import limits
from dfa_dask.runtime.runner import DaskRunner

pytestmark = pytest.mark.usefixtures("no_warning")


@pytest.fixture
def sales(sales):
    """With guests, and a status."""
    status = pd.Series("paid", sales.index).mask(sales["order_id"] % 7 == 0, "refunded")
    return sales.assign(customer=sales["customer"].mask(sales["order_id"] % 5 == 0), status=status)


def once(log, *names):
    later = log["order_id"].duplicated()
    return log.assign(**{name: log[name].astype("str").mask(later) for name in names})


def facts(frame):
    baskets = defaultdict(list)
    for customer, product, time, *basket in frame.itertuples(index=False):
        baskets[tuple(basket) or (customer, time)].append((customer, product, time))
    return sorted(map(sorted, baskets.values())), frame.attrs


LAYOUTS = [("customer", "date", "status"), ("customer", "status"), ("status",), ("date",)]


@pytest.mark.parametrize(
    "names", [*LAYOUTS, ("order_id", "customer", "date", "status"), ("order_id", "customer", "status")], ids="+".join
)
def test_later_lines_take_what_the_first_says_wherever_the_log_is_cut(names, sales, write, read, monkeypatch):
    meant, log = facts(read(sales)), once(sales, *names)
    for start in range(0, len(log), 25):
        folder = write(log[start : start + 25].to_csv(index=False), f"parts/{start:03}.csv").parent
    assert facts(read(log)) == facts(read(folder)) == facts(read(dd.from_pandas(log, 7))) == meant
    monkeypatch.setattr(limits, "PIECE_BYTES", 900)
    monkeypatch.setattr(limits, "BLOCK_BYTES", 400)
    assert facts(read(write(log.to_csv(index=False)))) == meant


@pytest.mark.parametrize("names", LAYOUTS, ids="+".join)
def test_the_order_of_rows_does_not_matter_where_each_names_its_order(names, sales, write, read, tiny_pieces):
    log = once(sales, *names).sample(frac=1, random_state=1)
    assert facts(read(write(log.to_csv(index=False)))) == facts(read(sales))


def test_a_status_is_looked_up_even_if_the_sample_holds_no_whole_order(sales, read, monkeypatch):
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 16)
    assert facts(read(once(sales, "status").sort_values("sku"))) == facts(read(sales))


def test_guests_without_an_order_at_the_end_of_each_day_stay_guests(sales, read):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(sales["order_id"] // 3 % 99, "D")
    log = sales.assign(order_id=sales["order_id"].where(sales["customer"].notna()), date=days, status="paid")
    log = log.sort_values(["date", "customer"])
    assert read(log).attrs["dropped"] == {"blank_customer": log["customer"].isna().sum()}


def test_records_in_a_cell_warn(read):
    with pytest.warns(DataWarning, match="JSON records"):
        read(pd.DataFrame({"user": [1], "product": '[{"sku": "a"}, {"sku": "b"}]', "day": 1}))


def test_an_order_may_span_whole_pieces_and_a_page_header(write, read, tiny_pieces):
    header = "customer,date,sku\n"
    orders = "".join(f"c{n},2024-01-1{n},first\n" + ",,later\n" * 250 + header + ",,last\n" for n in range(3))
    frame = read(write(header + orders + ",,Total\n"))
    assert frame.groupby(["customer", "time"]).size().tolist() == [252] * 3
    assert frame.attrs["dropped"] == {"repeated_header": 3, "totals_row": 1}


def _events(piece, read):
    return sum(len(batch.time) for batch in read(piece))


def test_orders_are_joined_on_a_cluster(sales, read, client):
    runner, log = DaskRunner(client), once(sales, "order_id", "customer", "date", "status")
    opened = read_events(dd.from_pandas(log, 5)).open(runner)
    assert sum(runner.stream(_events, opened.pieces, opened.read)) == len(read(sales))


def test_a_guest_with_a_receipt_number_that_comes_again_stays_a_guest(write, read):
    lines = ["1,ann,2024-01-01,a", "1,,,b", "1,,2024-01-02,c", "1,,,d", "2,bob,2024-01-03,e", "2,,,f"]
    frame = read(write("receipt,customer,date,sku\n" + "\n".join(lines)))
    assert ("".join(frame["product"]), frame.attrs["dropped"]) == ("abef", {"blank_customer": 2})


def test_a_note_on_one_line_is_not_the_whole_orders(sales, read):
    log = sales.dropna().assign(status=lambda log: pd.Series("returned", log.index).where(log.index % 23 == 0))
    assert read(log).attrs["dropped"] == {"not_a_purchase": log["status"].count()}


def test_lines_that_were_sorted_away_from_their_orders_are_not_filled(sales, read):
    log = once(sales, "order_id", "customer", "date").sort_values("date")
    with pytest.warns(DataWarning, match="rows have a product but nothing in 'date'.*--basket"):
        assert read(log)["basket"].is_unique


def test_merged_cells_count_for_all_their_rows(tmp_path, rows):
    book = openpyxl.Workbook()
    lines = [[], ["customer", "day", "sku"], ["ann", 1, "a"], [None, None, "b"], [None, 2, "c"], [None, 3, "d"]]
    for line in lines:
        book.active.append([None, *line])
    book.active.merge_cells("B3:B5")
    book.active.merge_cells("C3:C4")
    book.save(tmp_path / "log.xlsx")
    assert rows(tmp_path / "log.xlsx") == [("ann", "a", 1), ("ann", "b", 1), ("ann", "c", 2)]


@pytest.mark.parametrize("spell", [str, json.dumps, lambda items: "{" + ",".join(items) + "}", ", ".join, "|".join])
def test_a_list_of_products_is_a_row_for_each(spell, sales, write, read):
    orders = sales.groupby(["order_id", "customer", "date", "status"], dropna=False)["sku"]
    assert facts(read(write(orders.agg(lambda skus: spell(list(skus))).to_csv()))) == facts(read(sales))


@pytest.mark.parametrize(
    "products",
    [
        [f"{thing}, {colour}" for thing in ("Shirt", "Cap", "Mug") for colour in ("red", "blue", "green")],
        ["[A12] Desk, oak", "[A13] Chair", "[7]"],
        ["1,2", "2,3", "3,1"],
    ],
)
def test_a_name_with_commas_or_brackets_is_one_product(products, read):
    assert list(read(pd.DataFrame({"user": 1, "product": products, "day": 1}))["product"]) == products


@pytest.mark.parametrize(
    ("separator", "form"), [(" + ", "{}"), ("/", "{}"), (" ", "{}"), (", ", "{1}\u00d7 {0}"), ("; ", "{0} x{1}")]
)
def test_lists_with_rarer_separators_or_with_counts(separator, form, sales, read):
    sales = sales.dropna(subset="customer").reset_index()
    items = pd.Series([form.format(sku, at % 3 + 1) for at, sku in enumerate(sales["sku"])], name="Product(s)")
    log = items.groupby([sales["order_id"], sales["customer"], sales["date"]]).agg(separator.join).reset_index()
    assert list(read(log)["product"]) == list(sales["sku"])


def test_spaces_do_not_split_names(read):
    names = ["whole milk", "milk chocolate", "chocolate cake", "cake whole"]
    assert list(read(pd.DataFrame({"user": 1, "products": names, "day": 1}))["product"]) == names


def test_later_lines_without_a_known_order_column_warn_and_the_cure_works(sales, read):
    log = sales[["order_id", "customer", "sku", "date"]].dropna().rename(columns={"order_id": "voucher"})
    log["customer"] = log["customer"].mask(log["voucher"].duplicated())
    with pytest.warns(DataWarning, match="time of the row above.*--basket"):
        read(log)
    assert list(read(log, basket="voucher")["customer"]) == list(sales["customer"].dropna())
