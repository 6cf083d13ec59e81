"""The pages of one customer, product, category, taste or segment."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from fastapi import APIRouter, Query, Response

from dfa_dask.analysis.categories import by_category
from dfa_dask.analysis.leaders import leading_products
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
from dfa_dask.serve.snapshot import Snapshot

router = APIRouter(include_in_schema=False)
Audience = Annotated[int | None, Query(ge=1, le=1_000_000)]  # asks for so many customers as a file, and no page
_DRAWN_TASTES, _LISTED, _POINTS = 6, 10, 60


@router.get("/customers/{id:path}")
def customer(live: Live, key: Key) -> Response:
    def render(snapshot: Snapshot) -> Response:
        part, facts = lookups.customer_part(snapshot, key), snapshot.facts
        shifts = list_pages.stories(snapshot) if snapshot.of_shop else pd.DataFrame({"customer": []})
        return page(
            "customer",
            snapshot,
            row=lookups.standing(snapshot, part),
            facts=facts.loc[key].dropna().to_dict() if key in facts.index else {},
            paths=_taste_paths(snapshot, part),
            stories=shifts[shifts["customer"] == key].to_dict("records"),
            baskets=lookups.recent_baskets(snapshot, part),
            next=lookups.recommendations(snapshot, key, _LISTED, []),
        )

    return live.answer(render)


def _taste_paths(snapshot: Snapshot, part: Part) -> list[tuple[int, Chart]]:
    """Their strongest tastes, the stable ones first, with 95% bands where the model has errors."""
    shared, paths = snapshot.shared, part.factors[0]
    grid = shared.grid if len(shared.grid) > 1 else np.array([0.0, 1.0])
    unstable = [not row.stable for row in snapshot.model.manifest.stability] or [False] * paths.shape[1]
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
    def render(snapshot: Snapshot) -> Response:
        row = lookups.product_row(snapshot, key)
        if audience:
            return _audience(snapshot, audience, products=[key])
        trends = list_pages.products(snapshot)
        facts = {**_first(trends[trends["product"] == key]), **lookups.product_facts(snapshot, row)}
        return page("product", snapshot, item=facts, **_of_products(snapshot, np.array([row])))

    return live.answer(render)


@router.get("/categories/{id:path}")
def category(live: Live, key: Key, level: str | None = None, audience: Audience = None) -> Response:
    def render(snapshot: Snapshot) -> Response:
        levels, counts = snapshot.catalogue.levels, snapshot.shared.counts
        # A bare name is of the level that pages show, or else of the finest that has it.
        shown = snapshot.catalogue.labels.get("category", pd.Series())
        having = [name for name in reversed(levels.columns) if level in (None, name) and (levels[name] == key).any()]
        if not having:
            raise lookups.missing("category", key)
        own = next((name for name in having if levels[name].equals(shown)), having[0])
        members, view = np.flatnonzero(levels[own] == key), by_category(snapshot.model, levels[own])
        if audience:
            return _audience(snapshot, audience, view, products=[key])
        table = list_pages.categories(snapshot)
        facts = {"level": own, "category": key} | _first(table[(table["level"] == own) & (table["category"] == key)])
        alike = view.shared.products[by_likeness(view.shared, view.shared.products.tolist().index(key))[0]]
        best = members[np.argsort(-counts[members], kind="stable")[:_LISTED]]
        return page(
            "category",
            snapshot,
            item=facts | {"parent_level": snapshot.catalogue.parent(own), "products": len(members)},
            members=[snapshot.product(row) | {"purchases": counts[row]} for row in best],
            alike=[name for name in alike[:_LISTED] if name],
            **_of_products(snapshot, members),
        )

    return live.answer(render)


def _first(rows: pd.DataFrame) -> dict[Any, Any]:
    return next(iter(rows.to_dict("records")), {})


def _audience(snapshot: Snapshot, top: int, view: Any = None, **asked: Any) -> Response:
    forecast = snapshot.forecast if view is None else snapshot.forecast._of(view)
    with snapshot.heavy:
        return download(forecast.audience(top=top, **asked), "audience")


def _of_products(snapshot: Snapshot, rows: Index) -> dict[str, Any]:
    buyers, share = lookups.leading_buyers(snapshot, rows)
    lifts, chart = lookups.taste_lifts(snapshot, rows), None
    if (line := snapshot.sales) is not None and len(line.place) > 2:
        opens = np.arange(0, len(line.place), -(-len(line.place) // _POINTS))
        sold, days, place = (
            np.add.reduceat(x, opens) for x in (line.sales[rows].sum(axis=0), line.days, line.place * line.days)
        )
        whole = days >= np.median(days) / 2
        chart = Chart([Line("", snapshot.shared.window.times((place / days)[whole]), (sold / days)[whole])])
    return {"buyers": buyers.to_dict("records"), "bought_by": share, "lifts": lifts, "drawing": chart}


@router.get("/tastes")
def tastes(live: Live) -> Response:
    def render(snapshot: Snapshot) -> Response:
        segments = snapshot.table("segments")
        return page("tastes", snapshot, segments=[] if segments is None else segments.to_dict("records"))

    return live.answer(render)


@router.get("/tastes/{number}")
def taste(live: Live, number: int) -> Response:
    def render(snapshot: Snapshot) -> Response:
        if not 1 <= number <= snapshot.model.manifest.rank:
            raise lookups.missing("taste", number)
        leaders = snapshot.once("leaders", lambda: leading_products(snapshot.shared))
        leaders = leaders[(leaders["factor"] == number) & (leaders["side"] == "high")]
        places = snapshot.recommender.reader.positions(leaders["product"].to_numpy(object))
        groups, sales = snapshot.table("taste_leaders"), snapshot.table("sales")
        own = [] if groups is None or "product" in groups else _of_taste_level(snapshot, groups)
        return page(
            "taste",
            snapshot,
            number=number,
            products=[snapshot.product(at) | row for at, row in zip(places, leaders.to_dict("records"), strict=True)],
            categories=[row for row in own if (row["factor"], row["side"]) == (number, "high")],
            people=list_pages.customers(snapshot).nlargest(_LISTED, f"factor_{number}").to_dict("records"),
            drawing=None if sales is None else shop_charts.taste_chart(sales, [number]),
        )

    return live.answer(render)


@router.get("/segments/{number}")
def segment(live: Live, number: int) -> Response:
    def render(snapshot: Snapshot) -> Response:
        table, favourites, shares = map(snapshot.table, ("segments", "segment_favourites", "segment_shares"))
        if table is None or favourites is None or shares is None or number not in set(table["segment"]):
            raise lookups.missing("segment", number)
        own, people = favourites[favourites["segment"] == number], list_pages.customers(snapshot)
        people = people[people["segment"] == number]
        if "product" in own:
            places = snapshot.recommender.reader.positions(own["product"].to_numpy(object))
            rows = [
                row | snapshot.product(at) for at, row in zip(places, own.to_dict("records"), strict=True) if at >= 0
            ]
        else:
            rows = _of_taste_level(snapshot, own)
        return page(
            "segment",
            snapshot,
            item=_first(table[table["segment"] == number]),
            favourites=rows,
            people=people.nlargest(_LISTED, "past_spend" if "past_spend" in people else "past_purchases").to_dict(
                "records"
            ),
            drawing=shop_charts.segment_chart(shares[shares["segment"] == number]),
        )

    return live.answer(render)


def _of_taste_level(snapshot: Snapshot, categories: pd.DataFrame) -> list[dict[Any, Any]]:
    return categories.assign(level=snapshot.model.manifest.catalogue.get("level")).to_dict("records")
