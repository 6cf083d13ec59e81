"""Amounts on purchases: an order's total shared among its lines, and returns set against what was bought."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases

Array = NDArray[np.float64]
SPEND = "spend"  # among a model's arrays, if it has money: each product's net amount
LEAST_PRICED = 0.5  # the share of purchases that must have an amount, for a model to have money


def net_amounts(purchases: Purchases) -> Array:
    """Less what was returned. NaN where a purchase has neither an amount nor a return."""
    if purchases.amount is None:
        return np.full(len(purchases.t), np.nan)
    if purchases.returned is None:
        return purchases.amount
    return np.where(purchases.returned > 0, np.nan_to_num(purchases.amount) - purchases.returned, purchases.amount)


def product_amounts(purchases: Purchases) -> Array:
    """What each purchase brought its own product: a credit for something else takes nothing from it."""
    net = net_amounts(purchases)
    return net if purchases.credited is None else net + np.nan_to_num(purchases.credited)


def dated_returns(purchases: Purchases, length: float) -> tuple[NDArray[np.intp], Array, Array]:
    """The purchases that have a return, when it was made (in t, and within the window), and the money paid back."""
    if purchases.returned is None or purchases.return_delay is None:
        return np.empty(0, np.intp), np.empty(0), np.empty(0)
    rows = np.flatnonzero(purchases.returned > 0)
    return rows, (purchases.t[rows] + purchases.return_delay[rows] / length).clip(0, 1), purchases.returned[rows]


def returns_to_come(purchases: Purchases, length: float) -> Array:
    """What each purchase may still lose, going by the share of older ones that came back after a longer delay."""
    rows, made, paid = dated_returns(purchases, length)
    if purchases.amount is None or not len(rows):
        return np.zeros(len(purchases.t))
    age, delay = 1 - purchases.t, made - purchases.t[rows]
    # Few purchases are old enough to show a longer delay, so one such return would weigh too much.
    usual = (delay > 0) & (delay <= np.median(age))
    amount, delay, paid = np.nan_to_num(purchases.amount), delay[usual], paid[usual]
    share = paid / np.maximum(_sum_from(age, amount, delay), paid)
    return amount * _sum_from(delay, share, np.nextafter(age, np.inf)).clip(max=1)


def _sum_from(keys: Array, values: Array, least: Array) -> Array:
    """For each of `least`, the sum of the values whose keys reach it."""
    order = np.argsort(keys)
    return np.append(np.cumsum(values[order][::-1])[::-1], 0)[np.searchsorted(keys[order], least)]


def shared_out(amount: Array, *order: NDArray) -> Array:
    """Each order's total, which stands on one of its lines or on all, in equal parts. `order` are its keys."""
    lines = pd.DataFrame(dict(enumerate(order))).assign(amount=amount)
    once = lines["amount"].mask(lines.duplicated()).groupby(list(order), sort=False)
    return (once.transform("sum", min_count=1) / once.transform("size")).to_numpy()


def split_returns(rows: Purchases) -> tuple[Purchases, Purchases | None]:
    """A delivery's block ends in its returns: rows with a negative amount, under their customers' ids once more."""
    if rows.amount is None or not (negative := rows.amount[rows.starts[:-1]] < 0).any():
        return rows, None
    return rows.take(np.flatnonzero(~negative)), rows.take(np.flatnonzero(negative))


def with_returns(purchases: Purchases, returns: Purchases, length: float, tolerance: float) -> tuple[Purchases, int]:
    """Sets each return against its customer's latest purchase of that product, or else of any. Also counts those set.

    A purchase keeps the time of its latest return, so one that is sent again changes nothing. `length` is the window's.
    """
    assert returns.amount is not None
    place = pd.Index(purchases.customers, dtype=object).get_indexer(pd.Index(returns.customers, dtype=object))
    back = pd.DataFrame({"owner": place[returns.owner], "product": returns.product, "t": returns.t + tolerance})
    back = back.assign(amount=-returns.amount).query("owner >= 0").sort_values("t", ignore_index=True)
    if back.empty:
        return purchases, 0
    owner = purchases.owner
    rows = np.flatnonzero(np.isin(owner, place))
    bought = pd.DataFrame(
        {"owner": owner[rows], "product": purchases.product[rows], "t": purchases.t[rows], "row": rows}
    )
    bought = bought.sort_values("t", kind="stable")
    same, other = (pd.merge_asof(back, bought, on="t", by=keys)["row"] for keys in (["owner", "product"], "owner"))
    row = same.fillna(other).fillna(pd.Series(purchases.starts[back["owner"]])).to_numpy(np.intp)
    held = (purchases.returned, purchases.credited, purchases.return_delay)
    returned, credited, delay = (np.full(len(owner), np.nan) if column is None else column.copy() for column in held)
    waited = (back["t"].to_numpy() - tolerance - purchases.t[row]) * length
    new = ~(waited <= delay[row] + tolerance * length)
    for sums, these in ((returned, new), (credited, new & same.isna().to_numpy())):
        sums[row[these]] = np.nan_to_num(sums[row[these]])
        np.add.at(sums, row[these], back["amount"].to_numpy()[these])
    np.fmax.at(delay, row[new], waited[new])
    return replace(purchases, returned=returned, credited=credited, return_delay=delay), int(new.sum())


def without_later_returns(purchases: Purchases, last: float | Array, length: float) -> Purchases:
    """As they stood at `last`, in t."""
    if purchases.returned is None or purchases.return_delay is None:
        return purchases
    made = purchases.t + purchases.return_delay / length <= last
    sums = purchases.columns(names=("returned", "credited"))
    return purchases.take_rows(slice(None), **{name: np.where(made, column, np.nan) for name, column in sums.items()})
