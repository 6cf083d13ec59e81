"""Joining the user's tables of products and customers to a model."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, time_average
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest import read_side_table
from dfa_dask.ingest.columns import simplify

MOST_REGRESSED = 200_000
# Best first. A header matches if it ends in one, so product_category and ItemName do.
_CATEGORIES = ("category", "categoryname", "commoditydesc", "commodity", "group", "aisle", "department", "type")
_NAMES = ("name", "description", "title", "label", "subcommoditydesc", "desc", "type")
_NOT_NAMES = ("brand", "manufacturer", "supplier", "vendor", "department", "category", "aisle", "group")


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


def product_labels(source: Any, products: NDArray[np.object_]) -> tuple[pd.DataFrame, Match]:
    """A row for each of the model's products, with its `name`, its `category`, or both."""
    table = read_side_table(source, "product")
    chosen = _label_columns(table)
    if not chosen:
        raise InputError("The product table has no text to show. Give it a column called name, or category, or both.")
    rows = _rows_of(pd.Index(products, dtype="str"), table.index)
    labels = pd.DataFrame({role: _as_text(table[column]) for role, column in chosen.items()})
    labels = labels.reset_index(drop=True).reindex(rows).reset_index(drop=True).dropna(axis="columns", how="all")
    guessed = {role: column for role, column in chosen.items() if simplify(str(column)) != role}
    remark = " ".join(f"Its column “{column}” is taken as the {role}." for role, column in guessed.items())
    return labels, _match("product", rows, len(products), table.index, products[0], remark)


def customer_scores(source: Any, model: ModelData) -> tuple[NDArray[np.float64], pd.DataFrame, Match]:
    """Time-averaged factors beside covariates. Parts are random, and are read until enough customers match."""
    table = read_side_table(source, "customer")
    if not table.shape[1]:
        raise InputError("The customer table has only ids. Add the columns to regress the factors on.")
    keys = _unpadded(table.index).astype(object).unique()
    ids, scores, among, example = [], [], 0, ""
    for customers, averages in model.map(_averages):
        known = keys.get_indexer(_unpadded(pd.Index(customers, dtype="str")).astype(object)) >= 0
        ids.append(customers[known])
        scores.append(averages[known])
        among, example = among + len(customers), example or next(iter(customers), "")
        if sum(map(len, ids)) >= MOST_REGRESSED:
            break
    rows = _rows_of(pd.Index(np.concatenate(ids), dtype="str"), table.index)
    remark = "" if among == model.manifest.n_customers else "They are a random sample of the model's customers."
    match = _match("customer", rows, among, table.index, example, remark)
    return np.concatenate(scores)[rows >= 0], table.iloc[rows[rows >= 0]], match


def _averages(part: Part, shared: Shared) -> tuple[NDArray[np.object_], NDArray[np.float64]]:
    return part.customers, time_average(part.factors)


def _unpadded(ids: pd.Index) -> pd.Index:
    return ids.str.replace(r"^0+(\d+)$", r"\1", regex=True) if ids.str.startswith("0").any() else ids


def _rows_of(ids: pd.Index, listed: pd.Index) -> NDArray[np.intp]:
    """Each id's row, or -1. A column saved as numbers has lost its leading zeros: 007 is 7 if nothing else is."""
    rows = listed.get_indexer(ids)
    if (rows < 0).any():
        ours, theirs = _unpadded(ids), _unpadded(listed)
        single = np.flatnonzero(~theirs.duplicated(keep=False))
        loose = np.append(single, -1)[theirs[single].get_indexer(ours)]
        rows = np.where((rows < 0) & ~ours.duplicated(keep=False), loose, rows)
    return rows


def _match(role: str, rows: NDArray[np.intp], among: int, listed: pd.Index, example: str, remark: str) -> Match:
    matched = int((rows >= 0).sum())
    if not matched:
        theirs = f"like {listed[0]!r}" if len(listed) else "blank"
        remark = f"The model's ids are like {example!r}, and the table's are {theirs}. Check its column of ids."
        warnings.warn(f"No id in the {role} table is one of the model's. {remark}", DataWarning, stacklevel=2)
    return Match(role, matched, among, len(listed), remark)


def _label_columns(table: pd.DataFrame) -> dict[str, Any]:
    """By their headers, or else by their values: categories repeat, and names hardly do."""
    headers = {column: simplify(str(column)) for column in table.columns}

    def called(endings: tuple[str, ...], among: list[Any]) -> Any:
        matching = (
            c for end in endings for c in sorted(among, key=lambda c: len(headers[c])) if headers[c].endswith(end)
        )
        return next(matching, None)

    category = called(_CATEGORIES, list(headers))
    if category is None:  # department_name, Category Description
        category = called(
            tuple(stem + end for stem in _CATEGORIES for end in ("name", "description", "desc")), list(headers)
        )
    rest = [column for column in headers if column != category and not any(w in headers[column] for w in _NOT_NAMES)]
    name = called(_NAMES, rest)
    if name is None or category is None:
        texts = [column for column in rest if column != name and table[column].dtype.kind in "OU"]
        distinct = {column: count for column in texts if (count := _as_text(table[column]).nunique()) > 1}
        varied = [column for column, count in distinct.items() if count > len(table) / 2]
        repeated = [column for column in distinct if column not in varied]
        if category is None and name is None:  # beside a known header, a brand or a colour would be a wild guess
            category = max(repeated, key=distinct.__getitem__, default=None)
        if name is None:
            name = max(varied, key=distinct.__getitem__, default=None)
    return {role: column for role, column in (("name", name), ("category", category)) if column is not None}


def _as_text(column: pd.Series) -> pd.Series:
    text = column.convert_dtypes().astype("str").str.strip()
    return text.mask(text == "")
