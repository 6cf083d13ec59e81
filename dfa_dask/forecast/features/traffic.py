"""How busy the whole shop is. Training sets are corrected for it, so that they teach who comes and not how many.

Steps here are days. In finer ones a night would pass for a gap, and in coarser ones a slow season would.
"""

import numpy as np

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.features.customers import PACE_HALF_LIVES
from dfa_dask.history.counts import exposure, fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, run_starts

_WEEK, _YEAR = 7, 364  # whole weeks, so that a day keeps its weekday
_LONGEST_GAP = 14  # thin days that go on for longer, up to the last, are how things now are
_USUAL_WEEKS = 12  # whose median tells an ordinary day
_TRIPS_A_HALF_LIFE = 400  # at least, which puts the level within about 3%
_PSEUDO_COUNT = 10.0  # trips added to both sides of a ratio
_RECURRING, _PRIOR_SQUARES = 0.5, 0.1**2  # the share of a surprise that recurs a year on, worth one surprise of 10%


def trips_by_age(purchases: Purchases, timeline: Timeline) -> Array:
    age = timeline.age(purchases.t)
    return np.bincount(age[run_starts(purchases.owner, age)], minlength=timeline.steps).astype(float)


def traffic_offsets(trips: Array, rest_of_day: float, origins: list[int], length: int) -> Array:
    """For each origin, the log of how much busier the steps after it were than the coming ones will be.

    Each side is measured against the pace that the customers' own histories had shown by then. `trips` are by age,
    and `rest_of_day` is the share of a day's trade that comes after the hour at which the log ends.
    """

    def against_pace(count: float, origin: int) -> float:
        age = np.arange(len(trips) - origin)
        pace = np.mean([trips[origin:] @ fading(age, life) / exposure(len(age), life) for life in PACE_HALF_LIVES])
        return float(np.log((count + _PSEUDO_COUNT) / (pace * length + _PSEUDO_COUNT)))

    past = [against_pace(trips[origin - length : origin].sum(), origin) for origin in origins]
    whole_days = trips.copy()
    whole_days[0] += rest_of_day * trips[min(_WEEK, len(trips) - 1)]
    return np.array(past) - against_pace(coming_trips(whole_days, length), 0) - season(whole_days, length)


def half_life_of(trips: Array, length: int) -> float:
    """How far back the shop's level is read, in steps. A small shop must look further, or chance would set it."""
    return max(_WEEK, length / 2, _TRIPS_A_HALF_LIFE / max(float(trips.mean()), 1e-9))


def coming_trips(trips: Array, length: int) -> float:
    """In the next `length` steps, from the latest ordinary days. A holiday or a gap in the export is passed over."""
    age = np.arange(len(trips))
    weekday, weight = age % _WEEK, fading(age, half_life_of(trips, length))
    if len(trips) < 2 * _WEEK:
        return float(trips.mean() * length)
    usual = np.array([np.median(trips[day::_WEEK][:_USUAL_WEEKS]) for day in range(_WEEK)])[weekday]
    least = np.minimum(usual / 2, usual - 3 * np.sqrt(usual))
    ordinary = trips >= least
    if (thin_for := np.argmax(ordinary & (least > 0))) > _LONGEST_GAP:
        ordinary[:thin_for] = True
    lately = ordinary * fading(age, _WEEK * _USUAL_WEEKS)
    profile = np.bincount(weekday, lately * trips) / np.bincount(weekday, lately)
    level = (weight * ordinary) @ trips / ((weight * ordinary) @ profile[weekday])
    return float(level * profile[(-1 - np.arange(length)) % _WEEK].sum())


def season(trips: Array, length: int) -> float:
    """The log of what to multiply `coming_trips` by: its miss a year ago, as far as such misses have recurred."""

    def surprise(origin: int) -> float:
        came, foreseen = trips[origin - length : origin].sum(), coming_trips(trips[origin:], length)
        return float(np.log((came + _PSEUDO_COUNT) / (foreseen + _PSEUDO_COUNT)))

    room = len(np.trim_zeros(trips, "b")) - 2 * _WEEK - _YEAR
    if length > _YEAR or room < 0:
        return 0.0
    origins = range(length, min(room, 2 * _YEAR), max(length, _WEEK))
    later, earlier = (np.array([surprise(origin + back) for origin in origins]) for back in (0, _YEAR))
    recurring = (earlier @ later + _RECURRING * _PRIOR_SQUARES) / (earlier @ earlier + _PRIOR_SQUARES)
    return float(np.clip(recurring, 0, 1) * surprise(_YEAR))
