"""A conditional logit: weights for terms, from how each customer's held-out events fell among their options."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.terms import Weights

_PRECISION = 50.0  # of the prior on each weight: it takes some hundreds of events to move one far
_MOST_STEPS = 40


@dataclass(frozen=True)
class ConditionalLogit:
    """One row for each option. A sampled option stands for `stands_for` like it."""

    group: NDArray[np.integer]
    events: NDArray[np.floating]
    stands_for: NDArray[np.floating]

    @cached_property
    def _totals(self) -> NDArray[np.floating]:
        return np.bincount(self.group, self.events).astype(float)

    def loglik(self, score: NDArray) -> float:
        """Of the events given each group's total, where options are chosen in proportion to exp(score)."""
        score = score - np.float64(score.max())
        sums = np.bincount(self.group, self.stands_for * np.exp(score))
        return float(self.events @ score - self._totals @ np.log(sums + 1e-300))

    def fit(self, terms: dict[str, NDArray], plain: Weights) -> tuple[Weights, float]:
        """The most probable weights under a Gaussian prior around `plain`, and their penalised log-likelihood."""
        design = np.array(list(terms.values()), np.float64)
        centre = np.array([plain.get(name, 0.0) for name in terms])

        def objective(weights: NDArray) -> float:
            return self.loglik(weights @ design) - _PRECISION * np.sum((weights - centre) ** 2) / 2

        weights, best = centre, objective(centre)
        for _ in range(_MOST_STEPS):
            gradient, information = self._derivatives(design, weights @ design)
            gradient -= _PRECISION * (weights - centre)
            step = np.linalg.solve(information + _PRECISION * np.eye(len(centre)), gradient)
            while (reached := objective(weights + step)) < best and np.abs(step).max() > 1e-9:
                step /= 2
            weights, best = weights + step, reached
            if np.abs(step).max() < 1e-3:
                break
        return dict(zip(terms, weights.tolist(), strict=True)), best

    def _derivatives(self, design: NDArray, score: NDArray) -> tuple[NDArray, NDArray]:
        mass = self.stands_for * np.exp(score - score.max())
        expected = mass * (self._totals / (np.bincount(self.group, mass) + 1e-300))[self.group]
        weighted = design * expected
        sums = np.array([np.bincount(self.group, row) for row in weighted])
        information = weighted @ design.T - sums / np.maximum(self._totals, 1) @ sums.T
        return design @ (self.events - expected), information
