"""Which rows are wanted: those that meet --where, and that no status column shows to be other than purchases."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns.roles import listed, positions, with_fields
from dfa_dask.ingest.columns.vocabulary import ENGLISH, NAMES, fits, known, says, short_names, simplify, words_of
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.ids import Ids, as_ids
from dfa_dask.ingest.table import Table

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|==?)(.*)", re.DOTALL)
_MOST_VALUES = 50  # of a column, that are counted in one chunk
_SHOWN = 8
_NO_CHANCE = 14  # the negative log of one in a million


@dataclass(frozen=True)
class RowFilter:
    """Leaves rows out by their value in one column."""

    column: str
    reason = ""

    @property
    def key(self) -> str:
        return f"={self.column}"  # no role starts with =

    def rejects(self, labels: Ids) -> Mask:
        """Marks the entries of `labels.text` whose rows are left out."""
        raise NotImplementedError

    def cancels(self, labels: Ids) -> Mask:
        """The entries that it rejects and that say that a sale was undone, unlike a view or another store."""
        cancelled = self.rejects(labels)
        if _kind_of(self.column) is not Undone:
            values = labels.text.filter(cancelled).to_pylist()
            cancelled[cancelled] = [says(value, "undone") and not says(value, "negating") for value in values]
        return cancelled

    def count(self, labels: Ids, rows: Mask) -> Counter[str]:
        """The rows of the commonest values."""
        counts = np.bincount(labels.codes[rows], minlength=len(labels.text))
        shown = self._always_counted(labels)
        shown[np.argsort(-counts)[:_MOST_VALUES]] = True
        seen: Counter[str] = Counter()
        for at in np.flatnonzero(shown & (counts > 0)):
            seen["" if labels.blank[at] else labels.text[at].as_py()] += int(counts[at])
        return seen

    def _always_counted(self, labels: Ids) -> Mask:
        return np.zeros(len(labels.text), bool)

    def is_of_orders(self, seen: Counter[str]) -> bool:
        """Whether a blank cell means that another line of the order has the value. "paid" is no note on a line."""
        return _kind_of(self.column) is Status and any(_is_purchase(value) for value in seen)

    def review(self, seen: Counter[str], notes: Notes) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Where(RowFilter):
    values: tuple[str, ...]  # in lower case
    equal: bool
    remembered: bool = False  # by a model, so an absent value is no typing error
    reason = "filtered_out"

    def as_json(self) -> dict[str, Any]:
        return {"column": self.column, "values": list(self.values), "equal": self.equal}

    def __str__(self) -> str:
        values = ",".join(f'"{value}"' if "," in value else value for value in self.values)
        return f"{self.column}{'=' if self.equal else '!='}{values}"

    def rejects(self, labels: Ids) -> Mask:
        return self._always_counted(labels) != self.equal

    def _always_counted(self, labels: Ids) -> Mask:
        return cells.among(pc.utf8_lower(labels.text), self.values) | (labels.blank & ("" in self.values))

    def review(self, seen: Counter[str], notes: Notes) -> None:
        present = {_lower(value) for value in seen}
        absent = [value for value in self.values if value and value not in present]
        if absent and not self.remembered:
            notes.warn(f"--where names {listed(absent)}, which no row has in {self.column!r}. It has {_show(seen)}.")


@dataclass(frozen=True)
class Status(RowFilter):
    """An event type or a status. Each value is judged alone, and one that is not known keeps its rows."""

    standing: Sequence[str] = field(default=(), compare=False)  # see `MoneyReading`
    reason = "not_a_purchase"

    def is_purchase(self, value: str) -> bool | None:
        # As the type of an order, "store visit" or "click and reserve" is a channel.
        return _is_purchase(value, NAMES["channel"].isdisjoint(short_names(self.column, "status")))

    def rejects(self, labels: Ids) -> Mask:
        rejected = np.array([self.is_purchase(value) is False for value in labels.text.to_pylist()], bool)
        return rejected & ~labels.blank & ~cells.among(labels.text, self.standing)

    @staticmethod
    def is_credit(value: str) -> bool:
        """A "refund" is a row of its own that pays money back, where "refunded" marks the sale itself."""
        return simplify(value) in known("credit")

    def is_aside(self, value: str) -> bool:
        """Whether a row that is left out is nobody's return, whatever its sign: a marketplace's fee, or a payout."""
        return says(value, "of_seller")

    def applies(self, seen: Counter[str]) -> bool:
        """Whether a sample bears out the name."""
        understood = sum(rows for value, rows in seen.items() if value and self.is_purchase(value) is not None)
        if _is_sure(self.column) and len(seen) < _MOST_VALUES:
            return True
        # A source_type of "search" or "store" tells how a purchase came about, and not whether.
        tells_sales = any(says(value, "sold") for value in seen)
        return understood > (seen.total() - seen[""]) / 2 and (
            tells_sales or _is_status(simplify(self.column)) or says(self.column, "status")
        )

    def describes(self, lines: pd.DataFrame) -> str | None:
        """The role whose every id has one value in the sampled lines, as with a customer's tier or a product's type."""
        lines = lines.dropna(subset=["customer", "product"]).fillna({self.key: ""})
        name, values = simplify(self.column), set(map(simplify, lines[self.key].unique()))
        if fits(name, "of_a_sale") or values.intersection(known("sold")):
            return None
        for role in ("customer", "product"):
            visits = lines.drop_duplicates([role, "time", self.key])
            visits = visits[(visits["order"] == 0) | ~visits.duplicated([role, "order", self.key])]
            repeats = visits[self.key][visits.duplicated(role)]
            surprise = -np.log(repeats.map(visits[self.key].value_counts(normalize=True)).astype(float)).sum()
            if surprise > _NO_CHANCE and (visits.groupby(role)[self.key].nunique() == 1).all():
                return role
        return None

    def review(self, seen: Counter[str], notes: Notes) -> None:
        verdicts = {value: value in self.standing or self.is_purchase(value) for value in seen if value}
        if standing := [value for value in self.standing if value in seen]:
            notes.tell(f"Sales with {listed(standing)} in {self.column!r} count, as negative rows pay them back.")
        if others := Counter({value: seen[value] for value in verdicts if verdicts[value] is False}):
            notes.narrowed_by.append(self.column)
            notes.tell(
                f"Left out as not purchases, by column {self.column!r}: {_show(others)}. "
                "--keep-non-purchases keeps them."
            )
        unknown = Counter({value: seen[value] for value in verdicts if verdicts[value] is None})
        sure = bool(others) or _is_sure(self.column)
        if unknown and sure and len(seen) > 1:  # one value throughout tells no rows apart
            example = f"{self.column}!={min(unknown)}"
            notes.warn(
                f"Column {self.column!r} may tell purchases from other rows, but these of its values are not known, "
                f"and count as purchases: {_show(unknown)}. Choose rows with --where, as in --where {example!r}, "
                "or accept all with --keep-non-purchases."
            )


@dataclass(frozen=True)
class Undone(Status):
    """A column such as `is_cancelled` or `Cancelled at`."""

    def is_purchase(self, value: str) -> bool | None:
        if simplify(value) in known("no") or value in cells.NULL_WORDS:
            return True
        if date := re.match(r"(\d{4})-\d\d-\d\d|\d\d?[./-]\d\d?[./-](\d{2,4})", value):
            year = date[1] or date[2]
            return len(year) == 4 and not 1970 < int(year) < 2100  # such dates stand for never
        return False if simplify(value) in known("yes") else _is_purchase(value)

    def applies(self, seen: Counter[str]) -> bool:
        return all(self.is_purchase(value) is not None for value in seen)

    def is_of_orders(self, seen: Counter[str]) -> bool:
        return simplify(self.column).endswith(("at", "on", "date"))


@dataclass(frozen=True)
class Bought(Status):
    """A column such as `is_purchase`."""

    def is_purchase(self, value: str) -> bool | None:
        return True if simplify(value) in known("yes") else False if simplify(value) in known("no") else None

    def applies(self, seen: Counter[str]) -> bool:
        verdicts = {self.is_purchase(value) for value in seen if value}
        return True in verdicts and None not in verdicts


@dataclass(frozen=True)
class Component(Status):
    """A column such as `parent_item_id`, which marks the rows that only detail another line of their order."""

    def is_purchase(self, value: str) -> bool | None:
        return value in ("0", *cells.NULL_WORDS)

    def is_aside(self, value: str) -> bool:
        return True

    def applies(self, seen: Counter[str]) -> bool:
        return True

    def describes(self, lines: pd.DataFrame) -> str | None:
        """The product, if such rows come without a line of their own order, as variants of a parent product do."""
        is_line = lines[self.key].fillna("").map(self.is_purchase).astype(bool)
        has_line = is_line.groupby([lines["order"], lines["time"]], dropna=False).transform("any")
        return "product" if has_line[~is_line].mean() < 0.95 else None

    def review(self, seen: Counter[str], notes: Notes) -> None:
        if not all(map(self.is_purchase, seen)):
            notes.tell(f"Rows with a {self.column!r} are parts of other lines. --keep-non-purchases keeps them.")


def _kind_of(name: str) -> type[Status] | None:
    """The rule that a column's name asks for, with or without its prefix."""
    if simplify(name) in known("parent_line"):
        return Component
    counts = re.search("qty|quantity|units|amount|total", simplify(name))  # as in qty_refunded
    # As "Fecha de cancelación". English has a list of its own, since its "cancel date" may be a deadline.
    foreign = says(name, "undone") and set(words_of(name)).isdisjoint(ENGLISH["undone"].split())
    foreign &= all(says(word, "undone", "date", "of") for word in words_of(name)) and not says(name, "status", "amount")
    if (foreign or NAMES["undone"].intersection(short_names(name, "status"))) and not counts:
        return Undone
    if NAMES["bought"].intersection(short_names(name, "bought")):
        return Bought
    return Status if any(map(_is_status, short_names(name, "status"))) or _is_foreign_status(name) else None


