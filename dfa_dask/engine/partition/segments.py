"""Events on their way to a block: coded, dealt by the customer's bucket, and packed as bytes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import bucket_of
from dfa_dask.core.window import Window
from dfa_dask.ingest import Batch
from dfa_dask.store.arrow_bytes import each_from_bytes, to_bytes


@dataclass(frozen=True, eq=False)
class CodedEvents:
    """In any order. `customer` points into `names`, which may repeat."""

    names: pa.Array
    customer: NDArray[np.int32]
    product: NDArray[np.int32]
    time: NDArray[np.float64]
    basket: NDArray[np.uint64]

    @staticmethod
    def of(batch: Batch, products: pa.Array, window: Window) -> "CodedEvents":
        """Those of a batch that lie in the window and name one of these products."""
        codes = pc.index_in(batch.product.dictionary, products).fill_null(-1).to_numpy()
        product = codes[batch.product.indices.to_numpy()]
        wanted = (product >= 0) & (batch.time >= window.start) & (batch.time <= window.end)
        basket = np.zeros(len(product), np.uint64) if batch.basket is None else batch.basket
        columns = batch.customer.indices.to_numpy().astype(np.int32, copy=False), product, batch.time, basket
        return CodedEvents(batch.customer.dictionary, *(columns if wanted.all() else (c[wanted] for c in columns)))

    @staticmethod
    def unpack(segments: bytes) -> Iterator["CodedEvents"]:
        """Each of the segments that lie end to end."""
        for table in each_from_bytes(segments):
            columns = table["customer"].indices, table["product"], table["time"], table["basket"]
            yield CodedEvents(table["customer"].dictionary, *(column.to_numpy() for column in columns))

    @staticmethod
    def join(groups: Sequence["CodedEvents"]) -> "CodedEvents":
        if len(groups) == 1:
            return groups[0]
        firsts = np.cumsum([0, *(len(group.names) for group in groups)]).tolist()
        return CodedEvents(
            pa.concat_arrays([pa.array([], pa.string()), *(group.names.cast(pa.string()) for group in groups)]),
            _joined([group.customer + first for group, first in zip(groups, firsts, strict=False)], np.int32),
            _joined([group.product for group in groups], np.int32),
            _joined([group.time for group in groups], np.float64),
            _joined([group.basket for group in groups], np.uint64),
        )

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
            columns = {name: getattr(self, name)[rows] for name in ("product", "time", "basket")}
            customer = pa.DictionaryArray.from_arrays(local[self.customer[rows]], own, safe=False)
            segments.append(to_bytes({"customer": customer, **columns}))
        return segments, sizes.tolist()


def _joined(columns: list[NDArray], dtype: type) -> NDArray:
    return np.concatenate([np.empty(0, dtype), *columns])
