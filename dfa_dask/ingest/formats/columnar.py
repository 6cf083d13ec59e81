"""Feather (Arrow's own files and streams) and ORC, split by their batches and stripes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import pyarrow as pa
import pyarrow.feather

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import whole
from dfa_dask.ingest.columns.roles import stamped
from dfa_dask.ingest.formats.arrow_types import plain_column, plain_type
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Chunk, Table

MAGIC = {b"ARROW1": "arrow", b"\xff\xff\xff\xff": "stream", b"FEA1": "feather 1", b"ORC": "orc"}
_FAR_TIME = "out of range for nanosecond"


def _open(stream: IO[bytes], kind: str, used: list[int] | None = None) -> tuple[pa.Schema, int, Any]:
    """The schema, the number of parts, and a function from a part's number to its batches."""
    if kind == "orc":
        from pyarrow import orc

        file = orc.ORCFile(stream)
        names = [file.schema.names[at] for at in used] if used else None
        return file.schema, file.nstripes, partial(_read_stripe, file, names)
    if kind == "feather 1":
        table = pyarrow.feather.read_table(stream, used)
        return table.schema, 1, lambda _: table.to_batches()
    options = pa.ipc.IpcReadOptions(included_fields=used, use_threads=False)
    if kind == "stream":
        batches = pa.ipc.open_stream(stream, options=options)
        return batches.schema, 1, lambda _: batches
    reader = pa.ipc.open_file(stream, options=options)
    return reader.schema, reader.num_record_batches, lambda part: [reader.get_batch(part)]


def _read_stripe(file: Any, names: list[str] | None, part: int) -> list[pa.RecordBatch]:
    """Arrow cannot read an ORC time past 2262, such as 9999-12-31. A look at all columns then leaves times blank."""
    try:
        return [file.read_stripe(part, names)]
    except pa.ArrowInvalid as error:
        if _FAR_TIME not in str(error) or names:
            raise
    plain = file.read_stripe(part, [field.name for field in file.schema if not _has_times(field.type)])
    columns = [pa.nulls(len(plain)) if _has_times(field.type) else plain[field.name] for field in file.schema]
    return [pa.record_batch(columns, file.schema.names)]


def _has_times(kind: pa.DataType) -> bool:
    return "timestamp" in str(kind)  # at any depth


@dataclass(frozen=True, kw_only=True)
class ColumnarTable(Table):
    blob: Blob
    kind: str
    parts: range

    def split(self) -> Sequence[Table]:
        count = 1 if self.blob.packed else min(len(self.parts), int(self.weight) + 1)
        size = -(-len(self.parts) // count)
        starts = range(0, len(self.parts), size)
        return [replace(self, parts=self.parts[at : at + size], weight=self.weight / count) for at in starts]

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        size = limits.PEEKED_ROWS if peek else limits.PIECE_ROWS
        with self.blob.open_seekable() as stream:
            *_, read = _open(stream, self.kind, sorted(fields.values()) or [0])
            for part in self.parts:
                first = 0
                for batch in self._explaining(read, part):
                    for start in range(0, len(batch), size):
                        rows = batch.slice(start, size)
                        columns = {key: plain_column(whole(rows.column(self.names[at]))) for key, at in fields.items()}
                        yield Chunk(columns, len(rows), partial(self._where, part, first))
                        first += len(rows)

    def _explaining(self, read: Any, part: int) -> Any:
        try:
            return read(part)
        except pa.ArrowInvalid as error:
            if _FAR_TIME not in str(error):
                raise
            raise InputError(
                f"{self.label} has a time before 1677 or after 2262 in a used column, which cannot be read from ORC. "
                "Correct it, or export the log as Parquet."
            ) from None

    def _where(self, part: int, first: int, _key: str, row: int) -> str:
        return f"{self.label}, row {first + row + 1}" + (f" of batch {part + 1}" if part else "")


def columnar_table(blob: Blob, kind: str) -> ColumnarTable:
    with blob.open_seekable() as stream:
        schema, parts, read = _open(stream, kind)
        first = next((batch[:1] for part in range(parts) for batch in read(part) if len(batch)), None)
    return ColumnarTable(
        label=blob.label,
        names=tuple(schema.names),
        types=tuple(map(plain_type, schema.types)),
        stamped=stamped(schema.names, [] if first is None else [_first(column) for column in first.columns]),
        empty=first is None,
        weight=blob.size / limits.PIECE_BYTES,
        blob=blob,
        kind=kind,
        parts=range(parts),
    )


def _first(column: pa.Array) -> str:
    """As text, since Python's dates cannot hold all of Arrow's."""
    try:
        return str(column.cast(pa.string())[0])
    except pa.ArrowException:
        return ""
