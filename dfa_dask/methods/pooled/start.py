"""Parameters to start from, read off a sample's counts."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.correspondence import correspondence_loadings
from dfa_dask.methods.pooled.baskets import dispersions
from dfa_dask.methods.pooled.penalty import WIDEST_POPULARITY
from dfa_dask.methods.pooled.records import PooledParameters
from dfa_dask.methods.pooled.time_basis import TimeBasis

Array = NDArray[np.float64]
_EFFECTS_PER_BIN = 5  # for all of a customer's factors together; their solve costs the cube of it
_FEWEST_CURVES = 3  # a level, a trend and one turn
_DISPERSION_RANK = 3  # the same for every candidate, or their likelihoods could not be compared


def first_parameters(
    sample: Purchases, time_basis: TimeBasis, n_products: int, rank: int, seed: int
) -> PooledParameters:
    loadings = correspondence_loadings(sample, n_products, rank, seed)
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
        dispersion=measured_dispersions(sample, time_basis, n_products, seed),
    )


def measured_dispersions(sample: Purchases, time_basis: TimeBasis, n_products: int, seed: int) -> Array:
    return dispersions(sample, time_basis, correspondence_loadings(sample, n_products, _DISPERSION_RANK, seed))
