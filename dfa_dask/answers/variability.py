"""How much purchase rates move: the total variation of X_ij over the grid, by group of products."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.rates import CustomerTerms, scores

GROUPS = 18  # as in the paper
_MOST_PAIRS = 100_000  # of a group: plenty for quartiles
_MOST_PRODUCTS = 200


def total_variation(paths: CustomerTerms, shared: Shared, products: NDArray[np.integer]) -> NDArray[np.float64]:
    """Customers x products, so for a few of one or the other."""
    variation = np.zeros((len(paths.factors), len(products)))
    for point in range(1, paths.factors.shape[1]):
        step = scores(shared, paths[:, point] - paths[:, point - 1], products, change=True)
        variation += np.abs(step, out=step)
    return variation


def variability(sample: Part, shared: Shared, groups: pd.Series) -> pd.DataFrame:
    """Quartiles over customer and product pairs, for the most bought groups, most variable first.

    `groups` has each product's group, or nothing. The sample's customers are in random order. `pairs` tells
    how many pairs a row rests on.
    """
    members = pd.Series(shared.counts).groupby(groups.to_numpy())
    rows = []
    for group, purchases in members.sum().nlargest(GROUPS).items():
        products = members.indices[group]
        drawn = np.random.default_rng(0).permutation(products)[:_MOST_PRODUCTS]
        variation = total_variation(CustomerTerms.of(sample)[: _MOST_PAIRS // len(drawn)], shared, drawn)
        rows.append((group, len(products), purchases, *np.quantile(variation, [0.25, 0.5, 0.75]), variation.size))
    table = pd.DataFrame(rows, columns=["group", "products", "purchases", "q25", "median", "q75", "pairs"])
    return table.sort_values("median", ascending=False, kind="stable", ignore_index=True)
