"""The steps that a history is counted in: calendar days, wherever the log allows."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import DAY, HOUR, ROUNDING, Periods
from dfa_dask.core.window import Clock, Window
from dfa_dask.numerics.arrays import Array

WEEK = 7  # in daily steps
_YEAR = 365.25 * DAY
_CLOSED = 0.2  # of the usual trade
_FEWEST_STEPS = 14  # a log of fewer days is counted in hours, and so on
_MOST_STEPS, _MOST_TICKS = 400, 4096  # of a numeric log, if its times are fine or coarse
_TICK_SLACK = 0.1  # in steps: months differ in length, and so do days where clocks change
_LEAST_TRADE = 1e-3  # of a day's, in hours when the shop has always been closed


@dataclass(frozen=True)
class Timeline:
    step: float  # in t
    slack: float  # the share of the last step that lies after the window's end
    year: float = 0.0  # in steps; 0 for a log without dates
    coarse: bool = True  # whether a step has only one time, as in a log of whole days or weeks
    closed: tuple[int, ...] = ()  # the ages of the days in closures
    # Where clocks change: the t of the midnights around such days, and how many steps to add to an age at each.
    changes: tuple[float, ...] = ()
    corrections: tuple[float, ...] = ()

    @staticmethod
    def of(window: Window, t: Array) -> "Timeline":
        """The steps are never finer than the log's own times, of which `t` is a sample."""
        timeline = Timeline._always_open(window, t)
        if not timeline.daily or timeline.steps < 2 * WEEK:
            return timeline
        closed = closed_days(np.bincount(timeline.age(t), minlength=timeline.steps))
        return replace(timeline, closed=tuple(np.flatnonzero(closed).tolist()))

    @staticmethod
    def _always_open(window: Window, t: Array) -> "Timeline":
        gaps = np.diff(np.unique(t)) * window.length
        tick = float(gaps.min()) if len(gaps) else 0.0
        if window.clock.dated:
            unit = next((unit for unit in (DAY, HOUR, 60.0) if window.length >= _FEWEST_STEPS * unit), 1.0)
            unit = unit if window.length >= unit else window.length / _MOST_STEPS
            length = unit * max(round(tick / unit), 1)
        else:
            unit = _round_number(window.length / _MOST_STEPS)
            length = tick if tick > window.length / _MOST_TICKS else unit
        coarse, year = tick > 0.9 * length, _YEAR / length * window.clock.dated
        if coarse:
            return Timeline(length / window.length, _TICK_SLACK, year)
        periods = Periods.aligned(window, length)
        end = float(Clock(True, periods.timezone).wall(window.end)[0])
        slack = periods.count - (end - periods.origin) / length - ROUNDING
        even = Timeline(length / window.length, slack, year, coarse=False)
        if not periods.timezone:
            return even
        edges = np.append(periods.starts, window.end)
        offsets = np.round(np.append(periods.origin + length * np.arange(periods.count), end) - edges)
        changing = np.flatnonzero(np.diff(offsets))
        around = np.union1d(changing, changing + 1)
        changes, corrections = window.scale(edges[around]), (offsets[-1] - offsets[around]) / length
        return replace(even, changes=tuple(changes.tolist()), corrections=tuple(corrections.tolist()))

    @property
    def steps(self) -> int:
        return int(self._steps_since(0.0) + self.slack) + 1

    @property
    def daily(self) -> bool:
        return math.isclose(self.year, _YEAR / DAY)

    @property
    def span(self) -> float:
        """The window's length in t. In a log of whole days or weeks, the last one counts in full."""
        return 1 + self.step * self.coarse

    def in_steps(self, days: int) -> int:
        """A step that is shorter than a day, or has no date, stands for one."""
        return max(round(days * min(self.year * DAY / _YEAR or 1, 1)), 1)

    def age(self, t: Array) -> NDArray[np.int32]:
        """At the end of the window."""
        return np.asarray(self._steps_since(t) + self.slack).astype(np.int32)

    def _steps_since(self, t: Array | float) -> Array | float:
        """Up to the window's end, by the shop's own clock."""
        steps = (1 - t) / self.step
        return steps + np.interp(t, self.changes, self.corrections) if self.changes else steps

    def open_steps(self, age: NDArray, origin: int) -> NDArray:
        """Ages at an origin, without the days of closures, which are nobody's absence."""
        if not self.closed:
            return age
        return age - np.searchsorted(self.closed, age + origin) + np.searchsorted(self.closed, origin)

    def steps_of_trade(self, t: Array, ahead: float) -> float:
        """How many steps' worth of trade fall in the next `ahead` of t, going by the hours of the events at `t`."""
        whole, part = divmod(ahead / self.step + ROUNDING, 1)
        if self.coarse or not self.daily or part < 2 * ROUNDING:
            return ahead / self.step
        return max(whole + float(np.mean((-self._steps_since(t) - ROUNDING) % 1 <= part)), _LEAST_TRADE)

    def rest_of_day(self, t: Array) -> float:
        """The share of a day's trade that comes after the hour at which the log ends, going by the events at `t`."""
        return min(self.steps_of_trade(t, self.slack * self.step), 1.0) if self.daily and not self.coarse else 0.0

    def year_before(self, age: NDArray, length: int) -> NDArray[np.bool_]:
        """Marks the ages of the next `length` steps a year earlier, and a little to either side."""
        return (np.abs(age - self.year + length / 2) <= length / 2 + self.year / 52) & (self.year > 0)


def closed_days(trade: NDArray) -> NDArray[np.bool_]:
    """Those in a week with next to none of the trade that there is now, and was before. `trade` is by age."""
    weekly = np.convolve(trade, np.ones(WEEK), "valid")
    around = np.minimum(weekly[0], np.maximum.accumulate(weekly[::-1])[::-1])
    return np.convolve(weekly < np.minimum(_CLOSED * around, around - 4 * np.sqrt(around)), np.ones(WEEK)) > 0


def _round_number(least: float) -> float:
    """The first of 1, 2, 5, 10, 20 and so on, at any scale, that reaches `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least)
