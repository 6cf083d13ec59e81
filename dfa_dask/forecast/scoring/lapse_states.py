"""Where each customer stands: new, one-time, active, slipping or lapsed.

A customer slips only if two things agree. The forecast gives them less than their usual share of the shop's trade,
and they have been away for longer, or have bought less of late, than chance would explain.
"""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.features.usual import Usual
from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Array

STATES = ("new", "active", "slipping", "lapsed", "one-time")
LAPSING = STATES[2:4]
_MOST_SHARE = 0.9  # of their usual, that is forecast
_MOST_P_VALUE = 0.02  # of their absence or their shortfall
_LAPSED_SHARE, _LAPSED_GAPS = 0.5, 3.0  # the share is of their usual value, and of their usual chance of a visit


def usual_gap(history: History) -> float:
    """The median customer's gap between trips, in steps."""
    again = history.trips > 1
    return float(np.median(_gaps(history, 0, 0)[again])) if again.any() else history.steps


def own_gaps(history: History, shops_gap: float) -> Array:
    """Each customer's gap between trips, in steps. The shop's counts as one of their own."""
    return _gaps(history, 1, shops_gap)


def _gaps(history: History, count: int, length: float) -> Array:
    """The mean gap, with `count` more of that `length`.

    A burst of trips counts as one: there are no more gaps than random ones that would be as uneven.
    """
    gaps = -np.diff(history.open_age, prepend=0) * ~history.first_trips
    span = history.tenure - history.absence + count * length
    squares = history.by_customer(gaps.astype(float) ** 2) + count * length**2
    return span / np.maximum(np.minimum(history.trips - 1 + count, 2 * span**2 / np.maximum(squares, 1e-9) - 1), 1)


def lapse_states(
    history: History, usual: Usual, expected: Array, chance: Array, horizon: float, gap: Array, shops_gap: float
) -> NDArray[np.object_]:
    """Each customer's state, from their `expected` value and `chance` of a visit in the horizon. Times are in steps."""
    # Someone who has been away for all of the last year is set against the time before.
    share = expected / np.maximum(np.where(usual.value > 0, usual.value, usual.over(history.steps)), 1e-300)
    slipping = (share <= _MOST_SHARE) & (usual.p_value <= _MOST_P_VALUE)
    kept = np.maximum(share, chance / -np.expm1(-horizon / gap))
    lapsed = slipping & (kept <= _LAPSED_SHARE) & (history.absence >= _LAPSED_GAPS * gap)
    # Those who were there when the log began are not known to be new.
    new = (history.tenure < 1.5 * shops_gap) & (history.tenure < history.steps / 4)
    return np.array(STATES, object)[np.select([lapsed, slipping, new, history.trips == 1], [3, 2, 0, 4], 1)]
