"""Loadings to start from, read off a sample's counts by singular value decomposition."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.svd import randomized_svd

Array = NDArray[np.float64]
_WINDOWS = 4  # enough to show factors that move, and few enough to leave events in each
_POWER_STEPS = 4  # a start need only be rough


def starting_directions(purchases: Purchases, n_products: int, rank: int, seed: int) -> list[Array]:
    """Two orthonormal bases, products x rank, strongest direction first.

    The first is of log total counts: its leading direction is popularity, which sparse logs need.
    The second is of doubly centred log rates in a few windows, for data where popularity is no factor.
    """
    rng = np.random.default_rng(seed)
    totals = _counts(purchases, n_products, 1)
    totals.data = np.log1p(2 * totals.data)  # log(count + 1/2), less the floor that is put back below
    floor = np.full(n_products, np.log(0.5))
    rates = _counts(purchases, n_products, _WINDOWS)
    rates.data = np.log1p(_WINDOWS * rates.data)
    by_row, by_product = rates.mean(axis=1), rates.mean(axis=0)
    return [
        _leading(totals, np.zeros(totals.shape[0]), floor, rank, rng),
        _leading(rates, -by_row, by_row.mean() - by_product, rank, rng),
    ]


def _counts(purchases: Purchases, n_products: int, windows: int) -> sparse.csr_array:
    row = purchases.owner * windows + np.minimum((purchases.t * windows).astype(np.int64), windows - 1)
    shape = (purchases.n_customers * windows, n_products)
    return count_table(row, purchases.product, shape)


def _leading(matrix: sparse.csr_array, by_row: Array, by_product: Array, rank: int, rng: np.random.Generator) -> Array:
    """Right singular vectors of matrix + by_row + by_product, which is never made dense."""

    def matmat(right: Array) -> Array:
        return matrix @ right + np.outer(by_row, right.sum(axis=0)) + by_product @ right

    def rmatmat(left: Array) -> Array:
        return matrix.T @ left + by_row @ left + np.outer(by_product, left.sum(axis=0))

    return randomized_svd(matmat, rmatmat, matrix.shape[1], rank, rng=rng, power_steps=_POWER_STEPS)[1]
