"""Parquet files, split by row groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from dfa_dask.ingest import limits
from dfa_dask.ingest.blob import Blob
from dfa_dask.ingest.table import Chunk, Table

_PEEKED_ROWS = 4096
_TEXT = (pa.string(), pa.large_string())
_OPTIONS = {"coerce_int96_timestamp_unit": "us"}  # in nanoseconds, Spark's 9999-12-31 would wrap around


@dataclass(frozen=True, kw_only=True)
class ParquetTable(Table):
    blob: Blob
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

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        names = {key: self.names[at] for key, at in fields.items()}
        coded = [names[key] for key in names if key in ("customer", "product") and self.type_of(key) in _TEXT]
        groups = range(self.first_group, self.first_group + len(self.group_rows))
        with self.blob.open_seekable() as stream:
            # Buffered reads keep memory bounded even where one row group holds the whole file.
            file = pq.ParquetFile(
                stream, pre_buffer=False, buffer_size=4 * limits.MIB, read_dictionary=coded, **_OPTIONS
            )
            size, first = _PEEKED_ROWS if peek else limits.PIECE_ROWS, self.first_row
            for batch in file.iter_batches(size, groups, list(names.values()), use_threads=False):
                columns = {key: batch.column(name) for key, name in names.items()}
                yield Chunk(columns, batch.num_rows, partial(self._where, first))
                first += batch.num_rows

    def _where(self, first: int, _key: str, row: int) -> str:
        return f"{self.label}, row {first + row + 1}"


def _is_clock(metadata: pq.FileMetaData, name: str) -> bool:
    """Whether a column of timestamps sits on one of the dummy dates that stand in for none."""
    group = metadata.row_group(0) if metadata.num_row_groups else None
    columns = [] if group is None else [group.column(at) for at in range(group.num_columns)]
    known = [column.statistics for column in columns if column.path_in_schema == name and column.statistics]
    return any(facts.has_min_max and str(facts.max)[:10] <= "1970-01-01" for facts in known)


def parquet_table(blob: Blob) -> ParquetTable:
    with blob.open_seekable() as stream:
        file = pq.ParquetFile(stream, **_OPTIONS)
        schema, metadata = file.schema_arrow, file.metadata
    return ParquetTable(
        label=blob.label,
        names=tuple(schema.names),
        types=tuple(schema.types),
        stamped=frozenset(
            field.name for field in schema if pa.types.is_timestamp(field.type) and not _is_clock(metadata, field.name)
        ),
        empty=metadata.num_rows == 0,
        blob=blob,
        group_rows=tuple(metadata.row_group(at).num_rows for at in range(metadata.num_row_groups)),
    )
