"""A model seen by category: the same customers and history, with a level's categories for products."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.money import SPEND
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.errors import InputError
from dfa_dask.numerics.counting import membership
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.tables import numbered

NO_CATEGORY = ""  # holds the products that have none, whose purchases are visits all the same
_MOST_CATEGORIES = 500  # at the level that a page leads with


def leading_level(sizes: pd.Series) -> str | None:
    """From each level's number of categories: the finest that a person can take in, or else the coarsest."""
    return sizes.index[max(np.flatnonzero(sizes <= _MOST_CATEGORIES), default=0)] if len(sizes) else None


def by_category(model: ModelData, categories: pd.Series) -> ModelData:
    """A category's loadings are the mean over its purchases. The view has no rates."""
    whole, (category, names) = model.shared, pd.factorize(categories.fillna(NO_CATEGORY), sort=True)
    category, calendar = category.astype(np.int32), whole.calendar
    weights = membership(category).T * whole.counts
    counts = weights.sum(axis=1)
    arrays = {name: whole.arrays[name] for name in whole.arrays.keys() & {"rotation", "fit/segment_centres"}}
    if whole.spend is not None:
        arrays[SPEND] = whole.spend @ membership(category)
    shared = Shared(
        names.to_numpy(object),
        weights @ whole.loadings / np.maximum(counts, 1)[:, None],
        None,
        counts.astype(np.int64),
        whole.grid,
        whole.window,
        whole.link,
        arrays,
        whole.layout,
        calendar and replace(calendar, sales=SalesTable.of(calendar.sales.by_group(category))),
        whole.method,
        members=(whole, category),
    )
    return replace(model, shared=shared, manifest=replace(model.manifest, n_products=len(names), transformed=False))


def category_table(model: ModelData, trends: Sequence[pd.DataFrame] = ()) -> pd.DataFrame:
    """A row for each category of each level, the largest first. Its loadings are against the average purchase.

    `trends` has a table for each level, in the order of its view.
    """
    catalogue, tables = catalogue_of(model), []
    if not catalogue.levels.shape[1]:
        raise InputError("The model has no categories. Give it a table of products with --products.")
    for at, (level, categories) in enumerate(catalogue.levels.items()):
        shared, parent = by_category(model, categories).shared, catalogue.parent(str(level))
        table = pd.DataFrame({"level": level, "category": pd.array(shared.products, "str")})
        table["parent"] = table["category"].map(_usual(catalogue.levels, str(level), parent)).astype("str")
        table["products"] = table["category"].map(categories.value_counts())
        table["purchases"] = shared.counts
        table["share"] = shared.counts / shared.counts.sum()
        if trends:
            table = table.join(trends[at].drop(columns=["product", "purchases"]))
        loadings = shared.loadings - table["share"].to_numpy() @ shared.loadings
        table[numbered("factor", loadings.shape[1])] = loadings
        if shared.spend is not None:
            table["past_spend"] = shared.spend
        table = table[table["category"] != NO_CATEGORY].astype({"products": int})
        tables.append(table.sort_values("purchases", ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)


def _usual(levels: pd.DataFrame, level: str, parent: str | None) -> dict[str, str]:
    """The parent that most of each category's products have."""
    return {} if parent is None else dict(levels[[level, parent]].value_counts(ascending=True).index)
