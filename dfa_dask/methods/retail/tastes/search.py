"""The driver's side: L-BFGS on every product's a, b, log v and log k, with the customers profiled out.

The objective is the customers' loss (see `customer_loss`) plus the products' priors. With J products,

    Σ_j [q_j / τ + rank (log τ - log v_j - 1)] / 2  +  Σ_j b_j² / 2  +  Σ_j (log k_j - trend_j)² / 2.

The first sum is the loadings' divergence from a normal prior of variance τ, which is kept at its best value. So the
whole has the form of a variational bound, and the shrinkage is learned: a factor too weak to tell from noise gets
loadings of zero. The trend is the regression of log k on log popularity.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dfa_dask.methods.retail.records import PRODUCT_SUMS, Array, TasteParameters, TasteStatistics
from dfa_dask.numerics.lbfgs import LBFGS

_MEMORY = 8  # each pair is two copies of the loadings
_MOST_REMEMBERED = 2**18  # parameters: their pairs take 32 MB, and a checkpoint makes several copies on the driver
_LONGEST_STEP = 1.5  # of any one number, as a log rate; each is cut on its own, or one odd product would hold back all
_TREND_PRECISION = 1 / 3.0**2  # without habits k would grow for ever
# Of a log rate, from all tastes together. The bound charges for every factor alike, so on a sparse log a few idle
# factors could otherwise drive the prior's variance, and with it the real factors, to zero.
_LEAST_VARIANCE = 0.5
_NEGLIGIBLE = 1e-2  # of log-likelihood, however small the log


@dataclass(frozen=True, eq=False)
class Anchor:
    """Adds Σ_j precision_j |a_j - loadings_j|² / 2 to the objective."""

    loadings: Array
    precision: Array


class TasteSearch:
    def __init__(self, start: TasteParameters, popularity: Array, n_events: int, anchor: Anchor | None = None) -> None:
        self._anchor = anchor
        self.n_events, self._shape = n_events, start.loadings.shape
        self._trend = np.column_stack([np.ones(len(popularity)), np.log(popularity) - popularity @ np.log(popularity)])
        vector = _flat(start.loadings, start.intercept, start.log_variance, start.log_shape)
        pair_type = np.float32 if len(vector) > _MOST_REMEMBERED else np.float64
        self._minimiser = LBFGS(vector, clip=_LONGEST_STEP, memory=_MEMORY, window=3, pair_type=pair_type)
        self._unsolved = 0

    @property
    def trial(self) -> TasteParameters:
        return TasteParameters(*_split(self._minimiser.trial, self._shape))

    @property
    def best(self) -> TasteParameters:
        return TasteParameters(*_split(self._minimiser.best, self._shape))

    @property
    def loglik(self) -> float:
        return -self._minimiser.values[-1]

    def memory(self) -> dict[str, Array]:
        return self._minimiser.memory() if len(self._minimiser.best) <= _MOST_REMEMBERED else {}

    def recall(self, memory: Mapping[str, Array]) -> None:
        self._minimiser.recall(memory)

    def observe(self, statistics: TasteStatistics) -> None:
        trial = self.trial
        value, gradient = self.objective(trial, statistics)
        if self._minimiser.observe(value, gradient, lambda: self._preconditioner(trial, statistics)):
            self._unsolved = statistics.unsolved

    def settled(self, tolerance: float) -> bool:
        minimiser, slack = self._minimiser, max(tolerance * self.n_events, _NEGLIGIBLE)
        # An anchor leaves no flat direction to crawl along, so after one step the prediction can be trusted.
        near = self._anchor is not None and len(minimiser.values) > 1 and minimiser.predicted_reduction <= slack
        return not self._unsolved and (near or minimiser.settled(slack))

    @np.errstate(all="ignore")  # the search backs away from a trial that is not finite
    def objective(self, at: TasteParameters, statistics: TasteStatistics) -> tuple[float, Array]:
        """The value and flat gradient, from the customers' statistics at the same parameters."""
        (count, rank), variance, prior = self._shape, np.exp(at.log_variance), _prior_variance(at)
        residual, _, with_s, with_square, _, _, by_shape, _ = _sums(statistics)
        ridge = _TREND_PRECISION * np.eye(2)
        coefficients = np.linalg.solve(self._trend.T @ self._trend + ridge, self._trend.T @ at.log_shape)
        off_trend = at.log_shape - self._trend @ coefficients
        value = (
            statistics.loss
            + rank * (count * (np.log(prior) + _mean_square(at) / prior - 1) - at.log_variance.sum()) / 2
        )
        value += (at.intercept @ at.intercept + at.log_shape @ off_trend) / 2
        gradient = _flat(
            statistics.by_product[:, :rank] + (with_s + 1 / prior)[:, None] * at.loadings,
            residual + at.intercept,
            (variance * (with_square + rank * (with_s + 1 / prior)) - rank) / 2,
            by_shape + off_trend,
        )
        if self._anchor is not None:
            moved = at.loadings - self._anchor.loadings
            pull = self._anchor.precision[:, None] * moved
            value += np.vdot(pull, moved) / 2
            gradient[: pull.size] += pull.ravel()
        return float(value), gradient

    def _preconditioner(self, at: TasteParameters, statistics: TasteStatistics) -> Callable[[Array], Array]:
        """Each product's own inverse Hessian, taking its buyers' tastes to be spread like everyone's."""
        rank, variance, prior = at.rank, np.exp(at.log_variance), _prior_variance(at)
        residual, _, with_s, with_square, curvature, weighted_square, _, by_shape_square = _sums(statistics)
        sizes, axes = np.linalg.eigh(statistics.second_moment)
        spread = np.outer(weighted_square, sizes / (sizes.sum() + 1e-300))
        held = 0.0 if self._anchor is None else self._anchor.precision
        by_axis = 1 / (spread + (with_s + 1 / prior + held)[:, None])
        # Where the rate is far too low, the curvature is too: a step should be about its logarithm.
        by_intercept = 1 / (1 + curvature + np.abs(residual) / 2)
        by_variance = 4 / (variance * (with_square + rank * (with_s + 1 / prior)) + max(rank, 1))
        by_shape = 1 / (1 + by_shape_square)
        # The prior does not resist a move of the whole trend, and a log without habits hardly does.
        trend = self._trend
        by_trend = np.linalg.inv(trend.T * by_shape_square @ trend + _TREND_PRECISION * np.eye(2))
        # Stretching all loadings and their variances costs the prior nothing, and the customers little.
        by_stretch = (
            1 / (1 + rank * statistics.informed / 2)
            if rank and prior == _mean_square(at) and self._anchor is None
            else 0.0
        )

        def precondition(vector: Array) -> Array:
            loadings, intercept, log_variance, log_shape = _split(vector, at.loadings.shape)
            step = (loadings @ axes * by_axis) @ axes.T
            stretch = by_stretch * (np.vdot(at.loadings, loadings) / 2 + log_variance.sum())
            level, shape = by_intercept * intercept, by_shape * log_shape + trend @ (by_trend @ (log_shape @ trend))
            return _flat(step + stretch / 2 * at.loadings, level, by_variance * log_variance + stretch, shape)

        return precondition


def _split(vector: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    count, rank = shape
    intercept, log_variance, log_shape = vector[count * rank :].reshape(3, count)
    return vector[: count * rank].reshape(count, rank), intercept, log_variance, log_shape


def _flat(loadings: Array, *by_product: Array) -> Array:
    return np.concatenate([loadings.ravel(), *by_product])


def _sums(statistics: TasteStatistics) -> Array:
    return statistics.by_product[:, -len(PRODUCT_SUMS) :].T.astype(np.float64, order="C")


def _mean_square(at: TasteParameters) -> float:
    return float(np.vdot(at.loadings, at.loadings) / max(at.loadings.size, 1) + np.exp(at.log_variance).mean())


def _prior_variance(at: TasteParameters) -> float:
    return max(_mean_square(at), _LEAST_VARIANCE / max(at.rank, 1))
