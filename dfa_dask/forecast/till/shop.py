"""The forecast of the whole shop in three parts: known customers, customers yet to come, and guests.

Customers' own forecasts say who comes, and are scaled to the first part. Errors are read from the same forecast at
earlier origins.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dfa_dask.core.window import Window
from dfa_dask.forecast.till.trade import Trade
from dfa_dask.forecast.till.weeks import Weeks, step_labels
from dfa_dask.history.counts import fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, Index

COVER = 0.8  # of every interval
PARTS = ("known", "new", "guests")
GUEST = -1  # in place of the age of a customer's first visit
DEVIATIONS = float(ndtri((1 + COVER) / 2))  # of a normal error, that such an interval reaches
_PRIOR_ERROR, _PRIOR_ORIGINS = 0.15, 0.5  # the log error to expect of an unknown shop, and its weight
_MOST_ORIGINS, _ARRIVAL_ORIGINS = 24, 13
_ARRIVAL_WEEKS = 4.0  # the half-life of the newcomers' share of trade, in a log of some length


@dataclass(frozen=True, eq=False)
class TradeSums:
    """Some customers' trade, which adds up over them. Measure 0 is visits."""

    by_step: Array  # customers and guests x measures x ages
    by_cohort: Array  # measures x the week of a customer's first visit x weeks, both by age

    @staticmethod
    def of(age: Index, first_age: Index, measures: list[NDArray], timeline: Timeline) -> "TradeSums":
        weeks, steps = Weeks.of(timeline), timeline.steps
        cell = (first_age // weeks.width + 1) * steps + age
        size = (weeks.count + 1) * steps
        table = np.array([np.bincount(cell, values, size).reshape(-1, steps) for values in measures], float)
        return TradeSums(np.array([table[:, 1:].sum(axis=1), table[:, 0]]), weeks.sums(table[:, 1:]))

    def __add__(self, other: "TradeSums") -> "TradeSums":
        return TradeSums(self.by_step + other.by_step, self.by_cohort + other.by_cohort)


@dataclass(frozen=True)
class Level:
    """By measure."""

    totals: Array
    margin: Array  # the interval runs from the total over exp(margin) to the total times it


class ShopForecast:
    def __init__(self, sums: TradeSums, window: Window, timeline: Timeline, rest_of_day: float) -> None:
        self.weeks, self._rest_of_day = Weeks.of(timeline), rest_of_day
        last_day = step_labels(window, timeline, np.zeros(1, int))[0].tz_localize(None) if timeline.daily else None
        self._trade = Trade(sums.by_step, self.weeks, last_day, rest_of_day)
        self._weekly, self._cohorts = self.weeks.sums(sums.by_step), sums.by_cohort
        self._span = int(np.flatnonzero(self._weekly[:, 0].sum(axis=0)).max(initial=0)) + 1
        self._since = np.cumsum(sums.by_cohort, axis=1)  # of those who first came in a week or later
        self.by_week, self._growth = cache(self._trade.by_week), cache(self._growth_of_newcomers)

    def by_step(self, steps: int) -> Array:
        """PARTS x measures x steps, from the whole of the log's last one."""
        customers, guests = self._trade.by_step(steps)
        week = np.maximum(np.arange(steps + 1) - 1, 0) // self.weeks.width
        known = customers * self._known_share(0, int(week[-1]) + 1)[:, week]
        return np.array([known, customers - known, guests])

    def of_known(self, steps: float) -> Level:
        """What today's customers will bring in the next `steps` steps' worth of trade."""
        ahead = np.diff(np.minimum(np.append(0, self._rest_of_day + np.arange(np.ceil(steps) + 1)), steps))
        totals = self.by_step(len(ahead) - 1)[0] @ ahead
        return Level(totals, self.margin(steps, totals[0], known=True))

    def margin(self, steps: float, visits: float, known: bool = False) -> Array:
        """For each measure, the log of the 80% interval's reach around a total with so many visits."""
        wanted = steps / self.weeks.width
        length, errors, weight = max(round(min(wanted, self._span / 3)), 1), [], []
        for origin in (origins := self.origins(length)):
            ages, foreseen = origin - 1 - np.arange(length), self.by_week(origin, length)
            came = self._weekly[..., ages]
            if known:
                came, foreseen = came[:1] - self._since[:, origin - 1, ages], foreseen[:1]
                foreseen = foreseen * self._known_share(origin, length)
            if (tested := self.is_whole[ages]).any():
                came, foreseen = (each[..., tested].sum(axis=(0, 2)).clip(0) for each in (came, foreseen))
                errors.append(np.log((came + self._offset) / (foreseen + self._offset)))
                # The latest errors count most, and overlapping stretches count as fewer.
                weight.append(2 ** (1 / 4 - origin / 4 / max(length, 4)) * min(origins.step / length, 1))
        count = sum(weight)
        typical = np.array(weight) @ np.abs(np.reshape(errors, (-1, len(self._offset)))) / max(count, 1e-9)
        variance = (count * typical**2 * np.pi / 2 + _PRIOR_ORIGINS * self._prior_error**2) / (count + _PRIOR_ORIGINS)
        variance *= np.sqrt(max(wanted / length, length / max(wanted, 1 / self.weeks.width), 1.0))
        return np.sqrt(np.maximum(variance, 1 / (visits + 1))) * DEVIATIONS  # chance alone sets a floor

    def band(self, expected: Array, ahead: Array, length: Array) -> Array:
        """Low and high x measures x stretches, which lie so many weeks `ahead` and have this `length` in weeks."""
        count = max(min(int(np.ceil(ahead.max())), self._span // 2), 1)
        weeks, errors = list[Array]([np.empty(0)]), list[Array]([np.empty((len(expected), 0))])
        for origin in self.origins(1, max(count // 6, 1)):
            ages = origin - 1 - np.arange(min(count, origin))
            came, foreseen = self._weekly[..., ages].sum(axis=0).clip(0), self.by_week(origin, count).sum(axis=0)
            error = np.log((came + self._offset[:, None]) / (foreseen[:, : len(ages)] + self._offset[:, None]))
            weeks.append(np.flatnonzero(self.is_whole[ages]) + 1.0)
            errors.append(np.abs(error[:, self.is_whole[ages]]))
        reach = np.array([_reach(np.concatenate(weeks), each, ahead, length) for each in np.hstack(errors)])
        reach = np.maximum(reach, DEVIATIONS / np.sqrt(expected[0] + self._offset[0] * length))
        offset = self._offset[:, None] * length * (expected > 0)
        return ((expected + offset) * np.exp([-reach, reach]) - offset).clip(0)

    def origins(self, length: int, stride: int = 0) -> range:
        """Those that have `length` weeks after them, and a third of the log before."""
        stride = stride or max(length // 4, 1)
        return range(
            length, min(self._span - max(self._span // 3, 1), length + stride * (_MOST_ORIGINS - 1)) + 1, stride
        )

    @cached_property
    def _offset(self) -> Array:
        return self._trade.offset.sum(axis=0)

    @cached_property
    def _prior_error(self) -> Array:
        """What to expect of a total before any origin has tested it: less in a shop whose weeks are much alike."""
        logs = np.log(self._weekly.sum(axis=0)[:, self.is_whole].clip(0) + self._offset[:, None])
        return np.minimum(2 * logs.std(axis=1) if logs.shape[1] >= 8 else 1.0, np.full(len(logs), _PRIOR_ERROR))

    @cached_property
    def is_whole(self) -> NDArray[np.bool_]:
        return np.isin(np.arange(self.weeks.count), self._trade.whole_weeks)

    def _known_share(self, origin: int, count: int) -> Array:
        """Measures x weeks after an origin: the share of the customers' trade that is of those known by then."""
        return np.exp(-np.outer(self._arrivals[:, origin], self._growth(count)))

    @cached_property
    def _arrivals(self) -> Array:
        """Measures x origins: the share of trade that came in its customer's first week, as a hazard."""
        age = np.arange(self._span)
        after, whole = age[:, None] - age, self._weekly[0][:, age]
        lately = (after >= 0) * fading(np.abs(after), float(np.clip(self._span / 16, 0.5, _ARRIVAL_WEEKS)))
        shares = (np.diagonal(self._cohorts, 0, 1, 2)[:, age] / np.maximum(whole, 1e-9)).clip(0, 1)
        return _hazard(shares @ lately / np.maximum((whole > 0) @ lately, 1e-9))

    def _growth_of_newcomers(self, count: int) -> Array:
        """For each week after an origin: the hazard of all who have arrived since, over that of one week's arrivals."""
        growth, last = [1.0], self._span - max(self._span // 3, 1)
        for week in range(2, min(count, last) + 1):
            origins = np.arange(week, min(week + _ARRIVAL_ORIGINS - 1, last) + 1)
            whole = self._weekly[0, 0, origins - week]
            total, usual = max(whole.sum(), 1.0), self._arrivals[0, origins] @ whole
            since = total * _hazard(self._since[0, origins - 1, origins - week].sum() / total)
            growth.append(max(float((since + growth[-1]) / (usual + 1)), growth[-1]))
        return np.append(growth, growth[-1] * np.sqrt(np.arange(len(growth) + 1, count + 1) / len(growth)))[:count]


def _hazard(share: Array) -> Array:
    return -np.log1p(-np.clip(share, 0, 1 - 1e-4))


def _reach(weeks: Array, errors: Array, ahead: Array, length: Array) -> Array:
    """The size that COVER of the errors stay within. They are noise, which grows in a shorter stretch, and drift."""
    prior = _PRIOR_ERROR * np.sqrt(2 / np.pi)
    slope = max(np.polyfit(weeks, errors, 1)[0], 0.0) if len(weeks) > 8 and np.ptp(weeks) else 0.0
    mean = (errors.sum() + prior) / (len(errors) + 1)
    slope = min(slope, mean / 2 / weeks.mean()) if slope else 0.0
    noise, tested = mean - (slope * weeks.mean() if slope else 0.0), weeks.max(initial=1.0)
    ratios = np.append(errors / (noise + slope * weeks), np.full(2, DEVIATIONS * np.sqrt(np.pi / 2)))
    further = np.maximum(ahead / tested, 1) ** 0.25
    # Errors of one week at several origins are much the same, so few weeks call for a higher quantile.
    level = min(COVER * (1 + 1 / max(int((weeks == 1).sum()), 1)), (1 + COVER) / 2)
    return np.quantile(ratios, level) * (noise / np.sqrt(length) + slope * np.minimum(ahead, tested)) * further
