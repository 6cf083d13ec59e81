"""The driver's side: L-BFGS on every product's a, b, log v and log k, with the customers profiled out.

The objective is the customers' loss (see `customer_loss`) plus the products' priors. With J products,

    Σ_j [a_j·T⁻¹a_j + v_j tr T⁻¹ + log det T - rank (log v_j + 1)] / 2  +  Σ_j [b_j² + (log k_j - trend_j)²] / 2.

The first sum is the loadings' divergence from a normal prior of covariance T, which is kept at its best value. So the
whole has the form of a variational bound, and each direction learns its own shrinkage (automatic relevance
determination). The trend is the regression of log k on log popularity.

The search stops when the tastes do. The bound would go on rising for long after that, by fitting weak factors to noise.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dfa_dask.methods.retail.records import PRODUCT_SUMS, Array, TasteParameters, TasteStatistics
from dfa_dask.methods.retail.tastes.principal_axes import movement
from dfa_dask.numerics.lbfgs import LBFGS

_MEMORY = 8  # each pair is two copies of the loadings
_MOST_REMEMBERED = 2**18  # parameters: their pairs take 32 MB, and a checkpoint makes several copies on the driver
_LONGEST_STEP = 1.5  # of any one number, as a log rate; each is cut on its own, or one odd product would hold back all
_TREND_PRECISION = 1 / 3.0**2  # without habits k would grow for ever
# Of a log rate, from all tastes together; each direction of the prior has at least its share. The bound charges for
# every factor alike, so on a sparse log it could otherwise drive real factors to zero with the idle ones.
_LEAST_VARIANCE = 0.5
_QUIET_STEP = 20  # tolerances: by default 0.4% of the loadings' variance, from where held-out scores are flat
_NEGLIGIBLE = 1e-2  # of log-likelihood, however small the log


@dataclass(frozen=True, eq=False)
class Anchor:
    """Adds Σ_j precision_j |a_j - loadings_j|² / 2 to the objective."""

    loadings: Array
    precision: Array


class TasteSearch:
    def __init__(self, start: TasteParameters, popularity: Array, n_events: int, anchor: Anchor | None = None) -> None:
        self._anchor, self._popularity = anchor, popularity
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
        # Intercepts and habits are not in the tastes' movement, so nothing large may be left to gain either.
        rests = self.takes_small_steps(tolerance) and self._tastes_rest(tolerance)
        return not self._unsolved and (near or rests or minimiser.settled(slack))

    def takes_small_steps(self, tolerance: float) -> bool:
        """Whether the first, large steps are over. The next is then a full one, which promises little."""
        minimiser, slack = self._minimiser, max(tolerance * self.n_events, _NEGLIGIBLE)
        little = minimiser.predicted_reduction <= _QUIET_STEP * slack
        return little and not self._unsolved and bool(minimiser.full_steps)

    def _tastes_rest(self, tolerance: float) -> bool:
        """Whether the last step and the next are both quiet. One alone proves nothing."""
        steps, (count, rank) = self._minimiser.full_steps, self._shape
        if not rank or self._anchor is not None:
            return False
        moves = (step[: count * rank].reshape(count, rank) for step in steps)
        return all(movement(self.best.loadings, move, self._popularity) <= _QUIET_STEP * tolerance for move in moves)

    @np.errstate(all="ignore")  # the search backs away from a trial that is not finite
    def objective(self, at: TasteParameters, statistics: TasteStatistics) -> tuple[float, Array]:
        """The value and flat gradient, from the customers' statistics at the same parameters."""
        (count, rank), variance = self._shape, np.exp(at.log_variance)
        squares, prior, axes = _prior(at)
        residual, _, with_s, with_square, _, _, by_shape, _ = _sums(statistics)
        ridge = _TREND_PRECISION * np.eye(2)
        coefficients = np.linalg.solve(self._trend.T @ self._trend + ridge, self._trend.T @ at.log_shape)
        off_trend = at.log_shape - self._trend @ coefficients
        value = (
            statistics.loss + (count * np.sum(np.log(prior) + squares / prior - 1) - rank * at.log_variance.sum()) / 2
        )
        value += (at.intercept @ at.intercept + at.log_shape @ off_trend) / 2
        gradient = _flat(
            statistics.by_product[:, :rank] + with_s[:, None] * at.loadings + at.loadings @ (axes / prior @ axes.T),
            residual + at.intercept,
            (variance * (with_square + rank * with_s + np.sum(1 / prior)) - rank) / 2,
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
        rank, variance, (squares, prior, axes) = at.rank, np.exp(at.log_variance), _prior(at)
        residual, _, with_s, with_square, curvature, weighted_square, _, by_shape_square = _sums(statistics)
        sizes = np.sum(statistics.second_moment @ axes * axes, axis=0)
        spread = np.outer(weighted_square, sizes / (sizes.sum() + 1e-300))
        held = 0.0 if self._anchor is None else self._anchor.precision
        by_axis = 1 / (spread + (with_s + held)[:, None] + 1 / prior)
        # Where the rate is far too low, the curvature is too: a step should be about its logarithm.
        by_intercept = 1 / (1 + curvature + np.abs(residual) / 2)
        by_variance = 4 / (variance * (with_square + rank * with_s + np.sum(1 / prior)) + max(rank, 1))
        by_shape = 1 / (1 + by_shape_square)
        # The prior does not resist a move of the whole trend, and a log without habits hardly does.
        trend = self._trend
        by_trend = np.linalg.inv(trend.T * by_shape_square @ trend + _TREND_PRECISION * np.eye(2))
        # Stretching all loadings and their variances costs the prior nothing, and the customers little.
        free = rank and prior[0] == squares[0] and self._anchor is None
        by_stretch = 1 / (1 + rank * statistics.informed / 2) if free else 0.0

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


def _prior(at: TasteParameters) -> tuple[Array, Array, Array]:
    """The loadings' mean squares along their principal axes, the prior's variances there, and the axes."""
    squares, axes = np.linalg.eigh(at.loadings.T @ at.loadings / len(at.loadings))
    squares += np.exp(at.log_variance).mean()
    return squares, np.maximum(squares, _LEAST_VARIANCE / max(at.rank, 1)), axes
