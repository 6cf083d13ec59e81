"""Which column plays which role, and which row is the header."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest.table import Table

OPTIONAL_ROLES = ("quantity", "basket")
_STAMP = re.compile(r"\d[-/.]\d+[-/.]\d+[ T]\d|^\d{10}(\d{3})?$")
_DAY = re.compile(r"\s*(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")


def _join(stems: str, endings: str) -> set[str]:
    return {stem + ending.strip("-") for stem in stems.split() for ending in endings.split()}


_ID = "id key code no nr num number"
_PEOPLE = "customer cust household hshd hh member user client shopper buyer consumer loyalty loyaltycard"
_GOODS = "product prod item article sku stock"
_SALES = "invoice order transaction trans txn tx purchase sale sales shop receipt event basket visit"
_CLOCK_NAMES = _join(_SALES, "time") | {"time"}

# For each role, names from the surest to the least sure. Only names of one level can tie.
_USUAL = {
    "customer": (
        _join(_PEOPLE, _ID) | {"customeruniqueid", "kundennummer", "kundennr"},
        _join(_PEOPLE, "-") | _join("visitor account card", _ID) | {"kunde"},
        _join(_PEOPLE, "name email"),
    ),
    "product": (
        _join(_GOODS, _ID) | {"sku", "artikelnummer", "artikelnr"},
        {"product", "item", "article", "artikel", "upc", "ean", "gtin", "barcode", "asin", "plu"},
        _join(_GOODS, "name description desc title"),
        {"description"},
    ),
    "time": (
        _join(_SALES, "date datetime timestamp ts dt")
        | _join("sold ordered purchased", "at on")
        | {"timestamp", "datetime", "tdat", "orderpurchasetimestamp", "dateofpurchase"},
        {"date", "datum", "fecha", "createdat", "ts", "dt"},
        _join("day", "- no number index") | {"time"},
        _CLOCK_NAMES,
        _join("week", "- no number") | {"t"},
    ),
    "quantity": (
        _join("quantity qty", "- sold ordered purchased") | _join("order sales item", "quantity qty"),
        {"units", "unitssold", "menge"},
    ),
    "basket": (
        _join("basket", _ID + " -"),
        _join("invoice receipt ticket", _ID) | {"invoice", "receipt"},
        _join("order", _ID),
        _join("transaction trans txn trip", _ID),
    ),
}


def simplify(name: str) -> str:
    """A name without case, padding or punctuation."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\W_]+", "", folded) or folded.strip()


def names_an_id(role: str, names: Iterable[object]) -> bool:
    """Whether one of the names, like sku or product, is that of the role's id and not of its description."""
    return any(simplify(str(name)) in level for name in names for level in _USUAL[role][:2])


def stamped(names: Sequence[str], row: Sequence[object]) -> frozenset[str]:
    """The columns whose cell holds a date and a time. A date that the row's date columns deny is a dummy."""
    cells = {name: str(cell) for name, cell in zip(names, row, strict=False)}
    days = {
        name: sorted(int(part) % 100 for part in match.groups()) for name in cells if (match := _DAY.match(cells[name]))
    }
    dates = [day for name, day in days.items() if "date" in simplify(name)]
    return frozenset(
        name
        for name, cell in cells.items()
        if _STAMP.search(cell) and (name not in days or not dates or days[name] in dates)
    )


