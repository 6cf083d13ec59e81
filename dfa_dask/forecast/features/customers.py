"""What a forecast is told about each customer at an origin. Most features are logarithms."""

import numpy as np

from dfa_dask.history.counts import HALF_LIVES, History, exposure, fading
from dfa_dask.numerics.arrays import Array

Features = dict[str, Array]

PLAIN_VISITS = {"level": 1.0, "pace": 1.0, "alive": 0.5}  # the plain rule: see `Hurdle`
SPANS = ("week", "month", "season", "year", "ever")  # names for HALF_LIVES, where a step is a day
LATELY = HALF_LIVES.index(28.0)
PACE_HALF_LIVES = (HALF_LIVES[-1], HALF_LIVES[LATELY])
TRIP_HALF_LIVES = (2.0, 8.0, 32.0)
_PRIOR_STEPS, _LOYALTY, _SURELY_GONE = 30.0, 2.0, 12.0


def usual_trips(history: History, length: int) -> tuple[Array, Array]:
    """Each customer's trips in `length` steps: at their pace over the whole window, and halfway to that of late."""
    steady, lately = (
        history.trip_counts[HALF_LIVES.index(life)] * length / exposure(history.steps, life) for life in PACE_HALF_LIVES
    )
    return steady + 1e-9, (steady + lately) / 2 + 1e-9


def _log_alive(trips: Array, tenure: Array, absence: Array) -> Array:
    """The chance that a customer has not left, in the form of Fader, Hardie and Lee's BG/NBD model.

    As part of the plain rule, it lowers a long-silent regular even in a shop that has never lost one before.
    """
    log_odds = trips * np.log((tenure + _PRIOR_STEPS) / (tenure - absence + _PRIOR_STEPS)) - np.log(trips + _LOYALTY)
    return -np.logaddexp(0, np.minimum(log_odds, _SURELY_GONE))


def customer_features(history: History, length: int) -> Features:
    trips, (steady, coming) = np.maximum(history.trips, 1), usual_trips(history, length)
    age, later = history.trip_age, history.later_trips
    absence, tenure, before = history.absence, history.tenure, history.by_customer(history.open_age * (later == 1))
    gap = (tenure - absence + length) / trips
    novel = np.bincount(history.trip[history.first], minlength=len(age))
    lately = fading(later, TRIP_HALF_LIVES[0])
    features = {
        "level": np.log(steady),
        "damped_level": np.log(steady + 1),  # lets light shoppers be drawn to the mean more than heavy ones
        "pace": np.log(coming / steady),
        **{f"trips_{span}": np.log(history.trip_counts[at] + 0.1) for at, span in enumerate(SPANS[:-1])},
        "trips": np.log(trips),
        "once": trips == 1,
        "absence": np.log1p(absence),
        "tenure": np.log((tenure + 1) / history.steps),
        "age": np.log1p(tenure),
        "frequency": np.log(trips / (tenure + length)),
        "overdue": np.log((absence + length / 2) / gap),
        "alive": _log_alive(trips, tenure, absence),
        "last_gap": np.log1p(np.maximum(before - absence, 0)),
        "basket": np.log(np.maximum(history.totals[-1], 1) / trips),
        "last_basket": np.log1p(history.by_customer(history.trip_size * (later == 0))),
        "variety": np.log((history.breadth + 1) / (history.totals[-1] + 1)),
        "recent_variety": np.log(
            (history.by_customer(lately * novel) + 1) / (history.by_customer(lately * history.trip_size) + 1)
        ),
        "baskets_a_trip": np.log(np.maximum(history.baskets, 1) / trips),
        "events_a_trip": np.log(np.maximum(history.events, 1) / trips),
        "trips_year_ago": np.log1p(history.by_customer(history.timeline.year_before(age, length))),
    }
    return {name: feature.astype(np.float32) for name, feature in features.items()}
