"""Events as equally long named columns, on their way from the reader to a model's stored history.

Every container of events derives from `EventColumns`, so an optional column that is declared here rides along
through the shuffle, the update's merge and the store. A log that lacks it has None there, and pays nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Column: TypeAlias = NDArray[Any] | pa.Array  # numbers, or else text or lists
Rows = slice | NDArray[np.bool_] | NDArray[np.integer]


@dataclass(frozen=True, eq=False, kw_only=True)
class EventColumns:
    """Where an optional column has no value for an event, it holds NaN, null, or among whole numbers 0."""

    OWN: ClassVar[tuple[str, ...]] = ()  # the subclass's fields that have a value for each event

    amount: NDArray[np.float64] | None = None  # paid for the line
    returns: pa.ListArray | None = None  # of a purchase: read them with `money.returns_in`
    quantity: NDArray[np.floating] | None = None
    store: pa.DictionaryArray | None = None

    def columns(self, rows: Rows = slice(None), names: Sequence[str] | None = None) -> dict[str, Any]:
        """These rows of the named columns, by default of all. Those that are absent are left out."""
        present = (name for name in names or (*self.OWN, *OPTIONAL) if getattr(self, name) is not None)
        return {name: take(getattr(self, name), rows) for name in present}

    def take_rows(self, rows: Rows, **changes: Any) -> Self:
        return replace(self, **self.columns(rows) | changes)

    @classmethod
    def joined_columns(cls, groups: Sequence[Self]) -> dict[str, Any]:
        """The groups' rows, end to end. A group that lacks an optional column of another has no values there."""
        tables, sizes = [group.columns() for group in groups], [len(getattr(group, cls.OWN[0])) for group in groups]
        examples = {name: column for table in tables for name, column in table.items()}
        return {
            name: _joined([t[name] if name in t else _blank(example, n) for t, n in zip(tables, sizes, strict=True)])
            for name, example in examples.items()
        }


OPTIONAL = tuple(field.name for field in fields(EventColumns))


def from_arrow(column: pa.Array | pa.ChunkedArray) -> Any:
    if pa.types.is_string(column.type):  # as Parquet gives text back
        column = column.dictionary_encode()
    if pa.types.is_list(column.type):
        return column
    if not pa.types.is_dictionary(column.type):
        return column.to_numpy(zero_copy_only=False)
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.unify_dictionaries().combine_chunks()


def narrowed(column: pa.DictionaryArray) -> pa.DictionaryArray:
    """With only the entries of its dictionary that it uses."""
    own = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(own.indices, column.dictionary.take(own.dictionary), safe=False)


def take(column: Column, rows: Rows) -> Column:
    if isinstance(column, np.ndarray) or isinstance(rows, slice):
        return column[rows]
    return column.filter(rows) if rows.dtype == bool else column.take(rows)


def _blank(like: Column, size: int) -> Column:
    if isinstance(like, np.ndarray):
        return np.full(size, np.nan if like.dtype.kind == "f" else 0, like.dtype)
    return pa.nulls(size, like.type)


def _joined(columns: list[Column]) -> Column:
    if isinstance(columns[0], np.ndarray):
        return np.concatenate(columns)
    whole = pa.chunked_array(columns)
    return from_arrow(whole) if pa.types.is_dictionary(whole.type) else whole.combine_chunks()
