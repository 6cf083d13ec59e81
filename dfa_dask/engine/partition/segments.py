"""Events on their way to a block: coded, dealt by the customer's bucket, and packed as bytes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.event_columns import EventColumns, from_arrow
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import bucket_of
from dfa_dask.core.window import Window
from dfa_dask.ingest import Batch
from dfa_dask.store.arrow_bytes import each_from_bytes, to_bytes


@dataclass(frozen=True, eq=False)
class CodedEvents(EventColumns):
    """In any order. `customer` points into `names`, which may repeat."""

    OWN = ("customer", "product", "time", "basket")

    names: pa.Array
    customer: NDArray[np.int32]
    product: NDArray[np.int32]
    time: NDArray[np.float64]
    basket: NDArray[np.uint64]

    @staticmethod
    def of(batch: Batch, products: pa.Array, window: Window, returns_until: float) -> "CodedEvents":
        """Those of a batch that lie in the window and name one of these products. Then its returns, of any product."""
        events = CodedEvents._all_of(batch, products)
        wanted = (events.product >= 0) & (batch.time >= window.start) & (batch.time <= window.end)
        events = events.take_rows(slice(None) if wanted.all() else wanted)
        if batch.returns is None:
            return events
        returns = CodedEvents._all_of(batch.returns, products)
        return CodedEvents.join(
            [events, returns.take_rows((returns.time >= window.start) & (returns.time <= returns_until))]
        )

    @staticmethod
    def _all_of(batch: Batch, products: pa.Array) -> "CodedEvents":
        codes = pc.index_in(batch.product.dictionary, products).fill_null(-1).to_numpy()
        basket = np.zeros(len(batch.time), np.uint64) if batch.basket is None else batch.basket
        customer = batch.customer.indices.to_numpy().astype(np.int32, copy=False)
        coded = batch.columns()
        coded |= {"customer": customer, "product": codes[batch.product.indices.to_numpy()], "basket": basket}
        return CodedEvents(batch.customer.dictionary, **coded)

    @staticmethod
    def unpack(segments: bytes) -> Iterator["CodedEvents"]:
        """Each of the segments that lie end to end."""
        for table in each_from_bytes(segments):
            columns: dict[str, Any] = {name: from_arrow(table[name]) for name in table.column_names}
            customer = columns.pop("customer")
            yield CodedEvents(customer.dictionary, customer.indices.to_numpy(), **columns)

    @staticmethod
    def join(groups: Sequence["CodedEvents"]) -> "CodedEvents":
        if len(groups) < 2:
            return groups[0] if groups else _NONE
        firsts = np.cumsum([0, *(len(group.names) for group in groups)]).tolist()
        shifted = [replace(each, customer=each.customer + first) for each, first in zip(groups, firsts, strict=False)]
        names = pa.concat_arrays([group.names.cast(pa.string()) for group in groups])
        return CodedEvents(names, **CodedEvents.joined_columns(shifted))

    def deal(self, edges: NDArray[np.int64]) -> tuple[list[bytes], list[int]]:
        """A segment for each run of buckets between two edges, and the number of events in it."""
        count = len(edges) - 1
        home = (np.searchsorted(edges, bucket_of(hash_text(self.names)), "right") - 1).astype(np.uint16)
        # Order the names too: each segment then carries only its own.
        name_order = np.argsort(home, kind="stable")
        name_starts = np.searchsorted(home[name_order], np.arange(count + 1))
        local = np.empty(len(self.names), np.int32)
        local[name_order] = np.arange(len(self.names)) - name_starts[home[name_order]]
        destination = home[self.customer]
        sizes, segments = np.bincount(destination, minlength=count), []
        for at, rows in enumerate(np.split(np.argsort(destination, kind="stable"), np.cumsum(sizes)[:-1])):
            own = self.names.take(name_order[name_starts[at] : name_starts[at + 1]])
            columns = self.columns(rows)
            columns["customer"] = pa.DictionaryArray.from_arrays(local[columns["customer"]], own, safe=False)
            segments.append(to_bytes(columns))
        return segments, sizes.tolist()


_NONE = CodedEvents(
    pa.array([], pa.string()), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), np.empty(0, np.uint64)
)
