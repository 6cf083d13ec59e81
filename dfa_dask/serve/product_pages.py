"""The pages of one product or category."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Query, Response

from dfa_dask.forecast.similar import by_likeness
from dfa_dask.numerics.arrays import Index
from dfa_dask.report.charts import Chart, Line
from dfa_dask.serve import list_pages, lookups, product_lookups
from dfa_dask.serve.api import Key, Live
from dfa_dask.serve.listing import download, first_row
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.categories import by_category

router = APIRouter(include_in_schema=False)
Audience = Annotated[int | None, Query(ge=1, le=1_000_000)]  # asks for so many customers as a file, and no page
_LISTED, _POINTS = 10, 60


@router.get("/products/{id:path}")
def product(live: Live, key: Key, audience: Audience = None) -> Response:
    def render(served: ServedModel) -> Response:
        row = product_lookups.product_row(served, key)
        if audience:
            return _audience(served, audience, products=[key])
        trends = list_pages.products(served)
        facts = {**first_row(trends[trends["product"] == key]), **product_lookups.product_facts(served, row)}
        return page("product", served, item=facts, **_of_products(served, np.array([row])))

    return live.answer(render)


@router.get("/categories/{id:path}")
def category(live: Live, key: Key, level: str | None = None, audience: Audience = None) -> Response:
    def render(served: ServedModel) -> Response:
        levels, counts = served.catalogue.levels, served.shared.counts
        # A bare name is of the level that pages show, or else of the finest that has it.
        shown = served.catalogue.labels.get("category", pd.Series())
        having = [name for name in reversed(levels.columns) if level in (None, name) and (levels[name] == key).any()]
        if not having:
            raise lookups.missing("category", key)
        own = next((name for name in having if levels[name].equals(shown)), having[0])
        members, view = np.flatnonzero(levels[own] == key), by_category(served.model, levels[own])
        if audience:
            return _audience(served, audience, view, products=[key])
        table = list_pages.categories(served)
        facts = {"level": own, "category": key} | first_row(table[(table["level"] == own) & (table["category"] == key)])
        alike = view.shared.products[by_likeness(view.shared, view.shared.products.tolist().index(key))[0]]
        best = members[np.argsort(-counts[members], kind="stable")[:_LISTED]]
        return page(
            "category",
            served,
            item=facts | {"parent_level": served.catalogue.parent(own), "products": len(members)},
            members=[served.product(row) | {"purchases": counts[row]} for row in best],
            alike=[name for name in alike[:_LISTED] if name],
            **_of_products(served, members),
        )

    return live.answer(render)


def _audience(served: ServedModel, top: int, view: Any = None, **asked: Any) -> Response:
    forecast = served.forecast if view is None else served.forecast._of(view)
    with served.heavy:
        return download(forecast.audience(top=top, **asked), "audience")


def _of_products(served: ServedModel, rows: Index) -> dict[str, Any]:
    buyers, share = product_lookups.leading_buyers(served, rows)
    lifts, chart = product_lookups.taste_lifts(served, rows), None
    if (line := served.sales) is not None and len(line.place) > 2:
        opens = np.arange(0, len(line.place), -(-len(line.place) // _POINTS))
        sold, days, place = (
            np.add.reduceat(x, opens) for x in (line.sales[rows].sum(axis=0), line.days, line.place * line.days)
        )
        whole = days >= np.median(days) / 2
        chart = Chart([Line("", served.shared.window.times((place / days)[whole]), (sold / days)[whole])])
    return {"buyers": buyers.to_dict("records"), "bought_by": share, "lifts": lifts, "drawing": chart}
