"""One version of a table, as a list of Parquet files and the way to read each."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


@dataclass(frozen=True)
class Column:
    """A column of the table. A file holds it under its field id or, if the file has no ids, under an older name."""

    name: str
    field_id: int | None
    stored_as: tuple[str, ...]

    def find_in(self, schema: pa.Schema) -> str | None:
        ids = {int(stored.metadata[b"PARQUET:field_id"]): stored.name for stored in schema if _has_id(stored)}
        if ids and self.field_id is not None:
            return ids.get(self.field_id)
        by_folded = {name.casefold(): name for name in schema.names}
        return next((by_folded[name.casefold()] for name in self.stored_as if name.casefold() in by_folded), None)


def _has_id(stored: pa.Field) -> bool:
    return b"PARQUET:field_id" in (stored.metadata or {})


@dataclass(frozen=True)
class Projection:
    """What turns a file's own columns and rows into the table's."""

    columns: tuple[Column, ...]
    constants: Mapping[str, pa.Scalar] = field(default_factory=dict)  # for columns that the file lacks
    deleted: bytes = b""  # from `pack_rows`

    def deleted_rows(self) -> NDArray[np.bool_]:
        """A mask that ends soon after the last deleted row."""
        return np.unpackbits(np.frombuffer(zlib.decompress(self.deleted) if self.deleted else b"", np.uint8)).view(bool)


def pack_rows(positions: NDArray[np.integer]) -> bytes:
    """Row numbers, small enough to travel with a task."""
    if not len(positions):
        return b""
    mask = np.zeros(int(positions.max()) + 1, bool)
    mask[positions] = True
    return zlib.compress(np.packbits(mask).tobytes())


@dataclass(frozen=True)
class LiveFile:
    url: str
    size: int
    projection: Projection
    usual_url: str  # where a user would look for it, though the table may keep it elsewhere


@dataclass(frozen=True)
class Snapshot:
    name: str  # such as "version 3"
    files: tuple[LiveFile, ...]
