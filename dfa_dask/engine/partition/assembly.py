"""A block's events, filtered and sorted into Purchases, and the scratch file that holds those."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.event_columns import OPTIONAL, from_arrow
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.money import shared_out, with_returns
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.segments import CodedEvents
from dfa_dask.runtime import files
from dfa_dask.store.arrow_bytes import from_bytes, to_bytes

_TIME_BITS = 38  # t is rounded to this many binary places, so that it shares a sort key with the customer
_PRODUCT_BITS, _BASKET_BITS = 24, 12


@dataclass(frozen=True)
class Plan:
    """All that the tasks of one shuffle share."""

    read: Any
    window: Window
    products: pa.Array
    edges: NDArray[np.int64]
    min_events: int
    missing: MissingPairs | None
    folder: str | None
    returns_until: float = -np.inf  # if later than the window's end, returns count up to this time
    keeps_returns: bool = False  # as rows of their own, since they may be of purchases from before this window


def write_block(url: str, purchases: Purchases) -> str:
    events = pa.LargeListArray.from_arrays(purchases.starts, pa.record_batch(purchases.columns()).to_struct_array())
    files.write_bytes(url, to_bytes({"customer": pa.array(purchases.customers, pa.string()), "events": events}))
    return url


def read_block(url: str) -> Purchases:
    table = from_bytes(files.read_bytes(url))
    events = table["events"]
    columns: dict[str, Any] = {field.name: from_arrow(events.values.field(field.name)) for field in events.values.type}
    return Purchases(table["customer"].to_numpy(zero_copy_only=False), events.offsets.to_numpy(), **columns)


def assemble(events: CodedEvents, plan: Plan) -> tuple[Purchases, EventCounts]:
    """Of all the events of some customers."""
    coded = events.names.dictionary_encode()
    names, customer = coded.dictionary, coded.indices.to_numpy()[events.customer]
    ids = names.to_numpy(zero_copy_only=False)
    returns = None
    if events.amount is not None:
        negative = events.amount < 0
        if plan.read.money.of_orders:
            events = replace(events, amount=shared_out(events.amount, customer, events.time, events.basket, negative))
        if negative.any():
            returns = _returns(events.take_rows(negative), customer[negative], ids, plan.window)
            events, customer = events.take_rows(~negative), customer[~negative]
    observed = np.ones(len(customer), dtype=bool)
    if plan.missing is not None:
        missing, width = plan.missing.of(ids), len(plan.products)
        pairs = np.repeat(np.arange(len(ids)), np.diff(missing.starts)) * width + missing.product
        observed = ~np.isin(customer.astype(np.int64) * width + events.product, pairs)
    sizes = np.bincount(customer[observed], minlength=len(ids))
    # Customers in order of hash: the same order for any order of rows and any number of blocks.
    kept = np.flatnonzero(sizes >= max(plan.min_events, 1))
    kept = kept[np.argsort(hash_text(names)[kept], kind="stable")]
    position = np.full(len(ids), -1)
    position[kept] = np.arange(len(kept))
    starts = np.concatenate([[0], np.cumsum(sizes[kept])])
    dropped = Counter(missing_pair=len(customer) - int(sizes.sum()), light_customer=int(sizes.sum() - starts[-1]))
    if dropped.total():
        rows = observed & (position[customer] >= 0)
        events, customer = events.take_rows(rows), customer[rows]
    t = plan.window.scale(events.time)
    order, t, basket = in_order(starts, position[customer], t, events.product, events.basket)
    purchases = Purchases(ids[kept], starts, t=t, basket=basket, **events.columns(order, ("product", *OPTIONAL)))
    if returns is not None and not plan.keeps_returns:
        purchases = with_returns(purchases, returns, plan.window.length, 2.0**-_TIME_BITS)[0]
    counts = EventCounts.of(purchases, len(plan.products), dropped)
    if returns is not None and plan.keeps_returns:
        return Purchases.join([purchases, returns]), replace(counts, n_customers=len(kept) + returns.n_customers)
    return purchases, counts


def _returns(rows: CodedEvents, customer: NDArray, ids: NDArray[np.object_], window: Window) -> Purchases:
    order = np.lexsort((rows.time, customer))
    whose, first = np.unique(customer[order], return_index=True)
    t, columns = window.scale(rows.time[order]), rows.columns(order, ("product", "amount"))
    return Purchases(ids[whose], np.append(first, len(t)), t=t, basket=np.zeros(len(t), np.int32), **columns)


def in_order(
    starts: NDArray[np.int64], customer: NDArray, t: NDArray, product: NDArray, basket: NDArray
) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.int32]]:
    """The rows' order, and their t and basket numbers in it. Two sorts of packed keys are faster than one of four."""
    key = (customer << (_TIME_BITS + 1)) | np.rint(t * 2.0**_TIME_BITS).astype(np.int64)
    order = np.argsort(key)
    key = key[order]
    new_instant = np.diff(key, prepend=-1) != 0
    mark = (basket[order] % np.uint64(2**_BASKET_BITS - 1)).astype(np.int64)
    within = (np.cumsum(new_instant) << _BASKET_BITS | mark) << _PRODUCT_BITS | product[order]
    by_product = np.argsort(within)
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
