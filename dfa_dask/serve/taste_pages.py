"""The pages of the tastes and segments."""

from fastapi import APIRouter, Response

from dfa_dask.report import shop_charts
from dfa_dask.serve import list_pages, lookups
from dfa_dask.serve.api import Live
from dfa_dask.serve.listing import first_row
from dfa_dask.serve.product_lookups import labelled_rows
from dfa_dask.serve.rendering import page
from dfa_dask.serve.served_model import ServedModel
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
        if (leaders := served.table("taste_leaders")) is None:
            leaders = served.once("leaders", lambda: leading_products(without_fees(served.model)))
        people, sales = list_pages.customers(served), served.table("sales")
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
        people, opposites = list_pages.customers(served), served.table("segment_opposites")
        people = people[people["segment"] == number]
        return page(
            "segment",
            served,
            item=first_row(table[table["segment"] == number]),
            favourites=labelled_rows(served, favourites[favourites["segment"] == number]),
            opposites=[] if opposites is None else labelled_rows(served, opposites[opposites["segment"] == number]),
            people=people.nlargest(_LISTED, "past_spend" if "past_spend" in people else "past_purchases").to_dict(
                "records"
            ),
            drawing=shop_charts.segment_chart(shares[shares["segment"] == number]),
        )

    return live.answer(render)


def _sentences(served: ServedModel) -> dict[int, str]:
    """By taste. Only a shop has them, and not in an earlier release's answers."""
    table = served.table("tastes")
    return (
        dict(zip(table["factor"], table["sentence"], strict=True)) if table is not None and "sentence" in table else {}
    )
