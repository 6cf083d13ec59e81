"""Turns a time column into the clock's floats, once its format is settled."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.window import Clock
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask, spread
from dfa_dask.ingest.columns.vocabulary import PATTERNS, ZONES
from dfa_dask.ingest.rows.numerals import parse_numbers
from dfa_dask.ingest.table import SKIP_HINT
from dfa_dask.ingest.times.dates import ORDERS, is_year_first, parse_dates, plain_iso, styles_of

EPOCHS = {"epoch": 1.0, "epoch-ms": 1e3, "epoch-us": 1e6, "epoch-ns": 1e9}
FORMATS = {
    "ymd": "year-month-day dates",
    "dmy": "day/month/year dates",
    "mdy": "month/day/year dates",
    "epoch": "seconds since 1970",
    "epoch-ms": "milliseconds since 1970",
    "epoch-us": "microseconds since 1970",
    "epoch-ns": "nanoseconds since 1970",
    "excel": "Excel's serial dates",
    "number": "plain numbers",
    "decimal-comma": "plain numbers with a decimal comma",
}
PLAIN = ("number", "decimal-comma")
CLOCK = r"(?i)(?:(?:1899-12-3[01]|1900-01-0[01]|1970-01-01)[ T])?\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?"
_ZONE_NAME = r"[A-Z]{1,4}T|MSK|WIB"
_NO_TIME = (*cells.NULL_WORDS, "0000-00-00", "0000-00-00 00:00:00", "00.00.0000", "00/00/0000", "00000000")
_EXCEL_1970 = 25569
_YEAR_1, _YEAR_10000 = -62135596800 + 86400, 253402300800


def check_time_options(time_format: str | None, timezone: str | None) -> None:
    if time_format is not None and time_format not in FORMATS:
        try:
            if not re.search("%[YyGcx]", time_format):
                raise ValueError
            pd.to_datetime(["?"], format=time_format, errors="coerce")
        except (ValueError, TypeError, re.error):
            raise InputError(
                f"Cannot use --time-format {time_format!r}. Give a pattern with a year, such as "
                f"'%d/%m/%Y %H:%M', or one of {', '.join(FORMATS)}."
            ) from None
    if timezone is not None:
        try:
            pd.Timestamp(0, tz="UTC").tz_convert(timezone + "")
        except (KeyError, ValueError, TypeError, IndexError, OSError):
            raise InputError(f"Unknown --timezone {timezone!r}. Use a name like Europe/London or UTC.") from None


@dataclass(frozen=True)
class Times:
    """A column as floats, NaN where blank or malformed. `clash` marks values at odds with the log's zone."""

    values: NDArray[np.float64]
    malformed: Mask
    clash: Mask
    styles: frozenset[str] = frozenset()  # see `styles_of`


@dataclass(frozen=True)
class TimeReading:
    """How times are read. `format` is a key of FORMATS or a pattern, and `local` the zone of values that name none."""

    clock: Clock
    format: str
    decimal: str = "."
    local: str | None = None
    guessed: bool = False

    def describe(self) -> str:
        return FORMATS.get(self.format, f"dates like {self.format}")

    def fault(self, value: str) -> str:
        """Why a value cannot be read, and the cure."""
        text = pa.array([value.strip()])
        bare = without_zone_names(text)
        if self._is_calendar and bare != text and not np.isnan(parse_calendar(bare, self.format)[0][0]):
            name = re.findall(rf"\b(?:{_ZONE_NAME})\b", value)[-1]
            if self.local:
                return f"but {name} is no name of --timezone {self.local}. Give the zone that is meant, {SKIP_HINT}"
            zones = f": {ZONES[name]}, perhaps" if name in ZONES else ", as Europe/London is named"
            return f"and {name} does not tell one time zone from all others. Name the zone with --timezone{zones}"
        if re.fullmatch(CLOCK, value.strip()):
            return "which is a time of day without a date. Name the column of dates with --time"
        if re.search(r"\b(29\D0?2|0?2\D29)\D25\d\d|\b25\d\d\D02\D29", value):
            return "which is a leap day in a Buddhist year. Export the dates in the Gregorian calendar"
        fitting = [order for order in ORDERS if not np.isnan(parse_dates(text, order)[0][0])]
        if fitting and self.format == "ymd":  # year-first dates fit any order, so that one reads both kinds
            flags = " or ".join(f"--time-format {order}" for order in fitting)
            return f"among year-first dates. Say how to read it with {flags}, correct it, {SKIP_HINT}"
        mix = " The column seems to mix orders of day and month." if fitting and self.format in ORDERS else ""
        return f"which does not fit {self.describe()}.{mix} Correct it, set --time-format, {SKIP_HINT}"

    def read(self, column: pa.Array) -> Times:
        if cells.is_date(column.type) or (cells.is_number(column.type) and not self._is_calendar):
            return self._read(column)
        if self.format == "ymd" and not self.clock.timezone and column.type == pa.string():
            seconds = None if column.null_count else plain_iso(column)
            if seconds is not None and seconds.min(initial=0) >= _YEAR_1:
                return Times(seconds, np.zeros(len(column), bool), np.zeros(len(column), bool))
        if cells.is_varied(column):
            return self._read(column)
        values, codes = cells.distinct(column)
        times = self._read(values)
        malformed, clash = (spread(mask, codes) for mask in (times.malformed, times.clash))
        return Times(times.values.take(codes), malformed, clash, times.styles)

    @property
    def _is_calendar(self) -> bool:
        return self.format in ORDERS or "%" in self.format

    def _read(self, values: pa.Array) -> Times:
        blank, styles = cells.nulls(values), frozenset[str]()
        zoned: Mask | None
        if cells.is_date(values.type):
            seconds, zoned = _typed_seconds(values), np.full(len(values), bool(getattr(values.type, "tz", None)))
            if not self.clock.dated:
                seconds[:] = np.nan
        elif cells.is_number(values.type) and not self._is_calendar:
            seconds, zoned = self._from_numbers(cells.as_floats(values))
        else:
            text = time_text(values)
            blank |= cells.among(text, _NO_TIME) | cells.flags(pc.starts_with(text, "---"))
            if self._is_calendar:
                seconds, zoned = parse_calendar(text, self.format)
                if self.local and (left := np.isnan(seconds) & ~blank).any():
                    seconds[left] = parse_calendar(without_zone_names(text.filter(left), self.local), self.format)[0]
                if self.format != "ymd":
                    styles = styles_of(text.filter(~np.isnan(seconds)))
            else:
                seconds, zoned = self._from_numbers(parse_numbers(text, self.decimal))
        known = (seconds >= _YEAR_1) & (seconds < _YEAR_10000) if self.clock.dated else np.isfinite(seconds)
        if not known.all():
            seconds = np.where(known, seconds, np.nan)
        clash = np.zeros(len(values), bool)
        if zoned is not None and self.local:
            seconds[known & ~zoned] = _to_utc(seconds[known & ~zoned], self.local)
        elif zoned is not None:
            clash = known & (zoned != bool(self.clock.timezone))
        return Times(seconds, ~known & ~blank, clash, styles)

    def _from_numbers(self, numbers: NDArray[np.float64]) -> tuple[NDArray[np.float64], Mask | None]:
        if self.format == "excel":
            return np.round((numbers - _EXCEL_1970) * 86400), np.zeros(len(numbers), bool)
        return numbers / EPOCHS.get(self.format, 1.0), None


