"""Exports of many tills. The truth is the arithmetic that each was made with."""

import re

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, InputError, read_events
from dfa_dask.errors import with_flags
from tests.ingest.tills import EXPORTS, sales, state

PLAIN = {"discounts": False}


def log_of(t, columns):
    ids = t[["order", "customer", "sku", "time"]].rename(columns={"order": "order_id"})
    return ids.assign(
        **{name: t.eval(value) if isinstance(value, str) else value(t) for name, value in columns.items()}
    )


def spend(log, **flags):
    seen = read_events(log, **flags).inspect()
    assert seen.warnings == []
    return seen.money.purchases + seen.money.returns


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_adds_up_once_its_ids_are_known(name, tmp_path):
    write, roles = EXPORTS[name]
    paid = write(tmp_path)
    assert spend(tmp_path, **roles) == pytest.approx(paid, rel=1e-5)


def fee(t):
    return (0.029 * t.net + 0.3).round(2)


def each(t):
    return (t.net / t.units).round(5)


SETTLED = {
    "prices sum to a subtotal": (PLAIN, {"za": "units", "zq": "price", "zr": "order_net"}),
    "totals sum to a subtotal": (PLAIN, {"zq": "net", "zr": "order_net"}),
    "a price paid beside a price": ({}, {"qty": "units", "price": "price", "price_paid": each}),
    "a discount price": ({}, {"qty": "units", "price": "price", "discount_price": each}),
    "a discount for each unit": ({}, {"qty": "units", "price": "price", "unit_discount": "off / units"}),
    "two discounts": (
        {},
        {"qty": "units", "price": "price", "discount": "off * (line % 2)", "coupon_discount": "off * (1 - line % 2)"},
    ),
    "an unnamed tax within": ({"rates": (0.19,)}, {"amount": "total", "zq": "tax"}),
    "shipping within": (PLAIN, {"qty": "units", "Total Price": "net + shipping", "Shipping": "shipping"}),
    "both within": ({"rates": (0.08,)}, {"Total": "total + shipping", "Tax": "tax", "Shipping": "shipping"}),
    "shipping on top": (PLAIN, {"qty": "units", "Total Price": "net", "Shipping": "shipping"}),
    "the seller's fee": ({}, {"Amount": "net", "Fee": fee, "Net": lambda t: t.net - fee(t)}),
    "the buyer's fee": ({}, {"Net Sales": "net", "Fee": fee, "Total": lambda t: t.net + fee(t)}),
    "micros": (PLAIN, {"qty": "units", "price_micros": lambda t: (1e6 * t.price).round()}),
    "a dash for no cents": ({"digits": 0}, {"amount": lambda t: t.net.map("{:.0f},-".format)}),
    "Arabic digits": (
        {},
        {"amount": lambda t: t.net.astype(str).str.translate(str.maketrans("0123456789.", "٠١٢٣٤٥٦٧٨٩٫"))},
    ),
    "a currency typed in several ways": (
        {},
        {"amount": "net", "currency": lambda t: np.resize(["USD", "usd.", "ＵＳＤ"], len(t))},
    ),
    "a foreign flag": ({"cancelled": 0.1}, {"amount": "net", "Storniert": lambda t: state(t, "Nein", "Ja")}),
    "a foreign date": ({"cancelled": 0.1}, {"amount": "net", "Fecha de cancelación": lambda t: t.time.where(t.void)}),
    "a deadline": ({}, {"amount": "net", "Cancel Date": "time"}),
}
OPEN = {
    "a lower subtotal": ({}, {"qty": "units", "price": "price", "Subtotal": "order_net"}),
    "an unnamed discount": ({}, {"qty": "units", "price": "price", "zq": "off"}),
    "an unnamed percentage": ({}, {"qty": "units", "price": "price", "zq %": "percent"}),
    "a fifth of the total": ({"rates": (0.25,)}, {"amount": "total", "zq": "tax"}),
    "a measure": (PLAIN, {"kg": "units / 8", "price_per_kg": "price * 8"}),
}


@pytest.mark.parametrize("seed", [31, 32])
@pytest.mark.parametrize("case", SETTLED)
def test_the_numbers_settle_what_was_paid(case, seed):
    design, columns = SETTLED[case]
    t = sales(seed, **design)
    assert spend(log_of(t, columns)) == pytest.approx(t.net[~t.void].sum(), rel=1e-5)


@pytest.mark.parametrize("seed", [31, 32])
@pytest.mark.parametrize("case", OPEN)
def test_where_they_do_not_the_right_total_is_offered_with_its_flag(case, seed):
    design, columns = OPEN[case]
    log = log_of(t := sales(seed, **design), columns)
    with pytest.raises(InputError, match="Pass the one that fits your books") as refusal:
        spend(log)
    offers = re.findall(r"([\d,]+\.\d\d) with --(\w+) '?([^',.]+)", with_flags(refusal.value))
    total, flag, value = min(offers, key=lambda offer: abs(float(offer[0].replace(",", "")) - t.net.sum()))
    assert float(total.replace(",", "")) == pytest.approx(t.net.sum(), rel=1e-5)
    assert spend(log, **{flag: value}) == pytest.approx(t.net.sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Статус": lambda t: state(t, "Аяқталды", "Жойылды")}, "values are not known"),
        ({"amount": lambda t: t.net.map("about {}".format)}, "No money is read, though 'amount'"),
        ({"sku": lambda t: t.sku.mask(t.index == 0, t.sku + ".")}, "differ from another only by spelling"),
    ],
)
def test_what_cannot_be_read_is_named(columns, message):
    with pytest.warns(DataWarning, match=message):
        read_events(log_of(sales(31, cancelled=0.1), columns)).to_pandas()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("paid_back", [False, True])
def test_an_undone_sale_stands_only_if_its_own_return_is_in_the_log(paid_back, seed):
    t = sales(seed, cancelled=0.1)
    t = t.assign(status=state(t, "paid", "refunded"), sku=t.sku if paid_back else t.sku.str[-1])
    back = t[t.void] if paid_back else t[~t.void].sample(frac=0.6, random_state=seed)
    back = back.assign(order=back.order + 5000, time=back.time + pd.Timedelta("9D"), net=-back.net, status="paid")
    log = log_of(pd.concat([t, back], ignore_index=True), {"amount": "net", "status": "status"})
    assert spend(log) == pytest.approx(t.net[~t.void].sum() + (0 if paid_back else back.net.sum()))
