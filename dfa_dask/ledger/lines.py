"""The lines of a log or a ledger: sales and returns, of customers and of guests, in absolute time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.event_columns import Column, EventColumns
from dfa_dask.core.hashing import hash_text, mix

Mask = NDArray[np.bool_]
Keys = NDArray[np.uint64]

SALE, RETURN, VOID = range(3)  # a void line is a cancelled one: it takes back its earlier version, and is not kept
_GUEST = "\0guest "
_GUEST_IDS = pa.array([f"{_GUEST}{number}" for number in range(4096)])


@dataclass(frozen=True, eq=False, kw_only=True)
class Lines(EventColumns):
    """Lines in any order. A return has a negative amount and quantity."""

    OWN = (
        *("customer", "product", "time", "kind", "basket", "order"),
        *("currency", "foreign_amount", "old_basket", "file", "reverses"),
    )

    customer: pa.DictionaryArray  # no nulls: see `with_guest_ids`
    product: pa.DictionaryArray  # "" where the line names none
    time: NDArray[np.float64]  # in the clock's numbers
    kind: NDArray[np.int8]
    basket: Keys | None = None  # a hash of the order's id, 0 where it is blank
    order: pa.DictionaryArray | None = None  # that id
    currency: pa.DictionaryArray | None = None  # where it is not the log's own
    foreign_amount: NDArray[np.float64] | None = None  # in that currency; `amount` is then blank
    old_basket: NDArray[np.float64] | None = None  # of a line from a model without a ledger: see `migration`
    file: NDArray[np.int32] | None = None  # its file's number, in a log of several
    reverses: Mask | None = None  # whether it stands for the removal of a line that equals it

    def __len__(self) -> int:
        return len(self.time)

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to move and what to spill."""
        return sum(column.nbytes for column in self.columns().values())

    @staticmethod
    def none() -> "Lines":
        text = pa.array([], pa.string()).dictionary_encode()
        return Lines(customer=text, product=text, time=np.empty(0), kind=np.empty(0, np.int8))

    @staticmethod
    def join(groups: Sequence["Lines"]) -> "Lines":
        if len(filled := [group for group in groups if len(group)]) < 2:
            return filled[0] if filled else Lines.none()
        return Lines(**Lines.joined_columns(filled))

    def read(self) -> "Lines":
        """Themselves, so that they can stand wherever a reader of stored lines does."""
        return self

    @property
    def of_guests(self) -> Mask:
        return by_entry(self.customer, pc.starts_with(self.customer.dictionary, _GUEST))

    @property
    def is_purchase(self) -> Mask:
        """Sales of a known product to a known customer, which are what a model is fitted to."""
        return (self.kind == SALE) & ~self.of_guests & by_entry(self.product, pc.not_equal(self.product.dictionary, ""))

    def of_customers(self, ids: Any) -> Mask:
        return by_entry(self.customer, pc.is_in(self.customer.dictionary, pa.array(ids, pa.string())))

    def customers(self, rows: Mask | slice = slice(None)) -> NDArray[np.object_]:
        """The distinct ids on these lines."""
        used = np.unique(self.customer.indices.to_numpy()[rows])
        return self.customer.dictionary.take(used).to_numpy(zero_copy_only=False)

    def keys(self, *names: str) -> Keys:
        """A hash of each line's values in these columns. An absent column counts as a blank one."""
        return combined(
            *(np.zeros(len(self), np.uint64) if (c := getattr(self, n)) is None else bits(c) for n in names)
        )

    def digests(self) -> Keys:
        """A hash of all that a ledger stores of each line."""
        texts = "customer", "product", "order", "store", "currency"
        return self.keys(*texts, "time", "kind", "quantity", "amount", "foreign_amount", "old_basket")

    def standing(self) -> "Lines":
        """Without the reversals, and the lines that they remove."""
        if self.reverses is None:
            return self
        rows = np.flatnonzero(self.of_customers(self.customers(self.reverses)))
        digests, reverses, stands = self.take_rows(rows).digests(), self.reverses[rows], ~self.reverses
        stands[rows[~reverses]] = ~np.isin(numbered(digests[~reverses]), numbered(digests[reverses]))
        return self.take_rows(slice(None) if stands.all() else stands, reverses=None)

    def has(self, name: str) -> Mask:
        """Whether each line has a value in a column."""
        if (column := getattr(self, name)) is None:
            return np.zeros(len(self), bool)
        if isinstance(column, pa.Array):
            return column.is_valid().to_numpy(zero_copy_only=False)
        return column != 0 if name == "basket" else ~np.isnan(column)


def open_lines(sources: Sequence[Any]) -> Lines:
    """The lines that stand after all of some Lines, or of readers of stored ones."""
    return Lines.join([each.read() for each in sources]).standing()


def with_guest_ids(customer: pa.DictionaryArray, time: NDArray[np.float64]) -> pa.DictionaryArray:
    """Stand-in ids in place of nulls. They follow the time, so guests spread over the blocks, and a resent line
    meets its earlier version."""
    if not customer.null_count:
        return customer
    codes = customer.indices.fill_null(-1).to_numpy().astype(np.int32)
    guests = np.flatnonzero(codes < 0)
    coarse = time[guests].astype(np.float32).view(np.uint32).astype(np.uint64)
    used, number = np.unique(mix(coarse) % np.uint64(len(_GUEST_IDS)), return_inverse=True)
    codes[guests] = len(customer.dictionary) + number
    return pa.DictionaryArray.from_arrays(codes, pa.concat_arrays([customer.dictionary, _GUEST_IDS.take(used)]))


def with_totals_shared(lines: Lines, layer: NDArray[np.integer] | None = None) -> Lines:
    """Each order's total, which stands on one of its lines or on all, in equal parts for those in one layer."""
    order = combined(lines.keys("customer", "time", "basket", "kind"), *([] if layer is None else [layer]))

    def shared(amount: NDArray[np.float64]) -> NDArray[np.float64]:
        once = pd.Series(amount).mask(pd.Index(combined(order, bits(amount))).duplicated()).groupby(order, sort=False)
        return (once.transform("sum", min_count=1) / once.transform("size")).to_numpy()

    totals = lines.columns(names=("amount", "foreign_amount"))
    return lines.take_rows(slice(None), **{name: shared(amount) for name, amount in totals.items()})


def by_entry(column: pa.DictionaryArray, of_entries: pa.Array | NDArray) -> NDArray[Any]:
    """For each row of a column without nulls, the value of its entry in the dictionary."""
    return np.asarray(of_entries)[column.indices.to_numpy()]


def bits(column: Column) -> Keys:
    """Equal for equal values, and 0 for a blank."""
    if isinstance(column, pa.Array):
        return np.append(hash_text(column.dictionary), np.uint64(0))[column.indices.fill_null(-1).to_numpy()]
    if column.dtype.kind != "f":
        return column.astype(np.uint64)
    return np.where(np.isnan(column), np.uint64(0), ~(column.astype(np.float64) + 0.0).view(np.uint64))


def combined(first: NDArray[np.integer], *others: NDArray[Any]) -> Keys:
    """One hash of several columns of whole numbers."""
    keys = mix(first.astype(np.uint64) + np.uint64(1))
    for other in others:
        keys = mix(keys + other.astype(np.uint64))
    return keys


def numbered(keys: Keys) -> Keys:
    """The keys made distinct by their rank among equal ones, so that two sets of them pair off one to one."""
    order = np.argsort(keys, kind="stable")
    rank = np.empty(len(keys), np.uint64)
    rank[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return combined(keys, rank)
