"""The pages of one product or category."""

from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd
from fastapi import APIRouter, Response

from dfa_dask.core.model_data import Shared
from dfa_dask.forecast.similar import by_likeness
from dfa_dask.numerics.arrays import Index
from dfa_dask.report import movers, shop_charts
from dfa_dask.serve import lookups, product_lookups
from dfa_dask.serve.api import Key, Live
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel, once
from dfa_dask.views.categories import by_category

router = APIRouter(include_in_schema=False)
_LISTED = 10


@router.get("/products/{id:path}")
def product(live: Live, key: Key) -> Response:
    def render(served: ServedModel) -> Response:
        rows = np.array([product_lookups.product_row(served, key)])
        facts = product_lookups.product_facts(served, rows[0])
        return page("product", served, item=facts, audience={"product": key}, **_sold(served, facts, rows, rows))

    return live.answer(render)


@router.get("/categories/{id:path}")
def category(live: Live, key: Key, level: str | None = None) -> Response:
    """A bare name, or one without its level, may fit several categories. They are then listed."""

    def render(served: ServedModel) -> Response:
        catalogue, counts = served.catalogue, pd.Series(served.shared.counts)
        found = [
            {"level": header, "category": name, "purchases": purchases}
            for header, names in catalogue.categories.items()
            if level in (None, header)
            for name, purchases in counts[catalogue.members(header, key)].groupby(names).sum().items()
        ]
        if not found:
            raise lookups.missing("category", key)
        if len(found) > 1:
            return page("categories", served, name=key, found=sorted(found, key=lambda row: -row["purchases"]))
        return _category(served, found[0])

    return live.answer(render)


def _category(served: ServedModel, facts: dict[str, Any]) -> Response:
    level, name, catalogue, counts = facts["level"], facts["category"], served.catalogue, served.shared.counts
    members = rows = np.flatnonzero(catalogue.categories[level] == name)
    if served.of_shop:
        sales = product_lookups.shop_sales(served)
        facts, rows = facts | sales.of_category(level, name), np.flatnonzero(sales.rows[level] == name)
    view, coarser = _level(served, level)
    alike = view.products[by_likeness(view, view.product_index.get_loc(name))[0]]
    best = members[np.argsort(-counts[members], kind="stable")[:_LISTED]]
    return page(
        "category",
        served,
        item=facts | {"products": len(members)},
        parents=catalogue.categories.loc[members[0], coarser].dropna().to_dict(),
        members=[served.product(row) | {"purchases": counts[row]} for row in best],
        all_members=f"/products?{urlencode({level: name})}",
        alike=[other for other in alike[:_LISTED] if other],
        audience={"category": name, "level": level},
        **_sold(served, facts, members, rows),
    )


@once
def _level(served: ServedModel, level: str) -> tuple[Shared, list[str]]:
    """The model with this level's categories for products, and the coarser levels that those nest in."""
    return by_category(served.model, served.catalogue.categories[level]).shared, served.catalogue.lineage(level)[1:]


def _sold(served: ServedModel, facts: dict[str, Any], products: Index, rows: Index) -> dict[str, Any]:
    """`rows` are those of the shop's sales, where a category also has the products that the model lacks."""
    (buyers, share), window = product_lookups.leading_buyers(served, products), served.shared.window
    found = {
        "buyers": buyers.to_dict("records"),
        "bought_by": share,
        "lifts": product_lookups.taste_lifts(served, products),
    }
    if not served.of_shop:
        return found
    sales = product_lookups.shop_sales(served)
    till, guests = (table[rows].sum(axis=0) for table in sales.by_period.values())
    return found | {
        "measure": next(iter(sales.by_period)),
        "drawing": shop_charts.product_chart(sales.times, till, guests),
        "period": shop_charts.period_name(pd.DataFrame({"time": sales.times})),
        "dates": movers.period_dates(window, served.horizon),
        "trend": movers.trend_words(facts, window),
    }
