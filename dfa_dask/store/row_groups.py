"""A part's files in row groups of whole customers, with an index, so that one customer can be read alone."""

import itertools
import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.core.event_columns import narrowed
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import Shared

_INDEX = b"dfa-dask.index"
_STAMP_BYTES = 24
_ROWS = 2**15  # about a millisecond to decode, and enough for a dictionary of ids to pay


def indexed_parquet(
    table: pa.Table, customers: NDArray[np.object_], starts: NDArray[np.integer], stamp: int, **options: Any
) -> bytes:
    """Customer i has the rows from `starts[i]`. The index has each group's first customer, by place and by hash.

    Rows beyond the last customer's are nobody's, and have groups of their own.
    """
    hashes, sink = hash_text(pa.array(customers, pa.string())), pa.BufferOutputStream()
    firsts = np.unique(np.searchsorted(starts, np.arange(0, starts[-1], _ROWS), "right") - 1)
    notes, table = dict(table.schema.metadata or {}), table.replace_schema_metadata()
    if (hashes[1:] > hashes[:-1]).all():
        notes[_INDEX] = json.dumps({"of": stamp, "firsts": firsts.tolist(), "hashes": hashes[firsts].tolist()})
    with pq.ParquetWriter(sink, table.schema, write_page_checksum=True, **options) as writer:
        for first, end in itertools.pairwise([*starts[firsts], *range(starts[-1], len(table), 8 * _ROWS), len(table)]):
            writer.write_table(_with_own_dictionaries(table.slice(first, end - first)), row_group_size=end - first)
        writer.add_key_value_metadata(notes)
    return sink.getvalue().to_pybytes()


@dataclass(frozen=True)
class RowIndex:
    metadata: pq.FileMetaData
    firsts: NDArray[np.intp]
    hashes: NDArray[np.uint64]
    stamp: bytes  # the start of the index, which names its model
    offset: int  # of that, in the file

    @staticmethod
    def read(source: pa.NativeFile, of: int) -> "RowIndex | None":
        """None for a file without one, or of another model that has taken its place."""
        metadata = pq.read_metadata(source)
        text = (metadata.metadata or {}).get(_INDEX, b"{}")
        if (index := json.loads(text)).get("of") != of:
            return None
        stamp, footer = text[:_STAMP_BYTES], source.size() - metadata.serialized_size - 8
        offset = footer + source.read_at(metadata.serialized_size, footer).find(stamp)
        return RowIndex(metadata, np.array(index["firsts"]), np.array(index["hashes"], np.uint64), stamp, offset)

    def rows(self, source: pa.NativeFile, customer: str, key: np.uint64) -> tuple[pa.Table, int] | None:
        """The customer's rows, and their place in the part. None if a writer has replaced the file since."""
        if not len(self.firsts):
            return self.metadata.schema.to_arrow_schema().empty_table(), 0
        group = max(int(np.searchsorted(self.hashes, key, "right")) - 1, 0)
        coded = [name for name in ("customer", "product", "order_id", "kind") if name in self.metadata.schema.names]
        options = {"read_dictionary": coded, "pre_buffer": isinstance(source, pa.PythonFile)}
        file = pq.ParquetFile(source, metadata=self.metadata, page_checksum_verification=True, **options)
        rows = file.read_row_group(group, use_threads=False)
        if source.read_at(len(self.stamp), self.offset) != self.stamp:  # last, as a remote file can change meanwhile
            return None
        names = rows["customer"].combine_chunks()
        code = pc.index(names.dictionary, customer).as_py()
        own = np.flatnonzero(names.indices.to_numpy() == code)
        return rows.slice(own[0] if len(own) else 0, len(own)), int(self.firsts[group]) + code


def stamp_of(manifest: Manifest, shared: Shared) -> int:
    """Tells the files of a model from those of another. Appending to a ledger leaves it as it is."""
    if manifest.ledger:
        return manifest.ledger["stamp"]
    ends, spend = [shared.window.start, shared.window.end], np.empty(0) if shared.spend is None else shared.spend
    return zlib.crc32(np.concatenate([shared.counts, shared.loadings[:100].ravel(), ends, spend]).tobytes())


def _with_own_dictionaries(rows: pa.Table) -> pa.Table:
    """Parquet would store a whole dictionary again in every group."""
    for at, column in enumerate(rows.columns):
        if pa.types.is_dictionary(column.type):
            rows = rows.set_column(at, rows.field(at), narrowed(column.combine_chunks()).cast(column.type))
    return rows
