"""Which column plays which role, and which row is the header."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest.columns import guessing
from dfa_dask.ingest.columns.guessing import ColumnGuess
from dfa_dask.ingest.columns.vocabulary import FURTHER, NAMES, OPTIONAL_ROLES, SYSTEMS, USUAL, simplify
from dfa_dask.ingest.table import Table

_STAMP = re.compile(r"\d[-/.]\d+[-/.]\d+[ T]\d|^\d{10}(\d{3})?$")
_DAY = re.compile(r"\s*(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})")
_VALUE = re.compile(r"\W*\d[\d\WT]*")  # a number, a price or a date
_PARTS = NAMES["date_part"] | {"day", "week"}
_SURE = {role: {name for name, rank in FURTHER[role].items() if rank[0] < 4}.union(*USUAL[role]) for role in USUAL}
_KNOWN = {role: set(FURTHER[role]).union(*(own.get(role, ()) for own in SYSTEMS.values())) - {"name"} for role in USUAL}


def names_an_id(role: str, names: Iterable[object]) -> bool:
    """Whether one of the names, like sku or product, is that of the role's id and not of its description."""
    shorts = (simplify(str(name)) for name in names)
    return any(short in USUAL[role][0] | USUAL[role][1] or FURTHER[role].get(short, (2,))[0] < 2 for short in shorts)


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


def wrong_count(label: str, width: int, names: Sequence[str]) -> InputError:
    return InputError(
        f"{label} has {width} columns, but --names gives {len(names)}. Give a name for each column, in their order; "
        "that of an unused one may be empty."
    )


@dataclass(frozen=True)
class Wanted:
    """The roles to fill, each with the name that the user gave, or None to guess it."""

    roles: dict[str, str | None]
    cure: str = "Name it with --{role}"
    names: tuple[str, ...] = ()  # of the columns of files without a header
    guesses: dict[str, ColumnGuess] = field(default_factory=dict)  # by role, as `choose` makes them

    @property
    def is_log(self) -> bool:
        return "time" in self.roles

    def score(self, row: Sequence[object]) -> float:
        """How many of the roles a row would fill if it were the header. A name that is not usual counts for less."""
        texts = [cell for cell in row if isinstance(cell, str) and len(cell) < 200]
        names = set(map(simplify, texts))
        paths = [] if _has_values(row) else [text for text in texts if not text.isalpha()]
        total = 0.0
        for role, given in self.roles.items():
            if (given is not None and simplify(given) in names) or names & _SURE[role]:
                total += 1
            elif names & _KNOWN[role] or any(guessing.known_ending(path, role) for path in paths if " " not in path):
                total += 0.9
        return total

    def header(self, rows: Sequence[Sequence[object]]) -> tuple[tuple[float, int], int]:
        """The merit and position of the likeliest header: it names most roles, and is wider than a title.

        A row with numbers or dates under an equally wide row of names is data, even if a cell says "Units" or "Item".
        """
        merits = []
        widest_names = 0
        for row in rows:
            score, width = self.score(row), _width(row)
            if not _has_values(row):
                widest_names = max(widest_names, width)
            elif width <= widest_names and score <= 2:
                score = 0
            merits.append((score, width))
        best = max(merits, default=(0, 0))
        return best, merits.index(best) if merits else 0

    def choose(self, table: Table, tables: Sequence[Table]) -> dict[str, str]:
        """The column of each role, from a table of the log. An optional role that nothing fills is left out."""
        chosen = {role: table.all_names[self.find(table, name, role)] for role, name in self.roles.items() if name}
        taken, headers = set(chosen.values()), list({other.all_names: other for other in tables}.values())
        unnamed = [role for role in self.roles if role not in chosen]
        ranked = {role: _shared(guessing.candidates(table, role, taken), role, headers) for role in unnamed}
        alike = [other for other in tables if other.all_names == table.all_names and not other.empty]
        values = guessing.values_of(alike, ranked, chosen.get("time")) if self.is_log and alike else None
        for role, some in ranked.items():
            some, losers = [one for one in some if one.name not in chosen.values()], list[str]()
            if values is not None and len(values) and some and all(one.name in values for one in some):
                some, losers = guessing.sound(role, some, values, table.all_names, chosen.get("time"))
                tied = [one.name for one in some if one.rank == some[0].rank]
                if role in OPTIONAL_ROLES and len(tied) > 1 and guessing.group_alike(role, values[tied]):
                    some = some[:1]
            else:
                some = [one for one in some if one.rank < guessing.BY_VALUES]
            if guess := self._surest(table, role, some, bool(losers)):
                chosen[role] = guess.name
                self.guesses[role] = replace(guess, losers=tuple(losers))
        for role, name in chosen.items():
            if len(twins := [other for other in chosen if chosen[other] == name]) > 1:
                raise InputError(f"Column {name!r} cannot be both {role} and {twins[1]}. Name another one.")
        return {role: chosen[role] for role in self.roles if role in chosen}

    def _surest(self, table: Table, role: str, ranked: Sequence[ColumnGuess], second_best: bool) -> ColumnGuess | None:
        cure = self.cure.format(role=role)
        tied = [one.name for one in ranked if one.rank == ranked[0].rank]
        if len(tied) > 1 and second_best:  # values may improve a guess, but never stop a run
            guessing.doubt(f"Column {tied[0]!r} is read as the {role}, but {listed(tied[1:])} could be too", role)
        elif len(tied) > 1 and (role not in OPTIONAL_ROLES or ranked[0].usual):
            off = f", or pass --{role} none" if role in OPTIONAL_ROLES else ""
            raise InputError(f"Several columns of {table.label} could be the {role}: {listed(tied)}. {cure}{off}.")
        if ranked or role in OPTIONAL_ROLES:
            return next(iter(ranked), None)
        hint = table.hint()
        if role == "time" and len(parts := [name for name in table.all_names if simplify(name) in _PARTS]) > 1:
            hint += f" If the date is split over {listed(parts)}, first join them into one column, as in 2024-01-15."
        if not hint and role == "product" and self.is_log and self.score(table.all_names):
            hint = " For receipts that have no products, pass --product none."
        if not hint and not self.score(table.all_names):
            hint = " If these are values, add a header row" + (
                ", or name the columns with --names." if self.is_log else "."
            )
        raise InputError(
            f"No {role} column was recognised in {table.label}, which has {listed(table.all_names)}. {cure}.{hint}"
        )

    def find(self, table: Table, name: str, role: str) -> int:
        """The position of a column, whatever its case or padding."""
        places = positions(table, name)
        if len(places) > 1:
            raise InputError(f"{table.label} has {len(places)} columns named {name!r}. Rename all but the {role}.")
        if not places:
            off = f", or pass --{role} none" if role in OPTIONAL_ROLES else ""
            raise InputError(
                f"{table.label} has no column {name!r} for the {role}. It has {listed(table.all_names)}. "
                f"Give --{role} a column that every file has{off}.{table.hint()}"
            )
        return places[0]


