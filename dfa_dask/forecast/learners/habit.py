"""The strength and half-life of the forecast's habit.

The retail method's own habit cannot serve: it is tuned on baskets that lie between fitted ones, and so looks both
ways in time. A forecast's may look only back, and is needed for models of every method.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dfa_dask.forecast.features.pairs import Frailty
from dfa_dask.history.counts import HALF_LIVES
from dfa_dask.numerics.arrays import Array, Index

_LOG_STRENGTHS = (math.log(0.003), math.log(1000.0))  # from nearly all habit to nearly none


@dataclass(frozen=True)
class Choices:
    """How held-out events fell among each customer's pairs, and what a habit needs to explain that."""

    customer: Index
    events: Array
    weight: Array
    share: Array
    expected: Array  # half-lives x pairs
    counts: Array

    def loglik(self, habit: Frailty) -> float:
        """Given each customer's total."""
        rate = self.share * habit.multiplier(self.counts[habit.row], self.expected[habit.row])
        totals, sums = (np.bincount(self.customer, values) for values in (self.events, self.weight * rate))
        return float((self.events * np.log(rate)).sum(dtype=float) - totals @ np.log(sums + 1e-300))


def best_habit(choices: list[Choices]) -> Frailty:
    def best_with(half_life: float) -> tuple[float, Frailty]:
        def loss(log_strength: float) -> float:
            return -sum(some.loglik(Frailty(half_life, math.exp(log_strength))) for some in choices)

        optimum = minimize_scalar(loss, bounds=_LOG_STRENGTHS, method="bounded", options={"xatol": 0.05})
        return float(optimum.fun), Frailty(half_life, math.exp(optimum.x))

    least, habit = best_with(HALF_LIVES[-1])
    for half_life in HALF_LIVES[-2::-1]:
        if (tried := best_with(half_life))[0] < least - 1:  # a smaller gain is noise
            least, habit = tried
    return habit
