"""The pages of the tastes and segments."""

import pandas as pd
from fastapi import APIRouter, Response

from dfa_dask.report import shop_charts
from dfa_dask.serve import lookups, tables
from dfa_dask.serve.api import Live
from dfa_dask.serve.listing import first_row
from dfa_dask.serve.product_lookups import labelled_rows
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel, once
from dfa_dask.views.fees import without_fees
from dfa_dask.views.leaders import leading_products, unstable_tastes

router = APIRouter(include_in_schema=False)
_LISTED, _AT_AN_END = 10, 5


@router.get("/tastes")
def tastes(live: Live) -> Response:
    def render(served: ServedModel) -> Response:
        segments = served.table("segments")
        rows = [] if segments is None else segments.to_dict("records")
        return page("tastes", served, segments=rows, sentences=_sentences(served))

    return live.answer(render)


@router.get("/tastes/{number}")
def taste(live: Live, number: int) -> Response:
    def render(served: ServedModel) -> Response:
        if not 1 <= number <= served.model.manifest.rank:
            raise lookups.missing("taste", number)
        leaders, people, sales = _leaders(served), tables.customers(served), served.table("sales")
        ends = {
            "high": people.nlargest(_AT_AN_END, score := f"factor_{number}"),
            "low": people.nsmallest(_AT_AN_END, score),
        }
        return page(
            "taste",
            served,
            number=number,
            unstable=number in unstable_tastes(served.model.manifest),
            sentence=_sentences(served).get(number),
            leaders=labelled_rows(served, leaders[leaders["factor"] == number]),
            people={side: rows.to_dict("records") for side, rows in ends.items()},
            drawing=None if sales is None else shop_charts.taste_chart(sales, [number]),
        )

    return live.answer(render)


@router.get("/segments/{number}")
def segment(live: Live, number: int) -> Response:
    def render(served: ServedModel) -> Response:
        table, favourites, shares = map(served.table, ("segments", "segment_favourites", "segment_shares"))
        if table is None or favourites is None or shares is None or number not in set(table["segment"]):
            raise lookups.missing("segment", number)
        people, opposites = tables.customers(served), served.table("segment_opposites")
        people, size = people[people["segment"] == number], "past_spend" if "past_spend" in people else "past_purchases"
        return page(
            "segment",
            served,
            item=first_row(table[table["segment"] == number]),
            favourites=labelled_rows(served, favourites[favourites["segment"] == number]),
            opposites=[] if opposites is None else labelled_rows(served, opposites[opposites["segment"] == number]),
            people=people.nlargest(_LISTED, size).to_dict("records"),
            drawing=shop_charts.segment_chart(shares[shares["segment"] == number]),
        )

    return live.answer(render)


@once
def _leaders(served: ServedModel) -> pd.DataFrame:
    stored = served.table("taste_leaders")
    return leading_products(without_fees(served.model)) if stored is None else stored


def _sentences(served: ServedModel) -> dict[int, str]:
    """What is said of each taste. Only a shop has that, and not in an earlier release's answers."""
    table = served.table("tastes")
    return {} if table is None or "sentence" not in table else table.set_index("factor")["sentence"].to_dict()
