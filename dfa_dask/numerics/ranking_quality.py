"""How well an order puts the largest outcomes first."""

import numpy as np

from dfa_dask.numerics.arrays import Array


def normalised_gini(order: Array, truth: Array, weight: Array) -> float:
    """1 for the true order and 0 for a random one. Ties share their places. For a yes or no, it is 2 AUC - 1."""

    def gini(by: Array) -> float:
        rank = np.unique(by, return_inverse=True)[1]
        rows, amount = np.bincount(rank, weight) / weight.sum(), np.bincount(rank, weight * truth)
        return float(amount @ (np.cumsum(rows) - rows / 2) / amount.sum() - 0.5)

    return gini(order) / max(gini(truth), 1e-300)
