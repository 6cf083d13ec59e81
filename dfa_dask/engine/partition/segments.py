"""Events on their way to a block: coded, dealt by the customer's bucket, and packed as bytes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.event_columns import EventColumns, from_arrow, narrowed
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import bucket_of
from dfa_dask.ledger.lines import Lines, by_entry
from dfa_dask.store.arrow_bytes import each_from_bytes, to_bytes


@dataclass(frozen=True, eq=False)
class CodedEvents(EventColumns):
    """In any order. `customer` points into `names`, which may repeat."""

    OWN = ("customer", "product", "time", "basket", "kind", "order", "currency", "foreign_amount", "file")

    names: pa.Array
    customer: NDArray[np.int32]
    product: NDArray[np.int32]
    time: NDArray[np.float64]
    basket: NDArray[np.uint64] | None = None
    kind: NDArray[np.int8] | None = None  # absent if all are sales
    order: pa.DictionaryArray | None = None
    currency: pa.DictionaryArray | None = None
    foreign_amount: NDArray[np.float64] | None = None
    file: NDArray[np.int32] | None = None

    @staticmethod
    def of(lines: Lines, products: pa.Array, span: tuple[float, float], for_ledger: bool) -> "CodedEvents":
        """The lines in that span of time that name one of these products. Only a ledger needs all their columns."""
        columns = lines.columns(names=None if for_ledger else ("time", "basket", "kind", "file"))
        codes = pc.index_in(lines.product.dictionary, products).fill_null(-1).to_numpy()
        columns |= {"customer": lines.customer.indices.to_numpy(), "product": by_entry(lines.product, codes)}
        columns["kind"] = lines.kind if lines.kind.any() else None
        events = CodedEvents(lines.customer.dictionary, **columns)
        wanted = (events.product >= 0) & (lines.time >= span[0]) & (lines.time <= span[1])
        return events.take_rows(slice(None) if wanted.all() else wanted)

    def as_lines(self, products: pa.Array) -> Lines:
        coded, columns = self.names.dictionary_encode(), self.columns()
        columns["customer"] = pa.DictionaryArray.from_arrays(coded.indices.to_numpy()[self.customer], coded.dictionary)
        columns["product"] = narrowed(pa.DictionaryArray.from_arrays(self.product, products, safe=False))
        columns.setdefault("kind", np.zeros(len(self.time), np.int8))
        return Lines(**columns)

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
            if "order" in columns:
                columns["order"] = narrowed(columns["order"])
            segments.append(to_bytes(columns))
        return segments, sizes.tolist()


_NONE = CodedEvents(pa.array([], pa.string()), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
