"""The tables that a model keeps about its products and customers, as the bytes of their files.

They go by kind: the log's own labels, the side tables that the user gave, and who has been forgotten.
"""

import contextlib
import json
import re
import zlib
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa

from dfa_dask.store.arrow_bytes import from_parquet, to_parquet

OF_LOG, PRODUCTS, CUSTOMERS, ERASURES = "log", "products", "customers", "erasures"
_LOG_FILE = "product_labels.parquet"
_SIDE_FILE = re.compile(r"side_tables/(products|customers|erasures)-[0-9a-f]{8}\.parquet")
_FACTS = b"dfa-dask"


def file_name(kind: str, data: bytes) -> str:
    """A side table is named by its content, so that one write of model.json switches to another."""
    return _LOG_FILE if kind == OF_LOG else f"side_tables/{kind}-{zlib.crc32(data):08x}.parquet"


def kind_of(name: str) -> str | None:
    return OF_LOG if name == _LOG_FILE else match[1] if (match := _SIDE_FILE.fullmatch(name)) else None


def content(table: Any) -> bytes:
    """Of a table in memory or in a file."""
    return table if isinstance(table, bytes) else table.read()


def contents(tables: Mapping[str, Any]) -> dict[str, bytes]:
    return {kind: content(table) for kind, table in tables.items()}


def packed(table: pd.DataFrame, facts: Mapping[str, Any]) -> bytes:
    """`table` is indexed by id."""
    columns = {str(name): _storable(column) for name, column in table.items()}
    arrow = pa.Table.from_pandas(pd.DataFrame(columns, index=table.index), preserve_index=True)
    return to_parquet(arrow.replace_schema_metadata(arrow.schema.metadata | {_FACTS: json.dumps(facts)}))


def unpacked(tables: Mapping[str, Any], kind: str) -> tuple[pd.DataFrame | None, dict[str, Any]]:
    """The table of that kind, if there is one, and the facts that were packed with it."""
    if kind not in tables:
        return None, {}
    arrow = from_parquet(content(tables[kind]))
    return arrow.to_pandas(), json.loads(arrow.schema.metadata[_FACTS])


def _storable(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):  # its dictionary would keep the values of removed rows
        column = column.cat.remove_unused_categories()
    with contextlib.suppress(pa.ArrowException, TypeError, OverflowError):
        if not pa.types.is_nested(pa.array(column, from_pandas=True).type):
            return column
    return column.astype("str")
