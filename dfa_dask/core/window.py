"""The stretch of time that a model covers, and the way between the log's time and t in [0, 1]."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dfa_dask.errors import InputError

_OFFSET = r"(\d[T ]\d\d[\d:.]*) *(?:Z|[+-]\d\d[\d:]*) *$"  # after a time of day, which it captures


@dataclass(frozen=True)
class Clock:
    """How a log tells time.

    Inside the package a time is a float: the log's own number, or for dates the seconds since 1970.
    Dates count in UTC where there is a time zone, and as written where there is none.
    """

    dated: bool
    timezone: str | None = None

    def to_numbers(self, times: Any) -> NDArray[np.float64]:
        """Times as a user gives them, one or many, as a flat array of floats."""
        values = pd.Index(times if pd.api.types.is_list_like(times) else [times])
        try:
            if self.dated:
                numbers = self._seconds(values)
            elif values.dtype.kind in "mM":
                raise ValueError
            else:
                numbers = values.to_numpy(dtype=np.float64)
            if not np.isfinite(numbers).all():
                raise ValueError
        except (ValueError, TypeError):
            wanted = "dates such as 2026-03-31 or 2026-03-31T18:00" if self.dated else "plain numbers"
            raise InputError(f"Cannot read {times!r:.80} as time: this log needs {wanted}.") from None
        return numbers

    def _seconds(self, values: pd.Index) -> NDArray[np.float64]:
        if pd.api.types.is_numeric_dtype(values):
            raise ValueError
        if not isinstance(values, pd.DatetimeIndex):
            # Each may have an offset of its own, or none, and pandas parses only one kind at a time.
            text = values.astype("str")
            wall = text.str.replace(_OFFSET, r"\1", regex=True)
            seconds = self._seconds(pd.to_datetime(wall, format="ISO8601")).copy()
            if self.timezone and (zoned := wall != text).any():
                seconds[zoned] = self._seconds(pd.to_datetime(text[zoned], format="ISO8601", utc=True))
            return seconds
        stamps = values
        if stamps.tz is None:
            stamps = stamps.tz_localize(self.timezone or "UTC", ambiguous=True, nonexistent="shift_forward")
        elif self.timezone is None:
            stamps = stamps.tz_localize(None).tz_localize("UTC")
        return ((stamps - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1)).to_numpy(dtype=np.float64)

    def to_times(self, numbers: ArrayLike) -> pd.Index:
        """Floats as the user's dates or numbers."""
        flat = np.asarray(numbers, dtype=np.float64).ravel()
        if not self.dated:
            return pd.Index(flat)
        stamps = pd.DatetimeIndex(np.round(flat * 1e6).astype("datetime64[us]"))
        return stamps.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else stamps

    def shifted(self, numbers: ArrayLike, by: ArrayLike) -> NDArray[np.float64]:
        """So much later. Whole days go by the shop's own clock, on which one may have 23 or 25 hours."""
        start, by = (np.ravel(each).astype(np.float64) for each in np.broadcast_arrays(numbers, by))
        moved = start + by
        if self.timezone and (days := (by % 86400 == 0) & (by != 0)).any():
            wall = self.to_times(start[days]).tz_localize(None)
            moved[days] = self._seconds(wall + by[days].astype("timedelta64[s]"))
        return moved

    def wall(self, numbers: ArrayLike) -> NDArray[np.float64]:
        """As the shop's own clock shows them, counted as in a log without a zone."""
        flat = np.asarray(numbers, dtype=np.float64).ravel()
        return Clock(True).to_numbers(self.to_times(flat)) if self.timezone else flat

    def elapsed(self, first: float, last: float) -> float:
        """The time between two moments by the shop's own clock, so that midnights are whole days apart."""
        return float(np.diff(self.wall([first, last]))[0])

    def label(self, number: float) -> str:
        return str(self.to_times(round(number))[0]) if self.dated else f"{number:.10g}"

    def duration(self, value: Any) -> float:
        """A positive length of time: `28d` or a timedelta for dates, a plain number otherwise."""
        try:
            if not self.dated:
                length = float(value)
            elif _is_number(value) or re.search(r"\d\s*m$", str(value), re.IGNORECASE):  # months, or minutes?
                raise ValueError
            else:
                # pandas wants days and weeks in capitals.
                text = (
                    re.sub(r"(?<![a-z])[dw](?![a-z])", lambda unit: unit[0].upper(), value)
                    if isinstance(value, str)
                    else value
                )
                length = pd.Timedelta(text).total_seconds()
            if not 0 < length < math.inf:
                raise ValueError
        except (ValueError, TypeError):
            wanted = "with a unit, such as 28d, 4w, 12h or 30min" if self.dated else "as a number in the log's unit"
            raise InputError(f"Cannot read {value!r} as a duration. Give a positive one {wanted}.") from None
        return length


def _is_number(value: Any) -> bool:
    return not isinstance(value, np.timedelta64) and (
        isinstance(value, int | float | np.number) or str(value).strip().replace(".", "", 1).isdigit()
    )


@dataclass(frozen=True)
class Window:
    """From `start` (t = 0) to `end` (t = 1), both included, as the clock's floats."""

    clock: Clock
    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def day(self) -> float:
        """A day in the clock's numbers, or a numeric log's own unit."""
        return 86400.0 if self.clock.dated else 1.0

    @property
    def days(self) -> float:
        """The length in days, or in its own unit for a numeric log."""
        return float(self.length) / self.day

    @property
    def resolution(self) -> float:
        """What stored times are rounded to: a millisecond for a year. t keeps only 38 binary places."""
        return max(10.0 ** math.ceil(math.log10(self.length * 2.0**-37)), 1e-6 * self.clock.dated)

    @property
    def tolerance(self) -> float:
        """In t: a stored time that lies this little beyond a cut is on it."""
        return 1.5 * self.resolution / self.length

    def as_json(self) -> dict[str, Any]:
        labels = {"start_label": self.clock.label(self.start), "end_label": self.clock.label(self.end)}
        return {"start": float(self.start), "end": float(self.end), **labels, **asdict(self.clock)}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Window":
        return Window(Clock(stored["dated"], stored["timezone"]), stored["start"], stored["end"])

    def scale(self, numbers: ArrayLike) -> NDArray[np.float64]:
        return (np.asarray(numbers, dtype=np.float64) - self.start) / self.length

    def rounded(self, t: ArrayLike) -> NDArray[np.float64]:
        """Values of t in the clock's numbers, at the resolution of stored times."""
        return np.round(self.start + np.asarray(t) * self.length, round(-math.log10(self.resolution)))

    def times(self, t: ArrayLike) -> pd.Index:
        """Values of t as the user's dates or numbers."""
        return self.clock.to_times(self.start + np.asarray(t, dtype=np.float64) * self.length)
