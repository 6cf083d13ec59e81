"""A shop's trade in the coming weeks, from its own past: a pattern of weekdays, a level, a season and any fading.

Series are streams x measures x ages. The streams are customers and guests, and measure 0 is visits. An origin is a
number of weeks before the log's end.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from dfa_dask.forecast.till.smoother import SeasonalSmoother
from dfa_dask.forecast.till.weeks import Weeks, openness, ordinary_days
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array, Index

_PATTERN_WEEKS = 26  # the half-life of the weekdays' pattern
_SETTLING_WEEKS = 6  # at most
_LEAST_OPEN = 0.3  # of a week, for it to count
_OFFSET_SHARE, _OFFSET_VISITS = 0.05, 2.0  # of a mean week, and visits' worth: added before taking logs
_NEIGHBOURS, _MOST_DEVIATIONS = 7, 2.0  # a week counts as no further than this from the median of those around it
_JUMP_WEEKS, _LEAST_JUMP = 8, 1.5  # on each side of a jump, all beyond those on the other; and its factor
_FADING_WEEKS, _CLEAR_FADING = 26, 3.0  # over which a decline must have lasted, and by how many standard errors


class Trade:
    def __init__(
        self, series: Array, weeks: Weeks, last_day: pd.Timestamp | None = None, rest_of_day: float = 0.0
    ) -> None:
        """`rest_of_day` is the share of a day's trade that comes after the hour at which the log ends."""
        visits = series[:, 0].sum(axis=0)
        span = int(np.flatnonzero(visits).max(initial=0)) + 1
        series, self._visits, self._weeks, self._last_day = series[..., :span], visits[:span], weeks, last_day
        self._has_days = weeks.are_of_days and span >= 2 * weeks.width
        self._ordinary = ordinary_days(self._visits) if self._has_days else np.ones(span, bool)
        exposure, weekday = self._ordinary.astype(float), np.arange(span) % weeks.width
        if rest_of_day:  # a day that has only begun is thin, but no gap
            self._ordinary[0], exposure[0] = True, max(1 - rest_of_day, 1e-3)
        of_visits = self._pattern(self._visits, exposure, np.full(weeks.width, 1 / weeks.width))
        self._by_weekday = (self._pattern(series, exposure, of_visits) + of_visits) / 2

        weight = weeks.sums(exposure * of_visits[weekday])
        ages = np.flatnonzero(weight >= min(_LEAST_OPEN, weight.max()))[::-1]
        open_for = weeks.sums(exposure * self._by_weekday[..., weekday])[..., ages]
        self._weekly = weeks.sums(series * self._ordinary)[..., ages] / np.maximum(open_for, 1e-9)
        # A log's first weeks are often a shop's first too, and lack the returns of earlier sales.
        settled = np.minimum((ages[0] - ages + 1) / np.clip(len(ages) / 6, 1, _SETTLING_WEEKS), 1) ** 2
        self._weight, self._smoother = weight[ages], SeasonalSmoother(-ages, weight[ages] * settled, weeks.year)
        self.whole_weeks = np.flatnonzero(weight > 0.5)  # their ages; nobody claims to foresee a long closure
        a_visit = np.maximum(series.sum(axis=2) / np.maximum(series[:, :1].sum(axis=2), 1), 1e-9)
        self.offset = a_visit * (_OFFSET_SHARE * self._weekly[:, :1].mean(axis=2) + _OFFSET_VISITS)

    def by_step(self, steps: int) -> Array:
        """For the whole of the log's last step, and so many after it."""
        ahead, width = np.arange(steps + 1), self._weeks.width
        week = np.maximum(ahead - 1, 0) // width
        trade = self.by_week(0, int(week[-1]) + 1)[..., week] * self._by_weekday[..., -ahead % width]
        if self._has_days and self._last_day is not None:
            trade *= openness(self._visits, self._ordinary, self._last_day, steps)
        return trade

    def by_week(self, origin: int, count: int) -> Array:
        """For so many ordinary weeks after an origin, from what was known then."""
        past = self._smoother.times[: max(np.count_nonzero(self._smoother.times <= -origin), 1)]
        weight, ahead = self._weight[: len(past)], np.arange(count) + 1 - origin
        weekly = _without_jump(self._weekly[..., : len(past)], past, self.offset[0, 0], self._weeks.year)
        logs = np.log(weekly.clip(0) + self.offset[..., None])
        # Each measure is forecast by itself, and also as visits times its size, which is steadier.
        columns = np.concatenate([logs, logs - logs[:, :1]]).reshape(-1, len(past)).T
        visits = weekly[:, 0].mean(axis=1)
        chance = np.repeat(visits / (visits + self.offset[:, 0]) ** 2, logs.shape[1])  # Poisson's variance, in logs
        least_noise = np.append(chance, 0 * chance)
        season = self._smoother.fit(columns, least_noise).season(past) * (past[-1] - past[0] >= self._weeks.year - 1)
        steady = _without_outliers(columns - season, np.sqrt(np.tile(chance, 2)))
        fit = self._smoother.fit(steady + season, least_noise)

        def means(times: Index) -> Array:
            direct, size = fit.mean(times).T.reshape(2, *logs.shape[:2], len(times))
            return np.exp((direct + direct[:, :1] + size) / 2)

        # Logs and clipping lose the large weeks, which will come again. The very largest may have been the only one.
        fitted = means(past)
        ratios = (weekly + self.offset[..., None]) / fitted
        if len(past) >= _NEIGHBOURS:
            by_chance = 1 + (3 * np.sqrt(visits) + 1) / (visits + self.offset[:, 0])
            ratios = np.minimum(ratios, np.maximum(np.sort(ratios, axis=-1)[..., -2:-1], by_chance[:, None, None]))
        restored = ((ratios * fitted) @ weight / (fitted @ weight)).clip(0)
        trade = (means(ahead) * restored[..., None] - self.offset[..., None]).clip(0)
        return trade * _fading(past, steady[:, 0], ahead, self._weeks.year) * weekly[:, :1].any(axis=2, keepdims=True)

    def _pattern(self, series: Array, exposure: Array, otherwise: Array) -> Array:
        """Each weekday's share of a week."""
        if not self._weeks.has_pattern:
            return np.broadcast_to(otherwise, (*series.shape[:-1], len(otherwise)))
        age, width = np.arange(len(exposure)), self._weeks.width
        lately = (age[:, None] % width == np.arange(width)) * fading(age, _PATTERN_WEEKS * width)[:, None].astype(float)
        seen = exposure @ lately
        means = ((series * self._ordinary) @ lately).clip(0) / np.maximum(seen, 1e-9)
        means = np.where(seen > 0, means, means.sum(axis=-1, keepdims=True) / np.count_nonzero(seen))
        total = means.sum(axis=-1, keepdims=True)
        return np.where(total > 0, means / np.maximum(total, 1e-300), otherwise)


