"""The tables and views of an SQLite database."""

import contextlib
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import text_of_cells
from dfa_dask.ingest.columns.roles import stamped
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Chunk, Table


def quoted(name: str) -> str:
    """A name as an identifier of SQL."""
    return '"' + name.replace('"', '""') + '"'


@contextlib.contextmanager
def _connect(blob: Blob) -> Iterator[sqlite3.Connection]:
    """Read-only. A database that is packed or remote is held in memory."""
    on_disk = not blob.packed and "://" not in blob.url
    try:
        address = f"{Path(blob.url).as_uri()}?mode=ro" if on_disk else ":memory:"
        with blob.open_seekable() as file, contextlib.closing(sqlite3.connect(address, uri=True)) as database:
            if not on_disk:
                blob.check_fits_memory(blob.size)
                image = bytearray(file.read())
                image[18:20] = b"\1\1"  # a database in memory cannot be in WAL mode
                database.deserialize(image)
            yield database
    except sqlite3.Error as error:
        raise InputError(f"{blob.label} cannot be read as SQLite ({error}). Copy or export it again.") from None


@dataclass(frozen=True, kw_only=True)
class SqliteTable(Table):
    blob: Blob
    name: str

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        columns, first = ", ".join(quoted(self.names[at]) for at in fields.values()) or "1", 0
        with _connect(self.blob) as database:
            cursor = database.execute(f"SELECT {columns} FROM {quoted(self.name)}")
            while rows := cursor.fetchmany(limits.PEEKED_ROWS if peek else limits.PIECE_ROWS // 20):
                texts = dict(zip(fields, map(text_of_cells, zip(*rows, strict=True)), strict=False))
                yield Chunk(texts, len(rows), partial(self._where, first))
                first += len(rows)

    def _where(self, first: int, _key: str, row: int) -> str:
        return f"{self.label}, row {first + row + 1}"


def sqlite_tables(blob: Blob) -> Iterator[SqliteTable]:
    with _connect(blob) as database:
        listing = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
        for (name,) in database.execute(listing).fetchall():
            cursor = database.execute(f"SELECT * FROM {quoted(name)} LIMIT 1")
            names, row = tuple(column[0] for column in cursor.description), cursor.fetchone()
            yield SqliteTable(
                label=f"{blob.label}, table {name!r}",
                names=names,
                stamped=stamped(names, row or ()),
                optional=True,
                empty=row is None,
                blob=blob,
                name=name,
            )
