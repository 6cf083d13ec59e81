"""Arrow columns as distinct values and codes, so that each value is cleaned only once."""

import codecs
import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

Mask = NDArray[np.bool_]

# What databases, R, pandas and spreadsheets write for "no value". Those that could name a product are apart.
NULL_MARKS = ("", "NULL", "null", "\\N", "#N/A", "<NA>", "(null)", "(blank)")
NULL_WORDS = (*NULL_MARKS, "NA", "N/A", "n/a", "NaN", "nan", "NaT", "None", "Null", "-", "--", "–", "—", "?")
PADDING = " \t\r\n\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
AS_WINDOWS = "dfa_dask.windows"
_DENSE_RANGE = 4  # ids that span at most this many times the rows are coded by table, not by hash


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(AS_WINDOWS, _as_windows)


def distinct(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """Values and codes such that `values[codes]` is the column. A null is a value like any other."""
    if pa.types.is_integer(column.type) and len(column) and not column.null_count:
        numbers = column.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < _DENSE_RANGE * len(column) and high < 2**63:
            return _distinct_by_table(numbers.astype(np.int64, copy=False) - low, low, high)
    if not pa.types.is_dictionary(column.type):
        column = (column.cast(pa.string()) if pa.types.is_null(column.type) else column).dictionary_encode()
    values, codes = column.dictionary, column.indices.cast(pa.int32())
    if codes.null_count:
        codes = codes.fill_null(len(values))
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return values, codes.to_numpy()


def _distinct_by_table(offsets: NDArray[np.int64], low: int, high: int) -> tuple[pa.Array, NDArray[np.int32]]:
    seen = np.zeros(high - low + 1, bool)
    seen[offsets] = True
    present = np.flatnonzero(seen)
    code_of = np.empty(len(seen), np.int32)
    code_of[present] = np.arange(len(present), dtype=np.int32)
    return pa.array(present + low), code_of.take(offsets)


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind))


def is_date(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def as_floats(column: pa.Array) -> NDArray[np.float64]:
    """A numeric column with NaN for null."""
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def as_text(values: pa.Array) -> pa.Array:
    """Values of any type as trimmed strings, with "" for null."""
    try:
        text = values.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = text_of_cells(values.to_pylist())
    text = text.fill_null("")
    return pc.utf8_trim(text, PADDING)


def flags(condition: pa.Array) -> Mask:
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


def matches(text: pa.Array, pattern: str) -> Mask:
    return flags(pc.match_substring_regex(text, f"^(?:{pattern})$"))


def among(text: pa.Array, words: Iterable[str]) -> Mask:
    return flags(pc.is_in(text, pa.array(words, pa.string())))


def text_of_cells(cells: Iterable[Any]) -> pa.Array:
    """Python values of mixed types as the text that a CSV file would hold."""
    return pa.array([cell if type(cell) is str else _text_of_cell(cell) for cell in cells], pa.string())


def _text_of_cell(cell: Any) -> str | None:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, float | np.floating):
        if cell != cell:
            return None
        exact = 2**24 if isinstance(cell, np.float32) else 2**53
        # A float too large to be exact keeps its exponent, by which it is refused as an id.
        return f"{cell:.16E}" if abs(cell) >= exact else str(int(cell)) if cell == int(cell) else str(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex()
    return str(cell)
