"""Finding a table's rows by what someone types: words in any order, or a phone number however it is written."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

_UNTYPED = r"[\p{Mn}'’‘ʼ`]"  # accents and apostrophes
# These letters have no accent to drop.
_PLAIN_LETTERS = dict(zip("ßæœþøłđðħıς", ["ss", "ae", "oe", "th", *"olddhiσ"], strict=True))
_BETWEEN_WORDS = re.compile(r"[\s,]+|(?<=[^\W\d])-(?=[^\W\d])")
_IN_PHONES = r"\(0\)|[ \x{a0}\-–./()+]"
_PHONE = re.compile(r"[0-9 \xa0\-–./()+]+")
_FEWEST_DIGITS, _LONGEST_COUNTRY_CODE = 6, 3


class SearchIndex:
    def __init__(self, table: pd.DataFrame) -> None:
        cells = [pa.array(column.astype("str").fillna(""), pa.string()) for _, column in table.items()]
        self._text = folded(pc.binary_join_element_wise(*cells, "\n"))
        self._digits = pc.replace_substring_regex(self._text, _IN_PHONES, "")

    def matching(self, query: str) -> NDArray[np.bool_]:
        """Marks the rows that have each word of the query in some column, or its phone number in one."""
        words = set(_BETWEEN_WORDS.split(folded(pa.array([query]))[0].as_py())) - {""}
        found = np.full(len(self._text), bool(words))
        for word in words:
            found[found] = np.asarray(pc.match_substring(self._text.filter(found), word))
        if (pattern := _phone_pattern(query)) is None:
            return found
        # The groups of a number, taken as words, would also be found in any order in other people's.
        return np.asarray(pc.match_substring_regex(self._digits, pattern)) | found & (len(words) == 1)


def folded(text: pa.Array) -> pa.Array:
    """In lower case, without accents and apostrophes."""
    text = pc.replace_substring(text, "´", "")  # an apostrophe on many keyboards, which would decompose into a space
    text = pc.replace_substring_regex(pc.utf8_lower(pc.utf8_normalize(text, "NFKD")), _UNTYPED, "")
    for letter, plain in _PLAIN_LETTERS.items():
        text = pc.replace_substring(text, letter, plain)
    return text


def _phone_pattern(query: str) -> str | None:
    """Either the query or the cell may have a country code, in whose place the other has a 0 or nothing."""
    written = re.sub(r"\(0\)|[^0-9]", "", query)
    if not _PHONE.fullmatch(query) or len(digits := written.lstrip("0")) < _FEWEST_DIGITS:
        return None
    national = [digits[code:] for code in range(1, _LONGEST_COUNTRY_CODE + 1) if len(digits) - code > _FEWEST_DIGITS]
    return "|".join([digits, *(f"(?m:^0?{number}$)" for number in national)])
