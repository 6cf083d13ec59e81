"""The pooled method as the round loop sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import Arrays, Paths
from dfa_dask.methods.kernel.smoothing import Rates
from dfa_dask.methods.pooled import counts, rank_choice
from dfa_dask.methods.pooled.lanes import LANES
from dfa_dask.methods.pooled.marginal import gradients, statistics_of
from dfa_dask.methods.pooled.modes import Modes, Population, find_modes, first_guess
from dfa_dask.methods.pooled.penalty import popularity_variance
from dfa_dask.methods.pooled.product_sums import Catalogue
from dfa_dask.methods.pooled.search import MarginalSearch
from dfa_dask.methods.pooled.start import first_parameters
from dfa_dask.methods.pooled.systems import Design
from dfa_dask.methods.pooled.time_basis import Timeline
from dfa_dask.numerics import derivatives

Array = NDArray[np.float64]
_NUMBERS_AT_ONCE = 2**19  # in each array over rows
_COLD_PRECISION, _FINAL_PRECISION = 0.05, 0.001
_START_ROUNDS, _START_TOLERANCE = 25, 1e-3
_HOLDOUT_ROUNDS, _HOLDOUT_TOLERANCE = 40, 5e-5


@dataclass(frozen=True)
class Hint:
    """A block's unknowns, and what they were solved for."""

    unknowns: NDArray[np.float32]
    parameters: Arrays


@dataclass(frozen=True)
class Prepared:
    parameters: Arrays
    population: Population


