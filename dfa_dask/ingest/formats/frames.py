"""pandas and Dask frames."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import text_of_cells, whole
from dfa_dask.ingest.columns.roles import stamped
from dfa_dask.ingest.table import Chunk, Piece, Table
from dfa_dask.runtime.runner import Runner

_SLICE_BYTES = 8 * limits.MIB  # Dask warns of tasks that carry more


def is_frame(source: Any) -> bool:
    return isinstance(source, pd.DataFrame) or (hasattr(source, "to_delayed") and hasattr(source, "columns"))


def to_arrow(values: pd.Series | pd.Index) -> pa.Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)
        codes = pa.array(categorical.codes, mask=categorical.codes < 0)
        return to_arrow(categorical.categories).take(codes)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    # Arrow would give objects of mixed types, or in mixed time zones, the type of the first.
    nested = len(values) and pd.api.types.is_list_like(values.array[0])
    if values.dtype != object or nested or pd.api.types.infer_dtype(values) in ("string", "integer"):
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
            return whole(pa.array(values, from_pandas=True))
    return text_of_cells(values)


def _levels(frame: Any) -> list[Any]:
    """The named levels of the index, which count as columns."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def _column(frame: pd.DataFrame, at: int) -> pd.Series | pd.Index:
    width = frame.shape[1]
    return frame.iloc[:, at] if at < width else frame.index.get_level_values(_levels(frame)[at - width])


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameTable(Table):
    frame: Any  # of pandas or Dask, or a delayed partition

    @property
    def lazy(self) -> bool:
        return not isinstance(self.frame, pd.DataFrame)

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        frame = self.frame.compute(scheduler="sync") if self.lazy else self.frame
        # Objects may be typed dates at first and text further down, and only the text tells the order of dates.
        mixed = "time" in fields and _column(frame, fields["time"]).dtype == object
        size = limits.PEEKED_ROWS if peek and not mixed else limits.PIECE_ROWS
        for start in range(0, len(frame), size):
            rows = frame.iloc[start : start + size]
            columns = {key: to_arrow(_column(rows, at)) for key, at in fields.items()}
            yield Chunk(columns, len(rows), partial(self._where, rows.index))

    def spots(self, count: int, rows: int) -> Sequence[Table]:
        if self.lazy:
            return [] if hasattr(type(self.frame), "columns") else [self]  # a partition, but no whole Dask frame
        size = len(self.frame)
        if size <= rows:
            return [self]
        return [replace(self, frame=self.frame.iloc[size * at // count :][: rows // count]) for at in range(count)]

    def _where(self, index: pd.Index, _key: str, row: int) -> str:
        return f"{self.label}, at index {index[row]}"

    def pieces(self, runner: Runner) -> list[Any]:
        """The used columns in slices, or partition by partition. On a cluster those are computed once."""
        narrow = self._narrow()
        frame = narrow.frame
        if isinstance(frame, pd.DataFrame):
            sample = frame.iloc[:1000]
            size = max(1, _SLICE_BYTES * len(sample) // int(sample.memory_usage(deep=True).sum()))
            slices = (frame.iloc[start : start + size] for start in range(0, len(frame), size))
            return [Piece((replace(narrow, frame=_detached(rows)),)) for rows in slices]
        partitions = frame.to_delayed()
        if client := getattr(runner, "client", None):
            bare = replace(narrow, frame=None)
            return [runner.submit(_partition_piece, future, bare) for future in client.compute(partitions)]
        return [_partition_piece(partition, narrow) for partition in partitions]

    def _narrow(self) -> "FrameTable":
        width = len(self.frame.columns)
        columns = sorted({at for at in (*self.fields.values(), *self.carried) if at < width})
        pandas = isinstance(self.frame, pd.DataFrame)
        frame = self.frame.iloc[:, columns] if pandas else self.frame[list(self.frame.columns[columns])]
        levels = [str(name) for name in _levels(frame if pandas else frame._meta)]
        names = (*(self.names[at] for at in columns), *levels)
        kept = (*names, *self.all_names[len(self.names) :])
        fields = {key: kept.index(self.all_names[at]) for key, at in self.fields.items()}
        return replace(self, frame=frame, names=names, types=(), fields=fields, carried=())


def _detached(rows: pd.DataFrame) -> pd.DataFrame:
    """A slice that does not drag all of a frame's categories along when it is sent to a worker."""
    for name, kind in rows.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and len(kind.categories) > len(rows) // 8:
            rows[name] = rows[name].cat.remove_unused_categories()
    return rows


def _partition_piece(partition: Any, table: FrameTable) -> Piece:
    return Piece((replace(table, frame=partition),))


def frame_table(frame: Any) -> FrameTable:
    pandas = isinstance(frame, pd.DataFrame)
    head = frame.iloc[:1] if pandas else frame._meta
    names = tuple(str(name) for name in [*head.columns, *_levels(head)])
    columns = [_column(head, at) for at in range(len(names))]
    types = tuple(to_arrow(column).type if column.dtype.kind == "M" else pa.null() for column in columns)
    typed = {name for name, kind in zip(names, types, strict=True) if pa.types.is_timestamp(kind)}
    return FrameTable(
        label="the frame",
        names=names,
        types=types,
        stamped=stamped(names, [next(iter(column), "") for column in columns]) if pandas else frozenset(typed),
        empty=pandas and not len(frame),
        frame=frame,
    )
