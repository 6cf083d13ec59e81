"""How a log's columns give each row's amount. It is settled once, and a model remembers it for its updates."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns.roles import with_fields
from dfa_dask.ingest.money.spelling import minor_unit, read_sums
from dfa_dask.ingest.rows.ids import matching_rows
from dfa_dask.ingest.rows.numerals import narrow
from dfa_dask.ingest.rows.parsing import ParsedRows
from dfa_dask.ingest.table import Table

Array = NDArray[Any]
Form = Literal["money", "each", "fraction", "percent"]  # of a discount or a tax; `each` is money for each unit
SHARE = "$share"  # the key of a row's part of its cell, where a cell lists several products
NAMED_ROLES = ("amount", "price", "discount", "tax")  # those that have a flag
_FORMS = {"money": "", "each": " for each unit", "fraction": " as a fraction", "percent": " as a percentage"}
_SETTINGS = ("columns", "decimal", "minor_units", "of_orders", "discount", "tax", "currency")
_LISTS = ("on_first_lines", "repeated", "standing", "left_out")


def term(form: Form, stated: Array, base: Array, units: Array | float) -> Array:
    """A discount or a tax on some sums, as money."""
    return stated * (1 if form == "money" else units if form == "each" else base / (100 if form == "percent" else 1))


@dataclass(frozen=True)
class Amounts:
    """The money of each row of a chunk."""

    net: Array  # after discounts, and in the row's own currency; NaN where it is not known
    negative: Mask  # in its sum before discounts, or in its units
    units: Array | None
    unreadable: dict[str, Mask]  # by role
    foreign: NDArray[np.object_] | None  # the currency, where it is not the log's own; otherwise ""


class Ambiguity(NamedTuple):
    """Why a log's money has several readings, and those by the flags that choose each."""

    cause: str
    readings: Mapping[str, "MoneyReading"]


