"""The weeks that a till is forecast in, and the days on which a shop is shut.

Weeks are counted back from the log's last step, so the latest is whole. A log that has no days gets runs of steps of
another length in their place.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import label, median_filter

from dfa_dask.core.calendar import HOUR
from dfa_dask.core.window import Window
from dfa_dask.history.timeline import WEEK, Timeline, closed_days
from dfa_dask.numerics.arrays import Array, Index

_HOURS, _HOURS_A_YEAR = 24, 24 * 365.25
_RUNS, _MOST_STEPS = 52, 520  # of a log without days; longer steps than days stay as they are, up to so many
_USUAL_WEEKS = 13  # whose median tells an ordinary day
_LONGEST_GAP = 14  # thin days that go on for longer, up to the last, are how things now are
_LONGEST_HOLIDAY = 21  # a longer closure is not expected back
_DATES = 13 * 32  # as 32 × month + day
_DOUBT = 0.25  # in years that a shop was open on a date, beside those that the log has


@dataclass(frozen=True)
class Weeks:
    width: int  # in steps
    count: int
    year: float  # in weeks; 0 if the log can show no season
    has_pattern: bool  # whether the steps of a week differ, as weekdays do

    @staticmethod
    def of(timeline: Timeline) -> "Weeks":
        steps, year = timeline.steps, timeline.year
        cycle = WEEK if timeline.daily else _HOURS if math.isclose(year, _HOURS_A_YEAR) else 0
        if has_pattern := 0 < 2 * cycle <= steps:
            width = cycle
        else:
            width = 1 if 0 < year < 365 and steps <= _MOST_STEPS else math.ceil(steps / _RUNS)
        return Weeks(width, math.ceil(steps / width), year / width if 4 <= year / width < 365 else 0.0, has_pattern)

    @property
    def are_of_days(self) -> bool:
        return self.has_pattern and self.width == WEEK

    def sums(self, by_step: Array) -> Array:
        """Along the last axis."""
        return np.add.reduceat(by_step, np.arange(0, by_step.shape[-1], self.width), axis=-1)


def step_labels(window: Window, timeline: Timeline, ahead: Index) -> pd.Index:
    """When the steps begin that lie so many after the log's last one. A day begins at the shop's midnight."""
    length = timeline.step * window.length
    starts = window.end + length * (ahead if timeline.coarse else ahead + timeline.slack - 1)
    if not window.clock.dated:
        return pd.Index([float(f"{start:.12g}") for start in np.round(starts / length, 4) * length])
    if not timeline.daily:
        return window.clock.to_times(np.round(starts))
    return midnights(window, window.clock.to_times(starts + 3 * HOUR).tz_localize(None))


def midnights(window: Window, local: pd.DatetimeIndex) -> pd.Index:
    """The start of each of these days, in the shop's zone."""
    return window.clock.to_times(window.clock.to_numbers(local.normalize()))


def ordinary_days(visits: Array) -> NDArray[np.bool_]:
    """All but closures, holidays and gaps in the export. `visits` are by age."""
    closed, usual = closed_days(visits), _usual(visits)
    least = np.minimum(usual / 2, usual - 3 * np.sqrt(usual))
    ordinary = (visits >= least) & ~closed
    if (thin_for := np.argmax(ordinary & (least > 0))) > _LONGEST_GAP:
        ordinary[:thin_for] = ~closed[:thin_for]
    return ordinary


def openness(visits: Array, ordinary: NDArray[np.bool_], last_day: pd.Timestamp, ahead: int) -> Array:
    """For the last day and those after it: the share of its usual trade that the date has had in earlier years."""
    usual, run = _usual(visits), label(~ordinary)[0]
    is_holiday = (run > 0) & (np.bincount(run)[run] <= _LONGEST_HOLIDAY)
    days = pd.DatetimeIndex(last_day + pd.to_timedelta(np.arange(ahead, -len(visits), -1), "D"))
    coming, past = np.split((32 * days.month + days.day).to_numpy(), [ahead])
    telling = (usual > 0) & (ordinary | is_holiday)
    lost = telling * is_holiday * (1 - visits / np.maximum(usual, 1e-9)).clip(0)
    years = np.bincount(past, telling, _DATES)
    share = np.bincount(past, lost, _DATES) / (years + _DOUBT)
    # A date that the log has not seen loses what its days have on average, but for one gap, which may be the export's.
    unforeseen = (lost.sum() - np.bincount(run, lost).max()) / max(telling.sum(), 1)
    # One that was open in most years was closed by chance, or for a feast that moves.
    return np.append(
        1.0, 1 - np.where(np.isin(np.arange(_DATES), past), share * (share > 0.5), unforeseen)[coming[::-1]]
    )


def _usual(visits: Array) -> Array:
    """The median of the same weekday in the open weeks around each day."""
    is_open, usual = ~closed_days(visits), np.zeros(len(visits))
    for weekday in range(WEEK):
        alike = np.arange(weekday, len(visits), WEEK)
        if len(known := alike[is_open[alike]]):
            usual[alike] = np.interp(alike, known, median_filter(visits[known], min(_USUAL_WEEKS, len(known))))
    return usual
