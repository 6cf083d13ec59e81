"""Products that appeal to the same customers."""

from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.analysis.views import positions
from dfa_dask.core.model_data import Shared
from dfa_dask.errors import InputError
from dfa_dask.forecast.scoring.ranking import checked_top
from dfa_dask.ingest import as_ids


def one_product(shared: Shared, product: Any) -> int:
    ids = as_ids(product)
    if len(ids) != 1:
        raise InputError(f"Name one product, not {len(ids)}.")
    return int(positions(shared.products, ids, "product")[0])


def similar_products(shared: Shared, product: Any, top: int) -> pd.DataFrame:
    row, top = one_product(shared, product), checked_top(top)
    # Stored factors are white over customers, so this cosine is a correlation over customers. Centring takes out
    # what all products share, which is mostly how much a customer buys.
    loadings = shared.loadings - shared.loadings.mean(axis=0)
    directions = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-12)
    similarity = np.clip(directions @ directions[row], -1, 1)
    order = np.lexsort((np.linalg.norm(loadings - loadings[row], axis=1), -similarity.round(12)))  # at rank 1 all tie
    # Nothing is like a product without a taste: all of them at rank 0, and those new since the loadings were adjusted.
    known = np.count_nonzero(shared.loadings, axis=1) > 0
    order = order[(order != row) & known[order] & known[row]][:top]
    return pd.DataFrame({"product": pd.array(shared.products[order], "str"), "similarity": similarity[order]})
