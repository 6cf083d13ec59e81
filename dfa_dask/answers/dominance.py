"""The products that belong most purely to each factor."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

TOP = 60  # as in the paper


def dominant_products(loadings: NDArray[np.float64], products: NDArray[np.object_]) -> pd.DataFrame:
    """For each factor, the products with a positive loading that is the largest share of their squared length.

    That share says nothing at rank 1, nor for a factor without a positive loading: those list their highest loadings.
    """
    n_products, rank = loadings.shape
    top = min(TOP, -(-n_products // rank))  # sixty of a small catalogue would be all of it
    shares = loadings**2 / np.maximum((loadings**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
    tables = []
    for factor, (loading, share) in enumerate(zip(loadings.T, shares.T, strict=True), 1):
        positive = np.flatnonzero(loading > 0)
        if rank > 1 and len(positive):
            rows = positive[np.lexsort((-loading[positive], -share[positive]))[:top]]
        else:
            rows = np.argsort(-loading, kind="stable")[:top]
        columns = {"product": products[rows], "loading": loading[rows], "dominance": share[rows]}
        tables.append(pd.DataFrame({"factor": factor, "position": np.arange(1, len(rows) + 1), **columns}))
    return pd.concat(tables, ignore_index=True)


def dominant_categories(dominant: pd.DataFrame) -> pd.DataFrame:
    """How many of each factor's dominant products fall in each category, most first."""
    counts = dominant.groupby(["factor", "category"], sort=False).size().reset_index(name="products")
    return counts.sort_values(["factor", "products"], ascending=[True, False], kind="stable", ignore_index=True)
