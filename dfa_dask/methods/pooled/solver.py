"""The pooled method: a mixed model whose random effects are integrated out by Laplace's approximation.

Customer i has whitened random `effects` z_i ~ N(0, I). Their `rows`, the activity and factors in each bin of
time, are `mean` + Z z_i, where Z is made of the `activity_curves` and `taste_curves`. With loss_i their Poisson
loss (modes.py), the fit minimises over the loadings, intercepts, mean and curves

    -L = Σ_i [loss_i(ẑ_i) + |ẑ_i|² / 2 + log det(I + Zᵀ H_i Z) / 2] + penalty,

where the mode ẑ_i minimises the first two terms, and H_i stands for loss_i's Hessian in the rows. marginal.py
and docs/methods.md say how it departs from that Hessian. A round is:

1. `prepare` tabulates the sums over products (product_sums.py).
2. `update` finds a block's modes by Newton's method (modes.py), and their share of -L and its gradient.
3. `finish` turns all blocks' sums into the gradient in each parameter (marginal.py).
4. The search adds the penalty (penalty.py) and takes a preconditioned L-BFGS step (search.py).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import BlockPaths
from dfa_dask.methods.pooled import counts, rank_choice
from dfa_dask.methods.pooled.marginal import marginal_derivatives, statistics_of
from dfa_dask.methods.pooled.modes import Modes, PathModel, find_modes, first_guess
from dfa_dask.methods.pooled.penalty import popularity_variance
from dfa_dask.methods.pooled.product_sums import ProductSums
from dfa_dask.methods.pooled.records import MarginalDerivatives, PooledParameters, PooledStatistics, PooledWarmStart
from dfa_dask.methods.pooled.search import MarginalSearch
from dfa_dask.methods.pooled.start import first_parameters, measured_dispersions
from dfa_dask.methods.pooled.systems import LANES, EffectsMap
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.sparse_rows import Rates

Array = NDArray[np.float64]
_NUMBERS_AT_ONCE = 2**19  # in each array over rows
# Multiples of a round's Newton decrement. A cold solve has no later step to finish it, and final paths are stored.
_COLD_PRECISION, _FINAL_PRECISION = 0.05, 0.001
_START_ROUNDS, _START_TOLERANCE = 25, 1e-3  # enough to learn the intercepts' variance; the rounds do the rest
_HOLDOUT_ROUNDS, _HOLDOUT_TOLERANCE = 40, 5e-5  # finer, as ranks are compared by these fits


@dataclass(frozen=True)
class Prepared:
    parameters: PooledParameters
    model: PathModel


@dataclass(frozen=True)
class PooledSolver:
    time_basis: TimeBasis
    n_products: int
    n_customers: int
    seed: int = 0

    @property
    def grid(self) -> Array:
        return self.time_basis.grid

    @property
    def bandwidth(self) -> None:
        return None

    @property
    def coarse(self) -> "PooledSolver":
        return self

    @property
    def entries_per_event(self) -> float:
        return 1.0

    def encode(self, purchases: Purchases) -> Rates:
        return counts.count(purchases, self.time_basis, self.n_products)

    def start(self, sample: Purchases, rank: int, tolerance: float = 0.0) -> PooledParameters:
        """A rough fit to the baskets that a trial keeps, so the winning trial has found it already.

        It sets the dispersions and the intercepts' variance, which then stay fixed.
        """
        small, kept = replace(self, n_customers=sample.n_customers), rank_choice.split(sample, self.seed)[0]
        return self.for_all_baskets(sample, small._rough_fit(kept, small.encode(kept), rank)[0], len(kept.t))

    def search(self, start: PooledParameters, n_events: int) -> MarginalSearch:
        return MarginalSearch(start, self.time_basis.basis, n_events)

    def prepare(self, parameters: PooledParameters) -> Prepared:
        product_sums = ProductSums(parameters.loadings, parameters.intercept, self.n_customers * self.time_basis.bins)
        volume, mix = (1 / parameters.dispersion).tolist()
        return Prepared(parameters, PathModel(product_sums, _effects_map(parameters), parameters.mean, volume, mix))

    def update(
        self, data: Rates, prepared: Prepared, warm_start: PooledWarmStart | None, precision: float = 1.0
    ) -> tuple[PooledStatistics, PooledWarmStart]:
        by_product = np.zeros_like(prepared.model.product_sums.features)
        total, effects = None, []
        for rows, bought, modes in self._solved(
            data, prepared, warm_start, precision if warm_start else _COLD_PRECISION
        ):
            statistics = statistics_of(prepared.model, rows, bought, modes, by_product)
            total = statistics if total is None else total + statistics
            effects.append(modes.effects.astype(np.float32))
        assert total is not None, "A block has at least one customer."
        return replace(total, by_product=by_product), PooledWarmStart(np.concatenate(effects), prepared.parameters)

    def finish(self, prepared: Prepared, statistics: PooledStatistics) -> MarginalDerivatives:
        return marginal_derivatives(prepared.model, statistics)

    def paths(
        self, data: Rates, prepared: Prepared, warm_start: PooledWarmStart | None, rotation: Array | None
    ) -> tuple[BlockPaths, PooledWarmStart]:
        model, time_basis, effects_map = prepared.model, self.time_basis, prepared.model.effects_map
        # Activity is held level at the ends: carried on, one large basket there would make it soar.
        on_grid = EffectsMap(
            time_basis.steps_on_grid(effects_map.activity),
            time_basis.curves_on_grid(effects_map.taste),
            effects_map.rank,
        )
        mean = time_basis.steps_on_grid(model.mean)
        effects, paths, errors = [], [], []
        for _, bought, modes in self._solved(data, prepared, warm_start, _FINAL_PRECISION):
            effects.append(modes.effects.astype(np.float32))
            paths.append((on_grid.rows(modes.effects) + mean).astype(np.float32))
            if rotation is not None:
                covariance = effects_map.invert(model.losses(modes.rows, modes.sums, bought)[2], on_grid)[0]
                errors.append(_rotated_errors(covariance, rotation))
        whole = np.concatenate(paths)
        block = BlockPaths(whole[:, :, 1:], whole[:, :, 0], np.concatenate(errors) if errors else None)
        return block, PooledWarmStart(np.concatenate(effects), prepared.parameters)

    def rotated_paths(
        self, purchases: Purchases, data: Rates, prepared: Prepared, warm_start: PooledWarmStart | None, rotation: Array
    ) -> BlockPaths:
        return self.paths(data, prepared, warm_start, rotation)[0]

    def trial(self, sample: Purchases, rank: int) -> rank_choice.TrialFit:
        kept, held = rank_choice.split(sample, self.seed)
        small = replace(self, n_customers=sample.n_customers)
        data = small.encode(kept)
        start, warm_start = small._rough_fit(kept, data, rank)
        search = small.search(start, len(kept.t))
        warm_start = small._optimise(search, data, warm_start, _HOLDOUT_ROUNDS, _HOLDOUT_TOLERANCE)
        prepared = small.prepare(search.best)
        solved = [modes for _, _, modes in small._solved(data, prepared, warm_start, 1.0)]
        factors = np.concatenate([modes.rows[:, :, 1:] for modes in solved])
        sums = np.concatenate([modes.sums[:, :, 0] for modes in solved])
        score = rank_choice.score(held, self.time_basis, search.best, factors, sums)
        per_event = search.loglik / max(len(kept.t), 1)
        return rank_choice.TrialFit(rank, score, per_event, search.rounds, start, len(kept.t))

    def for_all_baskets(self, sample: Purchases, fitted: PooledParameters, n_events: int) -> PooledParameters:
        """From a fit to `n_events` of the sample's events, a start for all of them."""
        return replace(
            fitted,
            intercept=fitted.intercept + np.log(max(len(sample.t), 1) / max(n_events, 1)),
            dispersion=measured_dispersions(sample, self.time_basis, self.n_products, self.seed),
        )

    def _rough_fit(self, sample: Purchases, data: Rates, rank: int) -> tuple[PooledParameters, PooledWarmStart | None]:
        search = self.search(first_parameters(sample, self.time_basis, self.n_products, rank, self.seed), len(sample.t))
        warm_start = self._optimise(search, data, None, _START_ROUNDS, _START_TOLERANCE)
        variance = popularity_variance(search.best, search.product_curvature)
        return replace(search.best, popularity_variance=variance), warm_start

    def _optimise(
        self, search: MarginalSearch, data: Rates, warm_start: PooledWarmStart | None, rounds: int, tolerance: float
    ) -> PooledWarmStart | None:
        """Rounds within one task. Rough ones need only rough modes."""
        precision = max(tolerance / _HOLDOUT_TOLERANCE, 1)
        for _ in range(rounds):
            prepared = self.prepare(search.trial)
            statistics, warm_start = self.update(data, prepared, warm_start, precision)
            search.observe(self.finish(prepared, statistics))
            if search.roughly_settled(tolerance):
                break
        return warm_start

    def _solved(
        self, data: Rates, prepared: Prepared, warm_start: PooledWarmStart | None, precision: float
    ) -> Iterator[tuple[Rates, Array, Modes]]:
        """A few customers at a time: their counts, Y·[1, a, aaᵀ], and their modes."""
        model, bins = prepared.model, self.time_basis.bins
        features, count = model.product_sums.features, (len(data.starts) - 1) // bins
        step = max(_NUMBERS_AT_ONCE // (bins * features.shape[1]) // LANES, 1) * LANES
        follow = None if warm_start is None else _following(warm_start.parameters, prepared)
        for first in range(0, count, step):
            rows = data.rows(first * bins, min(first + step, count) * bins)
            bought = counts.sum_by_row(rows, features).reshape(-1, bins, features.shape[1])
            if warm_start is None or follow is None:
                start = first_guess(model, bought)
            else:
                start = warm_start.effects[first : first + step] @ follow[0] + follow[1]
            yield rows, bought, find_modes(model, bought, start, precision)


def _effects_map(parameters: PooledParameters) -> EffectsMap:
    return EffectsMap(parameters.activity_curves, parameters.taste_curves, parameters.rank)


def _following(before: PooledParameters, prepared: Prepared) -> tuple[Array, Array]:
    """The affine map of the effects that best keeps each customer's scores as they were."""
    now, effects_map = prepared.parameters, prepared.model.effects_map
    ones = np.ones(len(now.loadings))
    columns = np.column_stack([ones, now.loadings])
    weighted = columns.T * softmax(now.intercept)
    moved = np.column_stack([0 * ones, before.loadings - now.loadings, before.intercept - now.intercept])
    channels = np.eye(effects_map.rank + 1)
    change = np.linalg.solve(weighted @ columns + 1e-3 * channels, weighted @ moved).T
    turn, size = channels + change[:-1], len(effects_map.channel)
    gap = (_effects_map(before).rows(np.eye(size)) @ turn).reshape(size, -1) - effects_map.matrix
    offset = before.mean @ turn + change[-1] - now.mean
    # Faint curves follow the prior rather than the data, so their effects stay as they are.
    matrix = effects_map.matrix
    back = np.linalg.solve(matrix @ matrix.T + 0.02 * len(offset) * np.eye(size), matrix).T
    return np.eye(size) + gap @ back, offset.ravel() @ back


def _rotated_errors(covariance: Array, rotation: Array) -> NDArray[np.float32]:
    rank = len(rotation)
    first, second = np.tril_indices(rank)
    weights = derivatives.products_of(rotation.T) * np.where(first == second, 1, 2)
    return np.sqrt(np.maximum(covariance[:, :, rank + 1 :] @ weights.T, 0)).astype(np.float32)
