"""Tills with random columns, under names that say nothing or in English. The truth is the till's own arithmetic."""

import re

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, InputError, read_events
from dfa_dask.errors import with_flags

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NAMES = {
    "units": "Quantity",
    "price": "Unit Price",
    "gross": "Gross Sales",
    "percent": "Discount",
    "fraction": "Discount",
    "discount": "Discount",
    "net": "Amount",
    "tax": "Tax",
    "total": "Total",
    "cost": "Cost",
    "profit": "Profit",
    "unit_cost": "Unit Cost",
}
LAYOUTS = [  # with or without discounts, and the columns
    (False, "units price net"),
    (False, "units price net tax total"),
    (False, "net tax total"),
    (False, "units price tax total"),
    (False, "units price net cost profit"),
    (False, "units price unit_cost net cost"),
    (False, "net cost profit"),
    (True, "units price discount net"),
    (True, "units price percent net"),
    (True, "units price fraction net tax total"),
    (True, "units price gross discount net tax total"),
    (True, "units price gross discount net cost profit"),
    (True, "gross discount net"),
    (True, "units price discount tax total"),
    (True, "units price net"),
]


def till(seed, discounts=True, lines=150):
    rng = np.random.default_rng(seed)
    order, product = np.sort(rng.integers(lines // 2, size=lines)), rng.integers(12, size=lines)
    prices = rng.uniform(3, 80, 12).round(2)
    sums = pd.DataFrame({"units": rng.choice([1, 1, 2, 3, 5], lines), "price": prices[product]})
    sums["gross"] = (sums["units"] * sums["price"]).round(2)
    sums["percent"] = rng.choice([0, 0, 0, 5, 10, 20], lines) * discounts
    sums["fraction"] = sums["percent"] / 100
    sums["discount"] = (sums["gross"] * sums["fraction"]).round(2)
    sums["net"] = (sums["gross"] - sums["discount"]).round(2)
    sums["tax"] = (sums["net"] * rng.choice([0.07, 0.19, 0.21], 12)[product]).round(2)
    sums["total"] = (sums["net"] + sums["tax"]).round(2)
    sums["unit_cost"] = (prices * rng.uniform(0.4, 0.65, 12)).round(2)[product]
    sums["cost"] = (sums["unit_cost"] * sums["units"]).round(2)
    sums["profit"] = (sums["net"] - sums["cost"]).round(2)
    dates = pd.Timestamp("2025-01-13") + pd.to_timedelta(order, "D")
    return pd.DataFrame({"order_id": order + 1, "customer": order % 9 + 11, "sku": product + 100, "date": dates}), sums


def spend(log, **flags):
    money = read_events(log, **flags).inspect().money
    return money.purchases + money.returns


def offers(log):
    """The totals that a refusal shows, once each is seen to be what its flag gives."""
    with pytest.raises(InputError, match="Pass the one that fits your books") as refusal:
        spend(log)
    found = re.findall(r"([\d,]+\.\d\d) with --([\w-]+) '?([\w ]+?)'?[,.]", with_flags(refusal.value))
    totals = [float(total.replace(",", "")) for total, _, _ in found]
    assert [spend(log, **{flag.replace("-", "_"): value}) for _, flag, value in found] == pytest.approx(
        totals, abs=0.01
    )
    return sorted(totals)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(("discounts", "layout"), LAYOUTS)
def test_the_identities_find_what_was_paid_for_goods(discounts, layout, named, seed):
    log, sums = till(seed, discounts)
    columns = np.random.default_rng(seed).permutation(layout.split())
    log = log.assign(**{NAMES[role] if named else "zq" + "abcdefgh"[at]: sums[role] for at, role in enumerate(columns)})
    assert spend(log) == pytest.approx(sums["net"].sum(), abs=0.5)


@pytest.mark.parametrize("misnamed", ["total", "gross"])
def test_a_sure_name_loses_to_an_identity(misnamed):
    log, sums = till(2)
    part = {"total": "tax", "gross": "discount"}[misnamed]
    log = log.assign(line_total=sums[misnamed], zq=sums[part], zr=sums["net"])
    assert spend(log) == pytest.approx(sums["net"].sum())


@pytest.mark.parametrize("holds", ["net", "total"])
def test_round_rates_show_whether_a_lone_amount_includes_its_tax(holds):
    log, sums = till(3)
    assert spend(log.assign(Amount=sums[holds], VAT=sums["tax"])) == pytest.approx(sums["net"].sum())


def test_a_tax_that_is_a_round_rate_of_either_is_asked_about():
    log, sums = till(3)
    tax = (sums["net"] * 0.2).round(2)
    expected = [(sums["net"] - tax).sum(), sums["net"].sum()]
    assert offers(log.assign(Amount=sums["net"], VAT=tax)) == pytest.approx(expected, abs=0.01)


def test_a_price_beside_unexplained_counts_is_asked_about():
    log, sums = till(4)
    expected = [sums["price"].sum(), sums["gross"].sum()]
    assert offers(log.assign(zq=sums["units"], price=sums["price"])) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("what", ["line", "product", "customer", "rating"])
def test_numbers_that_have_another_meaning_are_not(what):
    log, sums = till(4)
    other = {"line": log.groupby("order_id").cumcount() + 1, "product": log["sku"] % 4 + 1}
    other |= {"customer": log["customer"] % 3 + 1, "rating": sums["units"]}
    log = log.assign(price=sums["price"], **{"rating" if what == "rating" else "zq": other[what]})
    assert spend(log) == pytest.approx(sums["price"].sum())


def test_a_discount_that_may_be_a_percentage_is_asked_about():
    log, sums = till(5)
    log = log.assign(qty=sums["units"], price=sums["price"] + 20, discount=sums["percent"])
    gross = log["qty"] * log["price"]
    expected = sorted([(gross - log["discount"]).sum(), (gross * (1 - sums["fraction"])).sum()])
    assert offers(log) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("discounts", "asks"), [([0.25, 0.5, 0.75, 1], True), ([0.25, 0.5], True), ([0.05, 0.1, 0.2, 0.5], False)], ids=str
)
def test_discounts_under_1_are_asked_about_if_they_are_large_for_fractions(discounts, asks):
    log, sums = till(5)
    off = np.random.default_rng(0).choice([0, 0, *discounts], len(log))
    log = log.assign(qty=sums["units"], price=sums["price"] + 20, discount=off)
    gross = log["qty"] * log["price"]
    as_fractions, as_money = (gross * (1 - off)).sum(), (gross - off).sum()
    assert (offers(log) if asks else [spend(log)]) == pytest.approx([as_fractions, as_money][: 1 + asks], abs=0.01)


def test_a_total_that_always_exceeds_its_price_is_asked_about():
    log, sums = till(5, discounts=False)
    log = log.assign(qty=sums["units"], price=sums["price"], line_total=sums["total"])
    assert offers(log) == pytest.approx([sums["net"].sum(), sums["total"].sum()], abs=0.01)


@pytest.mark.parametrize("holds", ["gross", "net"])
def test_the_products_usual_prices_show_whether_amounts_are_before_a_discount(holds):
    log, sums = till(6)
    log = log.assign(qty=sums["units"], amount=sums[holds], discount=sums["discount"])
    assert spend(log) == pytest.approx(sums["net"].sum())


@pytest.mark.parametrize("form", ["frame", "file"])
def test_a_discount_that_an_order_repeats_is_taken_once_wherever_the_log_is_cut(form, write, tiny_pieces):
    log, sums = till(7)
    off = log["order_id"] % 4 * 0.35
    log = log.assign(qty=sums["units"], price=sums["price"], discount_amount=off)
    events = read_events(log if form == "frame" else write(log.to_csv(index=False))).to_pandas()
    assert events["amount"].sum() == pytest.approx(sums["gross"].sum() - off.groupby(log["order_id"]).first().sum())


def test_units_that_came_back_are_taken_off():
    log, sums = till(8, discounts=False)
    back = (log.index % 7 == 0).astype(int)
    log = log.assign(qty=sums["units"], price=sums["price"], qty_refunded=back)
    assert spend(log) == pytest.approx(((sums["units"] - back) * sums["price"]).sum())


def test_refunds_that_an_amount_is_after_are_not_taken_again():
    log, sums = till(8, discounts=False)
    back = log.index % 7 == 0
    log = log.assign(**{"Returns": -sums["net"] * back, "Net sales": sums["net"] * np.where(back, -1, 1)})
    assert spend(log) == pytest.approx(log["Net sales"].sum())


@pytest.mark.parametrize("name", ["zq", "Total Cost", "tax"])
def test_a_column_that_looks_like_money_is_never_passed_over_in_silence(name):
    log, sums = till(9)
    with pytest.warns(DataWarning, match=f"No money is read, though '{name}'"):
        read_events(log.assign(**{name: sums["net"]})).to_pandas()
    assert read_events(log.assign(**{name: sums["cost"]}, amount=sums["net"])).inspect().money.left_out == (name,)


@pytest.mark.parametrize(
    ("written", "currency", "total"),
    [("12.500", "KWD", 12.5), ("12,500", "BHD", 12.5), ("12.500", "CLP", 12500), ("12,500", "USD", 12500)],
)
def test_a_currency_settles_the_decimal_mark(written, currency, total):
    assert spend(till(0)[0][:1].assign(amount=written, currency=currency)) == total


@pytest.mark.parametrize(("name", "currency", "each"), [("amount", "jpy", 2400), ("amount_cents", "kwd", 2.4)])
def test_a_currency_settles_the_minor_unit(name, currency, each):
    log = till(0)[0].drop_duplicates("order_id")[:10]
    assert spend(log.assign(**{name: 2400}, currency=currency)) == pytest.approx(10 * each)


@pytest.mark.parametrize("flags", [{"decimal": "dot"}, {"minor_units": -1}, {"discount_as": "half"}])
def test_an_unknown_way_of_writing_is_refused(flags):
    with pytest.raises(InputError, match=r"Cannot use .* Give one of"):
        read_events(till(0)[0], **flags)


@pytest.mark.parametrize("case", ["subscription", "scans", "receipts"])
def test_orders_that_only_resemble_copies_all_count(case, sales, read):
    again = sales[sales["order_id"] < 5006]
    later = {"subscription": "30D", "scans": "5s", "receipts": "1D"}[case]
    again = again.assign(date=again["date"] + pd.Timedelta(later))
    log = pd.concat([sales, again.drop_duplicates("order_id") if case == "scans" else again], ignore_index=True)
    if case == "receipts":  # a till's numbers come round again
        log["order_id"] %= 7
    assert len(read(log)) == len(log)
