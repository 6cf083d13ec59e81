"""The home page, the search, and the lists to sort, filter and download."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from fastapi import APIRouter, HTTPException, Query, Request, Response
from numpy.typing import NDArray

from dfa_dask.answers.tables import beside, for_people
from dfa_dask.forecast.scoring.lapse_states import LAPSING
from dfa_dask.ingest.columns.product_table import DETAILS
from dfa_dask.serve import rendering
from dfa_dask.serve.api import Live
from dfa_dask.serve.downloads import download, file_name
from dfa_dask.serve.listing import TESTS, Listing, View, asked_in
from dfa_dask.serve.scopes import PurchaseFilter, stores
from dfa_dask.serve.searching import SearchIndex
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.views.titles import display_names

router = APIRouter(include_in_schema=False)
Narrowed = tuple[pd.DataFrame, NDArray[np.bool_]]  # a table with any sums for a scope, and which rows are within it
_FOUND, _LONGEST_QUERY, _SUGGESTED = 25, 200, 1000
_OF_CUSTOMERS = {"customer": "Customer", "lapse_state": "State", "segment": "Segment", "last_visit": "Last visit"}
_OF_CUSTOMERS |= {"past_visits": "Visits", "p_visit": "Will come", "past_spend": "Spent"}
_OF_SALES = {"purchases": "Purchases", "trend": "Trend", "past_spend": "Spent", "expected_spend": "Expected"}
_OF_SCOPE = {"matching_purchases": "Matching purchases", "matching_spend": "Matching spend"}
_BY_SCOPE = ("-matching_spend", "-matching_purchases")
_PRODUCT_WORDS = ("product", "name", "category", *DETAILS)


def customers(served: ServedModel) -> pd.DataFrame:
    return served.once("listed customers", lambda: _with_details(served.table("customers"), served))


def _with_details(table: pd.DataFrame | None, served: ServedModel) -> pd.DataFrame:
    """With the user's own columns of each customer, and for pages their text in one: `known_as`."""
    assert table is not None
    texts = served.facts.select_dtypes(["string", "category", "object"]).astype("str")
    if texts.shape[1]:
        texts = texts[sorted(texts, key=lambda header: "name" not in header.casefold())].reindex(table["customer"])
        parts = [(column + " · ").fillna("") for _, column in texts.items()]
        table = table.assign(known_as=sum(parts[1:], parts[0]).str.removesuffix(" · ").array)
    return beside(table, "customer", served.facts)


def _own_columns(served: ServedModel, table: pd.DataFrame) -> list[str]:
    """Those that `_with_details` has added. `beside` renames any whose name was taken."""
    names = served.facts if "customer" in table else ()
    return [f"{name} (yours)" if f"{name} (yours)" in table else name for name in names]


def products(served: ServedModel) -> pd.DataFrame:
    def made() -> pd.DataFrame:
        table, plain = served.table("products"), _plain_products(served)
        table = plain if table is None else table
        labels = plain.filter(["product", *DETAILS]).join(served.catalogue.categories, rsuffix=" (level)")
        labels = labels.set_index("product").drop(columns=table.columns, errors="ignore")
        return beside(table.assign(shown=display_names(table)), "product", labels)

    return served.once("listed products", made)


def _plain_products(served: ServedModel) -> pd.DataFrame:
    def made() -> pd.DataFrame:
        table = pd.DataFrame(served.products).assign(purchases=served.shared.counts)
        return table if served.shared.spend is None else table.assign(past_spend=served.shared.spend)

    return served.once("plain products", made)


def categories(served: ServedModel) -> pd.DataFrame:
    table = served.table("categories")
    return _plain_categories(served) if table is None else table


def _plain_categories(served: ServedModel) -> pd.DataFrame:
    return served.once(
        "plain categories",
        lambda: _by_category(served, _plain_products(served).filter(["purchases", "past_spend"])).reset_index(),
    )


def _by_category(served: ServedModel, of_products: pd.DataFrame) -> pd.DataFrame:
    """Sums by `level` and `category`, of a table by product's row."""
    sums = {level: of_products.groupby(names).sum() for level, names in served.catalogue.categories.items()}
    return pd.concat(sums or {"": of_products[:0]}, names=["level", "category"])


def shifts(served: ServedModel) -> pd.DataFrame:
    if (table := served.table("shifts")) is None:
        raise HTTPException(404, "Only a retail model has shifts. Fit one with `dfa-dask analyze`.")
    return table


