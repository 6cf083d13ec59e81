"""The tables of an analysis: customers, products, categories and next purchases."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from dfa_dask.analysis import views
from dfa_dask.analysis.categories import category_table
from dfa_dask.analysis.trends import product_trends
from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.lists import Forecast
from dfa_dask.forecast.scoring import tables
from dfa_dask.report import sides
from dfa_dask.runtime.spreadsheet import write_table
from dfa_dask.store import folder
from dfa_dask.store.claim import check_claim
from dfa_dask.store.label_tables import CUSTOMERS, unpacked
from dfa_dask.store.side_tables import catalogue_of

_LISTED = 10


def write_tables(model: ModelData, forecast: Forecast, out: str) -> None:
    catalogue = catalogue_of(model)
    labels = catalogue.labels.set_axis(pd.Index(model.shared.products, dtype="str"))
    customers = unpacked(model.tables, CUSTOMERS)[0]
    lists = forecast._map("Forecasting", tables.top_products, *forecast._list_request(_LISTED, False, None, None))
    frames = {
        "customers": _with_columns(forecast._customer_tables(), customers, model),
        "products": iter([_beside(product_trends(model.shared), "product", labels)]),
        "next_purchases": (_beside(frame, "product", labels) for frame in lists),
    }
    if catalogue.levels.shape[1]:
        frames["categories"] = iter([category_table(model)])
    for name, stream in frames.items():
        write_table(_while_claimed(stream, out), f"{out}/{folder.ANSWERS[name]}")


def _with_columns(frames: Iterator[pd.DataFrame], table: pd.DataFrame | None, model: ModelData) -> Iterator[Any]:
    """The user's own columns of each customer, such as a name, go with the row."""
    if table is None or table.empty:
        return frames
    side = sides.aligned(table, views.customers(model).astype("str"))
    side = side.astype({name: "str" for name, kind in side.dtypes.items() if kind.kind in "Om"})
    return (_beside(frame, "customer", side) for frame in frames)


def _beside(frame: pd.DataFrame, key: str, facts: pd.DataFrame) -> pd.DataFrame:
    """The facts about each id, just after its column."""
    at, frame = frame.columns.tolist().index(key) + 1, frame.reset_index(drop=True)
    own = facts.reindex(frame[key]).reset_index(drop=True)
    own = own.rename(columns={name: f"{name} (yours)" for name in own.columns.intersection(frame.columns)})
    return pd.concat([frame.iloc[:, :at], own, frame.iloc[:, at:]], axis="columns")


def _while_claimed(frames: Iterator[pd.DataFrame], out: str) -> Iterator[pd.DataFrame]:
    """The file appears after the last frame, and must not then land beside another writer's model."""
    yield from frames
    check_claim(out)
