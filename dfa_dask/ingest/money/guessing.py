"""Settles a `MoneyReading` from the columns' names and a sample of their values. A guess never refuses a log."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest.columns.roles import Wanted, positions
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.money import names
from dfa_dask.ingest.money.reading import Discount, MoneyReading, currencies
from dfa_dask.ingest.money.spelling import decimal_mark, may_be_thousands, read_sums
from dfa_dask.ingest.rows.filters import Where
from dfa_dask.ingest.sources.sampling import sample_text
from dfa_dask.ingest.table import Table, whole

Asked = Mapping[str, str | None]  # by role: a name, or None to guess. A role that is turned off is absent.
_MOST = 0.9
_EVIDENCE = 8  # rows or orders, below which a pattern may be chance
_MOST_DISCOUNTS = 25  # distinct fractions, beyond which they are small sums of money


def find_store(tables: Sequence[Table], taken: Mapping[str, str], asked: Asked) -> str | None:
    if "store" not in asked:
        return None
    return next(iter(_candidates("store", tables[0], taken, asked)), None)


def find_money(
    tables: Sequence[Table], columns: Mapping[str, str], asked: Asked, where: Sequence[Where]
) -> MoneyReading | None:
    """`columns` are those of the other roles."""
    if asked.get("amount"):  # a named column is not second-guessed
        asked = {"price": None, **asked}
    elif asked.get("price"):
        asked = {role: name for role, name in asked.items() if role != "amount"}
    elif "amount" not in asked:
        return None
    table = next((one for one in tables if any(_candidates(r, one, columns, asked, False) for r in asked)), tables[0])
    found = {
        role: _candidates(role, table, columns, asked) for role in ("amount", "price", "discount") if role in asked
    }
    if not (found.get("amount") or found.get("price")):
        return None
    found |= {role: names.named_like(role, table.all_names) for role in ("refunded", "currency")}
    with suppress(ValueError, TypeError, pa.ArrowException):  # a column may hold anything
        sample = _Sample([one for one in tables if one.all_names == table.all_names], columns, found, where)
        return sample.reading(asked)
    return None


def _candidates(role: str, table: Table, taken: Mapping[str, str], asked: Asked, strict: bool = True) -> list[str]:
    if name := asked.get(role):
        if not (strict or positions(table, name)):
            return []
        found = table.all_names[Wanted({}).find(table, name, role)]
        if twins := [other for other in taken if taken[other] == found]:
            raise InputError(f"Column {found!r} cannot be both {twins[0]} and {role}. Name another one.")
        return [found]
    used = set(map(simplify, filter(None, (*taken.values(), *asked.values()))))
    return names.named_like(role, (name for name in table.all_names if simplify(name) not in used))


class _Sample:
    def __init__(
        self, tables: Sequence[Table], columns: Mapping[str, str], found: dict[str, list[str]], where: Sequence[Where]
    ) -> None:
        header = tables[0].all_names
        own = {role: header[tables[0].fields[role]] for role in columns}
        conditions = {header[at[0]]: rule for rule in where if (at := positions(tables[0], rule.column))}
        wanted = [*own.values(), *(name for some in found.values() for name in some), *conditions]
        text = sample_text(tables, list(dict.fromkeys(wanted)))
        for name, rule in conditions.items():
            text = text[text[name].str.lower().isin(rule.values) == rule.equal]
        self._text, self._found, self._units = text, found, own.get("quantity")
        self._product, told = text[own["product"]], text[[own[r] for r in ("customer", "time", "basket") if r in own]]
        told = told.mask(told == "").ffill()  # later lines of an order may leave these blank
        self._order = told.groupby(list(told), dropna=False, sort=False).ngroup()
        summed = [name for role in ("amount", "price", "discount", "refunded") for name in found.get(role, ())]
        written = whole(pa.array(text[summed].stack().unique(), pa.string()))
        mark = decimal_mark(written)
        self._decimal, self._unsure_of_points = mark or ".", mark is None and may_be_thousands(written)
        self._sums = {name: read_sums(self._cells(name), self._decimal) for name in summed}

    def reading(self, asked: Asked) -> MoneyReading | None:
        amounts, prices = (
            [n for n in self._found.get(r, ()) if asked.get(r) or self._is_money(n)] for r in ("amount", "price")
        )
        columns, doubts = dict[str, str](), list[str]()
        lacks_units = self._units is None and not asked.get("amount") and len(amounts + prices) > 1
        if lacks_units and (counting := next(filter(self._counts_units, amounts), None)):
            columns["units"] = self._units = counting
            amounts.remove(counting)
        of_lines = [name for name in amounts if not self._is_of_orders(name)]
        prices = [name for name in prices if asked.get("price") or not self._is_of_orders(name)] or prices[
            : not amounts
        ]
        if not (name := next(iter(amounts if asked.get("amount") else of_lines + prices + amounts), None)):
            return None
        role, of_orders, named = "amount" if name in amounts else "price", self._is_of_orders(name), False
        if (by_values := "amount" if of_orders else self._role_by_values(name, role, prices)) != role:
            if named := bool(asked.get(role)):
                what = "a price of one" if by_values == "price" else "a total"
                doubts.append(
                    f"Column {name!r} is read as the {role}, but looks like {what}. If so, pass --{by_values}."
                )
            else:
                role = by_values
        if self._unsure_of_points:
            doubts.append(
                f"Sums in column {name!r} are written like 12.500, which is read as twelve and a half. If the point "
                "parts thousands, export them without it."
            )
        named, of_orders = named or any(map(asked.get, ("amount", "price"))), of_orders and role == "amount"
        if role == "price" and self._units:
            columns["units"] = self._units
        reading = MoneyReading({role: name} | columns, self._decimal, of_orders, named=named, doubts=tuple(doubts))
        price = next((other for other in prices if other != name), None) if role == "amount" and not of_orders else None
        reading = self._with_refunds(self._with_discount(reading, name, price, asked), name)
        deductions = [role for role in ("discount", "refunded") if role in reading.columns and not of_orders]
        shared = tuple(role for role in deductions if self._is_on_first_lines(reading.columns[role]))
        return self._with_currency(replace(reading, on_first_lines=shared), name)

    def _cells(self, name: str) -> pa.Array:
        return whole(pa.array(self._text[name], pa.string()))

    def _values(self, name: str) -> pd.Series:
        return pd.Series(np.abs(self._sums[name].numbers), self._text.index)

    def _unit_counts(self) -> pd.Series:
        if self._units is None:
            return pd.Series(1.0, self._text.index)
        numbers = read_sums(self._cells(self._units), self._decimal, of_units=True).numbers
        return pd.Series(np.abs(numbers), self._text.index).fillna(1)

    def _is_money(self, name: str) -> bool:
        sums = self._sums[name]
        return np.count_nonzero(sums.numbers > 0) > sums.unreadable.sum() / (1 - _MOST)

    def _counts_units(self, name: str) -> bool:
        values = self._values(name).dropna()
        return simplify(name) in names.MAY_COUNT and (values % 1 == 0).mean() > _MOST and (values == 1).mean() > 0.25

    def _is_of_orders(self, name: str) -> bool:
        """Whether orders of several products have one value each, and it is not just the shop's one price."""
        lines = pd.DataFrame({"value": self._values(name).replace(0, np.nan), "product": self._product})
        orders = lines.groupby(self._order).nunique().query("product > 1 and value > 0")
        expected = simplify(name) in names.OF_ORDERS
        if len(orders) < (1 if expected else _EVIDENCE) or (orders["value"] == 1).mean() < _MOST:
            return False
        return expected or lines["value"].nunique() > 2

    def _role_by_values(self, name: str, role: str, prices: list[str]) -> str:
        """A product's price stays as it is when more are bought, and a total grows."""
        values, units = self._values(name), self._unit_counts()
        rows = (values > 0) & (units > 0)
        for price in (other for other in prices if other != name):
            if (several := rows & (units != 1)).any() and _close(values, self._values(price))[several].mean() > _MOST:
                return "price"
        logs = np.log(pd.DataFrame({"value": values, "units": units})[rows])
        logs -= logs.groupby(self._product).transform("first")
        slopes = (logs["value"] / logs["units"])[logs["units"].abs() > 0.4]
        if len(slopes) < _EVIDENCE:
            return role
        level, rising = ((slopes - slope).abs().lt(0.25).mean() for slope in (0, 1))
        return "price" if level > max(3 * rising, 0.5) else "amount" if rising > max(3 * level, 0.5) else role

    def _with_discount(self, reading: MoneyReading, name: str, price: str | None, asked: Asked) -> MoneyReading:
        """A total is taken to be after the discount, unless its name or the price beside it shows otherwise."""
        found = [each for each in self._found.get("discount", ()) if asked.get("discount") or self._values(each).any()]
        off = self._values(found[0]).fillna(0) if found else pd.Series(0.0, self._text.index)
        values, units = self._values(name), self._unit_counts()
        before = "price" in reading.columns or simplify(name) in names.GROSS
        if price is not None:
            gross, rows = self._values(price) * units, values.notna() & self._values(price).notna()
            whole_price = _close(values, gross)
            reduced = (
                _close(values, gross - off)
                | _close(values, gross * (1 - off))
                | _close(values, gross * (1 - off / 100))
            )
            reduced |= _close(values, gross - off * units)
            before = bool((rows & (off > 0)).any() and whole_price[rows & (off > 0)].mean() > _MOST)
            if (odd := ~(whole_price | reduced)[rows]).sum() > max(0.02 * len(odd), 1):
                product = f"{self._units!r} × {price!r}" if self._units else repr(price)
                doubt = (
                    f"Column {name!r} is not {product} in {odd.mean():.0%} of the sampled rows. It is taken as what "
                    f"was paid. Check the total with `inspect`, and if the price is right, pass --price {price!r}."
                )
                reading = replace(reading, doubts=(*reading.doubts, doubt))
        if not found:
            return reading
        kind = self._kind_of_discount(found[0], values * (units if "price" in reading.columns else 1))
        if before and kind == "money" and not reading.of_orders and self._is_repeated(found[0]):
            doubt = f"Column {found[0]!r} repeats an order's discount on its lines, so amounts are before discounts."
            return replace(reading, doubts=(*reading.doubts, f"{doubt} Give each line's total with --amount."))
        return replace(reading, columns={**reading.columns, "discount": found[0]}, discount=kind if before else None)

    def _kind_of_discount(self, name: str, gross: pd.Series) -> Discount:
        off, marks = self._values(name), self._sums[name].marks
        given = off[off > 0]
        if marks is not None:
            return "percent" if "%" in marks else "money"
        if names.RATE.search(name):
            return "fraction" if given.max() <= 1 else "percent"
        if "amount" in simplify(name) or given.empty:
            return "money"
        if given.max() <= 1 and given.min() < 1 and given.nunique() <= _MOST_DISCOUNTS:
            return "fraction"
        return "percent" if given.max() <= 100 and (given > gross[given.index]).mean() > 1 - _MOST else "money"

    def _is_repeated(self, name: str) -> bool:
        values = self._values(name)
        orders = values[values > 0].groupby(self._order).agg(["size", "nunique"]).query("size > 1")
        return len(orders) >= _EVIDENCE and (orders["nunique"] == 1).mean() > _MOST and values.nunique() > _EVIDENCE

    def _is_on_first_lines(self, name: str) -> bool:
        """Whether every order states it, if only as 0, and none on a later line."""
        stated, first = self._values(name).notna(), ~self._order.duplicated()
        return bool(stated[first].mean() > _MOST and not first.all() and not stated[~first].any())

    def _with_refunds(self, reading: MoneyReading, name: str) -> MoneyReading:
        for refunded in self._found["refunded"]:
            if _is_converted(refunded) == _is_converted(name) and (
                reading.of_orders or not self._is_repeated(refunded)
            ):
                return replace(reading, columns={**reading.columns, "refunded": refunded})
        return reading

    def _with_currency(self, reading: MoneyReading, name: str) -> MoneyReading:
        """The commonest is the log's own."""
        column = next((each for each in self._found["currency"] if _is_converted(each) == _is_converted(name)), None)
        marks = self._sums[name].marks if column is None else currencies(self._cells(column))
        counts = pd.Series(marks, dtype="str").replace("", None).value_counts()
        columns = {**reading.columns, "currency": column} if column else reading.columns
        return replace(reading, columns=columns, currency=counts.index[0] if len(counts) else "")


def _is_converted(name: str) -> bool:
    return simplify(name).startswith("converted")


def _close(one: pd.Series, other: pd.Series) -> pd.Series:
    """But for rounding, of the total or of a price that is multiplied."""
    return (one - other).abs() <= 0.011 + 0.005 * other.abs()
