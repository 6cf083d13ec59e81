"""Reads plain Parquet, plain CSV and pandas frames."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from dfa_dask import files
from dfa_dask.errors import InputError
from dfa_dask.ingest.hashing import hash_text
from dfa_dask.window import Clock

_NAMES = {
    "customer": ["customer", "household_id", "household_key", "customer_id"],
    "product": ["product", "product_id", "sku"],
    "time": ["time", "transaction_timestamp", "timestamp", "date", "day"],
    "quantity": ["quantity"],
    "basket": ["basket", "basket_id"],
}


@dataclass(frozen=True)
class Batch:
    customer: pa.DictionaryArray
    product: pa.DictionaryArray
    time: np.ndarray
    basket: np.ndarray | None
    dropped: dict[str, int]
    rows_read: int


def _table(piece: Any) -> pa.Table:
    if isinstance(piece, pd.DataFrame):
        return pa.Table.from_pandas(piece, preserve_index=False)
    fs, path = files.locate(piece)
    with fs.open(path) as file:
        return pyarrow.csv.read_csv(file) if path.endswith(".csv") else pq.read_table(file)


def _ids(column: Any) -> pa.DictionaryArray:
    array = column.combine_chunks()
    coded = (array.dictionary_decode() if pa.types.is_dictionary(array.type) else array).dictionary_encode()
    return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(pa.string()))


@dataclass(frozen=True)
class _Read:
    columns: dict[str, str]

    def __call__(self, piece: Any) -> Iterator[Batch]:
        names, table, dropped = self.columns, _table(piece), {}
        rows = len(table)
        for role in ("customer", "product", "time", "quantity"):
            if role in names:
                column, before = table[names[role]], len(table)
                table = table.filter(pc.greater(column, 0) if role == "quantity" else column.is_valid())
                if before > len(table):
                    dropped["nonpositive_quantity" if role == "quantity" else f"blank_{role}"] = before - len(
                        table
                    )
        time = table[names["time"]].to_numpy()
        if time.dtype.kind == "M":
            time = time.astype("datetime64[us]").astype(np.int64) / 1e6
        basket = None
        if "basket" in names:
            coded = _ids(table[names["basket"]])
            basket = hash_text(coded.dictionary)[coded.indices.to_numpy()]
        customer, product = _ids(table[names["customer"]]), _ids(table[names["product"]])
        yield Batch(customer, product, time.astype(np.float64), basket, dropped, rows)


@dataclass(frozen=True)
class Log:
    clock: Clock
    pieces: Sequence[Any]
    read: _Read


@dataclass(frozen=True)
class Events:
    columns: dict[str, str]
    paths: list[str]
    _log: Log

    def open(self, runner: Any) -> Log:
        return self._log


def read_events(
    source: Any, *, time_format: Any = None, timezone: Any = None, skip_bad_rows: bool = False, **named: Any
) -> Events:
    paths: list[str] = []
    if not isinstance(source, pd.DataFrame):
        for path in map(files.absolute, source if isinstance(source, list | tuple) else [source]):
            below = [
                f"{path}/{name}" for name in files.list_files(path) if name.endswith((".parquet", ".csv"))
            ]
            paths += below or (sorted(glob.glob(path)) if os.path.isabs(path) else [path])
        if not paths:
            raise InputError(f"No such file: {source}.")
    pieces = paths or [source]
    schema = _table(pieces[0]).schema
    lower = {name.lower(): name for name in schema.names}
    columns = {}
    for role, usual in _NAMES.items():
        name = named.get(role) or next((lower[name] for name in usual if name in lower), None)
        if name in schema.names:
            columns[role] = name
        elif role in ("customer", "product", "time"):
            raise InputError(f"No {role} column. Name it with --{role}.")
    kind = schema.field(columns["time"]).type
    return Events(
        columns,
        paths,
        Log(Clock(pa.types.is_temporal(kind), getattr(kind, "tz", None)), pieces, _Read(columns)),
    )


def as_ids(values: Any) -> np.ndarray:
    listed = values if pd.api.types.is_list_like(values) else [values]
    return np.array([str(value).strip().removesuffix(".0") for value in listed], dtype=object)


def read_side_table(source: Any, role: str, *, id_column: str | None = None) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame) else _table(files.absolute(source)).to_pandas()
    name = id_column or next((name for name in frame if name.lower() in _NAMES[role]), None)
    index = pd.Index(as_ids(frame[name] if name else frame.index), name=role)
    return frame.drop(columns=[name] if name else []).set_axis(index)


def read_pairs(source: Any) -> pd.DataFrame:
    frame = source if isinstance(source, pd.DataFrame) else _table(files.absolute(source)).to_pandas()
    return pd.DataFrame({role: as_ids(frame[role]) for role in ("customer", "product")})
