"""How far a fit lies from the truth."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.rates import CustomerTerms, factorised_scores
from dfa_dask.errors import InputError
from dfa_dask.simulate.multipliers import planted
from dfa_dask.simulate.paths import Array
from dfa_dask.simulate.truth import Truth, whole_ids

if TYPE_CHECKING:
    from dfa_dask.model import Model

POINTS = 901
SAME_WINDOW = 0.01  # a log's own range falls a little short of the simulated one
CUSTOMERS_AT_ONCE = 256


def estimation_error(truth: Truth, model: "Model", *, margin: float | None = None) -> float:
    """The paper's error: the squared error in log rate, averaged over customers and products, integrated over time.

    Args:
        truth: The truth of the fitted log. Its design must not set a calendar, habits, leavers or `separable`.
        model: A kernel, static or pooled model with the exp link, fitted from `truth.start` to `truth.end`.
        margin: The share of the window to leave out at each end. By default it is the kernel method's bandwidth,
            and 0 for the other methods.
    """
    if extras := planted(truth.design):
        raise InputError(
            f"This error compares rates of the form exp(θ·a), and the design sets {', '.join(extras)}. "
            "Use principal_angles, or compare with the truth's calendar, habits and leavers."
        )
    data = model._data
    shared = data.shared
    if shared.layout.habits:
        raise InputError(
            "This error compares rates of the form exp(θ·a), and the model has a calendar and habits. Use its `rate`."
        )
    if shared.link.name != "exp":
        raise InputError(f"The truth has the exp link and the model has {shared.link.name}. Fit with exp.")
    window = shared.window
    true_ends = window.scale(window.clock.to_numbers([truth.start, truth.end]))
    if np.abs(true_ends - [0, 1]).max() > SAME_WINDOW:
        raise InputError("The model covers another window. Fit with start=truth.start, end=truth.end.")
    if margin is None:
        margin = float(shared.grid[0]) if len(shared.grid) > 1 else 0.0
    if not 0 <= margin < 0.5:
        raise InputError(f"`margin` is {margin!r}. Give a number from 0 to below 0.5.")
    t = np.linspace(margin, 1 - margin, POINTS)
    total, customers = sum(data.map(_part_error, truth, t), np.zeros(2))
    return float((1 - 2 * margin) * total / (POINTS * customers * len(shared.products)))


def _part_error(part: Part, shared: Shared, truth: Truth, t: Array) -> Array:
    """The summed squared error of a block of customers, and their number."""
    factors, loadings = factorised_scores(shared, CustomerTerms.of(part))
    weights, true_loadings, total = shared.interpolation(t), _true_loadings(truth, shared.products), 0.0
    for first in range(0, len(factors), CUSTOMERS_AT_ONCE):
        rows = slice(first, first + CUSTOMERS_AT_ONCE)
        true_factors = truth.factors(t, part.customers[rows])
        total += _squared_distance(weights @ factors[rows], loadings, true_factors, true_loadings)
    return np.array([total, len(factors)])


def _squared_distance(factors: Array, loadings: Array, other_factors: Array, other_loadings: Array) -> float:
    """|Θ Aᵀ − Θ' A'ᵀ|², summed over the leading axes of Θ, from Gram matrices alone."""
    rows = np.concatenate([factors, -other_factors], axis=-1)
    rows = rows.reshape(-1, rows.shape[-1])
    columns = np.hstack([loadings, other_loadings])
    return max(0.0, float(np.sum((rows.T @ rows) * (columns.T @ columns))))


def principal_angles(truth: Truth, loadings: pd.DataFrame) -> Array:
    """The angles between the spans of the true and the fitted loadings, in radians, largest first. 0 is perfect."""
    from scipy.linalg import subspace_angles

    fitted = loadings.filter(regex=r"^factor_\d+$").to_numpy(np.float64)
    return subspace_angles(fitted, _true_loadings(truth, loadings.index))


def _true_loadings(truth: Truth, products: ArrayLike) -> Array:
    return truth.loadings.to_numpy()[whole_ids(products, truth.design.products, "product") - 1]
