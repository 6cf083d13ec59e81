"""Parameters to start from, read off a sample's counts."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.pooled.baskets import dispersions
from dfa_dask.methods.pooled.penalty import WIDEST_POPULARITY
from dfa_dask.methods.pooled.records import PooledParameters
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.numerics.svd import randomized_svd

Array = NDArray[np.float64]
_POWER_STEPS = 6  # a start need only be rough
_EFFECTS_PER_BIN = 5  # for all of a customer's factors together; their solve costs the cube of it
_FEWEST_CURVES = 3  # a level, a trend and one turn
_DISPERSION_RANK = 3  # the same for every candidate, or their likelihoods could not be compared


def first_parameters(
    sample: Purchases, time_basis: TimeBasis, n_products: int, rank: int, seed: int
) -> PooledParameters:
    loadings = _correspondence(sample, n_products, rank, seed)
    totals = np.maximum(np.diff(sample.starts), 1)
    # Each customer has one vote on popularity, so that a giant does not set it.
    votes = np.bincount(sample.product, np.minimum(1, np.quantile(totals, 0.95) / totals)[sample.owner], n_products)
    popularity = np.log((votes + 0.5) / (votes + 0.5).sum()) - np.log1p(np.sum(loadings**2, axis=1) / 2)
    bins, most = time_basis.bins, 3 * time_basis.basis.shape[1] // 4
    curves = time_basis.basis[:, :most] * np.sqrt(bins) * np.append(1, 0.4 / np.arange(1, most))
    taste = curves[:, : max(_EFFECTS_PER_BIN * bins // rank, _FEWEST_CURVES)]
    return PooledParameters(
        loadings=loadings,
        intercept=popularity + np.log(totals).mean(),
        mean=np.zeros((bins, rank + 1)),
        activity_curves=curves * max(np.log(totals).std(), 0.3),
        taste_curves=taste * np.sqrt(bins) / np.linalg.norm(taste),
        popularity_variance=np.array([WIDEST_POPULARITY]),
        dispersion=dispersions(sample, time_basis, _correspondence(sample, n_products, _DISPERSION_RANK, seed)),
    )


def _correspondence(sample: Purchases, n_products: int, rank: int, seed: int) -> Array:
    """Correspondence analysis of log(1 + count): what is left beside activity and popularity, with habits damped."""
    shape = (sample.n_customers, n_products)
    table = sparse.csr_array((np.ones(len(sample.t)), (sample.owner, sample.product)), shape=shape)
    table.data = np.log1p(table.data)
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
    sizes, directions = randomized_svd(matmat, rmatmat, n_products, rank, rng=rng, power_steps=_POWER_STEPS)
    # A factor with no loadings has no gradient, so each keeps a least size; tanh reins in rare products.
    loadings = directions * columns * np.sqrt(total) * np.maximum(sizes, 0.1)
    return 2 * np.tanh(loadings * 0.75)
