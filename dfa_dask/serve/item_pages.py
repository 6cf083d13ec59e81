"""The pages of one customer, product, category, taste or segment."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Query, Response

from dfa_dask.core.model_data import Part
from dfa_dask.forecast.similar import by_likeness
from dfa_dask.numerics.arrays import Index
from dfa_dask.report import shop_charts
from dfa_dask.report.canvas import colour
from dfa_dask.report.charts import Chart, Line
from dfa_dask.serve import list_pages, lookups
from dfa_dask.serve.api import Key, Live
from dfa_dask.serve.listing import download
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.categories import by_category
from dfa_dask.views.leaders import leading_products

router = APIRouter(include_in_schema=False)
Audience = Annotated[int | None, Query(ge=1, le=1_000_000)]  # asks for so many customers as a file, and no page
_DRAWN_TASTES, _LISTED, _POINTS = 6, 10, 60


@router.get("/customers/{id:path}")
def customer(live: Live, key: Key) -> Response:
    def render(served: ServedModel) -> Response:
        part, facts = lookups.customer_part(served, key), served.facts
        shifts = list_pages.stories(served) if served.of_shop else pd.DataFrame({"customer": []})
        return page(
            "customer",
            served,
            row=lookups.standing(served, part),
            facts=facts.loc[key].dropna().to_dict() if key in facts.index else {},
            paths=_taste_paths(served, part),
            stories=shifts[shifts["customer"] == key].to_dict("records"),
            baskets=lookups.recent_baskets(served, part),
            next=lookups.recommendations(served, key, _LISTED, []),
        )

    return live.answer(render)


def _taste_paths(served: ServedModel, part: Part) -> list[tuple[int, Chart]]:
    """Their strongest tastes, the stable ones first, with 95% bands where the model has errors."""
    shared, paths = served.shared, part.factors[0]
    grid = shared.grid if len(shared.grid) > 1 else np.array([0.0, 1.0])
    unstable = [not row.stable for row in served.model.manifest.stability] or [False] * paths.shape[1]
    charts = []
    for at in np.lexsort((-np.abs(paths[-1]), unstable))[:_DRAWN_TASTES].tolist():
        path = np.resize(paths[:, at], len(grid))
        band = (
            None if part.errors is None else (path - 1.96 * part.errors[0, :, at], path + 1.96 * part.errors[0, :, at])
        )
        charts.append((at + 1, Chart([Line("", shared.window.times(grid), path, colour(at + 1), band)])))
    return charts


@router.get("/products/{id:path}")
def product(live: Live, key: Key, audience: Audience = None) -> Response:
    def render(served: ServedModel) -> Response:
        row = lookups.product_row(served, key)
        if audience:
            return _audience(served, audience, products=[key])
        trends = list_pages.products(served)
        facts = {**_first(trends[trends["product"] == key]), **lookups.product_facts(served, row)}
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
        facts = {"level": own, "category": key} | _first(table[(table["level"] == own) & (table["category"] == key)])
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


def _first(rows: pd.DataFrame) -> dict[Any, Any]:
    return next(iter(rows.to_dict("records")), {})


def _audience(served: ServedModel, top: int, view: Any = None, **asked: Any) -> Response:
    forecast = served.forecast if view is None else served.forecast._of(view)
    with served.heavy:
        return download(forecast.audience(top=top, **asked), "audience")


def _of_products(served: ServedModel, rows: Index) -> dict[str, Any]:
    buyers, share = lookups.leading_buyers(served, rows)
    lifts, chart = lookups.taste_lifts(served, rows), None
    if (line := served.sales) is not None and len(line.place) > 2:
        opens = np.arange(0, len(line.place), -(-len(line.place) // _POINTS))
        sold, days, place = (
            np.add.reduceat(x, opens) for x in (line.sales[rows].sum(axis=0), line.days, line.place * line.days)
        )
        whole = days >= np.median(days) / 2
        chart = Chart([Line("", served.shared.window.times((place / days)[whole]), (sold / days)[whole])])
    return {"buyers": buyers.to_dict("records"), "bought_by": share, "lifts": lifts, "drawing": chart}


@router.get("/tastes")
def tastes(live: Live) -> Response:
    def render(served: ServedModel) -> Response:
        segments = served.table("segments")
        return page("tastes", served, segments=[] if segments is None else segments.to_dict("records"))

    return live.answer(render)


@router.get("/tastes/{number}")
def taste(live: Live, number: int) -> Response:
    def render(served: ServedModel) -> Response:
        if not 1 <= number <= served.model.manifest.rank:
            raise lookups.missing("taste", number)
        leaders = served.once("leaders", lambda: leading_products(served.shared))
        leaders = leaders[(leaders["factor"] == number) & (leaders["side"] == "high")]
        places = served.recommender.reader.positions(leaders["product"].to_numpy(object))
        groups, sales = served.table("taste_leaders"), served.table("sales")
        own = [] if groups is None or "product" in groups else _of_taste_level(served, groups)
        return page(
            "taste",
            served,
            number=number,
            products=[served.product(at) | row for at, row in zip(places, leaders.to_dict("records"), strict=True)],
            categories=[row for row in own if (row["factor"], row["side"]) == (number, "high")],
            people=list_pages.customers(served).nlargest(_LISTED, f"factor_{number}").to_dict("records"),
            drawing=None if sales is None else shop_charts.taste_chart(sales, [number]),
        )

    return live.answer(render)


@router.get("/segments/{number}")
def segment(live: Live, number: int) -> Response:
    def render(served: ServedModel) -> Response:
        table, favourites, shares = map(served.table, ("segments", "segment_favourites", "segment_shares"))
        if table is None or favourites is None or shares is None or number not in set(table["segment"]):
            raise lookups.missing("segment", number)
        own, people = favourites[favourites["segment"] == number], list_pages.customers(served)
        people = people[people["segment"] == number]
        if "product" in own:
            places = served.recommender.reader.positions(own["product"].to_numpy(object))
            rows = [row | served.product(at) for at, row in zip(places, own.to_dict("records"), strict=True) if at >= 0]
        else:
            rows = _of_taste_level(served, own)
        return page(
            "segment",
            served,
            item=_first(table[table["segment"] == number]),
            favourites=rows,
            people=people.nlargest(_LISTED, "past_spend" if "past_spend" in people else "past_purchases").to_dict(
                "records"
            ),
            drawing=shop_charts.segment_chart(shares[shares["segment"] == number]),
        )

    return live.answer(render)


def _of_taste_level(served: ServedModel, categories: pd.DataFrame) -> list[dict[Any, Any]]:
    return categories.assign(level=served.model.manifest.catalogue.get("level")).to_dict("records")
