"""The home page, the search, and the lists to sort, filter and download."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Request, Response

from dfa_dask.answers.shifts.stories import story_table
from dfa_dask.forecast.scoring.lapse_states import LAPSING
from dfa_dask.serve import rendering
from dfa_dask.serve.api import Live
from dfa_dask.serve.listing import Listing, View, matching
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.titles import display_names

router = APIRouter(include_in_schema=False)
_FOUND, _LONGEST_QUERY = 25, 200
_OF_CUSTOMERS = {"customer": "Customer", "known_as": "Details", "lapse_state": "State", "segment": "Segment"}
_OF_CUSTOMERS |= {"last_visit": "Last visit", "past_visits": "Visits", "p_visit": "Will come", "past_spend": "Spent"}
_OF_SALES = {"purchases": "Purchases", "trend": "Trend", "past_spend": "Spent", "expected_spend": "Expected"}


def customers(served: ServedModel) -> pd.DataFrame:
    return served.once("listed customers", lambda: _with_details(served.table("customers"), served))


def _with_details(table: pd.DataFrame | None, served: ServedModel) -> pd.DataFrame:
    assert table is not None
    return table if (details := known_as(served)).empty else table.join(details.rename("known_as"), on="customer")


def known_as(served: ServedModel) -> pd.Series:
    """The text in the user's own table of customers, such as their names."""

    def joined() -> pd.Series:
        if not (texts := served.facts.select_dtypes(["string", "category", "object"]).astype("str")).shape[1]:
            return pd.Series(dtype="str")
        return texts.iloc[:, 0].str.cat(texts.iloc[:, 1:], " · ", na_rep="").str.strip(" ·")

    return served.once("known as", joined)


def products(served: ServedModel) -> pd.DataFrame:
    def made() -> pd.DataFrame:
        table = served.table("products")
        table = _plain_products(served) if table is None else table
        return table.assign(shown=display_names(table))

    return served.once("listed products", made)


def _plain_products(served: ServedModel) -> pd.DataFrame:
    return served.once("plain products", lambda: pd.DataFrame(served.products).assign(purchases=served.shared.counts))


def categories(served: ServedModel) -> pd.DataFrame:
    table = served.table("categories")
    return _plain_categories(served) if table is None else table


def _plain_categories(served: ServedModel) -> pd.DataFrame:
    def made() -> pd.DataFrame:
        counts, levels = pd.Series(served.shared.counts), served.catalogue.levels
        rows = [(level, *row) for level in levels for row in counts.groupby(levels[level]).sum().items()]
        return pd.DataFrame(rows, columns=["level", "category", "purchases"]).astype({"purchases": int})

    return served.once("plain categories", made)


def stories(served: ServedModel) -> pd.DataFrame:
    if (shifts := served.table("shifts")) is None:
        raise HTTPException(404, "Only a retail model has shifts. Fit one with `dfa-dask analyze`.")
    return served.once("stories", lambda: story_table(shifts))


def _lapsing(served: ServedModel) -> pd.DataFrame:
    return served.once("lapsing", lambda: customers(served)[customers(served)["lapse_state"].isin(LAPSING)])


_LISTS: dict[str, tuple[Callable[[ServedModel], pd.DataFrame], View]] = {
    "customers": (
        customers,
        View(
            "Customers",
            _OF_CUSTOMERS | {"expected_spend": "Expected"},
            ("customer", "known_as"),
            ("lapse_state", "segment"),
            ("-expected_spend", "-expected_purchases"),
        ),
    ),
    "lapsing": (
        _lapsing,
        View(
            "Who is slipping",
            _OF_CUSTOMERS | {"spend_at_risk": "At risk"},
            ("customer", "known_as"),
            ("lapse_state", "segment"),
            ("-spend_at_risk", "-past_purchases"),
            "They are overdue by their own rhythm, and their chance of a visit has fallen.",
        ),
    ),
    "shifts": (
        stories,
        View(
            "Who changed what they buy",
            {"customer": "Customer", "time": "Since", "story": "What changed", "spend_change": "Spend since"},
            ("customer", "story"),
            ("kind", "cause", "new"),
            ("p_value",),
            "At most about 5% of these should be chance. The surest come first.",
        ),
    ),
    "products": (
        products,
        View(
            "Products",
            {"shown": "Product"} | _OF_SALES,
            ("product", "name", "category"),
            ("trend", "fee"),
            ("-purchases",),
        ),
    ),
    "categories": (
        categories,
        View(
            "Categories",
            {"category": "Category", "level": "Level"} | _OF_SALES,
            ("category",),
            ("level", "trend"),
            ("-purchases",),
        ),
    ),
}


@router.get("/")
def home(live: Live) -> Response:
    return live.answer(rendering.home)


@router.get("/search")
def search(live: Live, q: Annotated[str, Query(max_length=_LONGEST_QUERY)] = "") -> Response:
    def found(table: pd.DataFrame, key: str, *others: str) -> tuple[int, list[dict[object, object]]]:
        """An exact id comes first, and then the most bought."""
        rows = table[matching(table.filter([key, *others]), q) & bool(q.strip())]
        order = np.lexsort((-rows.get("purchases", pd.Series(0, rows.index)), rows[key] != q.strip()))
        return len(rows), rows.iloc[order[:_FOUND]].to_dict("records")

    def results(served: ServedModel) -> Response:
        people = served.once("people", lambda: _with_details(served.ids.to_frame(False, "customer"), served))
        return rendering.page(
            "search",
            served,
            q=q,
            customers=found(people, "customer", "known_as"),
            products=found(_plain_products(served), "product", "name", "category"),
            categories=found(_plain_categories(served), "category"),
        )

    return live.answer(results)


def _list_route(name: str) -> Callable[..., Response]:
    def route(live: Live, request: Request, q: Annotated[str, Query(max_length=_LONGEST_QUERY)] = "") -> Response:
        def listed(served: ServedModel) -> Response:
            table, view = _LISTS[name]
            listing = Listing(view, table(served), request.query_params)
            as_file = request.query_params.get("format") == "csv"
            return listing.download(name) if as_file else rendering.page("list", served, listing=listing)

        return live.answer(listed)

    return route


for _name in _LISTS:
    router.get(f"/{_name}")(_list_route(_name))
