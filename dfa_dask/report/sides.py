"""Joining the user's tables of products and customers to a model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, time_average
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest import read_side_table
from dfa_dask.ingest.columns.vocabulary import LABELS, simplify
from dfa_dask.ingest.rows.ids import unpadded
from dfa_dask.store.label_tables import CUSTOMERS, OF_LOG, PRODUCTS, packed, unpacked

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


@dataclass(frozen=True, eq=False)
class SideTable:
    """One that is already read. A second reading might take another of its columns for the ids."""

    frame: pd.DataFrame


@dataclass(frozen=True, eq=False)
class KnownProducts:
    """What a model holds about its products. The user's table wins where both have a value."""

    of_log: pd.DataFrame | None
    log_columns: Mapping[str, str]
    table: pd.DataFrame | None
    table_columns: Mapping[str, str]


def read_given(products: Any, customers: Any) -> dict[str, Any]:
    """The side tables that were passed, read and checked, by kind. False stands for no table at all."""
    given: dict[str, Any] = {}
    for kind, source, read in ((PRODUCTS, products, _product_table), (CUSTOMERS, customers, _customer_table)):
        if source is not None:
            given[kind] = source is not False and read(source)
    return given


def with_given(tables: Mapping[str, Any], given: Mapping[str, Any], formula: str | None) -> dict[str, Any]:
    """A model's tables with these in place of its own. A formula goes with the table of customers."""
    changed = {kind: table for kind, table in tables.items() if kind not in given}
    if (products := given.get(PRODUCTS, False)) is not False:
        table, chosen = products
        shown = pd.DataFrame({role: _as_text(table[column]) for role, column in chosen.items()})
        changed[PRODUCTS] = packed(shown, {role: str(column) for role, column in chosen.items()})
    customers = given.get(CUSTOMERS, None if formula is None else unpacked(tables, CUSTOMERS)[0])
    if isinstance(customers, pd.DataFrame):
        changed[CUSTOMERS] = packed(customers, {"formula": formula})
    elif formula is not None:
        raise InputError("A formula needs a table of customers to take its columns from. Pass --customers too.")
    return changed


def remembered(model: ModelData) -> tuple[KnownProducts | None, SideTable | None, str | None]:
    """A report's `products`, `customers` and `formula`, as the model holds them."""
    known = KnownProducts(*unpacked(model.tables, OF_LOG), *unpacked(model.tables, PRODUCTS))
    customers, facts = unpacked(model.tables, CUSTOMERS)
    side = None if customers is None or customers.empty else SideTable(customers)  # all may have been forgotten
    return None if known.of_log is None and known.table is None else known, side, facts.get("formula")


def aligned(table: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    """A row for each id, empty if the table has none. Whole numbers stay whole."""
    return table.convert_dtypes().reset_index(drop=True).reindex(_rows_of(ids, table.index)).set_axis(ids)


def product_labels(source: Any, products: NDArray[np.object_]) -> tuple[pd.DataFrame, Match]:
    """A row for each of the model's products, with its `name`, its `category`, or both."""
    if not isinstance(source, KnownProducts):
        table, chosen = _product_table(source)
        return _of_table(pd.DataFrame({role: table[column] for role, column in chosen.items()}), chosen, products)
    if source.of_log is None:
        assert source.table is not None
        return _of_table(source.table, source.table_columns, products)
    labels = source.of_log.reindex(products).reset_index(drop=True)
    remark = " ".join(f"The log’s column “{column}” gives the {role}." for role, column in source.log_columns.items())
    match = Match("product", len(source.of_log), len(products), len(source.of_log), remark)
    if source.table is not None:
        own, match = _of_table(source.table, source.table_columns, products)
        labels = own.combine_first(labels)
    return labels[[role for role in ("name", "category") if role in labels]].dropna(axis="columns", how="all"), match


def _read(source: Any, role: str) -> pd.DataFrame:
    return source.frame if isinstance(source, SideTable) else read_side_table(source, role)


def _product_table(source: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    table = _read(source, "product")
    if not (chosen := _label_columns(table)):
        raise InputError("The product table has no text to show. Give it a column called name, or category, or both.")
    return table, chosen


def _customer_table(source: Any) -> pd.DataFrame:
    table = _read(source, "customer")
    if not table.shape[1]:
        raise InputError("The customer table has only ids. Add the columns to regress the factors on.")
    return table


def _of_table(table: pd.DataFrame, chosen: Mapping[str, Any], products: NDArray) -> tuple[pd.DataFrame, Match]:
    """`table` has a column for each role, and `chosen` says what the user called it."""
    rows = _rows_of(pd.Index(products, dtype="str"), table.index)
    labels = pd.DataFrame({role: _as_text(table[role]) for role in chosen})
    labels = labels.reset_index(drop=True).reindex(rows).reset_index(drop=True).dropna(axis="columns", how="all")
    guessed = {role: column for role, column in chosen.items() if simplify(str(column)) != role}
    remark = " ".join(f"Its column “{column}” is taken as the {role}." for role, column in guessed.items())
    return labels, _match("product", rows, len(products), table.index, products[0], remark)


def customer_scores(source: Any, model: ModelData) -> tuple[NDArray[np.float64], pd.DataFrame, Match]:
    """Time-averaged factors beside covariates. Parts are random, and are read until enough customers match."""
    table = _customer_table(source)
    keys = unpadded(table.index).astype(object).unique()
    ids, scores, among, example = [], [], 0, ""
    for customers, averages in model.map(_averages):
        known = keys.get_indexer(unpadded(pd.Index(customers, dtype="str")).astype(object)) >= 0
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


def _rows_of(ids: pd.Index, listed: pd.Index) -> NDArray[np.intp]:
    """Each id's row, or -1. A column saved as numbers has lost its leading zeros: 007 is 7 if nothing else is."""
    rows = listed.get_indexer(ids)
    if (rows < 0).any():
        ours, theirs = unpadded(ids), unpadded(listed)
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

    def sure(role: str) -> Any:
        return next((column for name in LABELS[role] for column in headers if headers[column] == name), None)

    category = called(_CATEGORIES, list(headers))
    if category is None:  # department_name, Category Description
        category = called(
            tuple(stem + end for stem in _CATEGORIES for end in ("name", "description", "desc")), list(headers)
        )
    rest = [column for column in headers if column != category and not any(w in headers[column] for w in _NOT_NAMES)]
    name = sure("name") or called(_NAMES, rest)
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
