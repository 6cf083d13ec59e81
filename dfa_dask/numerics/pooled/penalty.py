"""Weak Gaussian priors on the shared parameters, which keep a rare product or an empty month finite."""

import numpy as np

from dfa_dask.numerics.method import Arrays

INTERCEPT_PRECISION = 1 / 3.0**2  # of log popularity about its mean
_TASTE_VARIANCE = 3.0  # of a log rate, from all factors together, at most
_ACTIVITY_PRECISION = 1.0


def loading_precision(rank: int) -> float:
    """Factors have unit variance, so a loading of 1 multiplies a rate by e for each standard deviation."""
    return max(1.0, rank / _TASTE_VARIANCE)


def penalty(parameters: Arrays) -> tuple[float, Arrays]:
    """Its value and gradient. The mean path is a random walk with unit variance over the window."""
    loadings, intercept, mean = parameters["loadings"], parameters["intercept"], parameters["mean"]
    slopes = {
        "loadings": loading_precision(loadings.shape[1]) * loadings,
        "intercept": INTERCEPT_PRECISION * (intercept - intercept.mean()),
        "mean": -len(mean) * np.diff(np.pad(mean, ((1, 1), (0, 0)), mode="edge"), 2, axis=0),
        "activity_curves": _ACTIVITY_PRECISION * parameters["activity_curves"] / len(mean),
    }
    return sum(float(np.vdot(slope, parameters[name])) for name, slope in slopes.items()) / 2, slopes
