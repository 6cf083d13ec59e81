"""The products and categories that a taste shows in most."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.store.side_tables import catalogue_of

LEADERS = 8  # on each side of a factor
LEAST_LIFT = 1.5  # for a standard deviation of a taste, at which a product or a category belongs to it
_LEAST_EXPLAINED = 0.2  # of a taste's variance, by categories that are to name it


def taste_weights(shared: Shared) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Loadings less that of the average purchase, and each one's signed weight in its factor.

    Purchases × loading² is what a product tells of the taste, so a rare product with a wild loading weighs little.
    That is scaled by the factor's share of the product's squared loadings, or a best seller would lead every factor.
    """
    loadings = shared.loadings - shared.counts @ shared.loadings / max(shared.counts.sum(), 1)
    dominance = loadings**2 / np.maximum((loadings**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return loadings, shared.counts[:, None] * loadings * np.abs(loadings) * dominance


def leading_products(shared: Shared) -> pd.DataFrame:
    """For each factor and `side`, high or low. `lift` multiplies the product's share for a score higher by 1."""
    loadings, weights = taste_weights(shared)
    tables = []
    for factor, weight in enumerate(weights.T):
        order = np.argsort(-weight, kind="stable")
        for side, rows in (("high", order[weight[order] > 0]), ("low", order[weight[order] < 0][::-1])):
            rows = rows[:LEADERS]
            columns = {"product": pd.array(shared.products[rows], "str"), "purchases": shared.counts[rows]}
            table = pd.DataFrame({"factor": factor + 1, "side": side, **columns})
            tables.append(table.assign(lift=np.exp(loadings[rows, factor])))
    return pd.concat(tables, ignore_index=True)


def leading_categories(shared: Shared, categories: pd.Series) -> pd.DataFrame:
    """For each factor and side, the categories with the most `weight`, as a share of all on that side."""
    (loadings, of_products), names = taste_weights(shared), categories.to_numpy()
    sums, purchases = pd.DataFrame(of_products).groupby(names).sum(), pd.Series(shared.counts).groupby(names).sum()
    lifts = pd.DataFrame(shared.counts[:, None] * loadings).groupby(names).sum()
    lifts = np.exp(lifts.div(purchases.clip(lower=1), axis="index"))
    rows = [
        (factor + 1, side, category, weight / weights[weights > 0].sum(), purchases[category], lifts[factor][category])
        for factor in sums
        for side, weights in (("high", sums[factor]), ("low", -sums[factor]))
        for category, weight in weights[weights > 0].nlargest(LEADERS).items()
    ]
    return pd.DataFrame(rows, columns=["factor", "side", "category", "weight", "purchases", "lift"])


def taste_categories(model: ModelData) -> pd.Series | None:
    """Each product's category at the level that the tastes are for, or else the one that pages show.

    The series has the level's name, which is empty if the categories are no level.
    None if a taste cuts across the categories, as a size of clothes does: they would then misname it.
    """
    catalogue, level, shared = catalogue_of(model), model.manifest.catalogue.get("level"), model.shared
    if level in catalogue.levels:
        return catalogue.categories[level]
    if (categories := catalogue.labels.get("category")) is None:
        return None
    own = [catalogue.categories[header] for header, names in catalogue.levels.items() if names.equals(categories)]
    categories = own[0] if own else categories.rename("")
    loadings, group = taste_weights(shared)[0], pd.factorize(categories, use_na_sentinel=False)[0]
    sums = pd.DataFrame(shared.counts[:, None] * loadings).groupby(group).sum().to_numpy()
    between = (1 / np.bincount(group, shared.counts).clip(min=1)) @ sums**2
    return categories if (between >= _LEAST_EXPLAINED * (shared.counts @ loadings**2)).all() else None


def unstable_tastes(manifest: Manifest) -> list[int]:
    """The numbers of those that two halves of the customers do not agree on."""
    return [row.factor for row in manifest.stability if not row.stable]


def leading_taste(loadings: NDArray[np.float64]) -> NDArray[np.intp]:
    """For each row of centred loadings, the taste that it belongs to, from 0, or -1 if none lifts it much."""
    return np.column_stack([np.full(len(loadings), np.log(LEAST_LIFT)), loadings]).argmax(axis=1) - 1
