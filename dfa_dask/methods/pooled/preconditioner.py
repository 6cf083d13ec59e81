"""An approximate inverse Hessian of the marginal loss, which turns a gradient into a step of the right size.

Every parameter is uncertain for two reasons, whose variances add: there are only so many events, and only so
many customers. The first alone would crawl along moves that the customers' paths can follow, such as a
rescaling of all loadings.
"""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.penalty import intercept_trend, loading_precision
from dfa_dask.methods.pooled.records import Direction, MarginalDerivatives, PooledParameters
from dfa_dask.methods.pooled.systems import packed_places

Array = NDArray[np.float64]
_CAUTION = 0.25  # products' own steps rescale the loadings too, and the two together would overshoot
_FAINTEST = 0.1  # the share of a clear component's curvature that a vanishing one is given


class Preconditioner:
    def __init__(
        self, parameters: PooledParameters, derivatives: MarginalDerivatives, gradient: Direction, basis: Array
    ) -> None:
        """`gradient` includes the penalty's. It tells which products' steps to damp."""
        self.loadings, self.customers = parameters.loadings, derivatives.customers
        self.path = _centred(parameters.mean[:, 1:])
        (n_products, rank), bins = self.loadings.shape, len(basis)
        places, ridge = packed_places(rank), loading_precision(rank)
        along = np.append(1, -intercept_trend(parameters)[0])
        prior = np.diag([0, *[ridge] * rank]) + np.outer(along, along) / parameters.popularity_variance
        self.by_product = _damped_inverse(
            derivatives.product_curvature[:, places] + prior,
            np.column_stack([gradient.intercept, gradient.loadings]),
        )
        by_bin = derivatives.bin_curvature[:, places]
        self.by_bin = np.linalg.inv(by_bin + 2 * bins * np.eye(rank + 1))

        # The noise in one customer's one bin, for the activity and for a typical factor.
        information = np.diag(by_bin.mean(axis=0)) / self.customers + 1e-6
        activity, taste = parameters.activity_curves, parameters.taste_curves
        self.priors = activity @ activity.T, taste @ taste.T
        self.by_activity = _curve_inverse(activity, 1 / information[0], basis, self.customers)
        self.by_taste = _curve_inverse(taste, 1 / information[1:].mean(), basis, self.customers * rank)
        self.axes, self.rescaling = _rescaling(parameters, by_bin, self.customers)
        against_activity = np.vdot(taste, np.linalg.solve(self.priors[0] + np.eye(bins) / information[0], taste))
        self.shifting = 1 / (self.customers * against_activity + ridge * n_products)

    def __call__(self, gradient: Direction) -> Direction:
        loadings, by_loading, by_intercept = self.loadings, gradient.loadings, gradient.intercept
        own = (self.by_product @ np.column_stack([by_intercept, by_loading])[:, :, None])[:, :, 0]
        # The mean path makes up for a turn or a shift of all loadings, so that the shop's own scores stay as they are.
        by_scaling = self.axes.T @ (loadings.T @ by_loading - gradient.mean[:, 1:].T @ self.path) @ self.axes
        symmetric = (by_scaling + by_scaling.T) / 2  # a rotation would change nothing
        turn = self.axes @ (self.rescaling * symmetric) @ self.axes.T
        shift = self.shifting * (by_loading.sum(axis=0) - gradient.mean[:, 0] @ self.path)
        amends = self.path @ np.column_stack([shift, turn])
        # The mean path averages 0: a move of its level is made by the intercepts.
        by_mean = _centred(gradient.mean)
        whole = by_mean + np.append(by_intercept.sum(), by_intercept @ loadings) / len(by_mean)
        mean = np.column_stack([self.priors[0] @ whole[:, 0], self.priors[1] @ whole[:, 1:]]) / self.customers
        level = mean.mean(axis=0)
        return Direction(
            loadings=own[:, 1:] + loadings @ turn + shift,
            intercept=own[:, 0] + level[0] + loadings @ level[1:],
            mean=_centred(mean + np.einsum("qkm,qm->qk", self.by_bin, by_mean)) - amends,
            activity_curves=self.by_activity[0] @ gradient.activity_curves @ self.by_activity[1],
            taste_curves=self.by_taste[0] @ gradient.taste_curves @ self.by_taste[1],
        )


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0)


def _rescaling(parameters: PooledParameters, by_bin: Array, customers: int) -> tuple[Array, Array]:
    """Axes of the factors, and the inverse curvature of a turn of all loadings between each two.

    Customers resist a turn only along axes on which their own purchases tell them apart.
    """
    loadings, taste, rank = parameters.loadings, parameters.taste_curves, parameters.rank
    explained = by_bin[:, 1:, :1] * by_bin[:, :1, 1:] / (by_bin[:, :1, :1] + 1e-300)
    information, axes = np.linalg.eigh((by_bin[:, 1:, 1:] - explained).mean(axis=0) / customers)
    signal = np.outer(np.linalg.eigvalsh(taste.T @ taste), information).clip(0)
    clarity = signal / (1 + signal)
    steps = np.diff(parameters.mean[:, 1:], axis=0) @ axes
    penalty = loading_precision(rank) * np.sum((loadings @ axes) ** 2, axis=0) + len(taste) * np.sum(steps**2, axis=0)
    return axes, _CAUTION / (2 * customers * clarity.T @ clarity + (penalty + penalty[:, None]) / 2 + 1)


def _curve_inverse(curves: Array, noise: float, basis: Array, paths: float) -> tuple[Array, Array]:
    """The two sides of the inverse Fisher information for the root of a covariance, seen through noise."""
    sizes, axes = np.linalg.eigh(curves.T @ curves)
    clarity = sizes / (sizes + noise) + _FAINTEST
    return (curves @ curves.T + noise * basis @ basis.T) / (1.5 * paths + 1), (axes / clarity) @ axes.T


def _damped_inverse(blocks: Array, gradients: Array) -> Array:
    """Where a rate is far too low, a step that would raise scores by s should be about log(1 + s)."""
    inverse = np.linalg.inv(blocks + 1e-5 * blocks * np.eye(blocks.shape[1]))  # float32 sums may lose definiteness
    size = np.sqrt(np.abs(np.einsum("jk,jkm,jm->j", gradients, inverse, gradients, optimize=True)) / blocks[:, 0, 0])
    size = np.maximum(size, 1)
    return inverse * (np.log2(1 + size) / size)[:, None, None]
