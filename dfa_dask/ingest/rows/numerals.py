"""Numbers written as text, with a decimal point or a decimal comma."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.ingest import cells

_MARKS = {"\u066b": ".", "\u066c": ","}  # Arabic
_SPACES = " '’\xa0\u202f"


def parse_quantities(text: pa.Array) -> NDArray[np.float64]:
    """Numbers of either decimal mark, perhaps before a unit. Only their sign is sure."""
    text = without_units(text)
    return np.fmax(parse_numbers(text, "."), parse_numbers(text, ","))


def without_units(text: pa.Array) -> pa.Array:
    """Quantities without a unit after them, as in "3 Nos"."""
    if pc.all(pc.ascii_is_decimal(text), min_count=0).as_py():
        return text
    if not cells.matches(text := narrow(text), r"(?s).*\D").any():  # the pattern below takes milliseconds to compile
        return text
    return pc.replace_substring_regex(text, r"([\d)-])(?: +\pL+|\pL{2,}|[gx個个개])\.?$", r"\1")


def narrow(text: pa.Array) -> pa.Array:
    """With full-width signs, and the digits of any script, as the plain ones."""
    if pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        return text
    text = pc.utf8_normalize(text, "NFKC")
    foreign = cells.matches(text, r".*[^\PN0-9].*")
    some = text.filter(foreign).to_pylist()
    plain = ["".join(str(unicodedata.decimal(sign, _MARKS.get(sign, sign))) for sign in value) for value in some]
    return pc.replace_with_mask(text, pa.array(foreign), pa.array(plain, text.type))


def parse_numbers(text: pa.Array, decimal: str) -> NDArray[np.float64]:
    """Trimmed text as floats, NaN where it is no finite number with that decimal mark."""
    if pc.all(pc.ascii_is_decimal(text), min_count=0).as_py():
        return cells.as_floats(text)
    text = pc.replace_substring_regex(narrow(text), "^'", "")  # how exports shield a minus from spreadsheets
    text = pc.replace_substring_regex(text, r"(\d[.,])[-–—]+$", r"\100")  # 12,- is a round sum
    group = f"[{',' if decimal == '.' else '.'}{_SPACES}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"  # or in lakhs
    size = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    valid = cells.matches(text, rf"[-+−]?{size}|{size}-|\({size}\)")  # ledgers write 2- and (2) for -2
    some = text.filter(valid)
    negative = cells.matches(some, r"[-−(].*|.*-")
    bare = pc.replace_substring_regex(pc.utf8_trim(some, "+-−()"), group, "")
    numbers = np.full(len(text), np.nan)
    numbers[valid] = cells.as_floats(pc.replace_substring(bare, ",", ".")) * np.where(negative, -1, 1)
    numbers[np.isinf(numbers)] = np.nan
    return numbers
