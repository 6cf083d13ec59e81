"""Where each customer stands: new, active, slipping or lapsed.

A customer slips or lapses only if two things agree. They are overdue by their own rhythm, and the forecast gives them
a much lower chance of a visit than that rhythm would.
"""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Array

STATES = ("new", "active", "slipping", "lapsed")
LAPSING = STATES[2:]
_SLIPPING, _LAPSED = (1.5, 2 / 3), (3.0, 1 / 3)  # the least gaps away, and the most of their usual chance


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


def lapse_states(history: History, chance: Array, length: float, gap: Array, shops_gap: float) -> NDArray[np.object_]:
    """`chance` is that of a visit in `length` steps."""
    absence, tenure = history.absence, history.tenure
    gaps_away, kept = absence / gap, chance / -np.expm1(-length / gap)
    slipping, lapsed = ((gaps_away >= away) & (kept <= most) for away, most in (_SLIPPING, _LAPSED))
    # Those who were there when the log began are not known to be new.
    new = (tenure < 1.5 * shops_gap) & (tenure < history.steps / 4)
    return np.array(STATES, object)[np.select([lapsed, slipping, new], [3, 2, 0], 1)]
