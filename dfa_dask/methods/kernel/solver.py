"""The paper's estimator. On a grid of one point with plain counts it is the static Poisson model.

With y_ilj the smoothed rate at which customer i buys product j near grid point l, w_l the trapezoid
weights and f the link, it maximises over the `factors` θ and the `loadings` a

    L = Σ_ilj w_l [y_ilj log f(θ_il·a_j) - f(θ_il·a_j)],    |θ_il|² ≤ bound,  |a_j|² ≤ bound,

leaving out missing pairs. The factors are profiled out. A round is:

1. `prepare` chooses how to sum over products at the trial loadings (likelihood.py).
2. `update` solves each θ_il of a block by Newton's method (factor_step.py), and sums over its rows.
3. `finish` turns all blocks' sums into each product's value, gradient and Hessian of -L.
4. The search takes a quasi-Newton step on the loadings (loading_search.py).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.links import Exp, Link
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import BlockPaths
from dfa_dask.methods.kernel.likelihood import ExactSums, Rows, TableSums, TileSums, fit_block, loading_derivatives
from dfa_dask.methods.kernel.loading_search import LoadingSearch
from dfa_dask.methods.kernel.noise import effective_df, habit_dispersion
from dfa_dask.methods.kernel.rank_choice import NoiseStatistics
from dfa_dask.methods.kernel.records import KernelParameters, KernelStatistics, KernelWarmStart, LoadingDerivatives
from dfa_dask.methods.kernel.smoothing import Smoother
from dfa_dask.numerics.lattice import Lattice
from dfa_dask.numerics.trust_region import into_ball

Array = NDArray[np.float64]
# Of a row's last step, in its scores. The error left is about the square of that, and L's error the square again.
ROUND_TOLERANCE, FINAL_TOLERANCE = 0.03, 0.002
_START_ROUNDS, _START_TOLERANCE = 30, 2e-4  # a start on a sample need only find the right basin
_RACE_ROUNDS = (4, 10)  # the fewest, as the first rounds say little of the end, and the most


@dataclass(frozen=True)
class KernelSolver:
    smoother: Smoother
    link: Link
    bound: float
    n_products: int
    n_customers: int
    seed: int = 0
    missing: MissingPairs | None = None

    @property
    def grid(self) -> Array:
        return self.smoother.grid

    @property
    def bandwidth(self) -> float | None:
        return self.smoother.bandwidth if self.smoother.power else None

    @property
    def entries_per_event(self) -> float:
        return self.smoother.points_per_event

    @property
    def coarse(self) -> "KernelSolver":
        return replace(self, smoother=self.smoother.thinned())

    @property
    def radius(self) -> float:
        return math.sqrt(self.bound)

    def encode(self, purchases: Purchases) -> Rows:
        missing = None if self.missing is None else self.missing.of(purchases.customers)
        return Rows(self.smoother.smooth(purchases, self.n_products), 0, self.smoother.weights, missing)

    def start(self, sample: Purchases, rank: int, tolerance: float = 0.0) -> KernelParameters:
        """Race two starts on a sample and a thinned grid, and give the winner's loadings."""
        from dfa_dask.methods.kernel.start import starting_directions

        coarse = replace(self.coarse, n_customers=sample.n_customers)
        data = coarse.encode(sample)
        racing: dict[LoadingSearch, KernelWarmStart | None] = {}
        for directions in starting_directions(sample, self.n_products, rank, self.seed):
            loadings = directions * (0.9 * self.radius / np.linalg.norm(directions, axis=1).max())
            racing[coarse.search(KernelParameters(loadings), len(sample.t))] = None
        for _ in range(_START_ROUNDS):
            running = [search for search in racing if not search.settled(max(tolerance, _START_TOLERANCE))]
            for search in running:
                prepared = coarse.prepare(search.trial)
                statistics, racing[search] = coarse.update(data, prepared, racing[search])
                search.observe(coarse.finish(prepared, statistics))
            leader = max(racing, key=lambda search: search.loglik)
            racing = {search: warm_start for search, warm_start in racing.items() if _may_catch_up(search, leader)}
            if len(racing) == 1 and -np.diff(leader.descent.values[-2:]).sum() < tolerance * len(sample.t):
                break
        return leader.best

    def search(self, start: KernelParameters, n_events: int) -> LoadingSearch:
        return LoadingSearch(into_ball(start.loadings, self.radius), self.radius, n_events)

    def prepare(self, parameters: KernelParameters) -> ExactSums:
        loadings = parameters.loadings
        if type(self.link) is not Exp or self.missing is not None:
            return TileSums(loadings, self.link)
        lattice = Lattice(loadings.shape[1], self.radius, self.radius)
        if lattice.pays(self.n_customers * len(self.grid), self.n_products):
            return TableSums(loadings, lattice)
        return ExactSums(loadings)

    def update(
        self, data: Rows, prepared: ExactSums, warm_start: KernelWarmStart | None, tolerance: float = ROUND_TOLERANCE
    ) -> tuple[KernelStatistics, KernelWarmStart]:
        loadings = prepared.loadings
        if warm_start is None:
            factors = np.zeros((len(data.rates.starts) - 1, loadings.shape[1]), dtype=np.float32)
        else:  # follow the part of the loadings' move that is a change of basis
            follow = np.linalg.lstsq(loadings, warm_start.loadings, rcond=1e-6)[0].T
            factors = into_ball(warm_start.factors @ follow.astype(np.float32), self.radius)
        statistics = fit_block(
            data, prepared, factors, radius=self.radius, tolerance=tolerance, cold=warm_start is None
        )
        return statistics, KernelWarmStart(factors, loadings)

    def finish(self, prepared: ExactSums, statistics: KernelStatistics) -> LoadingDerivatives:
        return loading_derivatives(prepared, statistics)

    def paths(
        self, data: Rows, prepared: ExactSums, warm_start: KernelWarmStart | None, rotation: Array | None
    ) -> tuple[BlockPaths, KernelWarmStart]:
        _, solved = self.update(data, prepared, warm_start, FINAL_TOLERANCE)
        return BlockPaths(solved.factors.reshape(-1, len(self.grid), solved.factors.shape[1])), solved

    def rotated_paths(
        self, purchases: Purchases, data: Rows, prepared: ExactSums, warm_start: KernelWarmStart | None, rotation: Array
    ) -> BlockPaths:
        return self.paths(data, prepared, warm_start, rotation)[0]

    def rank_statistics(self, sample: Purchases, parameters: KernelParameters) -> NoiseStatistics:
        coarse = replace(self.coarse, n_customers=sample.n_customers)
        data = coarse.encode(sample)
        _, solved = coarse.update(data, coarse.prepare(parameters), None)
        return NoiseStatistics(
            effective_df=effective_df(sample, solved.loadings),
            dispersion=habit_dispersion(data, self.link, solved.factors, solved.loadings),
            stretches=self.smoother.stretches,
        )


def _may_catch_up(search: LoadingSearch, leader: LoadingSearch) -> bool:
    """A start is dropped once it is two rounds behind the leader, or behind at all when the race ends."""
    values, ahead = search.descent.values, leader.descent.values
    if search is leader or len(ahead) < _RACE_ROUNDS[0]:
        return True
    return len(ahead) < _RACE_ROUNDS[1] and values[-1] < ahead[-3]
