"""Gaussian priors on the shared parameters, which keep a rare product or an empty month finite."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.records import Direction, PooledParameters
from dfa_dask.methods.pooled.systems import packed_places

Array = NDArray[np.float64]
WIDEST_POPULARITY = 3.0**2  # the variance of the intercepts, until it is learned
_NARROWEST_POPULARITY = 0.01**2  # popularity that varies by 1% is as good as equal
_TASTE_VARIANCE = 3.0  # of a log rate, from all factors together, at most
_TREND_PRECISION = 1 / 5.0**2  # of the intercepts' slope on each loading: wide, just to keep it finite


def loading_precision(rank: int) -> float:
    """Factors have unit variance, so a loading of 1 multiplies a rate by e for each standard deviation."""
    return max(1.0, rank / _TASTE_VARIANCE)


def intercept_trend(parameters: PooledParameters) -> tuple[Array, Array]:
    """The intercepts' slope on the loadings, which only says where the factors' origin lies, and what is left."""
    loadings, intercept = (values - values.mean(axis=0) for values in (parameters.loadings, parameters.intercept))
    ridge = _TREND_PRECISION * parameters.popularity_variance * np.eye(loadings.shape[1])
    trend = np.linalg.solve(loadings.T @ loadings + ridge, loadings.T @ intercept)
    return trend, intercept - loadings @ trend


def penalty(parameters: PooledParameters) -> tuple[float, Direction]:
    """Its value and gradient. The mean path is a random walk with unit variance over the window."""
    loadings, mean, activity = parameters.loadings, parameters.mean, parameters.activity_curves
    by_loading = loading_precision(parameters.rank) * loadings
    by_mean = -len(mean) * np.diff(np.pad(mean, ((1, 1), (0, 0)), mode="edge"), 2, axis=0)
    by_activity = activity / len(mean)
    value = np.vdot(by_loading, loadings) + np.vdot(by_mean, mean) + np.vdot(by_activity, activity)
    trend, rest = intercept_trend(parameters)
    by_intercept = rest / parameters.popularity_variance
    gradient = Direction(
        loadings=by_loading - np.outer(by_intercept, trend),
        intercept=by_intercept,
        mean=by_mean,
        activity_curves=by_activity,
        taste_curves=np.zeros_like(parameters.taste_curves),
    )
    return float(value + rest @ by_intercept + _TREND_PRECISION * trend @ trend) / 2, gradient


def popularity_variance(parameters: PooledParameters, product_curvature: Array) -> Array:
    """The largest variance of the intercepts about their trend that a fit with a wide prior leaves plausible.

    Plausible is within one standard error of the most likely, since later fits to more customers keep the value.
    """
    trend, rest = intercept_trend(parameters)
    rank, along = len(trend), np.append(1, -trend)
    blocks = product_curvature[:, packed_places(rank)]
    ridge = np.diag([1 / WIDEST_POPULARITY, *[loading_precision(rank)] * rank])
    noise = np.abs(np.linalg.solve(blocks + ridge, along) @ along)
    variances = np.geomspace(_NARROWEST_POPULARITY, WIDEST_POPULARITY, 60)
    deviance = np.array([np.sum(rest**2 / (each + noise) + np.log(each + noise)) for each in variances])
    if len(rest) <= 4 * (rank + 1):  # the trend can pass through so few products
        return variances[-1:]
    return variances[deviance <= deviance.min() + 1][-1:]