def listed(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(f"{name!r:.50}" for name in names[:most]) + (", ..." if len(names) > most else "")


@dataclass(frozen=True)
class Wanted:
    """The roles to fill, each with the name that the user gave, or None to guess it."""

    roles: dict[str, str | None]
    cure: str = "Name it with --{role}"

    def score(self, row: Sequence[object]) -> int:
        """How many of the roles a row would fill if it were the header."""
        names = {simplify(cell) for cell in row if isinstance(cell, str) and len(cell) < 200}
        return sum(
            (name is not None and simplify(name) in names) or any(names & level for level in _USUAL[role])
            for role, name in self.roles.items()
        )

    def header(self, rows: Sequence[Sequence[object]]) -> tuple[tuple[int, int], int]:
        """The merit and position of the likeliest header: it names most roles, and is wider than a title."""
        merits = [(self.score(row), _width(row)) for row in rows]
        best = max(merits, default=(0, 0))
        return best, merits.index(best) if merits else 0

    def choose(self, table: Table) -> dict[str, str]:
        """The column of each role. An optional role that nothing fills is left out."""
        chosen = {role: table.all_names[find(table, name, role)] for role, name in self.roles.items() if name}
        for role, name in self.roles.items():
            if not name and (guess := self._guess(table, role, set(chosen.values()))):
                chosen[role] = guess
        for role, name in chosen.items():
            if len(twins := [other for other in chosen if chosen[other] == name]) > 1:
                raise InputError(f"Column {name!r} cannot be both {role} and {twins[1]}. Name another one.")
        return {role: chosen[role] for role in self.roles if role in chosen}

    def _guess(self, table: Table, role: str, taken: set[str]) -> str | None:
        cure = self.cure.format(role=role)
        for names in (table.names, table.all_names):
            simple = {name: simplify(name) for name in names if name not in taken}
            if role == "time":
                simple = _without_parts_of_dates(simple, table)
            for level in _USUAL[role]:
                candidates = [name for name in simple if simple[name] in level]
                if len(candidates) > 1:
                    off = f", or pass --{role} none" if role in OPTIONAL_ROLES else ""
                    raise InputError(
                        f"Several columns of {table.label} could be the {role}: {listed(candidates)}. {cure}{off}."
                    )
                if candidates:
                    return candidates[0]
        if role in OPTIONAL_ROLES:
            return None
        headless = "" if self.score(table.all_names) else " If these are values, add a header row."
        raise InputError(
            f"No {role} column was recognised in {table.label}, which has {listed(table.all_names)}. {cure}.{headless}"
        )


def _width(row: Sequence[object]) -> int:
    """Up to the last filled cell, since a header may leave the name of an index column blank."""
    return max((at for at, cell in enumerate(row, 1) if str(cell).strip()), default=0)


def _without_parts_of_dates(simple: dict[str, str], table: Table) -> dict[str, str]:
    """Beside a month, "day" is a day of the month. Beside a date, "time" is the hour unless it holds a date."""
    present = {simplify(name) for name in table.all_names}
    parts = ({"day"} if "month" in present else set()) | ({"week"} if "year" in present else set())
    surest = any(name in _USUAL["time"][0] for name in simple.values())
    return {
        name: "timestamp" if short in _CLOCK_NAMES and name in table.stamped and not surest else short
        for name, short in simple.items()
        if short not in parts
    }


def _positions(table: Table, name: str) -> list[int]:
    for names in (table.names, table.all_names):
        for form in (str, simplify):
            if positions := [at for at, other in enumerate(names) if form(other) == form(name)]:
                return positions
    return []


def find(table: Table, name: str, role: str) -> int:
    """The position of a column, whatever its case or padding."""
    positions = _positions(table, name)
    if len(positions) > 1:
        raise InputError(f"{table.label} has {len(positions)} columns named {name!r}. Rename all but the {role}.")
    if not positions:
        off = f", or pass --{role} none" if role in OPTIONAL_ROLES else ""
        raise InputError(
            f"{table.label} has no column {name!r} for the {role}. It has {listed(table.all_names)}. "
            f"Give --{role} a column that every file has{off}."
        )
    return positions[0]


def bind(tables: Sequence[Table], wanted: Wanted) -> tuple[dict[str, str], list[Table], list[Table]]:
    """The columns, the tables with their positions filled in, and the optional tables that lack them."""
    needed = replace(wanted, roles={r: name for r, name in wanted.roles.items() if r not in OPTIONAL_ROLES})
    headers = {table.all_names: table for table in reversed(tables)}
    scores = {names: (needed.score(names), wanted.score(names)) for names in headers}
    columns = wanted.choose(max(tables, key=lambda table: scores[table.all_names]))
    bound, others = [], []
    fields: dict[tuple[str, ...], dict[str, int]] = {}
    for table in tables:
        if table.all_names not in fields:
            lacking = [columns[role] for role in needed.roles if not _positions(table, columns[role])]
            if lacking and table.optional:
                if len(needed.roles) > 2 and scores[table.all_names][0] >= 2:
                    message = f"{table.label} is left out: it has no column {listed(lacking)}. "
                    warnings.warn(message + "If it is part of the log, rename its columns.", DataWarning, 3)
                others.append(table)
                continue
            fields[table.all_names] = {role: find(table, name, role) for role, name in columns.items()}
        bound.append(replace(table, fields=fields[table.all_names]))
    return columns, bound, others
