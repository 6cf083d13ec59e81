"""Sums of exp(intercept + θ·a) over products and over rows: from a table where that pays, else cell by cell."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.interface import Arrays
from dfa_dask.methods.pooled.counts import padded
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.exp_gradients import exp_slopes
from dfa_dask.numerics.exp_sums import exp_moments
from dfa_dask.numerics.lattice import MAX_EXPONENT, Lattice

Array = NDArray[np.float64]
_HIGH_RANK = 8  # from here on, most of the work would be for Hessians
_RADIUS = 4.5  # factors have unit variance; the few rows beyond are summed cell by cell


class Catalogue:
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
        self.table = lattice.tabulate(loadings, intercept) if self.lattice else np.empty(0, np.float32)

    def over_products(self, points: Array) -> Array:
        """Each point's sum, with its gradient and Hessian."""
        if self.lattice is None:
            return exp_moments(points, self.loadings, self.intercept)
        found, beyond = self.lattice.moments(self.table, points), _beyond(self.lattice, points)
        if len(beyond):
            found[beyond] = exp_moments(points[beyond], self.loadings, self.intercept)
        return found

    def over_rows(self, paths: Array, exposure: Array) -> Arrays:
        """Sums for all products over customers x bins, weighted by `exposure`, in a form that adds up across blocks."""
        points, weights = paths.reshape(exposure.size, -1), exposure.ravel()
        if points.shape[1] >= _HIGH_RANK:
            # The Hessians only steer the search, so one point for each customer serves for them.
            totals = exposure.sum(axis=1) + 1e-300
            centres = np.einsum("nq,nqk->nk", exposure, paths) / totals[:, None]
            rough = exp_moments(self.loadings, centres, np.log(totals))
            return {"cells": rough, "slopes": exp_slopes(self.loadings, points, weights)}
        if self.lattice is None:
            return {"cells": exp_moments(self.loadings, points, np.log(weights + 1e-300))}
        beyond, inside = _beyond(self.lattice, points), weights.copy()
        inside[beyond] = 0
        cells = np.zeros((len(self.loadings), self.width))
        if len(beyond):
            cells = exp_moments(self.loadings, points[beyond], np.log(weights[beyond] + 1e-300))
        return {"cells": cells, "masses": self.lattice.spread(points, inside)}

    def per_product(self, sums: Arrays) -> Array:
        """Each product's sum over rows, with its gradient and Hessian in the loading."""
        found = sums["cells"]
        if "slopes" in sums:
            found = _recentred(found, sums["slopes"])
        if self.lattice is not None:
            found = found + self.lattice.gather(sums["masses"], self.loadings)
        return found * np.exp(self.intercept)[:, None]


def _beyond(lattice: Lattice, points: Array) -> NDArray[np.intp]:
    return np.flatnonzero(np.einsum("nk,nk->n", points, points) > lattice.radius**2)


def _recentred(rough: Array, slopes: Array) -> Array:
    """Moments with the exact total and mean of `slopes`, and the covariance of `rough`."""
    channels = slopes.shape[1]
    rough, mean = rough / rough[:, :1], slopes[:, 1:] / (slopes[:, :1] + 1e-300)
    second = rough[:, channels:] - derivatives.products_of(rough[:, 1:channels]) + derivatives.products_of(mean)
    return np.hstack([slopes, slopes[:, :1] * second])
