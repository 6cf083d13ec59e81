"""What every format is reduced to: a table that yields chunks of Arrow columns."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest.columns.vocabulary import PATTERNS

T = TypeVar("T")
SKIP_HINT = "or pass --skip-bad-rows to leave such rows out"
TOTALS = PATTERNS["totals"]


@dataclass(frozen=True)
class Chunk:
    """Some rows. `where(key, row)` names a value's place, and `skipped` counts lines that made no row."""

    columns: dict[str, pa.Array]
    rows: int
    where: Callable[[str, int], str]
    skipped: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Table:
    """A file, a sheet or a frame, or a range of one. Small, unless it is a slice of a frame."""

    label: str
    names: tuple[str, ...]
    types: tuple[pa.DataType, ...] = ()  # of `names`, where the format has them
    stamped: frozenset[str] = frozenset()  # names of the columns that begin with a date and time
    partition: tuple[tuple[str, str], ...] = ()  # the key=value folders above the file
    optional: bool = False  # a sheet or a member of an archive, which may hold something else
    empty: bool = False
    weight: float = 1.0  # the share of one piece that it fills
    fields: dict[str, int] = field(default_factory=dict)  # positions in `all_names`, by role
    carried: tuple[int, ...] = ()  # further positions that a table which is held in memory must keep
    skip_bad_rows: bool = False

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.names + tuple(key for key, _ in self.partition)

    def type_of(self, key: str) -> pa.DataType:
        return self.types[self.fields[key]] if self.fields[key] < len(self.types) else pa.null()

    def split(self) -> Sequence["Table"]:
        """Ranges that each fit a piece, as far as they are known without reading."""
        return [self]

    def spots(self, count: int, rows: int) -> Sequence["Table"]:
        """At most so many ranges, evenly spaced, whose first rows make a sample of about so many rows."""
        return spaced(self.split(), count)

    def top(self, names: Iterable[str]) -> "Table":
        """A table that has the first rows of these columns, and is quick to read."""
        return self

    def hint(self) -> str:
        """What the format knows about why columns were not found."""
        return ""

    def chunks(self, keys: Iterable[str], *, peek: bool = False) -> Iterator[Chunk]:
        """The rows of some fields. With `peek`, the first chunk is small and comes fast."""
        wanted = {key: self.fields[key] for key in keys}
        stored = {key: at for key, at in wanted.items() if at < len(self.names)}
        first = {at: key for key, at in reversed(stored.items())}  # a column that two keys share is read once
        for chunk in self._chunks({key: at for key, at in stored.items() if first[at] == key}, peek):
            chunk = replace(chunk, columns={key: chunk.columns[first[at]] for key, at in stored.items()})
            for key, column in chunk.columns.items():
                if key.isalpha() and (pa.types.is_nested(column.type) or pa.types.is_duration(column.type)):
                    raise InputError(
                        f"Column {self.names[stored[key]]!r} of {self.label} is of type {column.type}, but the "
                        f"{key} must be one value a row: text, a number or a date. Convert or explode it first."
                    )
            constants = {
                key: pa.DictionaryArray.from_arrays(
                    np.zeros(chunk.rows, np.int32), [self.partition[at - len(self.names)][1]]
                )
                for key, at in wanted.items()
                if key not in stored
            }
            yield replace(chunk, columns=chunk.columns | constants)

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        raise NotImplementedError


@dataclass(frozen=True)
class Piece:
    """What one task reads."""

    tables: tuple[Table, ...]
    before: pd.DataFrame | None = field(default=None, compare=False)  # the order that the previous piece ended in


def spaced(items: Sequence[T], count: int) -> list[T]:
    """At most so many items, evenly spaced from the first on."""
    count = min(count, len(items))
    return [items[len(items) * at // count] for at in range(count)]


def pack(tables: Iterable[Table]) -> list[Piece]:
    """Neighbouring small tables joined into pieces."""
    groups: list[list[Table]] = []
    load = np.inf
    for table in tables:
        if load + table.weight > 1:
            groups.append([])
            load = 0.0
        groups[-1].append(table)
        load += max(table.weight, 1 / 128)  # opening a file costs time too
    return [Piece(tuple(group)) for group in groups]


def is_totals_row(row: Sequence[object], fields: dict[str, int]) -> bool:
    """Whether a row at the foot of a table starts with "Total", and is not the sale of a product so named."""
    texts = [str(cell).strip() for cell in row]
    first = next((at for at, text in enumerate(texts) if text), None)
    if first is None or not re.fullmatch(TOTALS + r"(?: .*)?", texts[first]):
        return False
    exact = re.fullmatch(TOTALS, texts[first])
    ids = [at for key, at in fields.items() if key in ("customer", "product", "time")]
    gaps = any(at >= len(texts) or not texts[at] for at in ids)
    return gaps or bool(exact and first == 0 and fields.get("product") != 0)
