"""How much purchase rates move: the total variation of X_ij over the grid, by group of products."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared

GROUPS = 18  # as in the paper
_MOST_PAIRS = 100_000  # of a group
_MOST_PRODUCTS = 200


def total_variation(part: Part, loadings: NDArray[np.float64]) -> NDArray[np.float64]:
    """Customers x products, so for a few of one or the other. An intercept is level in time and drops out."""
    found = np.zeros((len(part.customers), len(loadings)))
    for point in range(1, part.factors.shape[1]):
        step = (part.factors[:, point] - part.factors[:, point - 1]) @ loadings.T
        if part.activity is not None:
            step += (part.activity[:, point] - part.activity[:, point - 1])[:, None]
        found += np.abs(step, out=step)
    return found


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
        some = sample_head(sample, _MOST_PAIRS // len(drawn))
        variation = total_variation(some, shared.loadings[drawn])
        rows.append((group, len(products), purchases, *np.quantile(variation, [0.25, 0.5, 0.75]), variation.size))
    table = pd.DataFrame(rows, columns=["group", "products", "purchases", "q25", "median", "q75", "pairs"])
    return table.sort_values("median", ascending=False, kind="stable", ignore_index=True)


def sample_head(part: Part, count: int) -> Part:
    activity = None if part.activity is None else part.activity[:count]
    return Part(part.customers[:count], part.factors[:count], activity)
