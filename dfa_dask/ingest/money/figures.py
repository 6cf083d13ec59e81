"""A sample of a log's numeric columns, and what the numbers in each look like."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask, strings
from dfa_dask.ingest.columns.roles import positions
from dfa_dask.ingest.columns.vocabulary import known, simplify
from dfa_dask.ingest.money.names import WORD, meaning, named_like
from dfa_dask.ingest.money.reading import Array, currencies
from dfa_dask.ingest.money.spelling import Sums, decimal_mark, read_sums
from dfa_dask.ingest.rows.filters import RowFilter, Status, Where
from dfa_dask.ingest.sources.sampling import sample_text
from dfa_dask.ingest.table import Table

MOST = 0.9
EVIDENCE = 8  # rows or orders, below which a pattern may be chance
_MOST_COLUMNS = 24


def close(one: Array, other: Array, share: float = 0.005) -> Mask:
    """Equal but for rounding, of a total or of a price that is multiplied."""
    return np.abs(one - other) <= 0.011 + share * np.abs(other)


def mostly(holds: Mask, rows: Mask, least: int = 1) -> bool:
    """Whether something holds in nearly all of at least so many rows."""
    return bool(rows.sum() >= least and holds[rows].mean() >= MOST)


class Figures:
    """A sample's numeric columns. `values` has each without its signs, and NaN where it is blank."""

    def __init__(
        self,
        tables: Sequence[Table],
        top: pd.DataFrame,  # the log's first rows
        columns: Mapping[str, str],
        rules: Sequence[RowFilter],
        named: Iterable[str],
        decimal: str | None,
    ) -> None:
        header, named = tables[0].all_names, list(named)
        self.own = own = {role: header[tables[0].fields[role]] for role in columns}
        self.rules = {header[at[0]]: rule for rule in rules if (at := positions(tables[0], rule.column))}
        self.currency_columns = named_like("currency", header)
        unseen = [name for name in tables[0].names if name not in top and name not in own.values()]
        free = [name for name in top if name not in own.values()] + [n for n in unseen if meaning(n).rank[0] < WORD]
        free = [n for n in free if meaning(n).rank[0] < WORD or _is_numeric(read_sums(strings(top[n]), "."))]
        free = sorted(free, key=lambda name: (meaning(name).kind == "other", meaning(name).rank))[:_MOST_COLUMNS]
        numeric = list(dict.fromkeys([*named, *free, *([own["quantity"]] if "quantity" in own else [])]))
        text = sample_text(tables, list(dict.fromkeys([*own.values(), *numeric, *self.currency_columns, *self.rules])))
        self.typed = set(text.attrs["typed"])
        for name, rule in self.rules.items():
            if isinstance(rule, Where):
                text = text[text[name].str.lower().isin(rule.values) == rule.equal]
            elif isinstance(rule, Status) and text[name].size:
                aside = [state for state in text[name].unique() if rule.is_aside(state) and not rule.is_purchase(state)]
                text = text[~text[name].isin(aside)]
        self.text = text = text.reset_index(drop=True)
        told = text[[own[role] for role in ("customer", "time", "basket") if role in own]]
        told = told.mask(told == "").ffill()  # later lines of an order may leave these blank
        self.order = told.groupby(list(told), dropna=False, sort=False).ngroup().to_numpy()
        self.product = pd.factorize(text[own["product"]])[0]
        self.marks = {name: decimal or self._decimal_mark(name) for name in numeric}
        shown = [mark for name, mark in self.marks.items() if mark and name not in self.typed and meaning(name).kind]
        self.decimal = next(iter(shown), None)  # for the columns that do not show their own
        self.sums = {
            name: read_sums(self.cells(name), mark or self.decimal or ".", of_units=name == own.get("quantity"))
            for name, mark in self.marks.items()
        }
        self.values = {
            name: np.abs(sums.numbers) for name, sums in self.sums.items() if name in named or _is_numeric(sums)
        }
        self.subtotals = self.of_orders("amount", "")

    def cells(self, name: str) -> pa.Array:
        return strings(self.text[name])

    def _decimal_mark(self, name: str) -> str | None:
        return "." if name in self.typed else decimal_mark(self.cells(name).unique(), self.currency(name)[1])

    def currency(self, name: str) -> tuple[str | None, str]:
        """The column that has the currency of another's sums, if any, and the commonest currency."""
        column = next((each for each in self.currency_columns if is_converted(each) == is_converted(name)), None)
        marks = read_sums(self.cells(name), ".").marks if column is None else currencies(self.cells(column))
        counts = pd.Series(marks, dtype="str").replace("", None).value_counts()
        return column, counts.index[0] if len(counts) else ""

    def given(self, name: str) -> Array:
        """A column's values above zero."""
        return self.values[name][self.values[name] > 0]

    def looks_like_money(self, name: str) -> bool:
        """By a sure name, a currency's mark, or cents. Under a name with a word for money, large numbers do too."""
        if name not in self.values:  # its numbers cannot be read, or no rows were sampled
            has_digits = self.text.empty or cells.matches(self.cells(name), r".*[^\PN0].*").any()
            return meaning(name).kind in ("amount", "price") and bool(has_digits)
        given, said = self.given(name), meaning(name)
        if said.kind in ("other", "returned") or not len(given) or name == self.own.get("quantity"):
            return False
        if said.rank[0] < WORD or self.sums[name].marks is not None:
            return True
        if said.kind:
            return bool((given % 1).any() or given.max() > 12)
        return bool((given % 1).any() and np.mean(np.abs(given - given.round(2)) < 1e-6) >= MOST)

    def may_count(self, name: str) -> bool:
        """Whether a column holds small whole numbers that neither number an order's lines nor describe something."""
        numbers = pd.Series(self.values[name])
        given = numbers[numbers > 0]
        if given.nunique() < 2 or len(given) < MOST * len(numbers) or (given % 1).any() or given.median() > 12:
            return False
        for key in (self.product, self.order, self.text[self.own["customer"]].to_numpy()):
            groups = numbers.groupby(key).agg(["size", "nunique"]).query("size > 1")
            if groups["size"].sum() >= EVIDENCE and (groups["nunique"] == 1).all():
                return False
        numbering = numbers.groupby(self.order).cumcount() + numbers.min() == numbers
        return not mostly(numbering.to_numpy(), numbers.notna().to_numpy(), EVIDENCE)

    def usual(self, values: Array) -> Array:
        """For each row, the median of its product's values."""
        return pd.Series(values).groupby(self.product).transform("median").to_numpy()

    def is_steady(self, each: Array) -> bool:
        """Whether each product keeps its value, as it does its price."""
        again = pd.Series(self.product).where(each > 0).duplicated(keep=False).to_numpy() & (each > 0)
        return mostly(close(each, self.usual(each)), again, EVIDENCE)

    def by_order(self, values: Array) -> Array:
        """For each row, the sum over its order."""
        return np.bincount(self.order, np.nan_to_num(values))[self.order]

    def on_all_lines(self, values: Array) -> Array:
        """For each row, the value that its order states on any of its lines."""
        return pd.Series(values).groupby(self.order).transform("max").to_numpy()

    def of_orders(self, *kinds: str) -> dict[str, Array]:
        """The columns of these kinds that have whole orders' sums, with each order's on all its lines."""
        names = [name for name in self.values if meaning(name).kind in kinds]
        names = [name for name in names if self.is_on_first_lines(name) or self.is_repeated(name, 1)]
        return {name: self.on_all_lines(self.values[name]) for name in names}

    def is_on_first_lines(self, name: str) -> bool:
        """Whether every order states it, if only as 0, and none on a later line."""
        stated, first = ~np.isnan(self.values[name]), ~pd.Series(self.order).duplicated().to_numpy()
        return mostly(stated, first) and not first.all() and not stated[~first].any()

    def is_repeated(self, name: str, least: int = 3) -> bool:
        """Whether the lines of an order all have one value, in at least so many orders of several products."""
        lines = pd.DataFrame({"value": self.values[name], "product": self.product})
        orders = lines[self.by_order(self.values[name]) > 0].groupby(pd.Series(self.order)).nunique()
        orders = orders.query("product > 1")
        return mostly((orders["value"] == 1).to_numpy(), np.ones(len(orders), bool), least)

    def is_of_orders(self, name: str) -> bool:
        """Whether an amount is a whole order's, on one of its lines or on all, and not just the shop's one price."""
        lines = pd.DataFrame({"value": np.where(self.values[name] > 0, self.values[name], np.nan)})
        orders = lines.assign(product=self.product).groupby(self.order).nunique().query("product > 1 and value > 0")
        expected = simplify(name) in (*known("of_orders"), "total", "subtotal", "totalamount")
        if len(orders) < (1 if expected else EVIDENCE) or (orders["value"] == 1).mean() < MOST:
            return False
        return expected or lines["value"].nunique() > 2


def first_rows(table: Table) -> pd.DataFrame:
    """The first rows of the columns that may hold numbers or states. A columnar file may have hundreds to fetch."""
    kinds = dict(zip(table.names, table.types or [pa.null()] * len(table.names), strict=True))
    names = [name for name, kind in kinds.items() if name and not (pa.types.is_nested(kind) or cells.is_date(kind))]
    with suppress(ValueError, TypeError, pa.ArrowException):  # an unused column may hold anything
        return sample_text([table.top(names)], names, 4096, 1 if table.types else 4)
    return pd.DataFrame()


def is_converted(name: str) -> bool:
    return simplify(name).startswith("converted")


def _is_numeric(sums: Sums) -> bool:
    return bool(np.count_nonzero(np.abs(sums.numbers) > 0) > sums.unreadable.sum() / (1 - MOST))
