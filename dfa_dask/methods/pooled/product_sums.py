"""Sums of exp(intercept + θ·a) over products and over rows: from a table where that pays, else cell by cell."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.counts import padded
from dfa_dask.methods.pooled.records import RowSums
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.exp_gradients import exp_sum_gradients
from dfa_dask.numerics.exp_sums import exp_sum_derivatives
from dfa_dask.numerics.lattice import MAX_EXPONENT, MAX_RANK, Lattice

Array = NDArray[np.float64]
_FEWEST_ROWS = 4096  # behind a rough Hessian: with fewer, steps overshoot
_STRIDES = (4, 16)  # between those rows: a shorter one saves nothing, and a longer one could miss a customer
_RADIUS = 4.5  # factors have unit variance; the few rows beyond are summed cell by cell


class ProductSums:
    def __init__(self, loadings: Array, intercept: Array, n_rows: int) -> None:
        self.loadings, self.intercept = loadings, intercept
        count, rank = loadings.shape
        self.width = derivatives.width(rank)
        self.features = np.zeros((count, padded(self.width)))
        self.features[:, : self.width] = np.column_stack([np.ones(count), loadings, derivatives.products_of(loadings)])
        # In steps, so that the table's ripple stays the same from one late round to the next.
        longest = math.floor(2 * np.linalg.norm(loadings, axis=1).max() + 2) / 2
        lattice = Lattice(rank, min(_RADIUS, 0.99 * MAX_EXPONENT / longest), longest)
        self.lattice = lattice if lattice.pays(n_rows, count) else None
        self._stride = min(n_rows // _FEWEST_ROWS, _STRIDES[1])
        self.table = lattice.tabulate(loadings, intercept) if self.lattice else np.empty(0, np.float32)

    def over_products(self, points: Array) -> Array:
        """Each point's sum, with its gradient and Hessian."""
        if self.lattice is None:
            return exp_sum_derivatives(points, self.loadings, self.intercept)
        sums, beyond = self.lattice.evaluate(self.table, points), _beyond(self.lattice, points)
        if len(beyond):
            sums[beyond] = exp_sum_derivatives(points[beyond], self.loadings, self.intercept)
        return sums

    def over_rows(self, paths: Array, exposure: Array) -> RowSums:
        """Sums for all products over customers x bins, weighted by `exposure`, in a form that adds up across blocks."""
        points, weights = paths.reshape(exposure.size, -1), exposure.ravel()
        if paths.shape[2] > MAX_RANK and self._stride >= _STRIDES[0]:
            # The Hessians only steer the search, so some of each customer's bins serve for them, in turns.
            taken = np.add.outer(*map(np.arange, exposure.shape)) % self._stride == 0
            some = exposure * taken + 1e-300
            some *= (exposure.sum(axis=1) / some.sum(axis=1))[:, None]
            rough = exp_sum_derivatives(self.loadings, paths[taken], np.log(some[taken] + 1e-300))
            return RowSums(rough, gradients=exp_sum_gradients(self.loadings, points, weights))
        if self.lattice is None:
            return RowSums(exp_sum_derivatives(self.loadings, points, np.log(weights + 1e-300)))
        beyond, inside = _beyond(self.lattice, points), weights.copy()
        inside[beyond] = 0
        cells = np.zeros((len(self.loadings), self.width))
        if len(beyond):
            cells = exp_sum_derivatives(self.loadings, points[beyond], np.log(weights[beyond] + 1e-300))
        return RowSums(cells, masses=self.lattice.spread(points, inside))

    def per_product(self, sums: RowSums) -> Array:
        """Each product's sum over rows, with its gradient and Hessian in the loading."""
        by_product = sums.cells
        if sums.gradients is not None:
            by_product = _recentred(by_product, sums.gradients)
        if self.lattice is not None and sums.masses is not None:
            by_product = by_product + self.lattice.gather(sums.masses, self.loadings)
        return by_product * np.exp(self.intercept)[:, None]


def _beyond(lattice: Lattice, points: Array) -> NDArray[np.intp]:
    return np.flatnonzero(np.einsum("nk,nk->n", points, points) > lattice.radius**2)


def _recentred(rough: Array, gradients: Array) -> Array:
    """Derivatives with the exact total and mean of `gradients`, and the covariance of `rough`."""
    channels = gradients.shape[1]
    rough, mean = rough / rough[:, :1], gradients[:, 1:] / (gradients[:, :1] + 1e-300)
    second = rough[:, channels:] - derivatives.products_of(rough[:, 1:channels]) + derivatives.products_of(mean)
    return np.hstack([gradients, gradients[:, :1] * second])
