"""Products that appeal to the same customers."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Shared
from dfa_dask.errors import InputError
from dfa_dask.forecast.scoring.ranking import checked_top
from dfa_dask.ingest import as_ids
from dfa_dask.numerics.arrays import Array
from dfa_dask.views.frames import positions


def one_product(shared: Shared, product: Any) -> int:
    ids = as_ids(product)
    if len(ids) != 1:
        raise InputError(f"Name one product, not {len(ids)}.")
    return int(positions(shared.products, ids, "product")[0])


def similar_products(shared: Shared, product: Any, top: int) -> pd.DataFrame:
    (order, similarity), top = by_likeness(shared, one_product(shared, product)), checked_top(top)
    return pd.DataFrame({"product": pd.array(shared.products[order[:top]], "str"), "similarity": similarity[:top]})


def by_likeness(shared: Shared, row: int) -> tuple[NDArray[np.intp], Array]:
    """The other products, the most alike first, and their similarities."""
    # Stored factors are white over customers, so this cosine is a correlation over customers. Centring takes out
    # what all products share, which is mostly how much a customer buys.
    loadings = shared.loadings - shared.loadings.mean(axis=0)
    directions = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-12)
    similarity = np.clip(directions @ directions[row], -1, 1)
    # At rank 1 all tie, and so do the products of one group.
    order = np.lexsort(
        (-shared.counts, np.linalg.norm(loadings - loadings[row], axis=1).round(12), -similarity.round(12))
    )
    # Nothing is like a product without a taste: all of them at rank 0, and those new since the loadings were adjusted.
    known = np.count_nonzero(shared.loadings, axis=1) > 0
    order = order[(order != row) & known[order] & known[row]]
    return order, similarity[order]
