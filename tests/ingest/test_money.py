"""Money as real exports spell it. Each total was worked out by hand."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dfa_dask import DataWarning, InputError, read_events
from dfa_dask.ingest.money.spelling import decimal_mark, read_sums

pytestmark = pytest.mark.filterwarnings("error::dfa_dask.DataWarning")


def export(header, *rows):
    """Rows are `customer|product|order|...`. Each order is on a day of its own."""
    frame = pd.read_csv(io.StringIO("\n".join([f"customer|product|order_id|{header}", *rows])), sep="|", dtype=str)
    return frame.assign(date=pd.Timestamp("2025-01-01") + pd.to_timedelta(frame["order_id"].astype(int), "D"))


def books(frame, **options):
    money = read_events(frame, **options).inspect().money
    return money and (round(money.purchases, 2), round(money.returns, 2))


@pytest.mark.parametrize(
    ("text", "number", "mark"),
    [
        ("$45.00", 45, "$"),
        ("-$2.90", -2.9, "$"),
        ("$-2.90", -2.9, "$"),
        ("($0.50)", -0.5, "$"),
        ("1.234,50 €", 1234.5, "€"),
        ("1\u202f234,5\xa0zł", 1234.5, "ZŁ"),
        ("USD 1,234.50", 1234.5, "USD"),
        ("R$ 3,20", 3.2, "R$"),
        ("1,280円", 1280, "円"),
        ("£7.10-", -7.1, "£"),
        ("CHF 1'200.00", 1200, "CHF"),
    ],
)
def test_spellings(text, number, mark):
    cells = pa.array([text, "", "free"])
    sums = read_sums(cells, decimal_mark(cells) or ".")
    np.testing.assert_allclose(sums.numbers, [number, np.nan, np.nan])
    assert (sums.unreadable.tolist(), sums.marks[0]) == ([False, False, True], mark)


@pytest.mark.parametrize("form", ["{}円", "{}원", "{}元", "¥{}", "{} JPY"])
def test_a_currencys_own_sign_settles_its_thousands_as_its_code_does(form):
    assert books(export("amount", f"a|x|1|{form.format('2,400')}", f"b|y|2|{form.format('1,300')}")) == (3700, 0)


def test_one_sum_that_needs_a_decimal_comma_settles_the_others():
    assert books(export("amount", "a|x|1|1.250", "b|y|2|3,5")) == (1253.5, 0)
    assert books(export("amount", "a|x|1|1.250", "b|y|2|3.5")) == (4.75, 0)


EXPORTS = {
    "a price of one": (export("Quantity|UnitPrice", "a|x|1|3|2.5", "a|y|1|1|4", "a|x|2|-1|2.5"), 11.5, -2.5),
    "Etsy": (
        export(
            "Quantity|Price|Discount Amount|Order Shipping|Item Total",
            *("a|x|1|1|4.00|6.00|3|4.00", "a|y|1|2|10.00|0|0|20.00", "b|y|2|1|10.00|1.50|3|10.00"),
        ),
        28.5,
        -2,  # the first line could not bear its order's whole discount
    ),
    "Odoo": (
        export("product_uom_qty|price_unit|discount|price_subtotal", "a|x|1|0.5|10|0|5", "b|y|2|4|20|25|60"),
        65,
        0,
    ),
    "Northwind": (
        export("quantity|unit_price|discount|freight", "a|x|1|10|14|0.15|32.4", "a|y|1|5|10|0|32.4"),
        169,
        0,
    ),
    "percent": (export("qty|price|Discount %", "a|x|1|2|50|10", "b|y|2|1|8|0"), 98, 0),
    "Square": (
        export(
            "Qty|Gross Sales|Discounts|Net Sales|Tax|Event Type",
            *("a|x|1|2|$45.00|-$2.90|$42.10|$3.00|Payment", "a|x|2|-1|-$22.50|$0.00|($22.50)|$0.00|Refund"),
        ),
        42.1,
        -22.5,
    ),
    "gross alone": (export("Gross Sales|Discounts", "a|x|1|$45.00|($0.50)", "b|x|2|$5.00|$0.00"), 49.5, 0),
    "an amount that is a price": (export("qty|amounts|price", "a|x|1|3|2|2", "b|y|2|2|5|5"), 16, 0),
    "both negative": (export("quantity|price", "a|x|1|2|3", "a|x|1|-1|-3"), 6, -3),
    "a negative line": (export("line_total", "a|x|1|30", "a|COUPON|1|-5"), 30, -5),
    "a refund with no sign": (export("amount|transaction_type", "a|x|1|30|sale", "a|x|2|10|refund"), 30, -10),
    "a refunded sale": (export("amount|status", "a|x|1|30|paid", "a|y|2|10|refunded"), 30, 0),
    "an order's total on each line": (export("order_total", "a|x|1|30", "a|y|1|30", "b|x|2|12"), 42, 0),
    "an order's total on its first line": (export("Total", "a|x|1|30", "a|y|1|", "b|x|2|12"), 42, 0),
    "lines beside their order's total": (export("qty|price|total", "a|x|1|2|5|19", "a|y|1|1|4|19"), 14, 0),
    "units under the name amount": (export("AMOUNT|unit_price", "a|x|1|1|7.5", "a|y|2|2|3", "b|y|3|1|3"), 16.5, 0),
}


@pytest.mark.parametrize(("frame", "purchases", "returns"), EXPORTS.values(), ids=EXPORTS)
@pytest.mark.parametrize("as_file", [False, True])
def test_exports_add_up(frame, purchases, returns, as_file, tmp_path):
    frame.to_csv(tmp_path / "log.csv", index=False)
    assert books(tmp_path / "log.csv" if as_file else frame) == (purchases, returns)


@pytest.mark.parametrize("name", ["amount", "price", "SALES_PRICE", "total"])
@pytest.mark.parametrize("holds", ["a price", "a line's total", "an order's total"])
def test_values_overrule_a_name(name, holds):
    rng = np.random.default_rng(0)
    order, product, quantity = np.repeat(np.arange(100), 3), rng.integers(20, size=300), rng.integers(1, 5, 300)
    price = pd.Series(rng.uniform(1, 20, 20).round(2)[product])
    values = {"a price": price, "a line's total": price * quantity}
    values["an order's total"] = (price * quantity).groupby(order).transform("sum")
    frame = pd.DataFrame({"customer": order % 7, "product": product, "day": order, "quantity": quantity})
    assert books(frame.assign(**{name: values[holds]})) == (round((price * quantity).sum(), 2), 0)


def test_receipts_of_a_payment_service_take_the_converted_amount_less_refunds():
    frame = export(
        "Amount|Amount Refunded|Currency|Converted Amount|Converted Amount Refunded|Converted Currency",
        *("a||1|10.00|0|eur|11.00|0|usd", "b||2|2000|500|jpy|14.00|3.50|usd"),
    ).drop(columns="product")
    with pytest.raises(InputError, match=r"For receipts that have no products, pass .*none"):
        read_events(frame)
    assert books(frame, product="none") == (21.5, 0)


@pytest.mark.parametrize(
    "frame",
    [
        export("amount|currency", "a|x|1|10|USD", "b|x|2|20|usd", "c|x|3|900|JPY"),
        export("amount", "a|x|1|$10", "b|x|2|$20", "c|x|3|¥900"),
    ],
)
def test_currencies_are_never_added_up(frame):
    with pytest.warns(DataWarning, match="several currencies.*not the 1 purchase"):
        assert read_events(frame).to_pandas()["amount"].sum() == 30
    assert books(frame, where="customer=c") == (900, 0)


def test_columns_that_do_not_multiply_out_are_named():
    frame = export("quantity|price|line_total", "a|x|1|2|3|9", "b|y|2|1|4|7", "c|z|3|2|5|10")
    with pytest.warns(DataWarning, match="'line_total' is not the quantity × 'price' in 67%"):
        assert read_events(frame).to_pandas()["amount"].sum() == 26
    assert books(frame, price="price") == (20, 0)


def test_a_word_among_the_amounts_stops_only_a_run_that_named_the_column():
    frame = export("amount", *(f"a|x|{order}|2" for order in range(30)), "a|x|31|see note")
    with pytest.warns(DataWarning, match="'amount' holds no number in 1 row"):
        assert len(read_events(frame).to_pandas()) == 31
    with pytest.raises(InputError, match="'amount' holds 'see note', which is not a number"):
        read_events(frame, amount="amount").to_pandas()


@pytest.mark.parametrize("name", ["tax_amount", "Shipping Total", "cost_price", "loyalty_points_value", "list_price"])
def test_other_sums_are_not_what_was_paid(name):
    assert books(export(name, "a|x|1|3.5", "b|y|2|4.5")) is None


def test_none_reads_no_money_and_a_missing_column_is_refused():
    frame = export("quantity|price", "a|x|1|2|3", "a|y|2|1|-3")
    assert read_events(frame, amount="none").to_pandas().shape == (2, 4)
    with pytest.raises(InputError, match="no column 'paid' for the amount"):
        read_events(frame, amount="paid")


def test_a_cell_that_lists_products_shares_its_amount_and_guests_are_counted_apart():
    rows = [f"{'' if order < 2 else 'a'}|{'tea, jam, bun'[order % 3 * 5 :]}|{order}|6" for order in range(12)]
    frame = export("amount", *rows, "a|bun, tea, jam|20|6").rename(columns={"product": "products"})
    inspection = read_events(frame).inspect()
    assert (inspection.money.purchases, inspection.money.of_other_rows) == pytest.approx((66, 12))
    assert "78.00  in all" in repr(inspection)


def test_inspect_adds_up_a_whole_log_of_which_it_shows_a_sample(monkeypatch, tmp_path):
    monkeypatch.setattr("dfa_dask.ingest.limits.INSPECTED_ROWS", 64)
    frame = pd.DataFrame({"customer": np.arange(90_000) % 50, "product": "x", "day": 1, "amount": 0.5})
    frame.to_csv(tmp_path / "log.csv", index=False)
    inspection = read_events(tmp_path / "log.csv").inspect()
    assert (inspection.complete, inspection.money.whole, inspection.money.purchases) == (False, True, 45_000)


@pytest.mark.parametrize(
    ("sums", "total"),
    [(["760", "1.640", "12.045"], 14445), (["0.760", "1.640", "12.045"], 14.445), (["2", "1.5"], 3.5)],
)
def test_the_other_sums_settle_whether_a_point_parts_thousands(sums, total):
    frame = export("amount", *(f"a|p{at}|{at}|{text}" for at, text in enumerate(sums)))
    assert read_events(frame).inspect().money.purchases == pytest.approx(total)


def test_points_that_nothing_settles_stop_the_run_with_both_totals():
    frame = export("amount", "a|x|1|15.000", "b|y|2|25.500")
    with pytest.raises(InputError, match=r"40.50 with decimal='point', and to 40,500.00 with decimal='comma'"):
        books(frame)
    assert (books(frame, decimal="point"), books(frame, decimal="comma")) == ((40.5, 0), (40500, 0))


@pytest.mark.parametrize(
    ("header", "given", "paid"),
    [("discount_amount", 25, [7.5, 67.5]), ("refunded_amount", 25, [7.5, 67.5]), ("discount_pct", 20, [8, 72])],
)
def test_what_is_taken_off_an_order_on_its_first_line_is_shared_among_its_lines(header, given, paid):
    frame = export(f"quantity|price|{header}", f"a|x|1|1|10|{given}", "a|y|1|2|45|", "b|x|2|1|10|0", "b|y|2|1|45|")
    np.testing.assert_allclose(read_events(frame).to_pandas()["amount"], [*paid, 10, 45])