def _listed_shifts(served: ServedModel) -> pd.DataFrame:
    def made() -> pd.DataFrame:
        table = shifts(served)
        if not served.catalogue.levels.shape[1]:  # their categories are products
            table = table.assign(shown=display_names(table.rename(columns={"category": "product"})))
        if served.shared.spend is not None:
            table = table.join(customers(served).set_index("customer")["past_spend"], on="customer")
        return _with_details(table, served)

    return served.once("listed shifts", made)


def _lapsing(served: ServedModel) -> pd.DataFrame:
    return served.once("lapsing", lambda: customers(served)[customers(served)["lapse_state"].isin(LAPSING)])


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
    rows = served.shared.product_index.get_indexer(pd.Index(table["product"], dtype=object))
    if scope.store is not None:
        return _with_sums(table, scope.sums(served)[1].reindex(rows))
    return table, np.isin(rows, np.flatnonzero(np.asarray(scope.products)))


def _narrowed_categories(served: ServedModel, table: pd.DataFrame, scope: PurchaseFilter) -> Narrowed:
    keep = scope.holds(served, table)
    if scope.store is None:
        return table, keep
    sums = _by_category(served, scope.sums(served)[1])
    table, sold = _with_sums(table, sums.reindex(pd.MultiIndex.from_frame(table[["level", "category"]])))
    return table, keep & sold


@dataclass(frozen=True)
class _List:
    table: Callable[[ServedModel], pd.DataFrame]
    narrowed: Callable[[ServedModel, pd.DataFrame, PurchaseFilter], Narrowed]
    searched: tuple[str, ...]  # beside the user's own columns
    view: View


_LISTS = {
    "customers": _List(
        customers,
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
        _lapsing,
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
        _listed_shifts,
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
        products,
        _narrowed_products,
        _PRODUCT_WORDS,
        View("Products", {"shown": "Product"} | _OF_SALES | _OF_SCOPE, ("trend", "fee"), (*_BY_SCOPE, "-purchases")),
    ),
    "categories": _List(
        categories,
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


def _matching(
    served: ServedModel, name: str, table: pd.DataFrame, searched: tuple[str, ...], q: str
) -> NDArray[np.bool_]:
    """Marks the rows that a search finds. The index is kept under the table's `name`."""
    columns = [*searched, *_own_columns(served, table)]
    index = served.once(f"index of {name}", lambda: SearchIndex(table.filter(columns).select_dtypes(exclude="float")))
    return index.matching(q) | (table[searched[0]] == q.strip()).to_numpy()


@router.get("/")
def home(live: Live) -> Response:
    return live.answer(rendering.home)


@router.get("/search")
def search(live: Live, q: Annotated[str, Query(max_length=_LONGEST_QUERY)] = "") -> Response:
    def results(served: ServedModel) -> Response:
        def found(name: str, table: pd.DataFrame) -> tuple[int, list[dict[object, object]]]:
            """An exact id comes first, and then the most bought."""
            searched = _LISTS[name].searched
            rows = table[_matching(served, f"all {name}", table, searched, q)]
            size = rows.filter(["past_purchases", "purchases"]).select_dtypes("integer").sum(axis="columns")
            return len(rows), rows.iloc[np.lexsort((-size, rows[searched[0]] != q.strip()))[:_FOUND]].to_dict("records")

        return rendering.page(
            "search",
            served,
            q=q,
            customers=found("customers", served.once("people", lambda: _people(served))),
            products=found("products", _plain_products(served)),
            categories=found("categories", _plain_categories(served)),
        )

    return live.answer(results)


def _people(served: ServedModel) -> pd.DataFrame:
    """Only their ids and details if the table of customers is not stored, since a search must not wait for it."""
    is_stored = served.stored("customers") is not None
    return customers(served) if is_stored else _with_details(served.ids.to_frame(False, "customer"), served)


def _listing(served: ServedModel, name: str, asked: dict[str, str]) -> Listing:
    listed, scope = _LISTS[name], PurchaseFilter.of(served, asked)
    table = listed.table(served)
    keep = _matching(served, name, table, listed.searched, asked["q"]) if "q" in asked else np.ones(len(table), bool)
    if scope.products is not None or scope.store is not None:
        table, within = listed.narrowed(served, table, scope)
        keep &= within
    return Listing(listed.view, table, asked, keep, PurchaseFilter.keys(served))


def _file(served: ServedModel, name: str, listing: Listing) -> Response:
    """It is named by its filters. The user's own columns are not rounded."""
    table, asked = listing.whole, listing.asked
    table = table.assign(**dict(for_people(table.drop(columns=_own_columns(served, table))).items()))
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
            largest = _plain_categories(served).nlargest(_SUGGESTED, "purchases")["category"]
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
