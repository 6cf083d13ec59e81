"""From pieces of a log, in any order, to blocks of whole customers.

Each piece is split into one segment for each block, and each block gathers its segments. With a scratch
folder the segments go through files, so that a lost worker costs only the task it was running.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import bucket_of
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.ingest import Batch, hash_text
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


def split(numbered_piece: tuple[int, Any], plan: Plan) -> list[Any]:
    """For each batch of a piece, its segments: as a file's address, or without a folder as a list."""
    number, piece = numbered_piece
    batches: list[Any] = []
    for batch in plan.read(piece):
        segments = _segments(batch, plan)
        if plan.folder is None:
            batches.append(segments)
            continue
        # The file opens with the segments' offsets, so that a block can fetch only its own.
        offsets = np.cumsum([8 * (len(segments) + 1), *map(len, segments)], dtype="<i8")
        batches.append(f"{plan.folder}/split/{number}-{len(batches)}.bin")
        files.write_bytes(batches[-1], b"".join([offsets.tobytes(), *segments]))
    return batches


def pick(block: int, batches: list[list[bytes]]) -> list[bytes]:
    return [segments[block] for segments in batches]


def gather_in_memory(plan: Plan, *picked: list[bytes]) -> tuple[Purchases, EventCounts]:
    return _assemble([segment for segments in picked for segment in segments], plan)


def gather_from_files(block: int, job: tuple[Plan, list[str]]) -> tuple[str, EventCounts]:
    plan, urls = job
    heads = files.read_ranges(urls, [(8 * block, 8 * block + 16)] * len(urls))
    spans = [(int(start), int(end)) for start, end in (np.frombuffer(head, "<i8") for head in heads)]
    purchases, event_counts = _assemble(files.read_ranges(urls, spans), plan)
    url = f"{plan.folder}/blocks/{block}.arrow"
    columns = {name: getattr(purchases, name) for name in ("product", "t", "basket")}
    events = pa.LargeListArray.from_arrays(purchases.starts, pa.record_batch(columns).to_struct_array())
    files.write_bytes(url, to_bytes({"customer": pa.array(purchases.customers, pa.string()), "events": events}))
    return url, event_counts


def read_block(url: str) -> Purchases:
    table = from_bytes(files.read_bytes(url))
    events = table["events"]
    columns = (events.values.field(name).to_numpy() for name in ("product", "t", "basket"))
    return Purchases(table["customer"].to_numpy(zero_copy_only=False), events.offsets.to_numpy(), *columns)


def _segments(batch: Batch, plan: Plan) -> list[bytes]:
    codes = pc.index_in(batch.product.dictionary, plan.products).fill_null(-1).to_numpy()
    product, customer = codes[batch.product.indices.to_numpy()], batch.customer.indices.to_numpy()
    names, blocks = batch.customer.dictionary, len(plan.edges) - 1
    home = (np.searchsorted(plan.edges, bucket_of(hash_text(names)), "right") - 1).astype(np.uint16)
    # Order the names by block too: each segment then carries only its own.
    name_order = np.argsort(home, kind="stable")
    name_starts = np.searchsorted(home[name_order], np.arange(blocks + 1))
    local = np.empty(len(names), np.int32)
    local[name_order] = np.arange(len(names)) - name_starts[home[name_order]]
    wanted = (product >= 0) & (batch.time >= plan.window.start) & (batch.time <= plan.window.end)
    destination = np.where(wanted, home[customer], np.uint16(blocks))
    order = np.argsort(destination, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(destination, minlength=blocks))])
    segments = []
    for block in range(blocks):
        rows = order[starts[block] : starts[block + 1]]
        own = names.take(name_order[name_starts[block] : name_starts[block + 1]])
        columns = {
            "customer": pa.DictionaryArray.from_arrays(local[customer[rows]], own),
            "product": product[rows],
            "time": batch.time[rows],
            "basket": np.zeros(len(rows), np.uint64) if batch.basket is None else batch.basket[rows],
        }
        segments.append(to_bytes(columns))
    return segments


def _assemble(segments: list[bytes], plan: Plan) -> tuple[Purchases, EventCounts]:
    table = pa.Table.from_batches([from_bytes(segment) for segment in segments]).unify_dictionaries()
    segments.clear()
    names = table["customer"].chunk(0).dictionary
    customer = np.concatenate([chunk.indices.to_numpy() for chunk in table["customer"].chunks])
    product, time, basket = (table[name].to_numpy() for name in ("product", "time", "basket"))
    del table
    ids = names.to_numpy(zero_copy_only=False)
    observed = np.ones(len(customer), dtype=bool)
    if plan.missing is not None:
        missing, width = plan.missing.of(ids), len(plan.products)
        pairs = np.repeat(np.arange(len(ids)), np.diff(missing.starts)) * width + missing.product
        observed = ~np.isin(customer.astype(np.int64) * width + product, pairs)
    sizes = np.bincount(customer[observed], minlength=len(ids))
    # Customers in order of hash: the same order for any order of rows and any number of blocks.
    kept = np.flatnonzero(sizes >= max(plan.min_events, 1))
    kept = kept[np.argsort(hash_text(names)[kept], kind="stable")]
    position = np.full(len(ids), -1)
    position[kept] = np.arange(len(kept))
    rows = np.flatnonzero(observed & (position[customer] >= 0))
    dropped = Counter(missing_pair=int((~observed).sum()), light_customer=int(observed.sum()) - len(rows))
    starts = np.concatenate([[0], np.cumsum(sizes[kept])])
    events = _in_order(starts, position[customer[rows]], plan.window.scale(time[rows]), product[rows], basket[rows])
    purchases = Purchases(ids[kept], starts, *events)
    return purchases, EventCounts.of(purchases, len(plan.products), dropped)


def _in_order(
    starts: NDArray[np.int64], customer: NDArray, t: NDArray, product: NDArray, basket: NDArray
) -> tuple[NDArray[np.int32], NDArray[np.float64], NDArray[np.int32]]:
    """Product, t and basket number, sorted. Two sorts of packed keys are far faster than one of four."""
    key = (customer << (_TIME_BITS + 1)) | np.rint(t * 2.0**_TIME_BITS).astype(np.int64)
    order = np.argsort(key)
    key = key[order]
    new_instant = np.diff(key, prepend=-1) != 0
    mark = (basket[order] % np.uint64(2**_BASKET_BITS - 1)).astype(np.int64)
    within = (np.cumsum(new_instant) << _BASKET_BITS | mark) << _PRODUCT_BITS | product[order]
    order = order[np.argsort(within)]
    basket = basket[order]
    # A basket is a run of events with one id, even across instants; without an id, of one instant.
    opens = np.where(basket == 0, new_instant, False)
    opens[1:] |= basket[1:] != basket[:-1]
    number = np.cumsum(opens)
    number -= np.repeat(number[starts[:-1]], np.diff(starts))
    return product[order], (key & (2 ** (_TIME_BITS + 1) - 1)) / 2.0**_TIME_BITS, number.astype(np.int32)