def _without_jump(weekly: Array, past: Index, offset: float, year: float) -> Array:
    """With the weeks before a lasting jump in visits at the level after it, if no other year had that jump.

    Part of it would otherwise pass for a season.
    """
    if not year or past[-1] - past[0] < year + 2 * _JUMP_WEEKS or len(past) < 4 * _JUMP_WEEKS:
        return weekly
    runs = sliding_window_view(np.log(weekly[:, 0].sum(axis=0) + offset), _JUMP_WEEKS)
    jumps, times = runs[_JUMP_WEEKS:].mean(axis=1) - runs[:-_JUMP_WEEKS].mean(axis=1), past[_JUMP_WEEKS:]
    at = int(np.abs(jumps).argmax())
    apart = np.abs(times[: len(jumps)] - times[at])
    others = jumps[(apart > year / 2) & (np.abs(apart - year * np.round(apart / year)) <= 2)] * np.sign(jumps[at])
    overlap = np.min(runs[at + _JUMP_WEEKS][:, None] * np.sign(jumps[at]) - runs[at] * np.sign(jumps[at])) <= 0
    if abs(jumps[at]) < np.log(_LEAST_JUMP) or overlap or not len(others) or others.max() > abs(jumps[at]) / 3:
        return weekly
    before, after = np.split(weekly, [at + _JUMP_WEEKS], axis=-1)
    then, now = before[..., -3 * _JUMP_WEEKS :].mean(axis=-1), after[..., : 3 * _JUMP_WEEKS].mean(axis=-1)
    return np.concatenate([before * np.where(then > 0, now / np.maximum(then, 1e-300), 1)[..., None], after], axis=-1)


def _without_outliers(columns: Array, least_deviation: Array) -> Array:
    """Hampel's filter. One rush or one large order is no new level."""
    if len(columns) < 3:
        return columns
    around = median_filter(columns, (min(_NEIGHBOURS, len(columns) - 1 | 1), 1), mode="mirror")
    deviation = np.median(np.abs(np.diff(columns, axis=0)), axis=0) / 0.954  # that median's value for a unit normal
    reach = _MOST_DEVIATIONS * np.maximum(deviation, least_deviation)
    return around + (columns - around).clip(-reach, reach)


def _fading(past: Index, log_visits: Array, ahead: Index, year: float) -> Array:
    """The factor by which a long and steady decline goes on, ever more slowly, as a cohort's does.

    Growth is not carried on: it tends to end, where customers who have left stay away.
    """
    age = past - past[0] + 1
    recent = age > age[-1] - max(_FADING_WEEKS, min(age[-1] * 2 / 3, year or np.inf))
    if len(past) < _FADING_WEEKS or recent.sum() < _FADING_WEEKS / 2:
        return np.ones(len(ahead))
    x, y = (values - values.mean() for values in (np.log(age[recent]), log_visits[recent]))
    power = x @ y / (x @ x)
    misses = y - power * x
    lasting = np.clip(misses[1:] @ misses[:-1] / max(misses @ misses, 1e-12), 0, 0.95)  # a step leaves long runs
    variance = misses @ misses / (len(x) - 2) / (x @ x) * (1 + lasting) / (1 - lasting)
    sure = max(1 - _CLEAR_FADING**2 * variance / max(power**2, 1e-12), 0.0)
    return ((ahead - past[0] + 1) / age[-1]) ** (min(power, 0.0) * sure)
