"""Parquet files, split by row groups."""

import base64
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.ingest import limits
from dfa_dask.ingest.formats.arrow_types import plain_column, plain_type
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Chunk, Table

_TEXT = (pa.string(), pa.large_string())
_OPTIONS = {"coerce_int96_timestamp_unit": "us"}  # in nanoseconds, Spark's 9999-12-31 would wrap around
_DAY = {"milliseconds": 86400 * 10**3, "microseconds": 86400 * 10**6, "nanoseconds": 86400 * 10**9}


@dataclass(frozen=True, kw_only=True)
class ParquetTable(Table):
    blob: Blob
    stored: tuple[str | None, ...]  # the file's own name for each of `names`; a table's file may lack some
    texts: frozenset[str]  # those of `stored` that can be read as a dictionary
    instants: frozenset[str]  # those of `names` that are in UTC, though their type does not say so
    group_rows: tuple[int, ...]
    first_group: int = 0
    first_row: int = 0

    def split(self) -> Sequence[Table]:
        ranges, first, first_row, rows = [], 0, 0, 0
        for stop, size in enumerate(self.group_rows, 1):
            rows += size
            if stop == len(self.group_rows) or rows + self.group_rows[stop] > limits.PIECE_ROWS:
                sizes, weight = self.group_rows[first:stop], rows / limits.PIECE_ROWS
                ranges.append(replace(self, group_rows=sizes, first_group=first, first_row=first_row, weight=weight))
                first, first_row, rows = stop, first_row + rows, 0
        return ranges

    def with_utc_stated(self) -> "ParquetTable":
        kinds = zip(self.names, self.types, strict=True)
        return replace(
            self, types=tuple(pa.timestamp("us", "UTC") if name in self.instants else kind for name, kind in kinds)
        )

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        names = {key: name for key, at in fields.items() if (name := self.stored[at]) is not None}
        groups = range(self.first_group, self.first_group + len(self.group_rows))
        deleted = self.blob.projection.deleted_rows() if self.blob.projection else np.zeros(0, bool)
        coded = [names[key] for key in names if key in ("customer", "product") and names[key] in self.texts]
        with self.blob.open_seekable() as stream:
            # Buffered reads keep memory bounded even where one row group holds the whole file.
            file = pq.ParquetFile(
                stream, pre_buffer=False, buffer_size=4 * limits.MIB, read_dictionary=coded, **_OPTIONS
            )
            size, first = limits.PEEKED_ROWS if peek else limits.PIECE_ROWS, self.first_row
            for batch in file.iter_batches(size, groups, list(names.values()), use_threads=False):
                rows: range | NDArray[np.intp] = range(first, first + batch.num_rows)
                columns = {key: self._column(batch, at) for key, at in fields.items()}
                if (gone := deleted[first : first + batch.num_rows]).any():
                    kept = np.flatnonzero(~np.pad(gone, (0, batch.num_rows - len(gone))))
                    rows, columns = first + kept, {key: column.take(kept) for key, column in columns.items()}
                if len(rows):
                    yield Chunk(columns, len(rows), partial(self._where, rows))
                first += batch.num_rows

    def _column(self, batch: pa.RecordBatch, at: int) -> pa.Array:
        if self.stored[at] is None:
            return plain_column(pa.repeat(_constant(self.blob, self.names[at]), batch.num_rows))
        column = batch.column(self.stored[at])
        return plain_column(column.view(self.types[at]) if self.names[at] in self.instants else column)

    def _where(self, rows: range | NDArray[np.intp], _key: str, row: int) -> str:
        return f"{self.label}, row {rows[row] + 1}"


def _constant(blob: Blob, name: str) -> pa.Scalar:
    return blob.projection.constants.get(name, pa.scalar(None)) if blob.projection else pa.scalar(None)


def _is_clock(metadata: pq.FileMetaData, name: str | None) -> bool:
    """Whether a column of timestamps sits on one of the dummy dates that stand in for none."""
    group = metadata.row_group(0) if metadata.num_row_groups else None
    columns = [] if group is None else [group.column(at) for at in range(group.num_columns)]
    known = [column.statistics for column in columns if column.path_in_schema == name and column.statistics]
    # The raw count, since Python has no date for "infinity" or the year 10000.
    return any(
        facts.has_min_max and facts.physical_type == "INT64" and facts.max_raw < _DAY[_unit(facts)] for facts in known
    )


def _unit(facts: pq.Statistics) -> str:
    return json.loads(facts.logical_type.to_json()).get("timeUnit", "milliseconds")


def _utc_columns(metadata: pq.FileMetaData) -> set[str]:
    """INT96 times are instants, as Spark and Hive write them, unless the writer is known to mean the wall clock."""
    columns = (metadata.schema.column(at) for at in range(metadata.num_columns))
    names = {column.path for column in columns if column.physical_type == "INT96"}
    notes = metadata.metadata or {}
    if not names or any(key.startswith(b"org.apache.spark") for key in notes):
        return names
    if b"ARROW:schema" in notes:
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(notes[b"ARROW:schema"])))
        return names & {field.name for field in written if getattr(field.type, "tz", None)}
    return set() if (metadata.created_by or "").startswith("impala") else names


def parquet_table(blob: Blob) -> ParquetTable:
    with blob.open_seekable() as stream:
        file = pq.ParquetFile(stream, **_OPTIONS)
        schema, metadata = file.schema_arrow, file.metadata
    names, stored, types = schema.names, schema.names, schema.types
    if blob.projection:
        names = [column.name for column in blob.projection.columns]
        stored = [column.find_in(schema) for column in blob.projection.columns]
        types = [
            (_constant(blob, name) if own is None else schema.field(own)).type
            for name, own in zip(names, stored, strict=True)
        ]
    in_utc = _utc_columns(metadata)
    return ParquetTable(
        label=blob.label,
        names=tuple(names),
        types=tuple(map(plain_type, types)),
        stamped=frozenset(
            name
            for name, own, kind in zip(names, stored, types, strict=True)
            if pa.types.is_timestamp(kind) and not _is_clock(metadata, own)
        ),
        empty=metadata.num_rows == (int(blob.projection.deleted_rows().sum()) if blob.projection else 0),
        blob=blob,
        stored=tuple(stored),
        texts=frozenset(field.name for field in schema if field.type in _TEXT),
        instants=frozenset(name for name, own in zip(names, stored, strict=True) if own in in_utc),
        group_rows=tuple(metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)),
    )
