"""Sums of money as exports write them: `$45.00`, `-$2.90`, `($0.50)`, `1.234,50 €`, `USD 12`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.money.names import CODES
from dfa_dask.ingest.rows.numerals import parse_numbers, without_units

_MARK = rf"[A-Z]{{0,2}}\p{{Sc}}|(?i:{'|'.join(CODES.split())}|kr\.?|zł|kč|ft|lei|rs\.?|rp|rm|fr\.|руб\.?)|[円元원%]"


@dataclass(frozen=True)
class Sums:
    numbers: NDArray[np.float64]  # NaN where there is none
    unreadable: Mask
    marks: NDArray[np.object_] | None = None  # each one's currency or percent sign, or ""; None if no cell has one


def read_sums(column: pa.Array, decimal: str, *, of_units: bool = False) -> Sums:
    """A value that is a number only with the other decimal mark is read with that."""
    if cells.is_number(column.type):
        numbers = cells.as_floats(column)
        return Sums(np.where(np.isinf(numbers), np.nan, numbers), np.isinf(numbers))
    values, codes = cells.distinct(column)
    text = cells.as_text(values)
    bare, marks = (without_units(text), None) if of_units else _without_marks(text)
    numbers = parse_numbers(bare, decimal)
    if (unreadable := np.isnan(numbers) & ~cells.among(bare, cells.NULL_WORDS)).any():
        numbers[unreadable] = parse_numbers(bare.filter(unreadable), "," if decimal == "." else ".")
    return Sums(numbers[codes], (unreadable & np.isnan(numbers))[codes], None if marks is None else marks[codes])


def decimal_mark(text: pa.Array) -> str | None:
    """The one that more of these sums need. None if all read with either, as `12` and `1,250` do."""
    bare = _without_marks(text)[0]
    point, comma = (int(np.count_nonzero(~np.isnan(parse_numbers(bare, mark)))) for mark in ".,")
    if point != comma:
        return "." if point > comma else ","
    # Whoever writes 760 and not 760.000 would not write 1.640 for 1.64.
    return "," if cells.matches(bare, r"\D*\d+\D*").any() and cells.matches(bare, r".*\.\d\d0\D*").any() else None


def may_be_thousands(text: pa.Array) -> bool:
    """Whether any of these sums ends in a point and three digits."""
    return bool(cells.matches(_without_marks(text)[0], r".*\.\d{3}\D*").any())


def _without_marks(text: pa.Array) -> tuple[pa.Array, NDArray[np.object_] | None]:
    found = pc.struct_field(pc.extract_regex(text, f"(?P<mark>{_MARK})"), "mark")
    if found.null_count == len(found):
        return text, None
    bare = pc.replace_substring_regex(text, rf"[\s\p{{Zs}}]*(?:{_MARK})[\s\p{{Zs}}]*", "", max_replacements=1)
    return bare, pc.utf8_upper(found).fill_null("").to_numpy(zero_copy_only=False)
