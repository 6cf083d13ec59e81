"""How a log's columns give each row's amount. It is settled once, and a model remembers it for its updates."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns.roles import positions
from dfa_dask.ingest.money.spelling import read_sums
from dfa_dask.ingest.rows.ids import Ids, matching_rows
from dfa_dask.ingest.table import Chunk, Table

Array = NDArray[np.float64]
Discount = Literal["money", "fraction", "percent"]
SHARE = "$share"  # the key of a row's part of its cell, where a cell lists several products
NAMED_ROLES = ("amount", "price", "discount")  # those that have a flag
_REMEMBERED = ("columns", "decimal", "of_orders", "discount", "currency", "on_first_lines")


@dataclass(frozen=True)
class Amounts:
    """For each row of a chunk."""

    net: Array  # after discounts, and in the row's own currency; NaN where it is not known
    negative: Mask  # before discounts
    units: Array | None
    unreadable: dict[str, Mask]  # by role
    foreign: NDArray[np.object_] | None  # the currency, where it is not the log's own; otherwise ""


@dataclass(frozen=True, eq=False)
class MoneyReading:
    # `amount` or `price`, then any of `units`, `discount`, `refunded` and `currency`. Empty with a list of prices.
    columns: Mapping[str, str]
    decimal: str = "."
    of_orders: bool = False  # the amount is a whole order's, on one of its lines or on all
    discount: Discount | None = None  # None if the amount is after it already
    currency: str = ""
    on_first_lines: Sequence[str] = ()  # the roles whose sum is a whole order's, and blank on its later lines
    named: bool = False  # by the user, so a value that is no number is refused
    doubts: tuple[str, ...] = ()
    prices: pd.Series | None = field(default=None, repr=False)  # by product, from the table of products

    def as_json(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _REMEMBERED} | {"on_first_lines": list(self.on_first_lines)}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "MoneyReading":
        return MoneyReading(**{name: stored[name] for name in _REMEMBERED if name in stored})

    @property
    def keys(self) -> list[str]:
        return [f"${role}" for role in self.columns]

    @property
    def formula(self) -> str:
        names = {role: repr(name) for role, name in self.columns.items()}
        text = names.get("amount") or names.get("price", "the price in the table of products")
        if "amount" not in names:
            text = f"{names['units']} × {text}" if "units" in names else text
        if self.discount:
            text += f", less {names['discount']}" + ("" if self.discount == "money" else f" as a {self.discount}")
        if "refunded" in names:
            text += f", less {names['refunded']}"
        return text + (", which is a whole order's and is shared among its lines" if self.of_orders else "")

    def bound(self, tables: Sequence[Table]) -> list[Table]:
        """The tables with these columns among their fields. A file may lack any of them."""
        return with_fields(tables, dict(zip(self.keys, self.columns.values(), strict=True)))

    def read(self, chunk: Chunk, product: Ids, quantity: pa.Array | None) -> Amounts:
        present = {role: chunk.columns[f"${role}"] for role in self.columns if f"${role}" in chunk.columns}
        currency, counted = present.pop("currency", None), present.pop("units", quantity)
        sums = {role: read_sums(column, self.decimal) for role, column in present.items()}
        units = None if counted is None else read_sums(counted, self.decimal, of_units=True).numbers
        main = sums.get("amount") or sums.get("price")
        if self.prices is not None:
            rows = matching_rows(pd.Index(product.text.to_pandas(), dtype="str"), self.prices.index)
            value = np.append(self.prices.to_numpy(), np.nan)[rows][product.codes]
        else:
            value = np.full(chunk.rows, np.nan) if main is None else main.numbers
        negative, gross = value < 0, np.abs(value)
        if units is not None and "amount" not in self.columns:
            gross *= np.abs(np.nan_to_num(units, nan=1))
        off = {role: np.abs(np.nan_to_num(sums[role].numbers)) for role in sums.keys() & {"discount", "refunded"}}
        for role in off.keys() & set(self.on_first_lines):
            order = np.cumsum(~np.isnan(sums[role].numbers))
            is_rate = role == "discount" and self.discount != "money"
            off[role] = np.bincount(order, off[role])[order] * (1 if is_rate else _shares(gross, order))
        if self.discount and "discount" in off:
            gross -= off["discount"] * {"money": 1, "fraction": gross, "percent": gross / 100}[self.discount]
        net = gross - off.get("refunded", 0)
        if SHARE in chunk.columns:
            net *= 1 if self.of_orders or self.prices is not None else chunk.columns[SHARE].to_numpy()
        marks = currencies(currency) if currency is not None else None if main is None else main.marks
        foreign = None
        if marks is not None and self.currency and (other := (marks != self.currency) & (marks != "")).any():
            foreign = np.where(other, marks, "")
        return Amounts(net, negative, units, {role: each.unreadable for role, each in sums.items()}, foreign)


def _shares(values: Array, order: NDArray[np.integer]) -> Array:
    """Each line's part of its order's value, or an equal part if that is nothing."""
    weights = np.nan_to_num(values) + 1e-12
    return weights / np.bincount(order, weights)[order]


def currencies(column: pa.Array) -> NDArray[np.object_]:
    values, codes = cells.distinct(column)
    text = cells.as_text(values)
    return np.where(cells.among(text, cells.NULL_WORDS), "", pc.utf8_upper(text).to_numpy(zero_copy_only=False))[codes]


def with_fields(tables: Iterable[Table], names: Mapping[str, str]) -> list[Table]:
    """`names` are columns by key."""
    bound, known = [], dict[tuple[str, ...], dict[str, int]]()
    for table in tables:
        if table.all_names not in known:
            known[table.all_names] = {key: at[0] for key, name in names.items() if (at := positions(table, name))}
        bound.append(replace(table, fields=table.fields | known[table.all_names]))
    return bound


def remarks(amounts: Amounts, kept: Mask) -> Counter[tuple[str, Any]]:
    """For `Tally`: the purchases that have no amount, by their reason."""
    blank = np.isnan(amounts.net) & (True if amounts.foreign is None else amounts.foreign == "")
    seen = Counter({("money", "blank"): int(np.count_nonzero(blank & kept))})
    seen.update({("unreadable", role): int(np.count_nonzero(bad & kept)) for role, bad in amounts.unreadable.items()})
    if amounts.foreign is not None:
        seen.update(("foreign", mark) for mark in amounts.foreign[kept] if mark)
    return seen
