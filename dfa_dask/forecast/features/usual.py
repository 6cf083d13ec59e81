"""Customers' usual shares of the shop's trade, and the evidence that they have fallen below those.

Time is counted in trade, so a slow season or a closure is a short time and nobody's absence.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betainc

from dfa_dask.history.counts import History
from dfa_dask.numerics.arrays import Array, Index

_YEAR = 364  # in steps, as is the memory of the forecast that it is set against
_RECENT = (28, 56, 91, 182)  # in days: the stretches in which a fall is looked for
_ROUNDS, _PRIOR_SHARE = 5, 0.02  # of the customers, who trade at the mean pace and steady the log's first days
_PRIOR_GAPS, _LEAST_UNEVENNESS = 2, 0.1


@dataclass(frozen=True)
class TradeClock:
    """How much the shop's repeat customers have traded since each age, in steps' worth of their mean."""

    trips: Array
    value: Array  # spend, or without money purchases
    gap: float  # the median customer's, which counts as one of everyone's own
    ahead: float = 0.0  # the value's in the horizon
    unevenness: float = 1.0  # the squared coefficient of variation of a customer's gaps: 1 if they come at random

    @staticmethod
    def of(history: History, value: Array, expected: Array, horizon: float, gap: float) -> "TradeClock":
        """`value` is of each trip, and `expected` each customer's in `horizon` steps."""
        clocks = _clock(history, np.ones(len(value))), _clock(history, value.clip(0))
        usual = Usual(history, value, TradeClock(*clocks, gap, 1.0), horizon)
        ahead = expected[history.trips > 1].sum() / max(usual.value.sum(), 1e-300)
        squares, degrees = (each.sum() for each in usual.spread_of_gaps)
        return TradeClock(*clocks, gap, float(ahead), float((squares + _PRIOR_GAPS) / (degrees + _PRIOR_GAPS)))


def _first_age(history: History) -> Index:
    return history.by_customer(history.trip_age * history.first_trips).astype(int)


def _clock(history: History, of_trips: Array) -> Array:
    """A step's pace is its repeat trade over the rates of those who had come by then, so newcomers are no rise."""
    first, steps, again = _first_age(history), history.steps, of_trips * ~history.first_trips
    own, trade, pace = history.by_customer(again), np.bincount(history.trip_age, again, steps), np.ones(steps)
    for _ in range(_ROUNDS if trade.any() else 0):
        since = np.append(0, np.cumsum(pace))
        rates = np.bincount(first, own / (since[first] + since[-1] / 12), steps + 1)
        present = np.cumsum(rates[::-1])[::-1][1:]
        prior = _PRIOR_SHARE * present[0]
        pace = (trade + prior * trade.sum() / present.sum()) / (present + prior)
        pace /= pace.mean()
    return np.append(0, np.cumsum(pace))


class Usual:
    """What is usual for each customer, and how unlikely their shortfall is. Someone who came once has no usual."""

    def __init__(self, history: History, value: Array, clock: TradeClock, horizon: float) -> None:
        self._history, self._value, self._clock, self._horizon = history, value, clock, horizon
        self._first, self._count = _first_age(history), np.maximum(history.trips - 1, 0)

    @cached_property
    def value(self) -> Array:
        """What their share over the last year would bring in the horizon."""
        return self.over(_YEAR)

    def over(self, steps: int) -> Array:
        history, count = self._history, self._count
        spent = history.total(self._value * (history.trip_age < steps)).clip(0)
        # A first trip opens the time that it is counted in, and a very short time says little.
        spent *= np.where(self._first < steps, count / (count + 1), count > 0)
        traded = self._since(self._clock.value, np.minimum(self._first + 1, steps))
        return spent * self._clock.ahead / np.maximum(traded, min(self._horizon, history.steps / 4))

    @cached_property
    def p_value(self) -> Array:
        """The lesser of two, for their absence and for their shortfall."""
        return np.minimum(self._p_of_absence(), self._p_of_shortfall())

    def _p_of_absence(self) -> Array:
        """The chance of so long a gap, if it follows the gamma distribution of their others."""
        squares, degrees = self.spread_of_gaps
        unevenness = (squares + _PRIOR_GAPS * self._clock.unevenness) / (degrees + _PRIOR_GAPS)
        shape, span = 1 / np.maximum(unevenness, _LEAST_UNEVENNESS), self._history.total(self._gaps) + self._clock.gap
        chance = betainc((self._count + 1) * shape, shape, span / (span + self._absence))
        return np.where(self._count > 0, chance, 1.0)

    def _p_of_shortfall(self) -> Array:
        """The least chance that so little of their year falls in a recent stretch, given the sizes of their trips."""
        age, clock = self._history.trip_age, self._clock.value
        value = self._value.clip(0) * (age < _YEAR)
        total, traded = self._history.total(value), self._since(clock, np.minimum(self._first + 1, _YEAR))
        trips = total**2 / np.maximum(self._history.total(value**2), 1e-300)  # Kish's effective number
        least = np.ones(len(total))
        for steps in map(self._history.timeline.in_steps, _RECENT):
            due = self._since(clock, steps) / np.maximum(traded, 1e-300)
            rows = np.flatnonzero((due < 2 / 3) & (total > 0) & (self._count > 0))
            came = (trips * self._history.total(value * (age < steps)) / np.maximum(total, 1e-300))[rows]
            binomial = betainc(trips[rows] - came + 0.5, came + 0.5, 1 - due[rows])  # about the mid-p value
            least[rows] = np.minimum(least[rows], binomial)
        return least

    @cached_property
    def spread_of_gaps(self) -> tuple[Array, Array]:
        """The squared deviations of their gaps over their mean, and how many that is for random gaps."""
        count, span = self._count, np.maximum(self._history.total(self._gaps), 1e-9)
        squares = (self._history.total(self._gaps**2) * (count / span) ** 2 - count).clip(0)
        return squares * (count + 1) / np.maximum(count, 1), np.maximum(count - 1, 0)

    @cached_property
    def _gaps(self) -> Array:
        return -np.diff(self._since(self._clock.trips, self._history.trip_age), prepend=0) * ~self._history.first_trips

    @cached_property
    def _absence(self) -> Array:
        history = self._history
        return history.total(self._since(self._clock.trips, history.trip_age) * (history.later_trips == 0))

    @staticmethod
    def _since(clock: Array, age: Index | int) -> Array:
        return clock[np.minimum(age, len(clock) - 1)]