def time_text(values: pa.Array) -> pa.Array:
    """Values as text, with 20060413.0 as 20060413."""
    if pa.types.is_floating(values.type):
        return cells.text_of_cells(values.to_numpy(zero_copy_only=False)).fill_null("")
    text = cells.as_text(values)
    if pc.any(pc.ends_with(text, ".0")).as_py() or pa.types.is_decimal(values.type):
        return pc.replace_substring_regex(text, r"^(\d+)\.0+$", r"\1")
    return text


def without_zone_names(text: pa.Array, zone: str | None = None) -> pa.Array:
    """Times without a name such as CST: any, or only those of a zone that has such names."""
    own = [str(pd.Timestamp(2024, month, 1, tz=zone).tzname()) for month in (1, 7)] if zone else [""]
    names = "|".join(own) if all(name.isalpha() for name in own) else _ZONE_NAME
    return pc.replace_substring_regex(text, rf"(:\d\d(?:[.,]\d+)?(?: ?[APap][Mm])?) +(?:{names})( \d{{4}})?$", r"\1\2")


def parse_calendar(text: pa.Array, form: str) -> tuple[NDArray[np.float64], Mask]:
    """Like `parse_dates`, for an order or a pattern, and with the halves of the day in any language."""
    seconds, zoned = _parse_calendar(text, form)
    if not (failed := np.isnan(seconds)).any():
        return seconds, zoned
    if (foreign := failed & ~cells.flags(pc.string_is_ascii(text))).any():
        some = text.filter(foreign)
        for half, names in (("AM", PATTERNS["AM"]), ("PM", PATTERNS["PM"])):
            if "%p" in form:
                some = pc.replace_substring_regex(some, names, half)
            else:
                some = pc.replace_substring_regex(some, rf" *(?:{names}) *(\d[\d:]*)", rf" \1 {half}")
        seconds[foreign], zoned[foreign] = _parse_calendar(some, form)
    if form not in ORDERS and not form.startswith("%Y") and (other := failed & is_year_first(text)).any():
        seconds[other], zoned[other] = parse_dates(text.filter(other), "ymd")
    return seconds, zoned


def _parse_calendar(text: pa.Array, form: str) -> tuple[NDArray[np.float64], Mask]:
    if form in ORDERS:
        return parse_dates(text, form)
    if start := re.fullmatch(r"(%d\W%m|%m\W%d)\W%[Yy]( %H:%M(:%S)?)?", form):
        return parse_dates(text, "dmy" if start[1][1] == "d" else "mdy")  # faster, and the time is optional
    stamps = pd.to_datetime(text.to_numpy(zero_copy_only=False), format=form, errors="coerce", utc=True)
    return _typed_seconds(pa.array(stamps)), np.full(len(text), "%z" in form.lower())


def _typed_seconds(values: pa.Array) -> NDArray[np.float64]:
    if pa.types.is_date(values.type):
        values = values.cast(pa.timestamp("ms"))
    return values.view(pa.int64()).to_numpy(zero_copy_only=False) / cells.TICKS[values.type.unit]


def _to_utc(seconds: NDArray[np.float64], zone: str) -> NDArray[np.float64]:
    """Wall-clock seconds as UTC. The hour that autumn repeats counts as its first pass."""
    minutes, codes = cells.distinct(pa.array((seconds // 60).astype(np.int64)))
    wall = minutes.to_numpy() * 60
    stamps = pd.DatetimeIndex(wall.astype("datetime64[s]"))
    utc = stamps.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return seconds + (utc.as_unit("s").astype(np.int64).to_numpy() - wall).take(codes)
