"""The driver's step: L-BFGS on marginal loss + penalty, in the loadings, the intercepts and the prior together.

Scaling the taste curves up and the loadings down changes no rate. So the curves are held on the sphere where
their mean square is 1: gradients and steps are made tangent to it, and each trial is scaled back onto it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.penalty import penalty
from dfa_dask.methods.pooled.preconditioner import Preconditioner
from dfa_dask.methods.pooled.records import (
    Direction,
    MarginalDerivatives,
    PooledParameters,
    as_direction,
    as_parameters,
    flatten,
)
from dfa_dask.numerics.lbfgs import LBFGS, VectorMap

Array = NDArray[np.float64]
_NEGLIGIBLE = 1e-3  # of log-likelihood, however small the log
_LONGEST_STEP = 1.5  # of any one number; all are on the scale of a log rate


class MarginalSearch:
    def __init__(self, start: PooledParameters, basis: Array, n_events: int) -> None:
        self.trial = self.best = start
        self.basis, self.n_events = basis, n_events
        self.product_curvature = np.empty((0, 0))  # at `best`
        self._lbfgs = LBFGS(flatten(start), project=partial(_onto_sphere, start), longest_step=_LONGEST_STEP)
        self.rounds = self._unsolved = 0

    @property
    def loglik(self) -> float:
        return -self._lbfgs.values[-1]

    def observe(self, derivatives: MarginalDerivatives) -> None:
        trial, self.rounds = self.trial, self.rounds + 1
        cost, penalty_gradient = penalty(trial)
        gradient = _tangent(derivatives.gradient + penalty_gradient, trial)

        def preconditioner() -> VectorMap:
            inverse = Preconditioner(trial, derivatives, gradient, self.basis)
            return lambda flat: flatten(_tangent(inverse(_tangent(as_direction(flat, trial), trial)), trial))

        if self._lbfgs.observe(derivatives.loss + cost, flatten(gradient), preconditioner):
            self.best, self.product_curvature = trial, derivatives.product_curvature
            self._unsolved = derivatives.unsolved
        self.trial = as_parameters(self._lbfgs.trial, trial)

    def settled(self, tolerance: float) -> bool:
        """Whether less than about `tolerance` for each event is left to gain."""
        return not self._unsolved and self._lbfgs.settled(max(tolerance * self.n_events, _NEGLIGIBLE))

    def roughly_settled(self, tolerance: float) -> bool:
        """Whether the last step and the next each gain under `tolerance` for an event."""
        values = self._lbfgs.values
        last = values[-2] - values[-1] if len(values) > 1 else np.inf
        return max(self._lbfgs.predicted_reduction, last) <= tolerance * self.n_events


def _onto_sphere(like: PooledParameters, flat: Array) -> Array:
    point = as_parameters(flat, like)
    curves = point.taste_curves
    return flatten(replace(point, taste_curves=curves * np.sqrt(len(curves)) / np.linalg.norm(curves)))


def _tangent(direction: Direction, at: PooledParameters) -> Direction:
    values, normal = direction.taste_curves, at.taste_curves
    return replace(direction, taste_curves=values - normal * np.vdot(values, normal) / np.vdot(normal, normal))
