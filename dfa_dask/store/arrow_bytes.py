"""Columns and named arrays as bytes, without pickle."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray


def to_bytes(columns: dict[str, Any]) -> bytes:
    """A quick, lightly compressed form for scratch data."""
    batch, sink = pa.record_batch(columns), pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def from_bytes(data: bytes) -> pa.RecordBatch:
    (batch,) = each_from_bytes(data)
    return batch


def each_from_bytes(data: bytes) -> Iterator[pa.RecordBatch]:
    """Of several results of `to_bytes`, end to end."""
    source = pa.BufferReader(data)
    while source.tell() < len(data):
        yield from pa.ipc.open_stream(source, options=pa.ipc.IpcReadOptions(use_threads=False))


def to_parquet(table: pa.Table, **options: Any) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, write_page_checksum=True, **options)
    return sink.getvalue().to_pybytes()


def parquet_file(data: bytes, **options: Any) -> pq.ParquetFile:
    return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True, **options)


def from_parquet(data: bytes, **options: Any) -> pa.Table:
    return parquet_file(data, **options).read(use_threads=False)


def pack_arrays(arrays: dict[str, NDArray], facts: dict[str, Any] | None = None) -> bytes:
    """One Parquet row for each array: name, shape, and values in C order."""
    table = pa.table(
        {
            "name": pa.array(list(arrays), pa.string()),
            "shape": pa.array([np.shape(array) for array in arrays.values()], pa.list_(pa.int64())),
            "values": pa.array([np.ravel(array).astype(float) for array in arrays.values()], pa.list_(pa.float64())),
        }
    )
    return to_parquet(table.replace_schema_metadata({"facts": json.dumps(facts or {})}), use_dictionary=False)


def unpack_arrays(data: bytes) -> tuple[dict[str, Any], dict[str, NDArray[np.float64]]]:
    table = from_parquet(data)
    rows = zip(table["name"].to_pylist(), table["shape"].to_pylist(), table["values"], strict=True)
    arrays = {name: np.array(values.values, dtype=np.float64).reshape(shape) for name, shape, values in rows}
    return json.loads(table.schema.metadata[b"facts"]), arrays