def _is_sure(name: str) -> bool:
    """Whether a name alone shows a column of states. "Estado" may as well hold provinces."""
    short = simplify(name)
    foreign = short in known("status") and short not in known("ambiguous")
    return (
        short in NAMES["sure_status"]
        or foreign
        or (says(name, "status") and says(name, "order") and not says(name, "id"))
    )


def _is_foreign_status(name: str) -> bool:
    """Whether a name has a word for a status, as "Estado del pedido" does."""
    return says(name, "status") and not says(name, "customer", "product", "refunded")


def _is_status(short: str) -> bool:
    likely = fits(short, "status") and not fits(short, "not_status")
    return short in NAMES["sure_status"] or short in NAMES["status"] or short in known("status") or bool(likely)


@functools.lru_cache(maxsize=4096)
def _is_purchase(value: str, may_browse: bool = True) -> bool | None:
    if fits(value, "returning"):
        return True
    if says(value, "undone"):
        if says(value, "undoing") and says(value, "unsettled"):
            return None
        return says(value, "negating")  # of an order that was partly refunded, the rest was bought
    if says(value, "browsing") if may_browse else simplify(value) in known("browsing"):
        return None if says(value, "buying") else False
    if says(value, "of_seller") and not says(value, "sold"):
        return False
    denied = says(value, "negating") and not any(part.startswith("partial") for part in words_of(value))
    return True if says(value, "sold", "open") and not denied else None


