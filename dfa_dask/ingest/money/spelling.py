"""Sums of money as exports write them: `$45.00`, `-$2.90`, `($0.50)`, `1.234,50 €`, `USD 12`."""

import functools
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from babel import numbers as cldr
from numpy.typing import NDArray

from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns.vocabulary import entries
from dfa_dask.ingest.rows.numerals import parse_numbers, without_units

CURRENCIES = frozenset(cldr.list_currencies())


@dataclass(frozen=True)
class Sums:
    numbers: NDArray[np.float64]  # NaN where there is none
    unreadable: Mask
    marks: NDArray[np.object_] | None = None  # each one's currency or percent sign, or ""; None if no cell has one

    @property
    def has_percent_sign(self) -> bool:
        return self.marks is not None and "%" in self.marks


def read_sums(column: pa.Array, decimal: str, *, of_units: bool = False) -> Sums:
    """A value that is a number only with the other decimal mark is read with that."""
    if cells.is_number(column.type):
        numbers = cells.as_floats(column)
        return Sums(np.where(np.isinf(numbers), np.nan, numbers), np.isinf(numbers))
    text, codes = cells.distinct_text(column)
    bare, marks = (without_units(text), None) if of_units else _without_marks(text)
    numbers = parse_numbers(bare, decimal)
    if (unreadable := np.isnan(numbers) & ~cells.among(bare, cells.NULL_WORDS)).any():
        numbers[unreadable] = parse_numbers(bare.filter(unreadable), "," if decimal == "." else ".")
    return Sums(numbers[codes], (unreadable & np.isnan(numbers))[codes], None if marks is None else marks[codes])


def decimal_mark(text: pa.Array, currency: str = "") -> str | None:
    """The one that a column's sums need, or that their currency settles. None if they read with either."""
    bare = _without_marks(text)[0]
    point, comma = (parse_numbers(bare, mark) for mark in ".,")
    if lead := np.count_nonzero(np.isnan(comma)) - np.count_nonzero(np.isnan(point)):
        return "." if lead > 0 else ","
    if not (point < comma).any() and not (point > comma).any():
        return None
    written, other = ".," if (np.abs(point) < np.abs(comma)).any() else ",."
    # Whoever writes 760 and not 760.000 would not write 1.640 for 1.64.
    if cells.matches(bare, r"\D*[1-9]\d*\D*").any() and (written == "," or cells.matches(bare, r".*\.\d\d0\D*").any()):
        return other
    code, mark = _symbols().get(currency, (currency, None))
    return {0: other, 3: written}.get(minor_unit(code), "." if mark == "." else None)


def minor_unit(currency: str) -> int:
    """The number of a currency's decimal digits: 2 for the dollar and for one that is not known, and 0 for the yen."""
    return cldr.get_currency_precision(currency if currency in CURRENCIES else _symbols().get(currency, ("",))[0])


@functools.cache
def _symbols() -> dict[str, tuple[str, str]]:
    """By a currency's symbol and by its code: the code, and the decimal mark of a country that uses it."""
    found: dict[str, tuple[str, str]] = {}
    for locale in entries("locales"):
        code = cldr.get_territory_currencies(locale[-2:])[0]
        for symbol in (code, cldr.get_currency_symbol(code, locale).upper()):
            found.setdefault(symbol, (code, cldr.get_decimal_symbol(locale)))
    signs = (entry.upper().split("=") for entry in entries("signs"))
    return {sign: found.get(code, (code, "")) for sign, code in signs} | found


def _without_marks(text: pa.Array) -> tuple[pa.Array, NDArray[np.object_] | None]:
    if not cells.matches(text, r".*[\pL\p{Sc}%].*").any():
        return text, None
    symbols = sorted({*_symbols(), *CURRENCIES}, key=lambda symbol: (-len(symbol), symbol))
    mark = rf"[A-Z]{{0,2}}\p{{Sc}}|(?i:{'|'.join(map(re.escape, symbols))})\.?|%"
    found = pc.struct_field(pc.extract_regex(text, f"(?P<mark>{mark})"), "mark")
    if found.null_count == len(found):
        return text, None
    bare = pc.replace_substring_regex(text, rf"[\s\p{{Zs}}]*(?:{mark})[\s\p{{Zs}}]*", "", max_replacements=1)
    blank = pa.array(cells.among(text, cells.NULL_WORDS))
    return pc.if_else(blank, "", bare), pc.utf8_upper(found).fill_null("").to_numpy(zero_copy_only=False)
