"""Dates written as text.

A column has few shapes, such as 99/9/9999 9:99 PM. Each shape is matched once, and then the digits
of all its values are gathered by position.
"""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from babel.dates import get_month_names
from numpy.typing import NDArray

from dfa_dask.ingest.cells import Mask, flags
from dfa_dask.ingest.columns.vocabulary import entries

ORDERS = ("ymd", "dmy", "mdy")

# Hours east of UTC. Names with several meanings (CST, BST, IST) are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_NAME = r"(?P<name>[^\W\d_]{3,12})\.?"
_DAY, _MONTH, _YEAR = r"(?P<day>99?)(?:st|nd|rd|th|er)?", "(?P<month>99?)", "(?P<year>9999|99)"
_MARK, _GAP = r"(?:[-/.] ?| )", r"(?:[-/., ]*| de )"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_ZONE = (
    rf" ?(?P<zone>{'|'.join(_ZONES)})?(?: ?(?P<sign>[-+])(?P<zone_hour>99?)(?::?(?P<zone_minute>99))?"
    r"(?: ?\[[\w/]+\]| \([\w ]+\)| [a-z]{3,4})?)?"
)
_CLOCK = (
    r"(?P<hour>99?)(?:[:.h](?P<minute>99)(?:[:.](?P<second>99)(?:[.,](?P<fraction>9{1,9})9*)?)?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.? ?m\.?| uhr)?"
)
_TIME = rf"(?:(?:t|[ ,_:]+| at | - ){_CLOCK}{_ZONE})?"
_PACKED_TIME = rf"(?:[t _-]?(?P<hour>99):?(?P<minute>99)(?::?(?P<second>99))?{_ZONE})?"
_YEAR_FIRST = rf"(?P<year>9999){_MARK}(?:{_MONTH}|{_NAME}){_MARK}{_DAY}\.?{_TIME}"  # read the same in any order
_LAYOUTS = {
    "ymd": (
        rf"(?P<year>9999)[年년] ?{_MONTH}[月월] ?(?P<day>99?)[日일]{_TIME}",
        rf"(?P<year>99)[-/.](?P<month>99)[-/.](?P<day>99){_TIME}",
        rf"(?P<packed>)(?P<year>9999)(?P<month>99)(?P<day>99){_PACKED_TIME}",
        r"(?P<year>9999)[-/](?P<month>99)",
    ),
    "dmy": (
        rf"{_DAY}{_MARK}{_MONTH}{_MARK}{_YEAR}\.?{_TIME}",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_TIME}",
        r"(?P<packed>)(?P<day>99?)(?P<month>99)(?P<year>9999)",
    ),
    "mdy": (
        rf"{_MONTH}{_MARK}{_DAY}{_MARK}{_YEAR}{_TIME}",
        rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}{_TIME}",
        rf"{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>9999)",
        rf"{_NAME}{_GAP}(?P<year>9999)",
        r"(?P<packed>)(?P<month>99?)(?P<day>99)(?P<year>9999)",
    ),
}
_SHAPE_OF_BYTE = np.frombuffer(bytes(range(256)).lower().translate(bytes.maketrans(b"012345678", b"9" * 9)), "u1")
_LONGEST = 80
_CENTURY_TURN = 69  # as in POSIX: 68 is 2068 and 69 is 1969


def parse_dates(text: pa.Array, order: str) -> tuple[NDArray[np.float64], Mask]:
    """Seconds since 1970, NaN where the text is no date in that order, and which values name their zone."""
    if (plain := plain_iso(text)) is not None:
        return plain, np.zeros(len(text), bool)
    seconds, zoned = np.full(len(text), np.nan), np.zeros(len(text), bool)
    if not len(text) or not text.buffers()[2]:
        return seconds, zoned
    text = pa.concat_arrays([text])  # so that its buffers start at its first value
    _, offsets, data = text.buffers()
    starts, raw = np.frombuffer(offsets, np.int32), np.frombuffer(data, np.uint8)
    shapes = pa.Array.from_buffers(pa.string(), len(text), [None, offsets, pa.py_buffer(_SHAPE_OF_BYTE[raw])])
    for shape, rows in _groups(shapes):
        if match := _match(shape, order):
            seconds[rows] = _seconds(match, raw, starts[rows])
            zoned[rows] = any(match.groupdict().get(part) for part in ("zone", "sign"))
    return seconds, zoned


def is_year_first(text: pa.Array) -> Mask:
    return flags(pc.match_substring_regex(text, r"^\d{4}[-/.]"))


