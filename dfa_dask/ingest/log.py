"""The plan for reading a log, and the log that it opens for workers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dfa_dask.core.window import Clock
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.guessing import ColumnGuess
from dfa_dask.ingest.columns.labels import LabelColumn, label_columns, label_positions
from dfa_dask.ingest.columns.roles import listed
from dfa_dask.ingest.columns.unused import review_other_columns
from dfa_dask.ingest.columns.vocabulary import OPTIONAL_ROLES
from dfa_dask.ingest.formats.frames import FrameTable
from dfa_dask.ingest.formats.workbook import Sheet, load_sheet
from dfa_dask.ingest.money.deductions import Asked
from dfa_dask.ingest.money.reading import MoneyReading
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.batch import Reader
from dfa_dask.ingest.rows.export_layout import settle_layout
from dfa_dask.ingest.rows.filters import RowFilter, Status
from dfa_dask.ingest.rows.review import review
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.ingest.sources.opening import NO_PRODUCT, Source
from dfa_dask.ingest.table import Piece, Table, pack
from dfa_dask.ingest.times.inference import TimeInference
from dfa_dask.ingest.times.styles import settle_times
from dfa_dask.ledger.erasures import Erasures
from dfa_dask.runtime.runner import Runner


@dataclass(frozen=True)
class Log:
    """A log in pieces, whose batches `read(piece)` yields. A piece may be a future: pass it as a task's argument."""

    clock: Clock
    pieces: Sequence[Any]
    read: Reader
    notes: Notes
    labels: tuple[LabelColumn, ...] = ()  # the columns that may describe the products
    may_have_money: bool = False

    @property
    def in_files(self) -> bool:
        """Whether every piece only names rows. Any other holds them, and is dear to send to a worker."""
        return all(
            isinstance(piece, Piece) and not any(isinstance(table, FrameTable) for table in piece.tables)
            for piece in self.pieces
        )

    def review(self, tally: Tally) -> None:
        """Say what was done to the log and what is doubtful in it, given the sum of its batches' tallies."""
        review(tally, self.read, self.notes)

    def with_prices(self, prices: pd.Series | None) -> "Log":
        """A log that has no amounts of its own gets them from each product's price."""
        if prices is None or self.read.money or not self.may_have_money:
            return self
        money = MoneyReading(
            {"units": self.read.columns["quantity"]} if "quantity" in self.read.columns else {}, prices=prices
        )
        self.notes.tell(f"Amounts are {money.formula}. --amount none overrides this.")
        return replace(self, read=replace(self.read, money=money))

    def without(self, erasures: Erasures | None) -> "Log":
        """Less the rows that forgotten customers had before they were erased."""
        return replace(self, read=replace(self.read, erasures=erasures))


@dataclass(frozen=True)
class ReadingPlan:
    """All that `read_events` has settled."""

    source: Source
    inference: TimeInference
    rules: tuple[RowFilter, ...]
    guesses: Mapping[str, ColumnGuess]
    notes: Notes
    given: Any  # holds the copies of pipes alive
    keep_non_purchases: bool
    lacks_quantity: bool  # whether one was to be guessed, and none was found
    money: MoneyReading | None
    store: str | None
    named: frozenset[str]  # the roles whose flags were given
    guests: tuple[str, ...] | None  # ids that stand for them; None asks for a guess
    remembered: Mapping[str, Any]  # the `encoding`, `names` and `sql` for a model
    top: pd.DataFrame  # the log's first rows
    asked: Asked  # the flags of money
    unread: Sequence[str]  # the columns that look like money, in a log that is read without any
    stand_in: str | None  # the column of names, for the rows that have no product id
    levels: Sequence[str] | None = None  # the columns of categories, if the user named them


def open_log(plan: ReadingPlan, tables: Sequence[Table], runner: Runner, notes: Notes) -> Log:
    files = {label: number for number, label in enumerate(dict.fromkeys(table.label for table in tables))}
    skip, several = plan.inference.skip_bad_rows, len(files) > 1
    labels = label_columns(tables, plan.source.columns, plan.levels)
    tables = [
        replace(table, skip_bad_rows=skip, carried=tuple(label_positions(table, labels).values())) for table in tables
    ]
    typed = [table for table in tables if cells.is_date(table.type_of("time"))]
    untyped = _pieces([table for table in tables if not cells.is_date(table.type_of("time"))], runner)
    zones = {getattr(table.type_of("time"), "tz", None) for table in typed}
    times, own_times = settle_times(
        plan.inference.like_the_models(runner, untyped), runner, untyped, zones, several, notes
    )
    unsure = frozenset(role for role, guess in plan.guesses.items() if role in OPTIONAL_ROLES and not guess.usual)
    standing = plan.money.standing if plan.money else ()
    rules = tuple(replace(rule, standing=standing) if isinstance(rule, Status) else rule for rule in plan.rules)
    reader = Reader(dict(plan.source.columns), times, skip, own_times, rules, unsure=unsure, guests=plan.guests or ())
    reader = replace(reader, files=files if several else {}, money=plan.money, reads_store=bool(plan.store))
    pieces = _pieces(typed, runner) + untyped
    reader, pieces = settle_layout(reader, pieces, runner, notes, plan.guests is None)
    used = [*plan.source.columns.values(), *(rule.column for rule in plan.rules)]
    if plan.money:
        used += plan.money.columns.values()
        others = f" Left out: {listed(plan.money.left_out)}." * bool(plan.money.left_out)
        notes.tell(f"Amounts are {plan.money.formula}.{others} --amount, --price, --discount and --tax override this.")
    elif plan.unread:
        notes.warn(
            f"No money is read, though {listed(plan.unread)} may hold some. Name a line's total with --amount or a "
            "price of one with --price, or pass --amount none."
        )
    if plan.store and "store" not in plan.named:
        notes.tell(f"Column {plan.store!r} gives the store. --store overrides this.")
    review_other_columns(plan.top, used, not plan.keep_non_purchases, plan.lacks_quantity, notes)
    labels = () if reader.lists or plan.source.columns["product"] == NO_PRODUCT else labels  # those have no one name
    return Log(times.clock, pieces, reader, notes, labels, "amount" not in plan.named)


def _pieces(tables: Sequence[Table], runner: Runner) -> list[Any]:
    streamed = [table for table in tables if not isinstance(table, FrameTable | Sheet)]
    pieces: list[Any] = pack(part for table in streamed for part in table.split())
    for table in tables:
        if isinstance(table, FrameTable):
            pieces += table.pieces(runner)
        elif isinstance(table, Sheet):
            pieces.append(runner.submit(load_sheet, table))
    return pieces
