"""Customers' mean tastes with their uncertainty, under a prior whose covariance is learned.

The rounds use a standard normal prior and one variance for all of a customer's factors, which is enough to find the
loadings. Here each customer's likelihood is taken as the normal one that has the same mode and curvature. What it
measures is the mean taste plus the mean of the baskets' moods.
"""

from dataclasses import dataclass

import numpy as np

from dfa_dask.methods.retail.records import Array
from dfa_dask.methods.retail.tastes.customer_step import CustomerFit

_UPDATES = 8  # of the covariance: MacKay's rule needs few
_PRIOR_CUSTOMERS = 2  # keep the covariance definite when there are fewer customers than factors
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True, eq=False)
class TasteLikelihoods:
    """Each customer's log-likelihood is `linear`·θ - θ·`curvature`·θ / 2."""

    linear: Array
    curvature: Array

    @staticmethod
    def of(fit: CustomerFit) -> "TasteLikelihoods":
        precision = fit.precision.astype(np.float64)
        return TasteLikelihoods(_times(precision, fit.state[:, 2:]), precision - np.eye(precision.shape[1]))

    def posterior(self, covariance: Array, mood: Array) -> tuple[Array, Array]:
        """Means and covariances. `mood` is the variance of each customer's mean mood, relative to the tastes'."""
        share = (1 / (1 + mood))[:, None, None]
        seen = np.linalg.inv(self.curvature + share * np.linalg.inv(covariance))
        return _times(share * seen, self.linear), share**2 * seen + (1 - share) * covariance

    def learn_covariance(self, mood: Array, covariance: Array) -> Array:
        """Rescale it until the posterior means spread as far as it expects them to."""
        count = len(self.linear)
        for _ in range(_UPDATES if count else 0):
            means, spreads = self.posterior(covariance, mood)
            root = np.linalg.cholesky(covariance)
            whiten, floor = np.linalg.inv(root), 1e-9 * np.eye(len(root))
            expected = whiten @ (covariance - spreads.mean(axis=0)) @ whiten.T + floor
            seen = (whiten @ means.T @ means @ whiten.T + _PRIOR_CUSTOMERS * expected) / (count + _PRIOR_CUSTOMERS)
            stretch = root @ _power(seen + floor, 0.5) @ _power(expected, -0.5)
            covariance = _power(stretch @ stretch.T, 1.0, _LEAST_VARIANCE)
        return covariance


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nkm,nm->nk", matrices, vectors)


def _power(matrix: Array, power: float, least: float = 1e-12) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(sizes, least) ** power) @ axes.T