def styles_of(text: pa.Array) -> frozenset[str]:
    """What the dates of a day-first or month-first column show about how they were written.

    That is each mark after a first number, as in 4.1.2024, and "either order" for such a date that fits both.
    A year-first date gives "late day" if its day is above 12, and otherwise its month and day, unless they are equal.
    One date that is not year-first is quoted, after "such as".
    """
    styles, others = set(), []
    for start in pc.utf8_slice_codeunits(text, 0, 10).unique().to_pylist():
        if date := re.match(r"(\d\d?)([./-])(\d\d?)", start):
            styles.add(date[2])
            others.append(start)
            if max(int(date[1]), int(date[3])) <= 12:
                styles.add("either order")
        elif (date := re.match(r"\d{4}\D(\d\d?)\D(\d\d?)", start)) and date[1] != date[2]:
            styles.add("late day" if int(date[2]) > 12 else f"{date[1]}-{date[2]}")
    return frozenset(styles | {f"such as {start.split()[0]!r}" for start in sorted(others)[:1]})


def plain_iso(text: pa.Array) -> NDArray[np.float64] | None:
    """The seconds, if every value is ISO 8601 without a zone, which Arrow parses fastest."""
    try:
        text[:8].cast(pa.timestamp("us"))  # fails sooner than a cast of all would
        return text.cast(pa.timestamp("us")).cast(pa.int64()).to_numpy() / 1e6
    except pa.ArrowInvalid:
        return None


def _groups(shapes: pa.Array) -> Iterator[tuple[str, NDArray[np.intp]]]:
    coded = shapes.dictionary_encode()
    codes = coded.indices.to_numpy()
    rows = np.argsort(codes, kind="stable")
    ends = np.concatenate([[0], np.cumsum(np.bincount(codes))])
    for code in np.flatnonzero(pc.binary_length(coded.dictionary).to_numpy() <= _LONGEST):
        yield coded.dictionary[code].as_py(), rows[ends[code] : ends[code + 1]]


@functools.lru_cache(maxsize=4096)
def _match(shape: str, order: str) -> re.Match[str] | None:
    spaced = re.sub("[\xa0\u202f]", lambda space: " " * len(space[0].encode()), shape)
    for layout in (_YEAR_FIRST, *_LAYOUTS[order]):
        match = re.fullmatch(_WEEKDAY + layout.replace(" ?", " *"), spaced)
        if match and (not (name := match.groupdict().get("name")) or _month(name)):
            return match
    return None


@functools.lru_cache(maxsize=4096)
def _month(name: str) -> int | None:
    """By its name in any of the table's locales, or by three letters or more of that."""
    forms: Iterator[Any] = itertools.product(("wide", "abbreviated"), ("format", "stand-alone"), entries("locales"))
    names = [(at, month.lower().rstrip(".")) for form in forms for at, month in get_month_names(*form).items()]
    months = {at for at, month in (*names, (3, "mrz")) if month == name.lower()}  # as German spreadsheets write it
    months = months or {at for at, month in names if month.startswith(name.lower())}
    return months.pop() if len(months) == 1 else None


def _seconds(match: re.Match[str], raw: NDArray[np.uint8], starts: NDArray[np.int32]) -> NDArray[np.float64]:
    parts = {part: text for part, text in match.groupdict().items() if text is not None}

    def digits(part: str, default: int = 0) -> NDArray[np.int64]:
        if part not in parts:
            return np.full(len(starts), default)
        first = len(match.string[: match.start(part)].encode())
        number = np.zeros(len(starts), np.int64)
        for at in range(first, first + len(parts[part])):
            number = 10 * number + (raw[at:].take(starts) - ord("0"))
        return number

    year, day = digits("year"), digits("day", 1)
    month = digits("month", _month(parts["name"]) or 0 if "name" in parts else 0)
    hour, minute, second = digits("hour"), digits("minute"), digits("second")
    if len(parts["year"]) == 2:
        year += np.where(year < _CENTURY_TURN, 2000, 1900)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]").astype(np.int64) + day - 1
    valid = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (minute < 60) & (second <= 60)
    valid &= days < (months + np.timedelta64(1, "M")).astype("datetime64[D]").astype(np.int64)
    valid &= (hour < 24) | ((hour == 24) & (minute == 0) & (second == 0))
    if "packed" in parts:
        valid &= (year >= 1900) & (year < 2100)
    if "half" in parts:
        valid &= hour <= 12
        hour = hour % 12 + 12 * (parts["half"] == "p")
    east = (60 * digits("zone_hour") + digits("zone_minute")) * (-1 if parts.get("sign") == "-" else 1)
    valid &= np.abs(east) <= 14 * 60
    if "sign" not in parts:
        east += 60 * _ZONES[parts.get("zone", "utc")]
    whole = ((24 * days + hour) * 60 + minute - east) * 60 + second
    micro = digits("fraction") * 10**6 // 10 ** len(parts.get("fraction", ""))
    return np.where(valid, (whole * 10**6 + micro) / 1e6, np.nan)
