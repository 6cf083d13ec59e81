"""The home page, the search, and the lists to sort, filter and download."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from fastapi import APIRouter, Query, Request, Response
from numpy.typing import NDArray

from dfa_dask.answers.tables import for_people
from dfa_dask.ingest.columns.product_table import DETAILS
from dfa_dask.serve import rendering, tables
from dfa_dask.serve.api import Live
from dfa_dask.serve.downloads import download, file_name
from dfa_dask.serve.listing import TESTS, Listing, View, asked_in
from dfa_dask.serve.scopes import PurchaseFilter, stores
from dfa_dask.serve.searching import SearchIndex
from dfa_dask.serve.served_model import ServedModel, once

router = APIRouter(include_in_schema=False)
Narrowed = tuple[pd.DataFrame, NDArray[np.bool_]]  # a table with any sums for a scope, and which rows are within it
TableOf = Callable[[ServedModel], pd.DataFrame]
_FOUND, _LONGEST_QUERY, _SUGGESTED = 25, 200, 1000
_OF_CUSTOMERS = {"customer": "Customer", "lapse_state": "State", "segment": "Segment", "last_visit": "Last visit"}
_OF_CUSTOMERS |= {"past_visits": "Visits", "p_visit": "Will come", "past_spend": "Spent"}
_OF_SALES = {"purchases": "Purchases", "trend": "Trend", "past_spend": "Spent", "expected_spend": "Expected"}
_OF_SCOPE = {"matching_purchases": "Matching purchases", "matching_spend": "Matching spend"}
_BY_SCOPE = ("-matching_spend", "-matching_purchases")
_PRODUCT_WORDS = ("product", "name", "category", *DETAILS)


def _with_sums(table: pd.DataFrame, sums: pd.DataFrame) -> Narrowed:
    """`sums` has the table's rows, which are blank where nothing was bought."""
    filled = sums.fillna(0).astype({"matching_purchases": int}).set_axis(table.index)
    return table.join(filled), filled["matching_purchases"].to_numpy() > 0


def _narrowed_customers(served: ServedModel, table: pd.DataFrame, scope: PurchaseFilter) -> Narrowed:
    return _with_sums(table, scope.sums(served)[0].reindex(table["customer"]))


def _narrowed_shifts(served: ServedModel, table: pd.DataFrame, scope: PurchaseFilter) -> Narrowed:
    """A store's are those of the customers who have bought anything there."""
    keep = scope.holds(served, table)
    if scope.store is not None:
        keep &= table["customer"].isin(PurchaseFilter(None, scope.store).sums(served)[0].index).to_numpy()
    return table, keep


def _narrowed_products(served: ServedModel, table: pd.DataFrame, scope: PurchaseFilter) -> Narrowed:
    rows = served.positions(table["product"])
    if scope.store is not None:
        return _with_sums(table, scope.sums(served)[1].reindex(rows))
    return table, np.isin(rows, np.flatnonzero(np.asarray(scope.products)))


def _narrowed_categories(served: ServedModel, table: pd.DataFrame, scope: PurchaseFilter) -> Narrowed:
    keep = scope.holds(served, table)
    if scope.store is None:
        return table, keep
    sums = tables.category_sums(served, scope.sums(served)[1])
    table, sold = _with_sums(table, sums.reindex(pd.MultiIndex.from_frame(table[["level", "category"]])))
    return table, keep & sold


@dataclass(frozen=True)
class _List:
    table: TableOf
    narrowed: Callable[[ServedModel, pd.DataFrame, PurchaseFilter], Narrowed]
    searched: tuple[str, ...]  # beside the user's own columns
    view: View


