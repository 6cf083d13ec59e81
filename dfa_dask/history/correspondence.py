"""Rough loadings, read off a sample's counts. Fits start from them, and a forecast's training sets use them."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.svd import randomized_svd

Array = NDArray[np.float64]
_POWER_STEPS = 6  # a start need only be rough


def correspondence_loadings(sample: Purchases, n_products: int, rank: int, seed: int) -> Array:
    """Of log(1 + count), which damps habits."""
    counts = count_table(sample.owner, sample.product, (sample.n_customers, n_products))
    return correspondence(counts.log1p(), rank, seed)


def correspondence(table: sparse.csr_array, rank: int, seed: int, power_steps: int = _POWER_STEPS) -> Array:
    """Correspondence analysis of customers x products: what is left beside activity and popularity."""
    by_customer, by_product = table.sum(axis=1), table.sum(axis=0)
    total = max(by_product.sum(), 1.0)
    # Padded margins keep a light customer or a rare product from making a direction of its own.
    rows, columns = ((margin + margin.mean() / 4 + 1)[:, None] ** -0.5 for margin in (by_customer, by_product))

    def matmat(right: Array) -> Array:
        scaled = columns * right
        return rows * (table @ scaled - np.outer(by_customer, by_product @ scaled / total))

    def rmatmat(left: Array) -> Array:
        scaled = rows * left
        return columns * (table.T @ scaled - np.outer(by_product, by_customer @ scaled / total))

    rng = np.random.default_rng(seed)
    sizes, directions = randomized_svd(matmat, rmatmat, table.shape[1], rank, rng=rng, power_steps=power_steps)
    # A factor with no loadings has no gradient, so each keeps a least size; tanh reins in rare products.
    loadings = directions * columns * np.sqrt(total) * np.maximum(sizes, 0.1)
    return 2 * np.tanh(loadings * 0.75)
