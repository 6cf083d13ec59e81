"""Calendar time cut into periods, and each product's sales in them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Clock, Window

HOUR, DAY = 3600.0, 86400.0
ROUNDING = 1e-6  # of a period: t is rounded, and an event at midnight must not slip into the day before


@dataclass(frozen=True)
class Periods:
    """Period p runs from `origin + p * length`. Later days only add periods.

    That is in the clock's numbers, or with a `timezone` in that zone's wall time, where every day has 24 hours.
    """

    origin: float
    length: float
    count: int
    timezone: str | None = None

    @staticmethod
    def aligned(window: Window, length: float) -> "Periods":
        """Days begin at the shop's midnight and weeks on Monday, so that a period means the same after an update."""
        if not window.clock.dated:
            return Periods(0.0, length, 0).over(window)
        first = window.clock.to_times(window.start)[0].tz_localize(None)
        day = first.normalize()
        if length % (7 * DAY) == 0:
            day -= np.timedelta64(day.day_of_week, "D")
        zone = window.clock.timezone if length % DAY == 0 else None
        origin = (Clock(dated=True) if zone else window.clock).to_numbers(day)[0]
        return Periods(float(origin), length, 0, zone).over(window)

    def over(self, window: Window) -> "Periods":
        """The periods of this same rhythm that cover a window."""
        ends = Clock(True, self.timezone).wall([window.start, window.end])
        first, last = (math.floor((end - self.origin) / self.length + ROUNDING) for end in ends)
        return replace(self, origin=float(self.origin + first * self.length), count=last - first + 1)

    @cached_property
    def starts(self) -> NDArray[np.float64]:
        """In the clock's numbers."""
        even = self.origin + self.length * np.arange(self.count)
        return Clock(True, self.timezone).to_numbers(Clock(True).to_times(even)) if self.timezone else even

    def labels(self, clock: Clock) -> pd.Index:
        """When each period begins, by the shop's own clock."""
        if not (clock.timezone and self.length % DAY == 0):
            return clock.to_times(self.starts)
        # The stored days of formats 2 and 3 begin up to two hours early.
        days = clock.to_times(self.starts + DAY / 2).tz_localize(None).normalize()
        return clock.to_times(clock.to_numbers(days))

    def at(self, numbers: ArrayLike) -> NDArray[np.int32]:
        if self.timezone:
            position = np.searchsorted(self.starts, np.asarray(numbers) + ROUNDING * self.length, "right") - 1
        else:
            position = (np.asarray(numbers) - self.origin) / self.length + ROUNDING
        return np.clip(position, 0, self.count - 1).astype(np.int32)

    def of(self, t: ArrayLike, window: Window) -> NDArray[np.int32]:
        return self.at(window.start + np.asarray(t) * window.length)


@dataclass(frozen=True)
class Smoothness:
    """Levels of smoothing, coarse to fine. A half-life is in periods: 0 is one period alone, infinity is all."""

    half_lives: tuple[float, ...]
    pseudo_counts: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Calendar:
    """Only the sales are kept, since most of products x periods is empty. The smoothed shares follow from them."""

    periods: Periods
    sales: SalesTable
    smoothness: Smoothness
    tick: float  # the step between the log's times if they are coarse, as whole days are; otherwise 0

    def edges(self, window: Window) -> NDArray[np.float64]:
        """Of the periods, in t. The first and last are cut to the window, whose last tick counts in full."""
        return window.scale(np.clip(np.append(self.periods.starts, np.inf), window.start, window.end + self.tick))


def tick_of(instants: NDArray[np.float64], window: Window) -> float:
    """The step between a log's times if they are all multiples of one, as whole days are; otherwise 0."""
    gaps = np.diff(instants) * window.length
    step = float(gaps.min(initial=np.inf))
    if not window.length * 1e-5 < step < np.inf:
        return 0.0
    # Months differ in length, and so do days where clocks change.
    return float(f"{step:.6g}") if np.abs(gaps / step - np.round(gaps / step)).max() < 0.12 else 0.0
