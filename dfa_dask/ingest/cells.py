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
_DENSE_RANGE = 8  # times the rows
_SAMPLE = 1024


def distinct(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]]:
    """Values and codes such that `values[codes]` is the column. A null is a value like any other.

    Hashing is the reader's largest cost, so it is the last resort.
    """
    if not pa.types.is_dictionary(column.type):
        if shortcut := _distinct_by_runs(column) or _distinct_by_table(column):
            return shortcut
        column = (column.cast(pa.string()) if pa.types.is_null(column.type) else column).dictionary_encode()
    values, codes = column.dictionary, column.indices.cast(pa.int32())
    if codes.null_count:
        codes = codes.fill_null(len(values))
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    return values, codes.to_numpy()


def is_varied(column: pa.Array) -> bool:
    """Whether a column of text repeats so seldom that finding its distinct values would not pay."""
    return column.type == pa.string() and len(column[: 4 * _SAMPLE].unique()) > 3.9 * _SAMPLE


def runs(column: pa.Array) -> tuple[pa.Array, NDArray[np.intp]] | None:
    """The value and length of each run of equal values, if the runs are long, as a basket's rows make them."""

    def changes(rows: pa.Array) -> Mask:
        return ~flags(pc.equal(rows[1:], rows[:-1]))

    comparable = pa.types.is_integer(column.type) or column.type in (pa.string(), pa.large_string())
    if not comparable or len(column) < 2 or changes(column[:_SAMPLE]).mean() > 0.5:
        return None
    starts = np.flatnonzero(np.concatenate([[True], changes(column)]))
    return column.take(starts), np.diff(starts, append=len(column))


def _distinct_by_runs(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]] | None:
    if not (encoded := runs(column)):
        return None
    values, codes = distinct(encoded[0])
    return values, codes.repeat(encoded[1])


def _distinct_by_table(column: pa.Array) -> tuple[pa.Array, NDArray[np.int32]] | None:
    """For whole numbers in a narrow range, also as text where no leading zero would be lost."""
    if not len(column) or column.null_count:
        return None
    if pa.types.is_integer(column.type):
        numbers = column.to_numpy()
    elif column.type == pa.string() and (sample := _plain_integers(column[:_SAMPLE])) is not None:
        numbers = _plain_integers(column) if np.ptp(sample) < _DENSE_RANGE * len(column) else None
    else:
        return None
    if numbers is None:
        return None
    low, high = int(numbers.min()), int(numbers.max())
    if high - low >= _DENSE_RANGE * len(column) or high >= 2**63:
        return None
    offsets = numbers.astype(np.int64, copy=False) - low
    seen = np.zeros(high - low + 1, bool)
    seen[offsets] = True
    present = np.flatnonzero(seen)
    code_of = np.empty(len(seen), np.int32)
    code_of[present] = np.arange(len(present), dtype=np.int32)
    return pa.array(present + low), code_of.take(offsets)


def _plain_integers(text: pa.Array) -> NDArray[np.int64] | None:
    """The strings as numbers, if each is digits that the number would be printed as."""
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32)[text.offset : text.offset + len(text) + 1]
    lengths = np.diff(offsets)
    if lengths.min() < 1 or lengths.max() > 18:
        return None
    raw = np.frombuffer(data, np.uint8)
    used = raw[offsets[0] : offsets[-1]]
    if used.min() < ord("0") or used.max() > ord("9") or ((raw[offsets[:-1]] == ord("0")) & (lengths > 1)).any():
        return None
    return text.cast(pa.int64()).to_numpy()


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
    condition = condition.fill_null(False)
    if not len(condition):
        return np.zeros(0, bool)
    bits = np.frombuffer(condition.buffers()[1], np.uint8)  # NumPy unpacks bits much faster than Arrow does
    unpacked = np.unpackbits(bits, count=condition.offset + len(condition), bitorder="little")
    return unpacked[condition.offset :].view(bool)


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
