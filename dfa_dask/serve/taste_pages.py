"""The pages of the tastes and segments."""

from typing import Any

import pandas as pd
from fastapi import APIRouter, Response

from dfa_dask.report import shop_charts
from dfa_dask.serve import list_pages, lookups
from dfa_dask.serve.api import Live
from dfa_dask.serve.listing import first_row
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.leaders import leading_products

router = APIRouter(include_in_schema=False)
_LISTED = 10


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
            item=first_row(table[table["segment"] == number]),
            favourites=rows,
            people=people.nlargest(_LISTED, "past_spend" if "past_spend" in people else "past_purchases").to_dict(
                "records"
            ),
            drawing=shop_charts.segment_chart(shares[shares["segment"] == number]),
        )

    return live.answer(render)


def _of_taste_level(served: ServedModel, categories: pd.DataFrame) -> list[dict[Any, Any]]:
    return categories.assign(level=served.model.manifest.catalogue.get("level")).to_dict("records")
