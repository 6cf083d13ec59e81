"""How the user's tables of products and customers match a model."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, time_average
from dfa_dask.errors import DataWarning
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.rows.ids import matching_rows, unpadded
from dfa_dask.store.label_tables import OF_LOG, PRODUCTS, unpacked

MOST_REGRESSED = 200_000


@dataclass(frozen=True)
class Match:
    """`matched` of `among` of the model's customers or products are in a table with `rows` rows."""

    role: str
    matched: int
    among: int
    rows: int
    remark: str = ""

    @property
    def share(self) -> float:
        return self.matched / self.among


def aligned(table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    """A row for each id, empty if the table has none. Whole numbers stay whole."""
    return table.convert_dtypes().reset_index(drop=True).reindex(matching_rows(ids, table.index)).set_axis(ids)


def product_match(model: ModelData) -> Match | None:
    """How many products the user's table covers, or without one the log's own labels."""
    products, (table, headers) = model.shared.products, unpacked(model.tables, PRODUCTS)
    if table is not None:
        guessed = [role for role in ("name", "category") if simplify(headers.get(role, role)) != role]
        remark = " ".join(f"Its column “{headers[role]}” is taken as the {role}." for role in guessed)
        rows = matching_rows(pd.Index(products, dtype="str"), table.index)
        return _match("product", rows, len(products), table.index, products[0], remark)
    table, headers = unpacked(model.tables, OF_LOG)
    said = [f"The log’s column “{headers[role]}” gives the {role}." for role in ("name", "category") if role in headers]
    return None if table is None else Match("product", len(table), len(products), len(table), " ".join(said))


def customer_scores(table: pd.DataFrame, model: ModelData) -> tuple[NDArray[np.float64], pd.DataFrame, Match]:
    """Time-averaged factors beside covariates. Parts are random, and are read until enough customers match."""
    keys = unpadded(table.index).astype(object).unique()
    ids, scores, among, example = [], [], 0, ""
    for customers, averages in model.map(_averages):
        known = keys.get_indexer(unpadded(pd.Index(customers, dtype="str")).astype(object)) >= 0
        ids.append(customers[known])
        scores.append(averages[known])
        among, example = among + len(customers), example or next(iter(customers), "")
        if sum(map(len, ids)) >= MOST_REGRESSED:
            break
    rows = matching_rows(pd.Index(np.concatenate(ids), dtype="str"), table.index)
    remark = "" if among == model.manifest.n_customers else "They are a random sample of the model's customers."
    match = _match("customer", rows, among, table.index, example, remark)
    return np.concatenate(scores)[rows >= 0], table.iloc[rows[rows >= 0]], match


def _averages(part: Part, shared: Shared) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
    return part.customers, time_average(part.factors)


def _match(role: str, rows: NDArray[np.intp], among: int, listed: pd.Index, example: str, remark: str) -> Match:
    matched = int((rows >= 0).sum())
    if not matched:
        theirs = f"like {listed[0]!r}" if len(listed) else "blank"
        remark = f"The model's ids are like {example!r}, and the table's are {theirs}. Check its column of ids."
        warnings.warn(f"No id in the {role} table is one of the model's. {remark}", DataWarning, stacklevel=2)
    return Match(role, matched, among, len(listed), remark)
