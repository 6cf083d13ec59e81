"""Customers' tastes at an origin: the mean loading of what they had bought, shrunk by empirical Bayes.

A forecast takes the model's own loadings. Those have seen the days that a backtest holds out, so a backtest takes
loadings of the same rank that are found afresh from the earlier purchases. Both are standardised alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dfa_dask.forecast.history import Array

_ITERATIONS, _SPARE = 3, 4  # of the subspace iteration, and its columns beyond the rank
_FEW_BUYERS = 10.0  # a product with fewer has its loadings drawn to zero


@dataclass(frozen=True)
class Tastes:
    loadings: Array  # products x rank; centred and white over the pairs ever bought
    variance: Array  # of each taste across customers

    @staticmethod
    def of(loadings: Array, bought: sparse.csr_array, buyers: Array) -> "Tastes":
        """`bought` is 1 for a sample's pairs, and `buyers` counts those of all customers."""
        reach = (buyers + 1e-3) / (buyers + 1e-3).sum(dtype=float)
        centred = loadings - reach @ loadings
        white = centred @ _whitening((centred.T * reach) @ centred)
        # Two different products of one customer have nothing in common but that customer's tastes.
        sums, breadth = bought @ white, bought.sum(axis=1)
        weight = 1 / (breadth + 1.0)
        between = (sums.T * weight) @ sums - (white.T * (weight @ bought)) @ white
        variance, axes = np.linalg.eigh(between / max(weight @ (breadth * (breadth - 1)), 1))
        return Tastes((white @ axes).astype(np.float32), variance.clip(0, 1).astype(np.float32))

    def of_customers(self, bought: sparse.csr_array) -> tuple[Array, Array]:
        """Customers x rank: their tastes, and the weight in them of one product's loading."""
        weight = self.variance / (1 + self.variance * bought.sum(axis=1)[:, None])
        return weight * (bought @ self.loadings), weight


def fresh_loadings(bought: sparse.csr_array, rank: int) -> Array:
    """A regularised correspondence analysis, by subspace iteration."""
    if not rank:
        return np.empty((bought.shape[1], 0), np.float32)
    breadth, buyers = bought.sum(axis=1)[:, None], bought.sum(axis=0)[:, None]
    loadings = np.random.default_rng(0).standard_normal((bought.shape[1], rank + _SPARE), np.float32)
    for _ in range(_ITERATIONS + 1):
        loadings -= buyers.T @ loadings / max(buyers.sum(), 1)
        tastes = bought @ loadings / (breadth + 1)
        tastes = tastes @ _whitening((tastes * (breadth + 1)).T @ tastes).astype(np.float32)
        loadings = bought.T @ tastes / (buyers + _FEW_BUYERS)
    axes = np.linalg.eigh((loadings * (buyers + _FEW_BUYERS)).T @ loadings)[1]
    return loadings @ axes[:, -rank:]


def _whitening(covariance: Array) -> Array:
    """Directions without variance are dropped."""
    variance, axes = np.linalg.eigh(covariance.astype(float))
    kept = variance > max(1e-5 * variance.max(initial=0), 1e-12)
    return axes[:, kept] / np.sqrt(variance[kept])
