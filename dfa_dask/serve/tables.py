"""The tables that pages list and search: the model's answers, with labels and the user's own columns."""

import pandas as pd
from fastapi import HTTPException

from dfa_dask.answers.tables import beside
from dfa_dask.forecast.scoring.lapse_states import LAPSING
from dfa_dask.ingest.columns.product_table import DETAILS
from dfa_dask.serve.served_model import ServedModel, once
from dfa_dask.views.titles import display_names


@once
def customers(served: ServedModel) -> pd.DataFrame:
    return _with_details(served.table("customers"), served)


@once
def plain_customers(served: ServedModel) -> pd.DataFrame:
    """For a search, which must not wait for answers: only ids and details, unless the whole table is stored."""
    is_stored = served.stored("customers") is not None
    return customers(served) if is_stored else _with_details(served.ids.to_frame(False, "customer"), served)


@once
def lapsing(served: ServedModel) -> pd.DataFrame:
    return customers(served)[customers(served)["lapse_state"].isin(LAPSING)]


def _with_details(table: pd.DataFrame | None, served: ServedModel) -> pd.DataFrame:
    """With the user's own columns of each customer, and for pages their text in one: `known_as`."""
    assert table is not None
    texts = served.facts.select_dtypes(["string", "category", "object"]).astype("str")
    if texts.shape[1]:
        texts = texts[sorted(texts, key=lambda header: "name" not in header.casefold())].reindex(table["customer"])
        parts = [(column + " · ").fillna("") for _, column in texts.items()]
        table = table.assign(known_as=sum(parts[1:], parts[0]).str.removesuffix(" · ").array)
    return beside(table, "customer", served.facts)


def own_columns(served: ServedModel, table: pd.DataFrame) -> list[str]:
    """The user's own columns in one of these tables. `beside` renames any whose name was taken."""
    names = served.facts if "customer" in table else ()
    return [f"{name} (yours)" if f"{name} (yours)" in table else name for name in names]


@once
def products(served: ServedModel) -> pd.DataFrame:
    table, plain = served.table("products"), plain_products(served)
    table = plain if table is None else table
    labels = plain.filter(["product", *DETAILS]).join(served.catalogue.categories, rsuffix=" (level)")
    labels = labels.set_index("product").drop(columns=table.columns, errors="ignore")
    return beside(table.assign(shown=display_names(table)), "product", labels)


@once
def plain_products(served: ServedModel) -> pd.DataFrame:
    """Labels and past sales, which any model has without its answers."""
    table = pd.DataFrame(served.products).assign(purchases=served.shared.counts)
    return table if served.shared.spend is None else table.assign(past_spend=served.shared.spend)


def categories(served: ServedModel) -> pd.DataFrame:
    table = served.table("categories")
    return plain_categories(served) if table is None else table


@once
def plain_categories(served: ServedModel) -> pd.DataFrame:
    return category_sums(served, plain_products(served).filter(["purchases", "past_spend"])).reset_index()


def category_sums(served: ServedModel, of_products: pd.DataFrame) -> pd.DataFrame:
    """Sums by `level` and `category`, of a table by product's row."""
    sums = {level: of_products.groupby(names).sum() for level, names in served.catalogue.categories.items()}
    return pd.concat(sums or {"": of_products[:0]}, names=["level", "category"])


def plain_shifts(served: ServedModel) -> pd.DataFrame:
    if (table := served.table("shifts")) is None:
        raise HTTPException(404, "Only a retail model has shifts. Fit one with `dfa-dask analyze`.")
    return table


@once
def shifts(served: ServedModel) -> pd.DataFrame:
    table = plain_shifts(served)
    if not served.catalogue.levels.shape[1]:  # their categories are products
        table = table.assign(shown=display_names(table.rename(columns={"category": "product"})))
    if served.shared.spend is not None:
        table = table.join(customers(served).set_index("customer")["past_spend"], on="customer")
    return _with_details(table, served)
