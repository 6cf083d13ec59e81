"""Customers' tastes at an origin: the mean loading of what they had bought, shrunk by empirical Bayes.

A forecast takes the model's own loadings. Those have seen the days after an earlier origin, so there the
loadings come from a correspondence analysis of the earlier purchases. Both are standardised alike.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.history.correspondence import correspondence
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.counting import membership

_POWER_STEPS = 4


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

    @staticmethod
    def found(bought: sparse.csr_array, loadings: Array | int, group: NDArray | None, buyers: Array) -> "Tastes":
        """Given a rank instead of loadings, they are found from `bought`, for the products' groups if there are any."""
        if isinstance(loadings, int) and not loadings:
            loadings = np.empty((bought.shape[1], 0))
        elif isinstance(loadings, int):
            table = bought if group is None else (bought @ membership(group)).log1p()
            loadings = correspondence(table, loadings, 0, _POWER_STEPS)[slice(None) if group is None else group]
        return Tastes.of(loadings, bought, buyers)

    def of_customers(self, bought: sparse.csr_array) -> tuple[Array, Array]:
        """Customers x rank: their tastes, and the weight in them of one product's loading."""
        weight = self.variance / (1 + self.variance * bought.sum(axis=1)[:, None])
        return weight * (bought @ self.loadings), weight


def _whitening(covariance: Array) -> Array:
    """Directions without variance are dropped."""
    variance, axes = np.linalg.eigh(covariance.astype(float))
    kept = variance > max(1e-5 * variance.max(initial=0), 1e-12)
    return axes[:, kept] / np.sqrt(variance[kept])
