"""A model seen by category: the same customers and history, with a level's categories for products."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.money import SPEND
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.errors import InputError
from dfa_dask.numerics.counting import membership
from dfa_dask.store.side_tables import catalogue_from, catalogue_of
from dfa_dask.store.tables import numbered
from dfa_dask.views.leaders import taste_weights

NO_CATEGORY = ""  # holds the products that have none, whose purchases are visits all the same
_MOST_CATEGORIES = 500  # at the level that a page leads with


def leading_level(sizes: pd.Series) -> str | None:
    """From each level's number of categories: the finest that a person can take in, or else the coarsest."""
    return sizes.index[max(np.flatnonzero(sizes <= _MOST_CATEGORIES), default=0)] if len(sizes) else None


def by_category(model: ModelData, categories: pd.Series) -> ModelData:
    """The model with categories for products, and no rates. A category's loadings are its purchases' mean."""
    whole, (category, names) = model.shared, pd.factorize(categories.fillna(NO_CATEGORY), sort=True)
    category, calendar = category.astype(np.int32), whole.calendar
    weights = membership(category).T * whole.counts
    counts = weights.sum(axis=1)
    arrays = {
        name: whole.arrays[name]
        for name in whole.arrays.keys() & {"rotation", "fit/segment_centres", "fit/segment_metric"}
    }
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


def without_categories(view: ModelData) -> ModelData:
    """The model that a view `by_category` is of."""
    assert view.shared.members is not None
    whole = view.shared.members[0]
    return replace(view, shared=whole, manifest=replace(view.manifest, n_products=len(whole.products)))


def row_categories(model: ModelData, others: pd.Index) -> pd.DataFrame:
    """By level, the categories of the model's products and then of `others`, such as those that only guests buy."""
    table = (catalogue := catalogue_of(model)).categories
    if len(others) and table.shape[1]:
        theirs = catalogue_from(model.tables, others.to_numpy(object), list(table)).levels
        table = pd.concat([table, catalogue.categories_of(theirs)], ignore_index=True)
    return table.fillna(NO_CATEGORY)


def category_table(model: ModelData, trends: Mapping[str, pd.DataFrame] | None = None) -> pd.DataFrame:
    """A row for each category of each level, the largest first. Its loadings are against the average purchase.

    `trends` has further columns for each level, by category.
    """
    catalogue, shared, tables = catalogue_of(model), model.shared, []
    if not catalogue.levels.shape[1]:
        raise InputError("The model has no categories. Give it a table of products with --products.")
    counts, factors = pd.Series(shared.counts), numbered("factor", shared.loadings.shape[1])
    weighted = pd.DataFrame(shared.counts[:, None] * taste_weights(shared)[0], columns=factors)
    for level, categories in catalogue.categories.items():
        parent, purchases = catalogue.parent(str(level)), counts.groupby(categories).sum()
        table = pd.DataFrame({"level": level, "category": purchases.index}, purchases.index)
        table["parent"] = (
            pd.Series(dtype="str") if parent is None else catalogue.categories.groupby(categories)[parent].first()
        )
        table = table.assign(products=categories.value_counts(), purchases=purchases, share=purchases / counts.sum())
        if trends is not None:
            table = table.join(trends[str(level)].drop(columns="past_spend", errors="ignore"))
        table = table.join(weighted.groupby(categories).sum().div(purchases.clip(lower=1), axis="index"))
        if shared.spend is not None:
            own = pd.Series(shared.spend).groupby(categories).sum()
            table["past_spend"] = own if trends is None else trends[str(level)]["past_spend"]
        tables.append(table.sort_values("purchases", ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)
