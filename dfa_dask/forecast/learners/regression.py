"""Logistic and Poisson regression with weights and a Gaussian prior, by Newton's method."""

from typing import Literal

import numpy as np
from scipy.special import expit

from dfa_dask.numerics.arrays import Array, batches

Family = Literal["logistic", "poisson"]
_MOST_STEPS = 30
_ENOUGH = 1e-4  # a predicted reduction, as a share of the loss, that is not worth another step


def loss(family: Family, score: Array, outcome: Array, weight: Array) -> float:
    """The negative log-likelihood, up to a constant."""
    if family == "logistic":
        cumulant = np.maximum(score, 0) + np.log1p(np.exp(-np.abs(score)))
    else:
        cumulant = np.exp(np.minimum(score, 50))
    return float((weight * (cumulant - outcome * score)).sum(dtype=float))


def regress(family: Family, design: Array, outcome: Array, weight: Array, offset: Array, precision: Array) -> Array:
    """The most probable coefficients, each with a centred prior of its own precision."""

    def at(coefficients: Array) -> tuple[float, Array]:
        score = offset + design @ coefficients.astype(design.dtype)
        return loss(family, score, outcome, weight) + float(precision @ coefficients**2) / 2, score

    coefficients: Array = np.zeros(design.shape[1])
    value, score = at(coefficients)
    for _ in range(_MOST_STEPS):
        mean = expit(score) if family == "logistic" else np.exp(np.minimum(score, 50))
        root = np.sqrt(weight * (mean * (1 - mean) if family == "logistic" else mean))[:, None]
        gradient = (weight * (mean - outcome)) @ design + precision * coefficients
        hessian = np.zeros((len(gradient), len(gradient)))
        for rows in batches(len(design), 16 * len(gradient)):  # which stay in the cache
            scaled = design[rows] * root[rows]
            hessian += scaled.T @ scaled
        # The last feature outweighs the rounding of single precision, where features are collinear.
        step = -np.linalg.solve(hessian + np.diag(precision + 1e-5 * np.diag(hessian)), gradient)
        predicted = -gradient @ step / 2
        while (tried := at(coefficients + step))[0] > value and np.abs(step).max() > 1e-6:
            step /= 2
        coefficients, (value, score) = coefficients + step, tried
        if predicted < _ENOUGH * abs(value):
            break
    return coefficients
