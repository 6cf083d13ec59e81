"""Parameters to start from."""

import numpy as np

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.correspondence import correspondence_loadings
from dfa_dask.methods.retail.records import Array, TasteParameters
from dfa_dask.methods.retail.shop import Shop

_CAUTION = 0.5  # correspondence analysis takes habits for tastes, so its loadings are too long


def taste_directions(sample: Purchases, shop: Shop, rank: int) -> Array:
    """Strongest first, so that the leading columns serve any lower rank."""
    if not (rank and sample.n_customers):
        return np.zeros((shop.n_products, rank))
    return _CAUTION * correspondence_loadings(sample, shop.n_products, rank, shop.seed)


def first_parameters(directions: Array, rank: int, log_shape: Array) -> TasteParameters:
    loadings = directions[:, :rank].copy()
    squares = np.einsum("jk,jk->j", loadings, loadings)
    variance = 0.1 * squares.mean() / rank + 1e-6 if rank else 1.0
    return TasteParameters(loadings, -np.log1p(squares / 2), np.full(len(loadings), np.log(variance)), log_shape)
