"""Arrow columns as distinct values and codes, so that each value is cleaned only once."""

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
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in a second, by the unit of a timestamp
_SAMPLE = 4096


def whole(column: pa.ChunkedArray | pa.Array) -> pa.Array:
    """The column in one chunk."""
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def strings(values: Iterable[object]) -> pa.Array:
    """A column of text from pandas, as one of Arrow."""
    return whole(pa.array(values, pa.string()))


def distinct(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """Values and codes such that `values[codes]` is the column. A null is a value like any other."""
    if not pa.types.is_dictionary(column.type):
        column = (column.cast(pa.string()) if pa.types.is_null(column.type) else column).dictionary_encode()
    values, codes = column.dictionary, column.indices.cast(pa.int32())
    if codes.null_count:
        codes = codes.fill_null(len(values))
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return values, codes.to_numpy()


def distinct_text(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """Like `distinct`, with the values `as_text`."""
    values, codes = distinct(column)
    return as_text(values), codes


def spread(mask: Mask, codes: NDArray[np.int32]) -> Mask:
    """`mask[codes]`, without the work in the usual case that nothing is marked."""
    return mask.take(codes) if mask.any() else np.zeros(len(codes), bool)


def is_varied(column: pa.Array) -> bool:
    """Whether a column of text repeats so seldom that finding its distinct values would not pay."""
    return column.type == pa.string() and len(column[:_SAMPLE].unique()) > 0.975 * _SAMPLE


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
    if pa.types.is_decimal(values.type):
        text = pc.replace_substring_regex(text, r"^0E-\d+$", "0")  # how Arrow prints zero at a large scale
    text = text.fill_null("")
    return pc.utf8_trim(text, PADDING)


def flags(condition: pa.Array) -> Mask:
    return condition.fill_null(False).to_numpy(zero_copy_only=False, writable=True)


def nulls(values: pa.Array) -> Mask:
    if values.null_count or pa.types.is_floating(values.type):
        return flags(values.is_null(nan_is_null=True))
    return np.zeros(len(values), bool)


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
        large = abs(float(cell)) >= exact
        # A float too large to be exact keeps its exponent, by which it is refused as an id.
        return f"{cell:.16E}" if large else str(int(cell)) if cell == int(cell) else str(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, bytes):
        try:
            return cell.decode()
        except UnicodeDecodeError:
            return cell.hex()
    return str(cell)
