"""Settles how an export lays out its rows, from a sample, and joins up the orders that pieces cut through."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.ingest import limits
from dfa_dask.ingest.formats.frames import FrameTable
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.batch import Reader
from dfa_dask.ingest.rows.filters import Component, RowFilter, Status
from dfa_dask.ingest.rows.orders import Orders, find_orders, follow_in_time, lines_of
from dfa_dask.ingest.rows.placeholders import clear_placeholders
from dfa_dask.ingest.rows.product_lists import find_lists
from dfa_dask.ingest.rows.repeats import repeated_orders
from dfa_dask.ingest.sources.sampling import sample
from dfa_dask.ingest.table import Piece, spaced
from dfa_dask.runtime.runner import Runner

_SAMPLED_PIECES = 4


def settle_layout(
    reader: Reader, pieces: Sequence[Any], runner: Runner, notes: Notes, finds_guests: bool
) -> tuple[Reader, list[Any]]:
    at_hand = [piece for piece in pieces if _is_at_hand(piece)]
    lines = _sample_piece(Piece(tuple(table for piece in at_hand for table in piece.tables)), reader)
    elsewhere = spaced([piece for piece in pieces if not _is_at_hand(piece)], _SAMPLED_PIECES)
    for some_lines in runner.stream(_sample_piece, elsewhere, reader) if elsewhere else ():
        lines += some_lines
    columns = ["order", "time", "customer", "product", *dict.fromkeys(rule.key for rule in reader.rules)]
    sampled = pd.concat(lines, ignore_index=True) if lines else pd.DataFrame(columns=columns)
    seen = {rule.key: Counter(sampled[rule.key].fillna("").value_counts().to_dict()) for rule in reader.rules}
    rules = tuple(rule for rule in reader.rules if _holds(rule, sampled, seen[rule.key], notes))
    kept = ["order", "time", "customer", *dict.fromkeys(rule.key for rule in rules if not isinstance(rule, Component))]
    of_orders = [rule.key for rule in rules if rule.is_of_orders(seen[rule.key])]
    orders = find_orders([some[kept] for some in lines], of_orders)
    if orders is None and reader.money and reader.money.repeated:
        orders = Orders(())  # each piece must know the order that the one before it ended in
    if orders is None and "basket" not in reader.columns and any(map(follow_in_time, filter(len, lines))):
        notes.warn(
            f"Rows with nothing in {reader.columns['customer']!r} always have the time of the row above, and are left "
            "out as guests. If they are later lines of orders, name the column of orders with --basket, or fill in "
            "their customer."
        )
    reader = replace(reader, rules=rules, lists=find_lists(sampled, reader.columns["product"], notes), orders=orders)
    if orders is not None:
        reader, pieces = _join_orders(reader, orders, pieces, runner)
    if finds_guests:
        reader = replace(reader, guests=clear_placeholders(sampled["customer"], reader, pieces, runner))
    if len(copies := repeated_orders(sampled, reader, pieces, runner, notes)):
        reader = replace(reader, copies=copies)
        notes.tell(f"{len(copies):,} order(s) come again under their id, and count once. --basket none keeps them.")
    return reader, list(pieces)


def _is_at_hand(piece: Any) -> bool:
    return isinstance(piece, Piece) and not any(isinstance(table, FrameTable) and table.lazy for table in piece.tables)


def _holds(rule: RowFilter, sampled: pd.DataFrame, seen: Counter[str], notes: Notes) -> bool:
    if not isinstance(rule, Status):
        return True
    if not rule.applies(seen):
        return False
    role = rule.describes(sampled)
    if role and (others := sorted(value for value in seen if value and rule.is_purchase(value) is False)):
        condition = f"{rule.column}!={others[0]}"
        notes.tell(
            f"Column {rule.column!r} has one value for each {role}, so it describes {role}s, and leaves no rows out. "
            f"If it should, pass --where {condition!r}."
        )
    return role is None


def _sample_piece(piece: Piece, reader: Reader) -> list[pd.DataFrame]:
    by_file = defaultdict(list)
    for table, chunk in sample(piece.tables):
        rows = reader.parse(chunk, table)
        by_file[table.label].append(lines_of(rows, ["product", *(rule.key for rule in reader.rules)]))
    return [pd.concat(parts, ignore_index=True) for parts in by_file.values()]


def _join_orders(reader: Reader, orders: Orders, pieces: Sequence[Any], runner: Runner) -> tuple[Reader, list[Any]]:
    """One pass finds how each piece ends and which orders lack their head there, and another finds those heads."""
    joined, before = [], None
    lacking: NDArray[np.uint64] | None = np.empty(0, np.uint64)
    for piece, (end, orphans) in zip(pieces, runner.stream(_survey, pieces, (reader, orders)), strict=True):
        joined.append(_after(piece, before) if isinstance(piece, Piece) else runner.submit(_after, piece, before))
        if end is not None:
            before = orders.fill_down(end, before)[1]
        if lacking is not None:
            lacking = np.union1d(lacking, orphans)
            lacking = lacking if len(lacking) <= limits.SCATTERED_ORDERS else None
    if lacking is not None and len(lacking):
        told = pd.concat(list(runner.stream(_heads, pieces, (reader, orders, lacking))))
        heads = {}
        for key in orders.keys:
            pairs = told[["name", key]].dropna().drop_duplicates()
            heads[key] = pairs.drop_duplicates("name", keep=False).set_index("name")[key]  # two answers are none
        orders = replace(orders, heads=heads)
    return replace(reader, orders=orders), joined


def _after(piece: Piece, before: pd.DataFrame | None) -> Piece:
    return replace(piece, before=before)


def _survey(piece: Piece, job: tuple[Reader, Orders]) -> tuple[pd.DataFrame | None, NDArray[np.uint64]]:
    reader, orders = job
    end, orphans = None, np.empty(0, np.uint64)
    for _, rows in reader.rows(piece):
        filled, end = orders.fill_down(orders.lines(rows), end)
        orphans = np.union1d(orphans, orders.names(filled)[orders.orphans(filled)])
    return end, orphans


def _heads(piece: Piece, job: tuple[Reader, Orders, NDArray[np.uint64]]) -> pd.DataFrame | None:
    reader, orders, lacking = job
    parts = []
    for _, rows in reader.rows(piece):
        lines = orders.lines(rows).assign(name=orders.names)
        telling = lines[list(orders.keys)].notna().any(axis=1)
        parts.append(lines[telling & lines["name"].isin(lacking)].drop_duplicates())
    return pd.concat(parts) if parts else None