def _shared(ranked: list[ColumnGuess], role: str, tables: Sequence[Table]) -> list[ColumnGuess]:
    """Without the columns that only some files have, where those would get a log refused that names alone do not."""
    logs = [table for table in tables if _could_be_log(table)]
    shared = [one for one in ranked if all(len(positions(table, one.name)) == 1 for table in logs)]
    usual = next((one for one in ranked if one.usual), None)
    return shared if usual in shared or (usual is None and role in OPTIONAL_ROLES) else ranked


def _could_be_log(table: Table) -> bool:
    return not table.optional or Wanted(dict.fromkeys(("customer", "product", "time"))).score(table.all_names) > 2


def _has_values(row: Sequence[object]) -> bool:
    return any(_VALUE.fullmatch(str(cell)) for cell in row)


def _width(row: Sequence[object]) -> int:
    """Up to the last filled cell, since a header may leave the name of an index column blank."""
    return max((at for at, cell in enumerate(row, 1) if str(cell).strip()), default=0)


def positions(table: Table, name: str) -> list[int]:
    for names in (table.names, table.all_names):
        for form in (str, simplify):
            if places := [at for at, other in enumerate(names) if form(other) == form(name)]:
                return places
    return []


def with_fields(tables: Iterable[Table], names: Mapping[str, str]) -> list[Table]:
    """The tables with further fields: `names` are columns by key. A table may lack any of them."""
    bound, known = [], dict[tuple[str, ...], dict[str, int]]()
    for table in tables:
        if table.all_names not in known:
            known[table.all_names] = {key: at[0] for key, name in names.items() if (at := positions(table, name))}
        bound.append(replace(table, fields=table.fields | known[table.all_names]))
    return bound


def bind(tables: Sequence[Table], wanted: Wanted) -> tuple[dict[str, str], list[Table], list[Table]]:
    """The columns, the tables with their positions filled in, and the optional tables that lack them."""
    needed = replace(wanted, roles={r: name for r, name in wanted.roles.items() if r not in OPTIONAL_ROLES})
    headers = {table.all_names: table for table in reversed(tables)}
    scores = {names: (needed.score(names), wanted.score(names)) for names in headers}
    columns = wanted.choose(max(tables, key=lambda table: scores[table.all_names]), tables)
    bound, others = [], []
    fields: dict[tuple[str, ...], dict[str, int]] = {}
    for table in tables:
        if table.all_names not in fields:
            lacking = [columns[role] for role in needed.roles if not positions(table, columns[role])]
            if lacking and table.optional:
                if len(needed.roles) > 2 and scores[table.all_names][0] >= 2:
                    message = f"{table.label} is left out: it has no column {listed(lacking)}. "
                    warnings.warn(message + "If it is part of the log, rename its columns.", DataWarning, 3)
                others.append(table)
                continue
            fields[table.all_names] = {role: wanted.find(table, name, role) for role, name in columns.items()}
        bound.append(replace(table, fields=fields[table.all_names]))
    return columns, bound, others
