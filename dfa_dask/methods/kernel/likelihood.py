"""Minus the smoothed likelihood of one block: its best factors, and its share of the loadings' statistics.

With the loadings held, each customer and grid point is a small convex problem of its own. Three ways
of summing over products serve it: exact, tabulated, and general tiles for other links and missing pairs.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.links import Link
from dfa_dask.core.missing import Missing
from dfa_dask.methods.kernel.factor_step import solve_rows
from dfa_dask.methods.kernel.records import KernelStatistics, LoadingDerivatives
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.exp_sums import exp_sum_derivatives
from dfa_dask.numerics.lattice import Lattice
from dfa_dask.numerics.sparse_rows import Rates

Array = NDArray[np.float64]
_NUMBERS_AT_ONCE = 2**19  # derivatives held for rows being solved
_TILE_CELLS = 2**16


@dataclass(frozen=True)
class Rows:
    """A run of a block's rows, starting at row `first`."""

    rates: Rates
    first: int
    grid_weights: Array
    missing: Missing | None

    @property
    def nbytes(self) -> int:
        return self.rates.nbytes

    @property
    def weights(self) -> Array:
        return self.grid_weights[(self.first + np.arange(len(self.rates.starts) - 1)) % len(self.grid_weights)]


class ExactSums:
    """The exp link, every cell computed. The data enter only through Y·A and Yᵀ·Θ."""

    shares_empty_rows = True

    def __init__(self, loadings: Array) -> None:
        self.loadings = loadings

    def over_products(self, rows: Rows, which: NDArray[np.int64], points: Array) -> Array:
        return exp_sum_derivatives(points, self.loadings)

    def linear_term(self, rows: Rows) -> Array:
        return rows.rates.times(self.loadings)

    def over_rows(self, rows: Rows, points: Array, weights: Array) -> Array:
        """The fitted rates' sums for all products, in a form that adds up across blocks."""
        return exp_sum_derivatives(self.loadings, points, np.log(weights))

    def add_data(self, rows: Rows, weighted_points: Array, into: Array) -> None:
        rows.rates.add_transposed(weighted_points, into)

    def per_product(self, sums: Array) -> tuple[Array, Array]:
        """Each product's value, gradient and Hessian, and its fitted total."""
        return sums.copy(), sums[:, 0]


class TableSums(ExactSums):
    """The exp link at low rank, at a cost per row that is free of the catalogue's size."""

    def __init__(self, loadings: Array, lattice: Lattice) -> None:
        super().__init__(loadings)
        self.lattice, self.table = lattice, lattice.tabulate(loadings)

    def over_products(self, rows: Rows, which: NDArray[np.int64], points: Array) -> Array:
        return self.lattice.evaluate(self.table, points)

    def over_rows(self, rows: Rows, points: Array, weights: Array) -> Array:
        return self.lattice.spread(points, weights)

    def per_product(self, sums: Array) -> tuple[Array, Array]:
        return super().per_product(self.lattice.gather(sums, self.loadings))


