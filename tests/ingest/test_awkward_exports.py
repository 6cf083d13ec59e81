"""Invented exports in the shapes of real ones, and the kinds of fault that they stand for."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, analyze, read_events

EXPORTS = Path(__file__).parent / "exports"


def fitted(source):
    return DynamicFactorAnalysis(method="retail", rank=0).fit(source, client="serial")


@pytest.fixture(scope="module")
def kiosk():
    return fitted(EXPORTS / "kiosk.csv")


def test_a_retitled_listing_is_one_product():
    model = fitted(EXPORTS / "etsy-retitled.csv")
    assert model.info["columns"]["product"] == "Listing ID"
    names = model.report().tables["product_trends"].set_index("product")["name"]
    assert (len(names), names["701"]) == (4, "Wool hat")


def test_columns_named_by_paths(read, no_warning):
    events = read(EXPORTS / "odoo-paths.csv")
    assert (len(events), events["customer"].nunique(), events["product"].nunique()) == (16, 4, 6)
    assert events.attrs["dropped"] == {"not_a_purchase": 1, "nonpositive_quantity": 1}


def test_counts_beside_some_products_of_a_list(read, no_warning):
    assert read(EXPORTS / "square-counts.csv")["product"].nunique() == 6


def test_a_year_first_date_among_others(read, no_warning):
    times = read(EXPORTS / "iso-among-mdy.csv")["time"]
    assert times.dt.floor("s").tolist() == list(pd.date_range("2024-03-10 09:30", "2024-04-18 09:30"))


def test_a_log_without_one_customer_says_why():
    assert "'Buyer' is empty" in read_events(EXPORTS / "all-buyers-blank.csv").inspect().warnings[0]


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize(("day", "meant"), [("3/3/2025", "2025-03-03"), ("3/4/2025", "2025-03-04")])
def test_a_delivery_has_the_order_of_dates_of_its_model(kiosk, write, tmp_path, day, meant):
    delivery = write((EXPORTS / "kiosk-3-march.csv").read_text().replace("3/3/2025", day))
    record = kiosk.update(delivery, client="serial", out=tmp_path / "m", report=False).info["updates"][-1]
    assert (record["added"], record["end"][:10]) == (6, meant)


def test_a_products_own_name_beats_that_of_its_model(kiosk):
    products = kiosk.report(products=EXPORTS / "model-name-products.csv").tables["product_trends"]
    assert products.set_index("product")["name"]["tea"] == "Tea 250 g"


PREFIXES = ["line_", "order_line/", "Order Lines/", "items.", "SalesLine", "fct_orders__"]


@pytest.mark.parametrize("prefix", PREFIXES)
def test_a_quantity_and_a_status_are_known_by_their_last_words(sales, read, no_warning, prefix):
    row = np.arange(len(sales))
    log = sales.assign(**{f"{prefix}Quantity": np.where(row < 3, -1, 2)})
    log[f"{prefix}Status"] = np.where(row % 50 == 7, "cancelled", "paid")
    assert read(log).attrs["dropped"] == {"nonpositive_quantity": 3, "not_a_purchase": int((row % 50 == 7).sum())}


@pytest.mark.parametrize("name", ["stock_quantity", "refunded_qty", "min_order_qty", "quantity_per_unit"])
def test_a_word_that_changes_the_meaning_is_not_dropped(sales, name):
    assert "quantity" not in read_events(sales.assign(**{name: np.arange(len(sales)) % 3})).columns


def test_an_unused_column_of_signed_counts_is_pointed_out(sales, read):
    log = sales.assign(Stk=np.where(np.arange(len(sales)) % 20, 2, -1))
    with pytest.warns(DataWarning, match="'Stk' looks like quantities.*--quantity 'Stk'"):
        assert len(read(log)) == len(log)
    assert len(read(log, quantity="Stk")) == (log["Stk"] > 0).sum()
    assert not read_events(log, quantity=False).inspect().warnings
    assert not read_events(log.rename(columns={"Stk": "store_id"})).inspect().warnings


@pytest.mark.parametrize("nothing", ["N/A", "-", "none", "(not set)", "Unknown", "NO SKU", "0"])
def test_a_column_of_one_meaningless_value_is_not_the_product(sales, nothing):
    assert read_events(sales.assign(item_name=sales["sku"], sku=nothing)).columns["product"] == "item_name"


def test_without_a_rival_it_gets_a_warning(sales, read):
    with pytest.warns(DataWarning, match="'sku' says only 'N/A'"):
        read(sales.assign(sku="N/A"))


@pytest.mark.parametrize("column", ["customer", "sku", "date"])
def test_a_column_that_goes_blank_for_the_last_weeks(sales, read, column):
    log = sales.drop(columns="order_id")
    log[column] = log[column].mask(sales["date"] > "2024-05-25")
    with pytest.warns(
        DataWarning, match=f"'{column}' is blank in nearly all rows from 2024-05-2|nothing in '{column}'"
    ):
        read(log)


def test_guests_all_along_are_no_such_sign(sales, read, no_warning):
    read(sales.assign(customer=sales["customer"].mask(sales["order_id"] % 3 == 0)))


def test_two_columns_that_group_alike_do_not_tie(sales):
    log = sales.assign(order_number="#" + sales["order_id"].astype(str), qty=1, quantity=2)
    assert {"basket", "quantity"} <= read_events(log).columns.keys()
    with pytest.raises(InputError, match="could be the basket"):
        read_events(log.assign(order_number=log["order_id"] // 2))


def test_a_kiosks_regulars_are_no_placeholders_and_its_six_products_get_no_top_ten(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        said = " ".join(analyze(EXPORTS / "kiosk.csv", out=tmp_path, client="serial").report().sentences)
    assert "top ten" not in said
    assert "Product " not in (tmp_path / "report.html").read_text().partition("<body>")[2].replace("<th>Product ", "")
