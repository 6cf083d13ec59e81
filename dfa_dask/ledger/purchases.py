"""From a ledger's lines to what a model is fitted to: customers' purchases, with their returns set against them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.money import with_returns
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.ledger.lines import RETURN, SALE, Lines, by_entry, combined

_TIME_BITS = 38  # t is rounded to this many binary places, so that it shares a sort key with the customer
_PRODUCT_BITS, _BASKET_BITS = 24, 12


def purchases_of(
    lines: Lines, window: Window, products: pa.Array, min_events: int = 1, missing: MissingPairs | None = None
) -> tuple[Purchases, Counter[str]]:
    """The purchases of these products, from all the lines of some customers. Also those left out, by reason."""
    ids, customer = lines.customer.dictionary.to_numpy(zero_copy_only=False), lines.customer.indices.to_numpy()
    product = product_rows(lines, products)
    wanted = (lines.kind == SALE) & (product >= 0) & ~lines.of_guests
    listed = int(wanted.sum())
    if missing is not None:
        hidden, width = missing.of(ids), len(products)
        pairs = np.repeat(np.arange(len(ids)), np.diff(hidden.starts)) * width + hidden.product
        wanted &= ~np.isin(customer.astype(np.int64) * width + product, pairs)
    sizes = np.bincount(customer[wanted], minlength=len(ids))
    # Customers in order of hash: the same order for any order of rows and any number of blocks.
    kept = np.flatnonzero(sizes >= max(min_events, 1))
    kept = kept[np.argsort(hash_text(lines.customer.dictionary)[kept], kind="stable")]
    position = np.full(len(ids), -1)
    position[kept] = np.arange(len(kept))
    owner, starts = position[customer], np.concatenate([[0], np.cumsum(sizes[kept])])
    dropped = Counter(missing_pair=listed - int(sizes.sum()), light_customer=int(sizes.sum() - starts[-1]))

    rows = np.flatnonzero(wanted & (owner >= 0))
    t = window.scale(lines.time[rows]).clip(0, 1)
    order, t, basket = in_order(starts, owner[rows], t, product[rows], _baskets(lines)[rows])
    columns = lines.columns(rows := rows[order], ("store",))
    if lines.amount is not None:
        columns["amount"] = lines.amount[rows]
        columns["quantity"] = None if lines.quantity is None else lines.quantity[rows].astype(np.float32)
    purchases = Purchases(ids[kept], starts, product[rows], t, basket, **columns)
    if lines.amount is not None and len(back := np.flatnonzero((lines.kind == RETURN) & (owner >= 0))):
        back = back[lines.amount[back] < 0]
        when = window.scale(lines.time[back])
        purchases = with_returns(purchases, owner[back], product[back], when, -lines.amount[back], window)
    return purchases, dropped


def returns_of(lines: Lines) -> Purchases | None:
    """What each customer was paid back, as one event with a negative amount."""
    if lines.amount is None:
        return None
    back = np.flatnonzero((lines.kind == RETURN) & (lines.amount < 0))
    whose, owner = np.unique(lines.customer.indices.to_numpy()[back], return_inverse=True)
    ids, zeros = lines.customer.dictionary.take(whose).to_numpy(zero_copy_only=False), np.zeros(len(whose), np.int32)
    events = Purchases(ids, np.arange(len(whose) + 1), zeros - 1, np.ones(len(whose)), zeros)
    return replace(events, amount=np.bincount(owner, lines.amount[back], len(whose)).astype(float))


def product_rows(lines: Lines, products: pa.Array) -> NDArray[np.int32]:
    """Each line's place among the products, or -1."""
    return by_entry(lines.product, pc.index_in(lines.product.dictionary, products).fill_null(-1))


def _baskets(lines: Lines) -> NDArray[np.uint64]:
    """A migrated line keeps its basket, and so do the lines that have since joined its order or its moment."""
    basket = np.zeros(len(lines), np.uint64) if lines.basket is None else lines.basket
    if lines.old_basket is None:
        return basket
    old = pd.Series(lines.old_basket).where(lines.kind == SALE)
    visit = combined(lines.keys("customer", "time"), basket)
    old = old.fillna(old.groupby(visit).transform("max"))
    return np.where(old.notna(), old.fillna(0).to_numpy(np.uint64) + np.uint64(1), basket)


def in_order(
    starts: NDArray[np.int64], customer: NDArray, t: NDArray, product: NDArray, basket: NDArray
) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.int32]]:
    """The rows' order, and their t and basket numbers in it. Two sorts of packed keys are faster than one of four."""
    key = (customer << (_TIME_BITS + 1)) | np.rint(t * 2.0**_TIME_BITS).astype(np.int64)
    # The stable sort is far quicker where most keys are in order, as a stored ledger's are, and slower elsewhere.
    order = np.argsort(key, stable=bool(np.count_nonzero(key[1:] < key[:-1]) < len(key) / 100))
    key = key[order]
    new_instant = np.diff(key, prepend=-1) != 0
    mark = (basket[order] % np.uint64(2**_BASKET_BITS - 1)).astype(np.int64)
    within = (np.cumsum(new_instant) << _BASKET_BITS | mark) << _PRODUCT_BITS | product[order]
    by_product = np.argsort(within, stable=True)
    order, group = order[by_product], within[by_product] >> _PRODUCT_BITS
    basket = basket[order]
    # Two baskets of one instant may share a mark. Their whole ids set them apart.
    if len(shared := group[1:][(group[1:] == group[:-1]) & (basket[1:] != basket[:-1])]):
        rows = np.flatnonzero(np.isin(group, shared))
        apart = rows[np.lexsort((basket[rows], group[rows]))]
        order[rows], basket[rows] = order[apart], basket[apart]
    # A basket is a run of events with one id, even across instants; without an id, of one instant.
    opens = np.where(basket == 0, new_instant, False)
    opens[1:] |= basket[1:] != basket[:-1]
    number = np.cumsum(opens)
    number -= np.repeat(number[starts[:-1]], np.diff(starts))
    return order, (key & (2 ** (_TIME_BITS + 1) - 1)) / 2.0**_TIME_BITS, number.astype(np.int32)