class TileSums(ExactSums):
    """Any link, and missing pairs: NumPy over cache-sized tiles, with the data term inside them."""

    shares_empty_rows = False

    def __init__(self, loadings: Array, link: Link) -> None:
        super().__init__(loadings)
        self.link, self.squares = link, derivatives.products_of(loadings)

    def over_products(self, rows: Rows, which: NDArray[np.int64], points: Array) -> Array:
        sums = np.empty((len(which), derivatives.width(points.shape[1])))
        for tile in self._tiles(len(which)):
            _, value, first, second = self._cells(rows, which[tile], points[tile], totals_along=1)
            sums[tile] = np.column_stack([value, first @ self.loadings, second @ self.squares])
        return sums

    def linear_term(self, rows: Rows) -> Array:
        return rows.rates.times(np.zeros_like(self.loadings))

    def over_rows(self, rows: Rows, points: Array, weights: Array) -> Array:
        sums = np.zeros((len(self.loadings), derivatives.width(points.shape[1]) + 1))
        which = np.arange(len(points))
        for tile in self._tiles(len(points)):
            theta, weight = points[tile], weights[tile, None]
            total, value, first, second = self._cells(rows, which[tile], theta, 0, weights[tile])
            hessian = second.T @ (weight * derivatives.products_of(theta))
            sums += np.column_stack([value, first.T @ (weight * theta), hessian, total])
        return sums

    def add_data(self, rows: Rows, weighted_points: Array, into: Array) -> None:
        """Nothing to add: the tiles hold the data term."""

    def per_product(self, sums: Array) -> tuple[Array, Array]:
        return sums[:, :-1].copy(), sums[:, -1]

    def _tiles(self, count: int) -> list[slice]:
        step = max(8, _TILE_CELLS // len(self.loadings))
        return [slice(at, at + step) for at in range(0, count, step)]

    def _cells(
        self,
        rows: Rows,
        which: NDArray[np.int64],
        points: Array,
        totals_along: int,
        weights: Array | None = None,
    ) -> tuple[Array, Array, Array, Array]:
        """Summed rates, the summed loss f - y log f, and each cell's two derivatives of that loss."""
        score = points @ self.loadings.T
        rate, first, second = (np.array(part, dtype=np.float64) for part in self.link.rate(score))
        if rows.missing is not None:
            line, entry = entries(rows.missing.starts, (rows.first + which) // len(rows.grid_weights))
            hidden = line, rows.missing.product[entry]
            rate[hidden] = first[hidden] = second[hidden] = 0
        line, entry = entries(rows.rates.starts, which)
        seen, y = (line, rows.rates.product[entry]), rows.rates.value[entry]
        log_rate, log_first, log_second = self.link.log_rate(score[seen])
        first[seen] -= y * log_first
        second[seen] -= y * log_second
        total = rate.sum(axis=1) if weights is None else weights @ rate
        data = y * log_rate * (1 if weights is None else weights[line])
        return total, total - np.bincount(seen[1 - totals_along], data, len(total)), first, second


def entries(starts: NDArray[np.int64], which: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For the chosen rows of a CSR matrix: each entry's place among them, and its place in the matrix."""
    sizes = starts[which + 1] - starts[which]
    line = np.repeat(np.arange(len(which)), sizes)
    return line, np.arange(len(line)) + (starts[which] - np.cumsum(sizes) + sizes)[line]


def fit_block(
    block: Rows, sums: ExactSums, factors: NDArray[np.floating], *, radius: float, tolerance: float, cold: bool = False
) -> KernelStatistics:
    """Solve the rows of `factors` in place, from the values it holds, and give the block's statistics.

    `cold` rows start at the answer for their mean instead. From zero, each would spend its first steps on the level.
    """
    count, rank = factors.shape
    longest = float(np.linalg.norm(sums.loadings, axis=1).max())
    data, fitted, unsolved = np.zeros(sums.loadings.shape), np.zeros(()), 0
    step = max(_NUMBERS_AT_ONCE // derivatives.width(rank), 4096)
    for first in range(0, count, step):
        rows = Rows(block.rates.rows(first, min(first + step, count)), first, block.grid_weights, block.missing)
        points, weights = factors[first : first + step].astype(np.float64), rows.weights
        linear = sums.linear_term(rows)
        # Rows with no events all have the same answer: solve the first, and let it stand for the rest.
        empty = np.flatnonzero((linear[:, 0] == 0) & sums.shares_empty_rows)
        distinct = np.ones(len(points), dtype=bool)
        distinct[empty[1:]] = False
        which = np.flatnonzero(distinct)
        evaluate = partial(sums.over_products, rows)
        solve = partial(solve_rows, evaluate, radius=radius, longest=longest, tolerance=tolerance)
        if cold and sums.shares_empty_rows:
            solve(mean := np.zeros((1, rank)), np.arange(1), linear[which].mean(axis=0, keepdims=True))
            points[:] = mean
        unsolved += solve(points, which, linear)
        points[empty], weights[empty[:1]] = points[empty[:1]], weights[empty].sum()
        factors[first : first + step] = points
        fitted = fitted + sums.over_rows(rows, points[which], weights[which])
        sums.add_data(rows, points * weights[:, None], data)
    return KernelStatistics(fitted, data, unsolved)


def loading_derivatives(sums: ExactSums, statistics: KernelStatistics) -> LoadingDerivatives:
    """From all blocks' summed statistics."""
    by_product, totals = sums.per_product(statistics.fitted)
    by_product[:, 0] -= np.einsum("jk,jk->j", statistics.data, sums.loadings)
    by_product[:, 1 : 1 + sums.loadings.shape[1]] -= statistics.data
    return LoadingDerivatives(by_product, totals, statistics.unsolved)
