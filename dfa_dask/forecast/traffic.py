"""How busy the whole shop is. Backtests are corrected for it, so that they teach who comes and not how many."""

import numpy as np

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.history import Array, Timeline, exposure, fading, run_starts
from dfa_dask.forecast.terms import PACE_HALF_LIVES

_WEEK = 7  # in steps
_USUAL_WEEKS = 12  # whose median tells an ordinary day
_PSEUDO_COUNT = 10.0  # trips added to both sides of a ratio


def trips_by_age(purchases: Purchases, timeline: Timeline) -> Array:
    age = timeline.age(purchases.t)
    return np.bincount(age[run_starts(purchases.owner, age)], minlength=timeline.steps).astype(float)


def traffic_offsets(trips: Array, origins: list[int], length: int) -> Array:
    """For each backtest, the log of how much busier it was than the coming steps will be. `trips` are by age.

    Each side is measured against the pace that the customers' own histories had shown by then.
    """

    def against_pace(count: float, origin: int) -> float:
        age = np.arange(len(trips) - origin)
        pace = np.mean([trips[origin:] @ fading(age, life) / exposure(len(age), life) for life in PACE_HALF_LIVES])
        return float(np.log((count + _PSEUDO_COUNT) / (pace * length + _PSEUDO_COUNT)))

    past = [against_pace(trips[origin - length : origin].sum(), origin) for origin in origins]
    return np.array(past) - against_pace(coming_trips(trips, length), 0)


def coming_trips(trips: Array, length: int) -> float:
    """In the next `length` steps, from the latest ordinary days. A holiday or a gap in the export is passed over."""
    age = np.arange(len(trips))
    weekday, weight = age % _WEEK, fading(age, max(_WEEK, length / 2))
    if len(trips) < 2 * _WEEK:
        return float(trips.mean() * length)
    usual = np.array([np.median(trips[day::_WEEK][:_USUAL_WEEKS]) for day in range(_WEEK)])[weekday]
    ordinary = trips >= np.minimum(usual / 2, usual - 3 * np.sqrt(usual))
    lately = ordinary * fading(age, _WEEK * _USUAL_WEEKS)
    profile = np.bincount(weekday, lately * trips) / np.bincount(weekday, lately)
    level = (weight * ordinary) @ trips / ((weight * ordinary) @ profile[weekday])
    return float(level * profile[(-1 - np.arange(length)) % _WEEK].sum())
