"""Whether a factor would be found again: two halves of the customers are fitted apart, and their factors compared."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dfa_dask.core.manifest import FactorStability
from dfa_dask.methods.retail.records import Array

# Halves that agree this well make the whole log's factor reliable to about 0.82, by the Spearman-Brown formula.
STABLE = 0.7


def stable_first(
    whole: Array, halves: list[Array], counts: Array, fixed: int
) -> tuple[list[int], list[FactorStability]]:
    """An order of the factors, and their stability in it. The first `fixed` keep their places."""
    correlations = split_half_correlations(whole, halves[0], halves[1], counts).tolist() if halves else []
    order = sorted(range(len(correlations)), key=lambda factor: factor >= fixed and correlations[factor] < STABLE)
    return order, [FactorStability(at, correlations[k], correlations[k] >= STABLE) for at, k in enumerate(order, 1)]


def split_half_correlations(whole: Array, first: Array, second: Array, counts: Array) -> Array:
    """For each factor of `whole`, the correlation of its matches in the two halves. All are rotated loadings.

    Products count by their purchases, since a rare one's loading is mostly the prior's in either half.
    """
    whole, first, second = (_standardised(loadings, counts / counts.sum()) for loadings in (whole, first, second))
    return np.einsum("jk,jk->k", _matched(first, whole), _matched(second, whole))


def _standardised(loadings: Array, weights: Array) -> Array:
    centred = (loadings - weights @ loadings) * np.sqrt(weights)[:, None]
    return centred / (np.linalg.norm(centred, axis=0) + 1e-300)


def _matched(half: Array, whole: Array) -> Array:
    """The half's factors in the order and with the signs of the whole's, each used once."""
    correlations = whole.T @ half
    factor, match = linear_sum_assignment(np.abs(correlations), maximize=True)
    return half[:, match] * np.where(correlations[factor, match] < 0, -1, 1)
