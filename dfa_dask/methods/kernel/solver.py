"""The paper's estimator. On a grid of one point with plain counts it is the static Poisson model."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.links import Exp, Link
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import Arrays, Paths
from dfa_dask.methods.kernel.likelihood import ExactSums, Rows, TableSums, TileSums, fit_block, loading_moments
from dfa_dask.methods.kernel.loading_search import Descent
from dfa_dask.methods.kernel.noise import basket_freedom, habit_dispersion
from dfa_dask.methods.kernel.smoothing import Smoother
from dfa_dask.numerics.lattice import Lattice
from dfa_dask.numerics.trust_region import into_ball

Array = NDArray[np.float64]
Hint = tuple[NDArray[np.float32], Array]  # factors, and the loadings that they were solved for
ROUND_TOLERANCE, FINAL_TOLERANCE = 0.03, 0.002
_START_ROUNDS, _START_TOLERANCE = 30, 2e-4
_RACE_ROUNDS = (4, 10)  # the fewest and the most


class LoadingSearch:
    def __init__(self, start: Array, radius: float, n_events: int) -> None:
        self.descent, self.n_events = Descent(start, radius), n_events
        self.unsolved = 0.0

    @property
    def trial(self) -> Arrays:
        return {"loadings": self.descent.trial}

    @property
    def best(self) -> Arrays:
        return {"loadings": self.descent.best}

    @property
    def loglik(self) -> float:
        return -self.descent.values[-1]

    def observe(self, statistics: Arrays) -> None:
        self.descent.observe(statistics["moments"], statistics["totals"])
        self.unsolved = float(statistics["unsolved"])

    def settled(self, tolerance: float) -> bool:
        return not self.unsolved and self.descent.settled(tolerance * self.n_events)


@dataclass(frozen=True)
class KernelMethod:
    smoother: Smoother
    link: Link
    bound: float
    n_products: int
    n_customers: int
    seed: int = 0
    missing: MissingPairs | None = None
    tolerance: float = 0.0  # the fit's; its start need not be any finer

    @property
    def grid(self) -> Array:
        return self.smoother.grid

    @property
    def entries_per_event(self) -> float:
        return self.smoother.points_per_event

    @property
    def radius(self) -> float:
        return math.sqrt(self.bound)

    def smooth(self, purchases: Purchases) -> Rows:
        missing = None if self.missing is None else self.missing.of(purchases.customers)
        return Rows(self.smoother.smooth(purchases, self.n_products), 0, self.smoother.weights, missing)

    def start(self, sample: Purchases, rank: int) -> Arrays:
        """Race two starts on a sample and a thinned grid, and give the winner's loadings."""
        from dfa_dask.methods.kernel.start import starting_directions

        coarse = replace(self, smoother=self.smoother.thinned(), n_customers=sample.n_customers)
        data = coarse.smooth(sample)
        hints: dict[LoadingSearch, Hint | None] = {}
        for directions in starting_directions(sample, self.n_products, rank, self.seed):
            loadings = directions * (0.9 * self.radius / np.linalg.norm(directions, axis=1).max())
            hints[coarse.search({"loadings": loadings}, len(sample.t))] = None
        for _ in range(_START_ROUNDS):
            running = [search for search in hints if not search.settled(max(self.tolerance, _START_TOLERANCE))]
            for search in running:
                prepared = coarse.prepare(search.trial)
                statistics, hints[search] = coarse.update(data, prepared, hints[search])
                search.observe(coarse.finish(prepared, statistics))
            leader = max(hints, key=lambda search: search.loglik)
            hints = {search: hint for search, hint in hints.items() if _may_catch_up(search, leader)}
        return leader.best

    def search(self, start: Arrays, n_events: int) -> LoadingSearch:
        return LoadingSearch(into_ball(start["loadings"], self.radius), self.radius, n_events)

    def prepare(self, parameters: Arrays) -> ExactSums:
        loadings = parameters["loadings"]
        if type(self.link) is not Exp or self.missing is not None:
            return TileSums(loadings, self.link)
        lattice = Lattice(loadings.shape[1], self.radius, self.radius)
        if lattice.pays(self.n_customers * len(self.grid), self.n_products):
            return TableSums(loadings, lattice)
        return ExactSums(loadings)

    def update(
        self, data: Rows, prepared: ExactSums, hint: Hint | None, tolerance: float = ROUND_TOLERANCE
    ) -> tuple[Arrays, Hint]:
        loadings = prepared.loadings
        if hint is None:
            factors = np.zeros((len(data.rates.starts) - 1, loadings.shape[1]), dtype=np.float32)
        else:  # follow the part of the loadings' move that is a change of basis
            follow = np.linalg.lstsq(loadings, hint[1], rcond=1e-6)[0].T
            factors = into_ball(hint[0] @ follow.astype(np.float32), self.radius)
        return fit_block(data, prepared, factors, radius=self.radius, tolerance=tolerance), (
            factors,
            loadings,
        )

    def finish(self, prepared: ExactSums, statistics: Arrays) -> Arrays:
        found, totals = loading_moments(prepared, statistics)
        return {"moments": found, "totals": totals, "unsolved": statistics["unsolved"]}

    def paths(self, data: Rows, prepared: ExactSums, hint: Hint | None, rotation: Array | None) -> tuple[Paths, Hint]:
        _, hint = self.update(data, prepared, hint, FINAL_TOLERANCE)
        return Paths(hint[0].reshape(-1, len(self.grid), hint[0].shape[1])), hint

    def evidence(self, sample: Purchases, parameters: Arrays) -> dict[str, float]:
        coarse = replace(self, smoother=self.smoother.thinned(), n_customers=sample.n_customers)
        data = coarse.smooth(sample)
        _, (factors, loadings) = coarse.update(data, coarse.prepare(parameters), None)
        return {
            "freedom": basket_freedom(sample, loadings),
            "dispersion": habit_dispersion(data, self.link, factors, loadings),
            "stretches": self.smoother.stretches,
        }


def _may_catch_up(search: LoadingSearch, leader: LoadingSearch) -> bool:
    """A start is dropped once it is two rounds behind the leader, or behind at all when the race ends."""
    values, ahead = search.descent.values, leader.descent.values
    if search is leader or len(ahead) < _RACE_ROUNDS[0]:
        return True
    return len(ahead) < _RACE_ROUNDS[1] and values[-1] < ahead[-3]
