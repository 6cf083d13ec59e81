"""The query that joins a shop's lines to its orders and products, where their keys allow only one."""

import re
from collections.abc import Mapping, Sequence

from dfa_dask.errors import InputError
from dfa_dask.ingest.columns import guessing
from dfa_dask.ingest.columns.roles import Wanted, listed, names_an_id, positions
from dfa_dask.ingest.columns.vocabulary import DOUBTFUL_LABELS, LABELS, names_a_level, says, simplify
from dfa_dask.ingest.formats.sqlite import SqliteTable, quoted
from dfa_dask.ingest.money.names import meaning
from dfa_dask.ingest.sources.queries import Database, columns_of
from dfa_dask.ingest.table import Table

Key = list[tuple[str, str]]  # pairs of a table's column and the one of another table that it refers to
_CURE = "Give the query that makes one row for each purchase with --sql"


class Schema:
    """The tables of a shop, one for each set of columns, and what their headers say about their keys."""

    def __init__(self, named: Mapping[str, Sequence[Table]], wanted: Wanted) -> None:
        best = sorted(named, key=lambda name: (len(named[name]), _is_own(name, named[name]), -len(name)))
        groups = {columns_of(named[name][0]): name for name in best}
        self.tables, self.wanted = {name: named[name][0] for name in sorted(groups.values())}, wanted

    def has(self, name: str, *roles: str) -> bool:
        table, given = self.tables[name], self.wanted.roles
        return all(positions(table, c) if (c := given.get(r)) else guessing.candidates(table, r, set()) for r in roles)

    def has_money(self, name: str) -> bool:
        return any(meaning(column).kind in ("amount", "price") for column in self.tables[name].names)

    def key(self, name: str, other: str) -> Key:
        """`order_id` and the `id` of `orders`, or else the ids that two tables share, or the other's first column."""
        ours, theirs = self.tables[name].names, self.tables[other].names
        stems = {simplify(other), simplify(re.split(r"[\W_]", other)[-1])}

        def refers(column: str) -> bool:  # a plural changes at most the noun's last letter, and adds up to two
            noun = re.fullmatch(r"(.{2,}).id|id(.{2,}).", simplify(column))
            return bool(noun and any(re.fullmatch(re.escape(noun[1] or noun[2]) + ".{1,3}", stem) for stem in stems))

        if pairs := [(one, two) for two in theirs if simplify(two) == "id" for one in ours if refers(one)]:
            return pairs
        shared = [(one, two) for two in theirs for one in ours if simplify(one) == simplify(two) not in ("id", "")]
        return [pair for pair in shared if _is_id(pair[1])] or [pair for pair in shared if pair[1] == theirs[0]]

    def paths(self) -> list[tuple[str, str | None]]:
        """The tables that may have the lines, each with that of its orders if it lacks a customer or a time."""
        roles, tables = ("customer", "product", "time"), self.tables
        whole = [name for name in tables if self.has(name, *roles)]
        heads = [name for name in tables if self.has(name, "customer", "time") and name not in whole]
        lines = [name for name in tables if self.has(name, "product") and name not in whole]
        paths = [(name, head) for name in lines for head in heads if name != head and self.key(name, head)]
        sold = [(name, head) for name, head in paths if self.has_money(name) or self.has(name, "quantity")]
        if sold and not any(self.has_money(name) or self.has(name, "quantity") for name in whole):
            return [*sold]
        beside = [table for name, table in tables.items() if name not in whole]
        if len(whole) == 1 and any(not table.optional or isinstance(table, SqliteTable) for table in beside):
            linked = [name for name in tables if name not in whole and self._describes(whole[0], name)]
            return [(whole[0], None)] if linked else []
        return [] if whole else [*paths]

    def _describes(self, name: str, other: str) -> bool:
        """Whether a table beside a whole log is one of products or customers, and not a broken part of the log."""
        return bool(self.key(name, other)) and not (self.has(other, "customer") and self.has(other, "product"))

    def query(
        self, database: Database, paths: Sequence[tuple[str, str | None]], files: Sequence[Table]
    ) -> tuple[str, list[str]]:
        """The join, and the tables that it leaves out."""
        known = {id(table) for name in self.tables for table in database.tables[name]}
        if stray := [table.label for table in files if id(table) not in known]:
            raise InputError(
                f"{stray[0]} has the columns of another file, but no name in common. Put such files in a "
                "folder of their own, or unite them in a query of --sql."
            )
        sound = [(lines, head) for lines, head in paths if not head or self._condition(database, lines, head)]
        if len(sound) != 1:
            lines, head = (sound or paths)[0]
            fault = (
                f"join in several ways, from {listed([lines for lines, _ in sound])}"
                if sound
                else f"do not join: rows of {lines!r} do not each have one row in {head!r} by their shared ids"
            )
            raise InputError(f"The tables {listed([*self.tables])} {fault}. {_CURE}.")
        (lines, head), joins, taken = sound[0], list[str](), set(columns_of(self.tables[sound[0][0]]))
        columns, used = [f"{quoted(lines)}.*"], [lines]
        for name in used:
            for other in sorted(self.tables.keys() - set(used), key=lambda other: (other != head, other)):
                keys = [theirs for _, theirs in self.key(name, other)]
                wanted = [c for c in self.tables[other].names if c and c not in keys and keys]
                wanted = [c for c in wanted if other == head or self._is_wanted(c, other, lines)]
                if wanted and (condition := self._condition(database, name, other)):
                    used.append(other)
                    joins.append(f"LEFT JOIN {quoted(other)} ON {condition}")
                    for column in filter(database.load(other).__contains__, wanted):
                        vague = simplify(column) in taken or (other != head and simplify(column) in ("name", "title"))
                        alias = f"{_singular(other)}_{column}" if vague else column
                        columns.append(f"{quoted(other)}.{quoted(column)}" + f" AS {quoted(alias)}" * vague)
                        taken.add(simplify(alias))
        query = f"SELECT {', '.join(columns)} FROM {' '.join([quoted(lines), *joins])} ORDER BY {quoted(lines)}.rowid"
        return query, [name for name in self.tables if name not in used]

    def _is_wanted(self, column: str, table: str, lines: str) -> bool:
        """A name, a category or a key to those, and a price if the lines have no money."""
        if names_an_id("customer", [_singular(table)]) or (
            self.has(table, "customer") and not self.has(table, "product")
        ):
            return simplify(column) == "customeruniqueid"  # some shops give a customer a new id with each order
        labels = simplify(column) in (*LABELS["name"], *DOUBTFUL_LABELS["name"]) or names_a_level(column)
        return labels or (meaning(column).kind == "price" and not self.has_money(lines))

    def _condition(self, database: Database, name: str, other: str) -> str | None:
        """How two tables join, if the key is unique in the other, and most rows find theirs."""
        ours, theirs, key = database.load(name), database.load(other), self.key(name, other)
        equal = []
        for one, two in key:
            cast = "::VARCHAR" * ("VARCHAR" in (ours[one], theirs[two]) and ours[one] != theirs[two])
            equal.append(f"{quoted(name)}.{quoted(one)}{cast} = {quoted(other)}.{quoted(two)}{cast}")
        condition, unique = " AND ".join(equal), [quoted(two) for _, two in key]
        twice = (
            f"SELECT 1 FROM {quoted(other)} WHERE {unique[0]} NOTNULL GROUP BY {', '.join(unique)} HAVING count(*) > 1"
        )
        found = f"SELECT 2 * count({quoted(other)}.rowid) > count(*) FROM {quoted(name)} LEFT JOIN {quoted(other)} ON "
        fetch = lambda query: database.connection.execute(f"{query} LIMIT 1").fetchall()  # noqa: E731
        return condition if not fetch(twice) and fetch(found + condition)[0][0] else None


def _is_id(column: str) -> bool:
    return says(column, "id") or any(names_an_id(role, [column]) for role in ("customer", "product", "basket"))


def _singular(name: str) -> str:
    return re.sub("ies$", "y", name).removesuffix("s")


def _is_own(name: str, tables: Sequence[Table]) -> bool:
    """Whether a table is called so itself, and not only its folder."""
    return name in (getattr(tables[0], "name", None) or re.split(r"[/\\]", tables[0].label)[-1]).lower()