@dataclass(frozen=True, eq=False)
class MoneyReading:
    """The formula of a log's amounts. `columns` has `amount` or `price`, or neither with a list of prices.

    It may have `units`, `currency`, a `discount` and a further `coupon`, `refunded` or the `returned` units, the `tax`
    and `postage` that amounts include, the `added_tax` that only refunds do, and an order's `subtotal` and `shipping`,
    which show what part of its discount or refund was not for goods.
    """

    columns: Mapping[str, str]
    decimal: str = "."
    minor_units: int = 0  # the digits of the sums that are decimals, though no mark says so
    of_orders: bool = False  # the amount is a whole order's, on one of its lines or on all
    discount: Form | None = None  # None if the amount is after it already
    tax: Form = "money"
    currency: str = ""
    on_first_lines: Sequence[str] = ()  # the roles whose sum is a whole order's, and blank on its later lines
    repeated: Sequence[str] = ()  # those whose sum is a whole order's, and stands on each of its lines
    standing: Sequence[str] = ()  # states such as "refunded", where a row of its own pays the money back
    left_out: Sequence[str] = ()  # the other columns that look like money
    named: bool = False  # by the user, so a value that is no number is refused
    doubts: tuple[str, ...] = ()
    question: Ambiguity | None = None
    prices: pd.Series | None = field(default=None, repr=False)  # by product, from the table of products

    def as_json(self) -> dict[str, Any]:
        lists = {name: list(getattr(self, name)) for name in _LISTS}
        return {name: getattr(self, name) for name in _SETTINGS} | lists | {"formula": self.formula}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "MoneyReading":
        return MoneyReading(**{name: stored[name] for name in (*_SETTINGS, *_LISTS) if name in stored})

    def with_columns(self, **columns: str) -> "MoneyReading":
        return replace(self, columns={**self.columns, **columns})

    @property
    def keys(self) -> list[str]:
        return [f"${role}" for role in self.columns]

    @property
    def formula(self) -> str:
        names = {role: repr(name) for role, name in self.columns.items()}
        for role in names.keys() & {*self.on_first_lines, *self.repeated}:
            names[role] = f"a share of the order's {names[role]}"
        text = names.get("amount") or names.get("price", "the price in the table of products")
        if "amount" not in names and "units" in names:
            text = f"{names['units']} × {text}"
        if self.discount:
            text += f", less {names['discount']}{_FORMS[self.discount]}"
            text += f" unless it waives {names['shipping']}" if "shipping" in names else ""
        if "refunded" in names:
            text += f", less {names['refunded']}"
            text += f" without its part of {names['added_tax']}" if "added_tax" in names else ""
        text += "".join(f", less {names[role]}" for role in ("coupon", "postage") if role in names)
        text += f", less the units in {names['returned']}" if "returned" in names else ""
        text += f", less the tax in {names['tax']}{_FORMS[self.tax]}" if "tax" in names else ""
        text += f", divided by {10**self.minor_units:,}" if self.minor_units else ""
        return text + (", which is a whole order's and is shared among its lines" if self.of_orders else "")

    def bound(self, tables: Sequence[Table]) -> list[Table]:
        """The tables with these columns among their fields. A file may lack any of them."""
        return with_fields(tables, dict(zip(self.keys, self.columns.values(), strict=True)))

    def read(self, rows: ParsedRows, last_order: int) -> Amounts:
        """`last_order` is the one that the rows before these ended in."""
        chunk, product = rows.chunk, rows.ids["product"]
        present = {role: chunk.columns[f"${role}"] for role in self.columns if f"${role}" in chunk.columns}
        currency, counted = present.pop("currency", None), present.pop("units", chunk.columns.get("quantity"))
        sums = {role: read_sums(column, self.decimal) for role, column in present.items()}
        units = None if counted is None else read_sums(counted, self.decimal, of_units=True).numbers
        main = sums.get("amount") or sums.get("price")
        if self.prices is not None:
            at = matching_rows(pd.Index(product.text.to_pandas(), dtype="str"), self.prices.index)
            value = np.append(self.prices.to_numpy(), np.nan)[at][product.codes]
        else:
            value = np.full(chunk.rows, np.nan) if main is None else main.numbers
        count = 1.0 if units is None else np.abs(np.nan_to_num(units, nan=1))
        net = np.abs(value) * (1 if "amount" in self.columns else count)
        net = self._net(net, count, {role: np.abs(each.numbers) for role, each in sums.items()}, rows, last_order)
        if SHARE in chunk.columns:
            net *= 1 if self.of_orders or self.prices is not None else chunk.columns[SHARE].to_numpy()
        marks = currencies(currency) if currency is not None else None if main is None else main.marks
        own = self.currency.rstrip(".")  # a stored model may have its dot
        foreign, digits = None, np.full(chunk.rows if self.minor_units else 1, self.minor_units)
        if marks is not None and own and (other := (marks != self.currency) & (marks != own) & (marks != "")).any():
            foreign = np.where(other, marks, "")
            for mark in set(marks[other]) if self.minor_units else ():
                digits[marks == mark] = minor_unit(mark)
        unreadable = {role: each.unreadable for role, each in sums.items()}
        negative = value < 0 if units is None else (value < 0) | (units < 0)
        return Amounts(net / 10.0**digits, negative, units, unreadable, foreign)

    def _net(self, net: Array, count: Any, sums: Mapping[str, Array], rows: ParsedRows, last_order: int) -> Array:
        """The lines' values, less all that comes off them."""

        def of_order(role: str, values: Array) -> tuple[Callable[[str], Array], Array]:
            """A lookup of the sums that go with this role's, and the value of the lines that those sums are for."""
            if role in self.on_first_lines:
                order = np.cumsum(~np.isnan(sums[role]))
            elif role in self.repeated and rows.basket is not None:
                order = np.where(rows.basket == 0, len(net) + np.arange(len(net)), pd.factorize(rows.basket)[0])
            else:
                return lambda other: np.nan_to_num(sums.get(other, 0.0)), values
            first = ~pd.Series(order).duplicated().to_numpy()
            if role in self.repeated and last_order:
                first &= rows.basket != last_order  # its first lines have borne it
            stated = lambda other: np.bincount(order, np.nan_to_num(sums.get(other, 0.0)) * first)[order]  # noqa: E731
            return stated, np.bincount(order, np.nan_to_num(values) + 1e-12)[order]

        def ratio(part: Array, whole: Array) -> Array:
            return np.divide(part, whole, out=np.ones(len(net)), where=whole > 0)

        if self.discount and "discount" in sums:
            stated, goods = of_order("discount", net)
            off = term(self.discount, stated("discount"), goods, count)
            if "shipping" in sums:
                off -= stated("shipping") * is_waived(off, stated("shipping"), goods - stated("subtotal"))
            net = net - off * (1 if goods is net else ratio(np.nan_to_num(net) + 1e-12, goods))
        net = net - np.nan_to_num(sums.get("coupon", 0.0)) - np.nan_to_num(sums.get("postage", 0.0))
        untaxed: Array | float = 1.0
        if "tax" in sums:
            stated, goods = of_order("tax", net)
            if self.tax in ("fraction", "percent"):
                untaxed = 1 / (1 + term(self.tax, stated("tax"), np.ones(len(net)), count))
            else:
                untaxed = ratio(goods - term(self.tax, stated("tax"), goods, count), goods)
        if "returned" in sums:
            net = net * ratio(count - np.nan_to_num(sums["returned"]), count + np.zeros(len(net)))
        if "refunded" in sums:
            stated, goods = of_order("refunded", net)
            off = stated("refunded")
            if "added_tax" in sums or "subtotal" in sums:  # what exceeds the goods and their tax was for shipping
                paid = stated("subtotal") if "subtotal" in sums else goods
                off = np.minimum(off * ratio(paid, paid + stated("added_tax")), paid)
            net = net - off * (1 if goods is net else ratio(np.nan_to_num(net) + 1e-12, goods))
        return net * untaxed


def is_waived(discount: Array, shipping: Array, shortfall: Array) -> Mask:
    """Whether an order's discount pays for its shipping, given by how much its subtotal falls short of its lines."""
    return (np.abs(shortfall.clip(0) - (discount - shipping)) < 0.011) & (shipping > 0)


def currencies(column: pa.Array) -> NDArray[np.object_]:
    text, codes = cells.distinct_text(column)
    plain = pc.utf8_upper(pc.utf8_rtrim(narrow(text), "."))
    return np.where(cells.among(text, cells.NULL_WORDS), "", plain.to_numpy(zero_copy_only=False))[codes]


def remarks(amounts: Amounts, kept: Mask) -> Counter[tuple[str, Any]]:
    """For `Tally`: the purchases that have no amount, by their reason."""
    blank = np.isnan(amounts.net) & (True if amounts.foreign is None else amounts.foreign == "")
    seen = Counter({("money", "blank"): int(np.count_nonzero(blank & kept))})
    seen.update({("unreadable", role): int(np.count_nonzero(bad & kept)) for role, bad in amounts.unreadable.items()})
    if amounts.foreign is not None:
        seen.update(("foreign", mark) for mark in amounts.foreign[kept] if mark)
    return seen