@dataclass(frozen=True)
class PooledMethod:
    timeline: Timeline
    n_products: int
    n_customers: int
    seed: int = 0

    @property
    def grid(self) -> Array:
        return self.timeline.grid

    @property
    def entries_per_event(self) -> float:
        return 1.0

    def smooth(self, purchases: Purchases) -> Rates:
        return counts.count(purchases, self.timeline, self.n_products)

    def start(self, sample: Purchases, rank: int) -> Arrays:
        """A rough fit to the sample. It sets the dispersions and the intercepts' variance, which then stay fixed."""
        small = replace(self, n_customers=sample.n_customers)
        return small._rough_fit(sample, small.smooth(sample), rank)[0]

    def search(self, start: Arrays, n_events: int) -> MarginalSearch:
        return MarginalSearch(start, self.timeline.basis, n_events)

    def prepare(self, parameters: Arrays) -> Prepared:
        catalogue = Catalogue(parameters["loadings"], parameters["intercept"], self.n_customers * self.timeline.bins)
        volume, mix = (1 / parameters["dispersion"]).tolist()
        return Prepared(parameters, Population(catalogue, _design(parameters), parameters["mean"], volume, mix))

    def update(self, data: Rates, prepared: Prepared, hint: Hint | None) -> tuple[Arrays, Hint]:
        population, unknowns = prepared.population, []
        by_product = np.zeros_like(population.catalogue.features)
        totals: Arrays = {}
        for rows, bought, modes in self._solved(data, prepared, hint, 1.0 if hint else _COLD_PRECISION):
            found = statistics_of(population, rows, bought, modes, by_product)
            totals = {name: value + totals.get(name, 0.0) for name, value in found.items()}
            unknowns.append(modes.unknowns.astype(np.float32))
        return totals | {"by_product": by_product}, Hint(np.concatenate(unknowns), prepared.parameters)

    def finish(self, prepared: Prepared, statistics: Arrays) -> Arrays:
        return gradients(prepared.population, statistics)

    def paths(self, data: Rates, prepared: Prepared, hint: Hint | None, rotation: Array | None) -> tuple[Paths, Hint]:
        population, timeline, design = prepared.population, self.timeline, prepared.population.design
        # Activity is held level at the ends: carried on, one large basket there would make it soar.
        on_grid = Design(timeline.steps_on_grid(design.activity), timeline.curves_on_grid(design.taste), design.rank)
        mean = timeline.steps_on_grid(population.mean)
        unknowns, paths, errors = [], [], []
        for _, bought, modes in self._solved(data, prepared, hint, _FINAL_PRECISION):
            unknowns.append(modes.unknowns.astype(np.float32))
            paths.append((on_grid.rows(modes.unknowns) + mean).astype(np.float32))
            if rotation is not None:
                covariance = design.invert(population.losses(modes.rows, modes.sums, bought)[2], on_grid)[0]
                errors.append(_rotated_errors(covariance, rotation))
        whole = np.concatenate(paths)
        found = Paths(whole[:, :, 1:], whole[:, :, 0], np.concatenate(errors) if errors else None)
        return found, Hint(np.concatenate(unknowns), prepared.parameters)

    def evidence(self, sample: Purchases, parameters: Arrays) -> dict[str, float]:
        """The score of held-out baskets. The given loadings have seen them, so the rest is fitted from scratch."""
        kept, held = rank_choice.split(sample, self.seed)
        small = replace(self, n_customers=sample.n_customers)
        data = small.smooth(kept)
        start, hint = small._rough_fit(kept, data, parameters["loadings"].shape[1])
        search = small.search(start, len(kept.t))
        hint = small._climb(search, data, hint, _HOLDOUT_ROUNDS, _HOLDOUT_TOLERANCE)
        prepared = small.prepare(search.best)
        solved = [modes for _, _, modes in small._solved(data, prepared, hint, 1.0)]
        factors = np.concatenate([modes.rows[:, :, 1:] for modes in solved])
        sums = np.concatenate([modes.sums[:, :, 0] for modes in solved])
        return rank_choice.score(held, self.timeline, search.best, factors, sums)

    def _rough_fit(self, sample: Purchases, data: Rates, rank: int) -> tuple[Arrays, Hint | None]:
        search = self.search(first_parameters(sample, self.timeline, self.n_products, rank, self.seed), len(sample.t))
        hint = self._climb(search, data, None, _START_ROUNDS, _START_TOLERANCE)
        return search.best | {"popularity_variance": popularity_variance(search.best, search.product_curvature)}, hint

    def _climb(
        self, search: MarginalSearch, data: Rates, hint: Hint | None, rounds: int, tolerance: float
    ) -> Hint | None:
        """Rounds within one task, until the last step and the next each gain under `tolerance` for an event."""
        for _ in range(rounds):
            prepared = self.prepare(search.trial)
            statistics, hint = self.update(data, prepared, hint)
            search.observe(self.finish(prepared, statistics))
            last = search.values[-2] - search.values[-1] if len(search.values) > 1 else np.inf
            if max(search.promised, last) <= tolerance * search.n_events:
                break
        return hint

    def _solved(
        self, data: Rates, prepared: Prepared, hint: Hint | None, precision: float
    ) -> Iterator[tuple[Rates, Array, Modes]]:
        """A few customers at a time: their counts, Y·[1, a, aaᵀ], and their modes."""
        population, bins = prepared.population, self.timeline.bins
        features, count = population.catalogue.features, (len(data.starts) - 1) // bins
        step = max(_NUMBERS_AT_ONCE // (bins * features.shape[1]) // LANES, 1) * LANES
        follow = None if hint is None else _following(hint.parameters, prepared)
        for first in range(0, count, step):
            rows = data.rows(first * bins, min(first + step, count) * bins)
            bought = counts.sum_by_row(rows, features).reshape(-1, bins, features.shape[1])
            if hint is None or follow is None:
                start = first_guess(population, bought)
            else:
                start = hint.unknowns[first : first + step] @ follow[0] + follow[1]
            yield rows, bought, find_modes(population, bought, start, precision)


def _design(parameters: Arrays) -> Design:
    return Design(parameters["activity_curves"], parameters["taste_curves"], parameters["loadings"].shape[1])


def _following(before: Arrays, prepared: Prepared) -> tuple[Array, Array]:
    """The affine map of the unknowns that best keeps each customer's scores as they were."""
    now, design = prepared.parameters, prepared.population.design
    ones, weight = np.ones(len(now["loadings"])), np.exp(now["intercept"] - now["intercept"].max())
    columns = np.column_stack([ones, now["loadings"]])
    weighted = columns.T * (weight / weight.sum())
    moved = np.column_stack([0 * ones, before["loadings"] - now["loadings"], before["intercept"] - now["intercept"]])
    channels = np.eye(design.rank + 1)
    change = np.linalg.solve(weighted @ columns + 1e-3 * channels, weighted @ moved).T
    turn, size = channels + change[:-1], len(design.channel)
    gap = (_design(before).rows(np.eye(size)) @ turn).reshape(size, -1) - design.matrix
    offset = before["mean"] @ turn + change[-1] - now["mean"]
    # Faint curves follow the prior rather than the data, so their unknowns stay as they are.
    back = np.linalg.solve(design.matrix @ design.matrix.T + 0.02 * len(offset) * np.eye(size), design.matrix).T
    return np.eye(size) + gap @ back, offset.ravel() @ back


def _rotated_errors(covariance: Array, rotation: Array) -> NDArray[np.float32]:
    rank = len(rotation)
    first, second = np.tril_indices(rank)
    weights = derivatives.products_of(rotation.T) * np.where(first == second, 1, 2)
    return np.sqrt(np.maximum(covariance[:, :, rank + 1 :] @ weights.T, 0)).astype(np.float32)
