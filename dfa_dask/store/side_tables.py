"""The tables that a user gives to a model, and the catalogue that follows from them and from the log's own labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.catalogue import LEVEL, Catalogue
from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.ingest import read_side_table
from dfa_dask.ingest.columns.product_table import DETAILS, product_labels
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.rows.ids import matching_rows
from dfa_dask.ledger.erasures import Erasures
from dfa_dask.store.label_tables import CUSTOMERS, ERASURES, OF_LOG, PRODUCTS, packed, unpacked

Given = dict[str, bytes | None]  # packed tables by kind; None stands for no table at all


def read_given(products: Any, customers: Any = None, levels: Sequence[str] | None = None) -> Given:
    """The side tables that were passed, read and checked. False asks for none."""
    given: Given = {kind: None for kind, source in ((PRODUCTS, products), (CUSTOMERS, customers)) if source is False}
    if products is not None and products is not False:
        given[PRODUCTS] = packed(*product_labels(read_side_table(products, "product"), levels))
    if customers is not None and customers is not False:
        if not (table := read_side_table(customers, "customer")).shape[1]:
            raise InputError("The customer table has only ids. Add the columns to regress the factors on.")
        given[CUSTOMERS] = packed(table, {"formula": None})
    return given


def with_given(tables: Mapping[str, Any], given: Given, formula: str | None = None) -> dict[str, Any]:
    """A model's tables with these in place of its own. A formula goes with the table of customers."""
    changed = {kind: table for kind, table in {**tables, **given}.items() if table is not None}
    if given.get(CUSTOMERS) and (erasures := erasures_in(changed)):
        table, facts = unpacked(changed, CUSTOMERS)
        assert table is not None
        changed[CUSTOMERS] = packed(table[erasures.last_erased(table.index) == -np.inf], facts)
    if formula is not None:
        if (customers := unpacked(changed, CUSTOMERS)[0]) is None:
            raise InputError("A formula needs a table of customers to take its columns from. Pass --customers too.")
        changed[CUSTOMERS] = packed(customers, {"formula": formula})
    return changed


def erasures_in(tables: Mapping[str, Any]) -> Erasures | None:
    table, facts = unpacked(tables, ERASURES)
    return None if table is None else Erasures(facts["key"], table["until"])


def with_erasures(tables: Mapping[str, Any], erasures: Erasures) -> dict[str, Any]:
    return {**tables, ERASURES: packed(erasures.until.rename_axis("hash").to_frame("until"), {"key": erasures.key})}


def prices_in(tables: Mapping[str, Any]) -> pd.Series | None:
    """By product, if the user's table of products has them."""
    table = unpacked(tables, PRODUCTS)[0]
    return None if table is None else table.get("price")


def product_details(model: ModelData) -> pd.DataFrame:
    """Each product's `brand`, `size` and `colour`, as far as the user's table of products has them."""
    if (table := unpacked(model.tables, PRODUCTS)[0]) is None:
        return pd.DataFrame()
    rows = matching_rows(pd.Index(model.shared.products, dtype="str"), table.index)
    return table.filter(DETAILS).reset_index(drop=True).reindex(rows).reset_index(drop=True)


def catalogue_of(model: ModelData) -> Catalogue:
    shared, tables, levels = model.shared, dict(model.tables), model.manifest.settings.get("levels")
    return shared.cached("catalogue", lambda: catalogue_from(tables, shared.products, levels), (tables, levels))


def catalogue_from(tables: Mapping[str, Any], products: NDArray[np.object_], levels: Sequence[str] | None) -> Catalogue:
    """The user's table wins where the log has a value too. `levels` are those that the user named."""
    ids, known = pd.Index(products, dtype="str"), pd.DataFrame(index=range(len(products)))
    for kind in (OF_LOG, PRODUCTS):
        table, headers = unpacked(tables, kind)
        if table is None:
            continue
        if "category" in table:  # earlier releases stored no other level
            table[LEVEL + headers["category"]] = table["category"]
        rows = table.index.get_indexer(ids) if kind == OF_LOG else matching_rows(ids, table.index)
        own = table.reset_index(drop=True).reindex(rows).reset_index(drop=True)
        known = own.combine_first(known)[own.columns.union(known.columns, sort=False)]
    known = known.dropna(axis="columns", how="all").astype("str")
    found = known.filter(regex=f"^{LEVEL}").rename(columns=lambda role: role.removeprefix(LEVEL))
    named = [header for name in levels or () for header in found if simplify(header) == simplify(name)]
    return Catalogue(known.filter(["name", "category"]), found[_coarse_to_fine(found) if levels is None else named])


def _coarse_to_fine(levels: pd.DataFrame) -> list[str]:
    """Of two that divide the products alike, as a code and its name do, the one with words stays."""
    distinct: dict[bytes, str] = {}
    for header in sorted(levels, key=lambda header: bool(levels[header].dropna().str.isdigit().all())):
        distinct.setdefault(pd.factorize(levels[header])[0].tobytes(), header)
    return sorted((header for header in distinct.values() if levels[header].nunique() > 1), key=levels.nunique().get)
