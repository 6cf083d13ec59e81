"""A part's files in row groups of whole customers, with an index, so that one customer can be read alone."""

import json
import zlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import Shared

_INDEX = b"dfa-dask.index"
_ROWS = 2**15  # about a millisecond to decode, and enough for a dictionary of ids to pay


def indexed_parquet(
    table: pa.Table, customers: NDArray[np.object_], starts: NDArray[np.integer], shared: Shared, **options: Any
) -> bytes:
    """Customer i has the rows from `starts[i]`. The index has each group's first customer, by place and by hash."""
    hashes, sink = hash_text(pa.array(customers, pa.string())), pa.BufferOutputStream()
    firsts = np.unique(np.searchsorted(starts, np.arange(0, len(table), _ROWS), "right") - 1)
    notes, table = dict(table.schema.metadata or {}), table.replace_schema_metadata()
    if (hashes[1:] > hashes[:-1]).all():
        notes[_INDEX] = json.dumps({"of": _stamp(shared), "firsts": firsts.tolist(), "hashes": hashes[firsts].tolist()})
    with pq.ParquetWriter(sink, table.schema, write_page_checksum=True, **options) as writer:
        for first, end in zip(starts[firsts], [*starts[firsts[1:]], len(table)], strict=True):
            writer.write_table(_with_own_dictionaries(table.slice(first, end - first)), row_group_size=end - first)
        writer.add_key_value_metadata(notes)
    return sink.getvalue().to_pybytes()


def index_of(metadata: pq.FileMetaData, shared: Shared) -> tuple[NDArray[np.intp], NDArray[np.uint64]] | None:
    """None for a file without one, or of another model that has taken its place."""
    index = json.loads((metadata.metadata or {}).get(_INDEX, "{}"))
    return (
        (np.array(index["firsts"]), np.array(index["hashes"], np.uint64)) if index.get("of") == _stamp(shared) else None
    )


def _stamp(shared: Shared) -> int:
    return zlib.crc32(np.append(shared.counts, [shared.window.start, shared.window.end]).tobytes())


def _with_own_dictionaries(rows: pa.Table) -> pa.Table:
    """Parquet would store a whole dictionary again in every group."""
    for at, column in enumerate(rows.columns):
        if pa.types.is_dictionary(column.type):
            coded = column.combine_chunks()
            own = coded.indices.dictionary_encode()
            narrow = pa.DictionaryArray.from_arrays(own.indices, coded.dictionary.take(own.dictionary), safe=False)
            rows = rows.set_column(at, rows.field(at), narrow.cast(column.type))
    return rows