def _show(seen: Counter[str]) -> str:
    commonest = sorted(seen, key=lambda value: (-seen[value], value))
    shown = ", ".join(f"{value!r:.40} ({seen[value]:,})" for value in commonest[:_SHOWN])
    return shown + (" and others" if len(seen) > _SHOWN else "")


def _lower(value: str) -> str:
    return pc.utf8_lower(value).as_py()


def parse_where(where: Any) -> list[Where]:
    """From one condition or several as on the command line, or a mapping of columns to the values to keep."""
    if isinstance(where, Mapping):
        return [Where(str(name), tuple(_values(kept)), True) for name, kept in where.items()]
    rules = []
    for text in where if pd.api.types.is_list_like(where) else [] if where is None else [where]:
        parts = _CONDITION.fullmatch(text) if isinstance(text, str) else None
        if not parts or parts[1][-1] in "<>" or "\n" in parts[3] or "\r" in parts[3]:
            raise InputError(f"Cannot use --where {text!r}. Write COLUMN=VALUE, COLUMN=VALUE,VALUE or COLUMN!=VALUE.")
        values = next(csv.reader([parts[3]], skipinitialspace=True)) or [""]
        rules.append(Where(parts[1], tuple(_values(values)), parts[2] != "!="))
    return rules


def _values(given: Any) -> Iterator[str]:
    return map(_lower, as_ids(given))


def chosen_rules(rules: Sequence[RowFilter]) -> tuple[Where, ...]:
    """Those that a user chose, without those that a status column brought."""
    return tuple(rule for rule in rules if isinstance(rule, Where))


def bind_rules(
    tables: Sequence[Table], columns: Mapping[str, str], where: Sequence[Where], automatic: bool
) -> tuple[list[RowFilter], list[Table]]:
    """The rules, and the tables with their columns among the fields. A file may lack a status column."""
    headers = {table.all_names: table for table in reversed(tables)}
    rules: list[RowFilter] = []
    for rule in where:
        for table in headers.values():
            if not positions(table, rule.column):
                raise InputError(
                    f"{table.label} has no column {rule.column!r}. It has {listed(table.all_names)}. "
                    "Give --where a column that every file has."
                )
        rules.append(replace(rule, column=tables[0].all_names[positions(tables[0], rule.column)[0]]))
    taken = {simplify(name) for name in (*columns.values(), *(rule.column for rule in rules))}
    for name in (name for names in sorted(headers) for name in names) if automatic else ():
        if simplify(name) not in taken and (kind := _kind_of(name)):
            taken.add(simplify(name))
            rules.append(kind(name))
    return rules, with_fields(tables, {rule.key: rule.column for rule in rules})
