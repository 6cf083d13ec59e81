"""How far a fit lies from the truth."""

from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.errors import InputError
from dfa_dask.simulate.paths import Array
from dfa_dask.simulate.truth import Truth, whole_ids

POINTS = 901
CUSTOMERS_AT_ONCE = 256


def estimation_error(truth: Truth, model: Any, *, margin: float | None = None) -> float:
    """The paper's error: the integral over [margin, 1 − margin] of the mean squared error in log rate.

    The mean is over the model's customers and products. `margin` defaults to the kernel method's
    bandwidth, and to 0 for the other methods. Fit with `start=truth.start, end=truth.end`.
    """
    grid = np.asarray(model.grid, dtype=np.float64)
    if margin is None:
        margin = float(grid[0]) if len(grid) > 1 else 0.0
    if not 0 <= margin < 0.5:
        raise InputError(f"`margin` is {margin!r}. Give a number from 0 to below 0.5.")
    t = np.linspace(margin, 1 - margin, POINTS)
    weights = np.stack([np.interp(t, grid, unit) for unit in np.eye(len(grid))], axis=1)
    loadings, true_loadings = _aligned(truth, model.loadings)
    factors = np.asarray(model.factor_array, dtype=np.float64)
    if "intercept" in model.loadings:
        activity = np.asarray(model.activity_array, dtype=np.float64)
        factors = np.dstack([factors, activity, np.ones_like(activity)])
        loadings = np.column_stack([loadings, np.ones(len(loadings)), model.loadings["intercept"]])
    customers, total = np.asarray(model.customers), 0.0
    for first in range(0, len(customers), CUSTOMERS_AT_ONCE):
        rows = slice(first, first + CUSTOMERS_AT_ONCE)
        total += squared_distance(
            weights @ factors[rows], loadings, truth.factors(t, customers[rows]), true_loadings
        )
    return (1 - 2 * margin) * total / (POINTS * len(customers) * len(loadings))


def squared_distance(factors: Array, loadings: Array, other_factors: Array, other_loadings: Array) -> float:
    """|Θ Aᵀ − Θ' A'ᵀ|², summed over the leading axes of Θ, from Gram matrices alone."""
    rows = np.concatenate([factors, -other_factors], axis=-1)
    rows = rows.reshape(-1, rows.shape[-1])
    columns = np.hstack([loadings, other_loadings])
    return max(0.0, float(np.sum((rows.T @ rows) * (columns.T @ columns))))


def principal_angles(truth: Truth, loadings: pd.DataFrame) -> Array:
    """The angles in radians, largest first, between the spans of the true and the fitted loadings."""
    from scipy.linalg import subspace_angles

    return subspace_angles(*_aligned(truth, loadings))


def _aligned(truth: Truth, loadings: pd.DataFrame) -> tuple[Array, Array]:
    rows = whole_ids(loadings.index, truth.design.products, "product") - 1
    return loadings.filter(regex=r"^factor_\d+$").to_numpy(np.float64), truth.loadings.to_numpy()[rows]
