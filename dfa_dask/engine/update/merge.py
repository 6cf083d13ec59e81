"""One block's history and its new rows, joined so that a row that is sent twice counts once."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.purchases import Purchases


@dataclass(frozen=True, eq=False)
class Merged:
    purchases: Purchases
    added: NDArray[np.bool_]  # for each event of the delivery
    new_customer: NDArray[np.bool_]  # for each customer of the delivery
    repriced: int  # held rows whose amount the delivery changed


def merge(history: Purchases, delivery: Purchases, tolerance: float) -> Merged:
    """Rows are equal if customer and product are, and their times lie within `tolerance`.

    Of equal rows the result has as many as the side with more. Basket ids are not stored, so a new row joins the
    basket that its customer already has at that moment, if there is one.
    """
    place = pd.Index(history.customers, dtype=object).get_indexer(pd.Index(delivery.customers, dtype=object))
    returning = np.flatnonzero(place >= 0)
    before = history.take(place[returning])
    owner = np.append(returning[before.owner], delivery.owner)
    stacked = Purchases(delivery.customers, delivery.starts, **Purchases.joined_columns([before, delivery]))
    product, t, basket = stacked.product, stacked.t, stacked.basket
    is_new = np.arange(len(t)) >= len(before.t)

    order = np.lexsort((t, owner))
    opens = (np.diff(owner[order], prepend=-1) != 0) | (np.diff(t[order], prepend=-1) > tolerance)
    moment = np.empty(len(t), np.int64)
    moment[order] = np.cumsum(opens) - 1
    known_basket, known_t = np.full(len(t), -1, np.int64), np.empty(len(t))
    known_basket[moment[~is_new]], known_t[moment[~is_new]] = before.basket, before.t
    joins = is_new & (known_basket[moment] >= 0)
    basket[is_new] += 2**30  # apart from the old ones' numbers
    basket[joins], t[joins] = known_basket[moment[joins]], known_t[moment[joins]]

    equal = np.unique(moment * (int(product.max(initial=0)) + 1) + product, return_inverse=True)[1]
    held = np.bincount(equal[~is_new], minlength=len(t))
    added = _rank_within(equal[is_new]) >= held[equal[is_new]]
    stacked, repriced = _with_resent_amounts(stacked, equal, is_new, added)
    rows = np.append(np.flatnonzero(~is_new), len(before.t) + np.flatnonzero(added))
    rows = rows[np.lexsort((product[rows], basket[rows], t[rows], owner[rows]))]
    starts = np.searchsorted(owner[rows], np.arange(delivery.n_customers + 1))
    touched = renumbered(stacked.take_rows(rows, starts=starts))

    both = Purchases.join([history, touched])
    current = np.setdiff1d(np.arange(both.n_customers), place[returning], assume_unique=True)
    by_hash = np.argsort(hash_text(pa.array(both.customers[current], pa.string())), kind="stable")
    return Merged(both.take(current[by_hash]), added, place < 0, repriced)


def _with_resent_amounts(
    stacked: Purchases, equal: NDArray[np.intp], is_new: NDArray[np.bool_], added: NDArray[np.bool_]
) -> tuple[Purchases, int]:
    """Held rows take the amounts of their resent twins, unless the delivery has only some of a set of equal rows."""
    if stacked.amount is None:
        return stacked, 0
    held, sent = (
        np.bincount(equal[rows], minlength=len(equal)) for rows in (~is_new, is_new & ~np.isnan(stacked.amount))
    )
    whole, twin = (sent >= held)[equal], is_new.copy()
    twin[is_new] = ~added
    old, new = (np.flatnonzero(rows & whole) for rows in (~is_new, twin))
    old, new = (rows[np.lexsort((stacked.amount[rows], equal[rows]))] for rows in (old, new))
    differs = ~np.isclose(stacked.amount[old], stacked.amount[new], rtol=1e-9) & ~np.isnan(stacked.amount[new])
    source = np.arange(len(equal))
    source[old[differs]] = new[differs]
    return replace(stacked, **stacked.columns(source, ("amount", "quantity", "store"))), int(differs.sum())


def renumbered(purchases: Purchases) -> Purchases:
    """Without the customers who have no events, and with each one's baskets counted from 0."""
    purchases = purchases.take(np.flatnonzero(np.diff(purchases.starts)))
    opens = purchases.basket_starts
    number = np.repeat(np.arange(len(opens) - 1), np.diff(opens))
    number -= np.repeat(number[purchases.starts[:-1]], np.diff(purchases.starts))
    return replace(purchases, basket=number.astype(np.int32))


def _rank_within(group: NDArray[np.integer]) -> NDArray[np.int64]:
    """How many earlier entries have the same value."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(len(group), np.int64)
    rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return rank