_LISTS = {
    "customers": _List(
        tables.customers,
        _narrowed_customers,
        ("customer",),
        View(
            "Customers",
            _OF_CUSTOMERS | {"expected_spend": "Expected"} | _OF_SCOPE,
            ("lapse_state", "segment"),
            (*_BY_SCOPE, "-expected_spend", "-expected_purchases"),
        ),
    ),
    "lapsing": _List(
        tables.lapsing,
        _narrowed_customers,
        ("customer",),
        View(
            "Who is slipping",
            _OF_CUSTOMERS | {"spend_at_risk": "At risk"} | _OF_SCOPE,
            ("lapse_state", "segment"),
            ("-spend_at_risk", "-past_purchases"),
            "Less is expected of them than they usually bring. Each one's page says why.",
        ),
    ),
    "shifts": _List(
        tables.shifts,
        _narrowed_shifts,
        ("customer", "category", "name"),
        View(
            "Who changed what they buy",
            {"customer": "Customer", "kind": "What changed", "time": "Since", "before": "Baskets before"}
            | {"after": "Baskets since", "past_spend": "Spent", "spend_change": "Spend change"},
            ("kind", "level", "cause", "new"),
            ("p_value",),
            "At most about 5% of these should be chance. The surest come first.",
        ),
    ),
    "products": _List(
        tables.products,
        _narrowed_products,
        _PRODUCT_WORDS,
        View("Products", {"shown": "Product"} | _OF_SALES | _OF_SCOPE, ("trend", "fee"), (*_BY_SCOPE, "-purchases")),
    ),
    "categories": _List(
        tables.categories,
        _narrowed_categories,
        ("category",),
        View(
            "Categories",
            {"category": "Category"} | _OF_SALES | _OF_SCOPE,
            ("level", "trend"),
            (*_BY_SCOPE, "-purchases"),
        ),
    ),
}


@once
def _search_index(served: ServedModel, table_of: TableOf, searched: tuple[str, ...]) -> SearchIndex:
    table = table_of(served)
    return SearchIndex(table.filter([*searched, *tables.own_columns(served, table)]).select_dtypes(exclude="float"))


def _matching(served: ServedModel, table_of: TableOf, searched: tuple[str, ...], q: str) -> NDArray[np.bool_]:
    """Marks the rows that a search finds."""
    is_exact = (table_of(served)[searched[0]] == q.strip()).to_numpy()
    return _search_index(served, table_of, searched).matching(q) | is_exact


@router.get("/")
def home(live: Live) -> Response:
    return live.answer(rendering.home)


@router.get("/search")
def search(live: Live, q: Annotated[str, Query(max_length=_LONGEST_QUERY)] = "") -> Response:
    def results(served: ServedModel) -> Response:
        def found(name: str, table_of: TableOf) -> tuple[int, list[dict[object, object]]]:
            """An exact id comes first, and then the most bought."""
            searched = _LISTS[name].searched
            rows = table_of(served)[_matching(served, table_of, searched, q)]
            size = rows.filter(["past_purchases", "purchases"]).select_dtypes("integer").sum(axis="columns")
            return len(rows), rows.iloc[np.lexsort((-size, rows[searched[0]] != q.strip()))[:_FOUND]].to_dict("records")

        return rendering.page(
            "search",
            served,
            q=q,
            customers=found("customers", tables.plain_customers),
            products=found("products", tables.plain_products),
            categories=found("categories", tables.plain_categories),
        )

    return live.answer(results)


def _listing(served: ServedModel, name: str, asked: dict[str, str]) -> Listing:
    listed, scope = _LISTS[name], PurchaseFilter.of(served, asked)
    table = listed.table(served)
    keep = _matching(served, listed.table, listed.searched, asked["q"]) if "q" in asked else np.ones(len(table), bool)
    if scope.products is not None or scope.store is not None:
        table, within = listed.narrowed(served, table, scope)
        keep &= within
    return Listing(listed.view, table, asked, keep, PurchaseFilter.keys(served))


def _file(served: ServedModel, name: str, listing: Listing) -> Response:
    """It is named by its filters. The user's own columns are not rounded."""
    table, asked = listing.whole, listing.asked
    table = table.assign(**dict(for_people(table.drop(columns=tables.own_columns(served, table))).items()))
    plain = ("q", "kind", "lapse_state", "trend", "category", *served.catalogue.levels)
    filters = {key: value for key, value in asked.items() if key not in ("format", "page", "sort")}
    words = [value if key in plain else f"{key} {value}" for key, value in filters.items()]
    return download(table, file_name(served, [name, *words]), asked["format"])


def _list_route(name: str) -> Callable[..., Response]:
    def route(live: Live, request: Request, q: Annotated[str, Query(max_length=_LONGEST_QUERY)] = "") -> Response:
        def listed(served: ServedModel) -> Response:
            listing = _listing(served, name, asked_in(request.query_params))
            if "format" in listing.asked:
                return _file(served, name, listing)
            largest = tables.plain_categories(served).nlargest(_SUGGESTED, "purchases")["category"]
            suggested = {"category": sorted(set(largest)), "store": stores(served)[:_SUGGESTED]}
            return rendering.page(
                "list",
                served,
                listing=listing,
                scope_keys=PurchaseFilter.keys(served),
                suggested=suggested,
                tests=TESTS,
            )

        return live.answer(listed)

    return route


for _name in _LISTS:
    router.get(f"/{_name}")(_list_route(_name))
