"""How the user's tables of products and customers match a model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.rows.ids import matching_rows
from dfa_dask.store.label_tables import OF_LOG, PRODUCTS, unpacked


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

    @staticmethod
    def of(role: str, rows: NDArray[np.intp], among: int, listed: pd.Index, example: str, remark: str) -> "Match":
        """`rows` has the table's row for each id, or -1."""
        if not (matched := int((rows >= 0).sum())):
            theirs = f"like {listed[0]!r}" if len(listed) else "blank"
            remark = f"The model's ids are like {example!r}, and the table's are {theirs}. Check its column of ids."
        return Match(role, matched, among, len(listed), remark)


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
        return Match.of("product", rows, len(products), table.index, products[0], remark)
    table, headers = unpacked(model.tables, OF_LOG)
    said = [f"The log’s column “{headers[role]}” gives the {role}." for role in ("name", "category") if role in headers]
    return None if table is None else Match("product", len(table), len(products), len(table), " ".join(said))
