"""The shop's level: how much trade its known customers will bring in all, and how far off that may be.

Customers' own forecasts say who comes, and are scaled to these totals. A total is the product of three terms:

1. The pace of repeat trade, which is all but each customer's first trip, on the latest ordinary days.
2. The season: what the same stretch did a year ago, as far as such changes have recurred.
3. Retention: the share of that trade which will not pass to customers who are yet to arrive.

Its error is read from the same forecast at earlier origins. Series here are measures x ages, and measure 0 is trips.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from dfa_dask.history.counts import History, fading
from dfa_dask.history.timeline import WEEK, closed_days
from dfa_dask.numerics.arrays import Array

COVER = 0.8  # of every interval
_YEAR = 364  # in days; whole weeks, so that a day keeps its weekday
_USUAL_WEEKS = 12  # whose median tells an ordinary day
_LONGEST_GAP = 14  # thin days that go on for longer, up to the last, are how things now are
_CLEAR_SHIFT = 3.0  # standard errors by which a shorter half-life's pace must differ, to be taken
_LEAST_TRIPS = 300  # in a half-life, which puts the pace within about 4%
_SLOWER = 6  # the size of a trip is read over so many times the half-life; so is an uneven shop's pace
_QUICKER = 0.5  # or its value over so many, where that swings
_CLEARLY_BETTER = 0.7  # the ratio of past errors at which the slower pace, or the quicker value, is taken
_PSEUDO_TRIPS = 10.0  # added to both sides of a ratio
_RECURRING, _PRIOR_SQUARES = 0.5, 0.1**2  # the share of a surprise that recurs a year on, worth one surprise of 10%
_PRIOR_ERROR, _PRIOR_ORIGINS = 0.15, 0.5  # the log error to expect of an unknown shop, and its weight
_MOST_ORIGINS = 24


@dataclass(frozen=True)
class Level:
    """By measure."""

    totals: Array
    margin: Array  # the interval runs from the total over exp(margin) to the total times it


def forecast_level(history: History, of_trips: Array, steps: float, rest_of_day: float) -> Level:
    """For the next `steps` steps' worth of trade. `of_trips` is measures x trips, and ends with their spend.

    `rest_of_day` is the share of a day's trade that comes after the hour at which the log ends.
    """
    age, tenure = history.trip_age, history.by_customer(history.trip_age * history.first_trips)[history.trip_owner]

    def by_age(chosen: NDArray[np.bool_]) -> Array:
        return np.array([np.bincount(age[chosen], row[chosen], history.steps) for row in of_trips], float)

    whole, timeline = by_age(age >= 0), history.timeline
    year = _YEAR if timeline.daily else round(timeline.year) * timeline.coarse
    series = whole, by_age(tenure > age), timeline.daily, year, rest_of_day
    trade, of_late = Trade(*series), Trade(*series, size_memory=_QUICKER)
    span = int(age.max()) + 1
    length = max(round(min(steps, span / 3)), 1)
    stride = max(length // 4, trade.week)
    origins = [
        origin
        for origin in range(length, span - span // 3, stride)
        if not any(origin - length <= day <= origin for day in timeline.closed)  # nobody claims to foresee a closure
    ][:_MOST_ORIGINS]
    came = [by_age((tenure >= origin) & (age < origin) & (age >= origin - length)).sum(axis=1) for origin in origins]
    retention = trade.retention(origins, length, came)

    def errors(trade: Trade, slow: bool) -> Array:
        foreseen = [retention * trade.coming(origin, length, slow) for origin in origins]
        return np.reshape([*map(trade.log_ratio, came, foreseen)], (-1, len(whole)))

    quick, slow = errors(trade, False), errors(trade, True)
    is_slow = bool(np.linalg.norm(slow[:, 0]) < _CLEARLY_BETTER * np.linalg.norm(quick[:, 0]))
    totals, missed, late = trade.coming(0, steps, is_slow), slow if is_slow else quick, errors(of_late, is_slow)
    # A trip's value may swing with the seasons, as between coats and swimwear.
    if np.linalg.norm(late[:, -1]) < _CLEARLY_BETTER * np.linalg.norm(missed[:, -1]):
        totals, missed[:, -1] = np.append(totals[:-1], of_late.coming(0, steps, is_slow)[-1]), late[:, -1]
    further = max(steps / length, 1.0)
    totals = totals * retention ** np.sqrt(further)
    # The latest errors count most, and overlapping stretches count as fewer. Chance alone sets a floor.
    weight = fading(np.array(origins) - length, 4 * max(length, trade.week)) * min(stride / length, 1)
    count, typical = weight.sum(), weight @ np.abs(missed) / max(weight.sum(), 1e-9)
    squares = count * typical**2 * np.pi / 2 + _PRIOR_ORIGINS * _PRIOR_ERROR**2
    variance = np.maximum(squares / (count + _PRIOR_ORIGINS) * np.sqrt(further), 1 / (totals[0] + 1))
    return Level(totals, np.sqrt(variance) * ndtri((1 + COVER) / 2))


class Trade:
    """A shop's series: of all its trade, and of the repeat trade."""

    def __init__(
        self,
        whole: Array,
        repeat: Array,
        daily: bool,
        year: int,
        rest_of_day: float = 0.0,
        size_memory: float = _SLOWER,
    ) -> None:
        self._size_memory = size_memory
        self._whole, self._repeat, self._year, self._rest_of_day = whole, repeat, year, rest_of_day
        self.week = WEEK if daily and whole.shape[1] >= 2 * WEEK else 1
        self._a_trip = np.maximum(whole.sum(axis=1) / max(whole[0].sum(), 1), 1e-12)
        self._pace, self._recurring = cache(self._at_its_pace), cache(self._share_that_recurs)

    def coming(self, origin: int, steps: float, slow: bool = False) -> Array:
        """The repeat trade to expect after an origin, from what was known then."""
        length = min(max(round(steps), 1), self._year)
        if origin + self._year + 2 * self.week > self._span or not self._year:
            return self._pace(origin, steps, slow)
        # A season comes and goes, where a step stays. So last year's stretch must differ from today's pace too.
        then = origin + self._year
        against_now = self.log_ratio(self._came(then, length), self._pace(origin, length, slow))
        season = np.median([0 * against_now, self._surprise(then, length, slow), against_now], axis=0)
        return self._pace(origin, steps, slow) * np.exp(self._recurring(length, slow) * season)

    def retention(self, origins: list[int], length: int, came: list[Array]) -> float:
        """Known customers' share of the trips after past origins, over the share that repeat trips had at them."""
        kept, steady, near = _PSEUDO_TRIPS, _PSEUDO_TRIPS, max(length // 8, self.week // 2)
        for origin, of_known in zip(origins[:8], came, strict=False):
            around = slice(max(origin - near, 0), origin + near + 1)
            if trips := self._whole[0, around].sum():
                kept += of_known[0]
                steady += self._repeat[0, around].sum() / trips * self._whole[0, origin - length : origin].sum()
        return min(kept / steady, 1.0)

    def log_ratio(self, above: Array, below: Array) -> Array:
        pseudo = _PSEUDO_TRIPS * self._a_trip
        return np.log((np.maximum(above, 0) + pseudo) / (below + pseudo))

    @property
    def _span(self) -> int:
        return int(np.flatnonzero(self._whole[0]).max(initial=0)) + 1

    def _came(self, origin: int, length: int) -> Array:
        return self._repeat[:, origin - length : origin].sum(axis=1)

    def _surprise(self, origin: int, length: int, slow: bool) -> Array:
        return self.log_ratio(self._came(origin, length), self._pace(origin, length, slow))

    def _share_that_recurs(self, length: int, slow: bool) -> float:
        origins = range(length, min(self._span - 2 * self.week - self._year, 2 * self._year), max(length, self.week))
        later, earlier = (
            np.array([self._surprise(origin + back, length, slow)[0] for origin in origins]) for back in (0, self._year)
        )
        return float(
            np.clip((earlier @ later + _RECURRING * _PRIOR_SQUARES) / (earlier @ earlier + _PRIOR_SQUARES), 0, 1)
        )

    def _at_its_pace(self, origin: int, steps: float, slow: bool) -> Array:
        whole, repeat, week = self._whole[0, origin : self._span], self._repeat[:, origin : self._span], self.week
        rest = 0.0 if origin else self._rest_of_day
        ordinary = _ordinary_days(whole) if week > 1 and len(whole) >= 2 * week else np.ones(len(whole), bool)
        age, weekday, exposure = np.cumsum(ordinary), np.arange(len(whole)) % week, ordinary.astype(float)
        if rest:  # a day that has only begun is thin, but no gap
            ordinary[0], exposure[0] = True, 1 - rest
        lately = fading(age, week * _USUAL_WEEKS)
        unseen = 1e-9 * max(whole.mean(), 1e-9)  # a weekday that has not come yet is an average one
        profile = np.bincount(weekday, lately * ordinary * whole, week) + unseen
        profile /= np.bincount(weekday, lately * exposure, week) + 1e-9
        shortest = max(WEEK * max(steps, 1) ** 0.25 if week > 1 else len(whole) / 6, 1)
        half_life = max(shortest, float(np.searchsorted(np.cumsum(repeat[0] * ordinary), _LEAST_TRIPS)))
        latest = min(shortest, max(steps / 2, WEEK)) if week > 1 else shortest  # or every morning would be a shift
        half_lives = [half_life * _SLOWER] if slow else [half_life, shortest, latest]
        pace = _latest_pace(repeat[0, ordinary], (exposure * profile[weekday])[ordinary], half_lives, week)
        slower = fading(age, half_life * self._size_memory)
        sizes = (repeat @ (slower * ordinary) + self._a_trip) / (repeat[0] @ (slower * ordinary) + 1)
        ahead = np.diff(np.minimum(np.append(0, rest + np.arange(np.ceil(steps) + 1)), steps))  # today, then each day
        return pace * (ahead @ profile[-np.arange(len(ahead)) % week]) * np.maximum(sizes, 0)


def _latest_pace(trips: Array, exposure: Array, half_lives: list[float], week: int) -> float:
    """At the first half-life, unless a later and shorter one clearly shows a shift."""
    weeks = np.arange(min(len(trips), week * _USUAL_WEEKS * 2)) // week
    count, size = (np.bincount(weeks, column[: len(weeks)]) for column in (trips, exposure))
    steps = np.diff(count / size) ** 2 / (1 / size[1:] + 1 / size[:-1])
    # The variance of trips for a unit of exposure, from one week to the next. The median of χ² is 0.455.
    variance = max(float(np.median(steps)) / 0.455 if len(steps) else 0.0, trips.sum() / exposure.sum())
    weights = [weight / (weight @ exposure) for weight in (fading(np.arange(len(trips)), life) for life in half_lives)]
    chosen = weights[0]
    for weight in weights[1:]:
        if ((weight - chosen) @ trips) ** 2 > _CLEAR_SHIFT**2 * variance * ((weight - chosen) ** 2 @ exposure):
            chosen = weight
    return float(chosen @ trips)


def _ordinary_days(trips: Array) -> NDArray[np.bool_]:
    """All but closures, holidays and gaps in the export. `trips` are by age."""
    closed = closed_days(trips)
    by_weekday = [trips[day::WEEK][~closed[day::WEEK]][:_USUAL_WEEKS] for day in range(WEEK)]
    usual = np.resize([np.median(days) if len(days) else 0 for days in by_weekday], len(trips))
    least = np.minimum(usual / 2, usual - 3 * np.sqrt(usual))
    ordinary = (trips >= least) & ~closed
    if (thin_for := np.argmax(ordinary & (least > 0))) > _LONGEST_GAP:
        ordinary[:thin_for] = ~closed[:thin_for]
    return ordinary
