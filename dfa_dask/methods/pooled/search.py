"""Limited-memory BFGS on the loadings, the intercepts and the prior together."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.interface import Arrays
from dfa_dask.methods.kernel.loading_search import gains_have_ended
from dfa_dask.methods.pooled.penalty import penalty
from dfa_dask.methods.pooled.preconditioner import Metric

Array = NDArray[np.float64]
FREE = ("loadings", "intercept", "mean", "activity_curves", "taste_curves")
MEMORY = 20
WINDOW = 5  # accepted rounds that the stopping rule looks back over
_NEGLIGIBLE = 1e-3  # of log-likelihood, however small the log
_LONGEST_STEP = 1.5  # of any one number; all are on the scale of a log rate


class MarginalSearch:
    """Ask-and-tell minimiser. The taste curves keep a mean square of 1, which fixes the loadings' scale."""

    def __init__(self, start: Arrays, basis: Array, n_events: int) -> None:
        self.trial = self.best = start
        self.basis, self.n_events = basis, n_events
        self.values: list[float] = []  # at the accepted points
        self.promised = np.inf  # the gain that the model expects of a full step
        self._slope = np.empty(0)
        self._pairs: list[tuple[Array, Array, float]] = []  # a move, the gradient's change, and their product
        self._checked = False  # whether `best` was evaluated a second time
        self._failures, self._unsolved, self._scale = 0, 0.0, 1.0

    @property
    def loglik(self) -> float:
        return -self.values[-1]

    def observe(self, statistics: Arrays) -> None:
        cost, pulls = penalty(self.trial)
        value = float(statistics["loss"]) + cost
        slopes = {name: statistics[name] + pulls.get(name, 0.0) for name in FREE}
        slopes["taste_curves"] = _across(slopes["taste_curves"], self.trial["taste_curves"])
        slope, move = _flat(slopes), _flat(self.trial) - _flat(self.best)
        finite = np.isfinite(value) and np.isfinite(slope).all()
        if not self.values and not finite:
            raise FloatingPointError("The likelihood is not finite at the starting point.")
        again = bool(self.values) and self.trial is self.best
        if again:
            if not finite:
                return
            self.values.pop()
        elif self.values:
            if not (finite and value <= self.values[-1]):
                self._retreat(move, value - self.values[-1] if finite else np.inf)
                return
            bend = slope - self._slope
            if move @ bend > 0:
                self._pairs = [*self._pairs[1 - MEMORY :], (move, bend, float(move @ bend))]
        self.best, self._slope, self._failures = self.trial, slope, 0
        self._checked = again
        self.product_curvature = statistics["product_curvature"]
        self._unsolved = float(statistics["unsolved"])
        self.values.append(value)
        self._metric = Metric(self.best, statistics | slopes, self.basis)
        self._propose()

    def settled(self, tolerance: float) -> bool:
        """Whether less than about `tolerance` for each event is left to gain.

        One quiet round proves nothing, as a crawl is quiet too. The model must promise little, and either
        a run of rounds gave little in all, or even short plain steps drown in rounding.
        """
        slack = max(tolerance * self.n_events, _NEGLIGIBLE)
        if self._unsolved or self.promised > slack:
            return False
        return self._failures >= 3 or gains_have_ended(self.values, self.promised, slack, WINDOW)

    def _propose(self) -> None:
        step, weights = -self._slope, []
        for move, bend, product in reversed(self._pairs):
            weights.append(move @ step / product)
            step -= weights[-1] * bend
        if self._pairs:
            _, bend, product = self._pairs[-1]
            self._scale = float(np.clip(product / (bend @ self._measured(bend)), 0.3, 3))
        step = self._scale * self._measured(step)
        for (move, bend, product), weight in zip(self._pairs, reversed(weights), strict=True):
            step += (weight - bend @ step / product) * move
        self.promised = abs(float(step @ self._slope)) / 2
        self._go(step / max(1.0, np.abs(step).max() / _LONGEST_STEP))

    def _retreat(self, move: Array, rise: float) -> None:
        self._failures += 1
        if self._failures == 2 and self._pairs:
            self._pairs, self._scale, self._failures = [], 1.0, 1
            self._propose()
            return
        if self._failures == 3 and not self._checked:
            # After a long step the customers' modes are less exact, and may have flattered `best`.
            self.trial = self.best
            return
        slope = float(move @ self._slope)
        share = -slope / (2 * (rise - slope))  # the minimum of the parabola through what is known
        self._go((min(share, 0.5) if share > 0.1 else 0.1) * move)

    def _go(self, step: Array) -> None:
        trial = self.best | self._shaped(_flat(self.best) + step)
        curves = trial["taste_curves"]
        self.trial = trial | {"taste_curves": curves * np.sqrt(len(curves)) / np.linalg.norm(curves)}

    def _measured(self, slope: Array) -> Array:
        slopes, curves = self._shaped(slope), self.best["taste_curves"]
        step = self._metric(slopes | {"taste_curves": _across(slopes["taste_curves"], curves)})
        return _flat(step | {"taste_curves": _across(step["taste_curves"], curves)})

    def _shaped(self, flat: Array) -> Arrays:
        pieces = np.split(flat, np.cumsum([self.best[name].size for name in FREE])[:-1])
        return {name: piece.reshape(self.best[name].shape) for name, piece in zip(FREE, pieces, strict=True)}


def _flat(parameters: Arrays) -> Array:
    return np.concatenate([parameters[name].ravel() for name in FREE])


def _across(values: Array, direction: Array) -> Array:
    return values - direction * np.vdot(values, direction) / np.vdot(direction, direction)
