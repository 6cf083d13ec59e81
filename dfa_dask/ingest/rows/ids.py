"""Ids are text, and the same id is the same text whichever type or program it came through."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask

ROUNDED = (
    "an id that a spreadsheet or a float column has rounded, so that different ids may have become one. "
    "Export the column again as text"
)
_EXPONENT = r"-?\d(?:[.,]\d+)?[eE]\+\d+|-?\d[.,]\d+[eE]\d+"
# 17850.0 and 17850,00 are whole numbers, but 17,000 may be seventeen thousand.
_WHOLE = r"^(-?(?:0|[1-9]\d*))[.,](?:00?|0{4,})$|^(-?[1-9]\d{3,})[.,]000$"


@dataclass(frozen=True)
class Ids:
    """A column as `text[codes]`. `text` has no duplicates; `blank` and `rounded` describe its entries."""

    text: pa.Array
    codes: NDArray[np.int32]
    blank: Mask
    rounded: Mask

    def column(self, rows: Mask | slice = slice(None)) -> pa.DictionaryArray:
        """With nulls for the blanks."""
        codes = self.codes[rows].astype(np.int32, copy=False)
        mask = self.blank[codes] if self.blank.any() else None
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=mask), self.text, safe=False)


def parse_ids(column: pa.Array, role: str) -> Ids:
    if column.type == pa.uuid():
        values, codes = cells.distinct(column.storage)
        column = cells.text_of_cells(pa.ExtensionArray.from_storage(column.type, values).to_pylist()).take(codes)
    values, codes = cells.distinct(column)
    if pa.types.is_integer(values.type) and not pa.types.is_dictionary(column.type):
        blank = cells.nulls(values)
        return Ids(values.cast(pa.string()).fill_null(""), codes, blank, np.zeros(len(values), bool))
    text, rounded = _clean(values)
    if not text.equals(values):
        merged = text.dictionary_encode()
        new_code = merged.indices.to_numpy()
        was_rounded, rounded = rounded, np.zeros(len(merged.dictionary), bool)
        rounded[new_code[was_rounded]] = True
        text, codes = merged.dictionary, new_code.take(codes)
    # NA can be a product, but as a customer it would pool every guest into one.
    blank = cells.among(text, cells.NULL_MARKS if role == "product" else cells.NULL_WORDS)
    return Ids(text, codes, blank, rounded)


def _clean(values: pa.Array) -> tuple[pa.Array, Mask]:
    """The text of each value, and whether it has lost digits."""
    if pa.types.is_floating(values.type):
        return _clean_floats(values)
    rounded = np.zeros(len(values), bool)
    if values.type == pa.string() and not values.null_count and pc.all(pc.ascii_is_alnum(values)).as_py():
        return values, rounded
    text = cells.as_text(values)
    if pa.types.is_decimal(values.type):
        text = pc.replace_substring_regex(text, r"\.0+$", "")
    odd = cells.flags(pc.invert(pc.ascii_is_alnum(text)))
    some = text.filter(odd)
    some = pc.replace_substring_regex(some, r'^="(.*)"$', r"\1")  # how exports shield an id from Excel
    some = pc.replace_substring_regex(some, _WHOLE, r"\1\2")
    if not pc.all(pc.string_is_ascii(some), min_count=0).as_py():
        some = pa.array(pd.Series(some.to_pylist(), dtype=object).str.normalize("NFC"), pa.string())
    rounded[odd] = cells.matches(some, _EXPONENT)
    return pc.replace_with_mask(text, pa.array(odd), some), rounded


def _clean_floats(values: pa.Array) -> tuple[pa.Array, Mask]:
    numbers = cells.as_floats(values)
    rounded = np.abs(numbers) >= (2**53 if values.type == pa.float64() else 2**24)
    whole = (numbers == np.floor(numbers)) & ~rounded
    text = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    rest = cells.text_of_cells(values.to_numpy(zero_copy_only=False)[~whole]).fill_null("")
    return pc.replace_with_mask(text, pa.array(~whole), rest), rounded


def unpadded(ids: pd.Index) -> pd.Index:
    """Without the leading zeros that a column saved as numbers would have lost."""
    return ids.str.replace(r"^0+(\d+)$", r"\1", regex=True) if ids.str.startswith("0").any() else ids


def as_ids(values: Any) -> NDArray[np.object_]:
    """One id or many, given from Python, as the text that the reader makes of them."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        values = values.to_pylist()
    elif isinstance(values, np.ndarray | pd.Series | pd.Index):
        values = np.ravel(values) if isinstance(values.dtype, np.dtype) else values.tolist()
    elif not pd.api.types.is_list_like(values):
        values = [values]
    numeric = isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
    text, rounded = _clean(pa.array(values) if numeric else cells.text_of_cells(values))
    if rounded.any():
        raise InputError(f"{text[int(rounded.argmax())].as_py()} is {ROUNDED}.")
    return text.to_numpy(zero_copy_only=False)


def matching_rows(ids: pd.Index, listed: pd.Index) -> NDArray[np.intp]:
    """Each id's row, or -1. A column saved as numbers has lost its leading zeros: 007 is 7 if nothing else is."""
    rows = listed.get_indexer(ids)
    if (rows < 0).any():
        ours, theirs = unpadded(ids), unpadded(listed)
        single = np.flatnonzero(~theirs.duplicated(keep=False))
        loose = np.append(single, -1)[theirs[single].get_indexer(ours)]
        rows = np.where((rows < 0) & ~ours.duplicated(keep=False), loose, rows)
    return rows
