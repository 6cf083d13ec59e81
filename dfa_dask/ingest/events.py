"""A log as the user names it, and the same log opened for reading on workers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.core.window import Clock
from dfa_dask.errors import EmptyLog, InputError, with_flags
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.columns.guessing import BY_VALUES, ColumnGuess
from dfa_dask.ingest.columns.labels import LabelColumn, label_columns, label_positions, name_for_blank_products
from dfa_dask.ingest.columns.roles import Wanted, listed, positions
from dfa_dask.ingest.columns.unused import review_other_columns
from dfa_dask.ingest.columns.vocabulary import OPTIONAL_ROLES
from dfa_dask.ingest.formats.frames import FrameTable, is_frame
from dfa_dask.ingest.formats.text import WESTERN
from dfa_dask.ingest.formats.workbook import Sheet, load_sheet
from dfa_dask.ingest.inspection import Inspection
from dfa_dask.ingest.money.books import Books, priced_lines
from dfa_dask.ingest.money.deductions import Asked
from dfa_dask.ingest.money.figures import first_rows
from dfa_dask.ingest.money.guessing import DECIMAL_MARKS, find_money, find_store, table_with_money
from dfa_dask.ingest.money.reading import NAMED_ROLES, Form, MoneyReading, with_fields
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.batch import NAME, STORE, Batch, Reader
from dfa_dask.ingest.rows.export_layout import settle_layout
from dfa_dask.ingest.rows.filters import RowFilter, Status, bind_rules, parse_where
from dfa_dask.ingest.rows.ids import as_ids
from dfa_dask.ingest.rows.review import review
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.ingest.sources.opening import NO_PRODUCT, Source, open_source
from dfa_dask.ingest.sources.pipes import spooled, with_pipe_names
from dfa_dask.ingest.sources.sampling import excerpts
from dfa_dask.ingest.table import Piece, Table, pack
from dfa_dask.ingest.times.inference import TimeInference
from dfa_dask.ingest.times.reading import check_time_options
from dfa_dask.ingest.times.styles import settle_times
from dfa_dask.ledger.erasures import Erasures
from dfa_dask.ledger.layers import final_lines
from dfa_dask.ledger.lines import Lines
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.runner import Runner


@dataclass(frozen=True)
class Log:
    """`read(piece)` yields a piece's batches. A piece may be a future: pass it to a task as an argument."""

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
class _Plan:
    """All that `read_events` has settled."""

    source: Source
    inference: TimeInference
    rules: tuple[RowFilter, ...]
    guesses: Mapping[str, ColumnGuess]
    notes: Notes
    given: Any  # holds the copies of pipes alive
    keep_non_purchases: bool = False
    lacks_quantity: bool = False  # whether one was to be guessed, and none was found
    levels: Sequence[str] | None = None  # the columns of categories, if the user named them
    money: MoneyReading | None = None
    store: str | None = None
    named: frozenset[str] = frozenset()  # the roles whose flags were given
    guests: tuple[str, ...] | None = None  # ids that stand for them; None asks for a guess
    remembered: Mapping[str, Any] = field(default_factory=dict)  # the `encoding`, `names` and `sql` for a model
    top: pd.DataFrame = field(default_factory=pd.DataFrame)  # the log's first rows
    asked: Asked = field(default_factory=dict)  # the flags of money
    unread: Sequence[str] = ()  # the columns that look like money, in a log that is read without any
    stand_in: str | None = None  # the column of names, for the rows that have no product id


class Events:
    """A log whose files are listed and whose columns are known. Made by `read_events`; holds no events."""

    def __init__(self, plan: _Plan) -> None:
        self._plan, self._source = plan, plan.source

    @property
    def columns(self) -> dict[str, str]:
        """The column of each role: customer, product, time, and the optional ones that the log has."""
        money, store = self._plan.money, self._plan.store
        of_money = {role: money.columns[role] for role in NAMED_ROLES if role in money.columns} if money else {}
        return {**self._source.columns, **of_money, **({"store": store} if store else {})}

    @property
    def paths(self) -> list[str]:
        """The files, as absolute paths or URLs. A frame has none."""
        return list(self._source.paths)

    def __repr__(self) -> str:
        return f"<Events in {self._source.label}: {_describe(self.columns)}>"

    def open(self, runner: Runner) -> Log:
        """Settle what takes all the values to settle, and cut the log into pieces."""
        self._ask()
        return _open(self._plan, self._tables, runner, self._plan.notes.copy())

    def _ask(self) -> None:
        """Stop if the money has several readings whose totals differ."""
        if not (self._plan.money and (question := self._plan.money.question)):
            return
        rivals = question.readings.items()
        books = {flags: Events(replace(self._plan, money=money)).inspect().money for flags, money in rivals}
        totals = {
            flags: f"{one.purchases + one.returns + one.of_other_rows:,.2f}" for flags, one in books.items() if one
        }
        if len(set(totals.values())) > 1:
            scope = "The log" if all(one and one.whole for one in books.values()) else "A sample of the log"
            choices = ", and to ".join(f"{total} with {flags}" for flags, total in totals.items())
            raise InputError(f"{question.cause}. {scope} adds up to {choices}. Pass the one that fits your books.")

    @property
    def _tables(self) -> list[Table]:
        plan = self._plan
        optional = {STORE: plan.store, NAME: plan.stand_in}
        tables = with_fields(plan.source.tables, {key: name for key, name in optional.items() if name})
        return plan.money.bound(tables) if plan.money else tables

    def to_pandas(self) -> pd.DataFrame:
        """All events in memory, to check how a small log is read.

        Baskets are numbered from 1, with 0 for none. `attrs["dropped"]` counts the rows left out by reason,
        and `attrs["rows_read"]` all rows. `amount` is before returns, which are in `attrs["amounts"]`.
        """
        return _to_pandas(self.open(Runner()))

    def inspect(self) -> Inspection:
        """How the log is read: its columns and why, its first events, drops and warnings. A large log is sampled."""
        self._ask()
        plan = self._plan
        notes, tables, complete = plan.notes.copy(quiet=True), self._tables, True
        strict = [replace(table, skip_bad_rows=plan.inference.skip_bad_rows) for table in tables]
        if isinstance(first := strict[0], FrameTable) and first.lazy:
            strict, complete = [replace(first, frame=first.frame.partitions[0].compute())], first.frame.npartitions == 1
        held = list(excerpts(strict, limits.INSPECTED_ROWS, limits.INSPECTED_PLACES))
        complete &= all(excerpt.whole for excerpt in held)
        plan = replace(plan, inference=replace(plan.inference, sampled=not complete))
        events = _to_pandas(_open(plan, tables if complete else held, Runner(), notes))
        why = {role: "given" if role in plan.named else "its name and values" for role in self.columns}
        why |= {role: guess.explain() for role, guess in plan.guesses.items()}
        columns = pd.DataFrame({"column": self.columns, "why": why}).rename_axis("role")
        rows_read, dropped = events.attrs["rows_read"], events.attrs["dropped"]
        books = Books(events["amount"].sum(), **events.attrs["amounts"], whole=complete) if plan.money else None
        if books and not complete and sum(table.weight for table in tables) <= limits.TOTALLED_PIECES:
            with suppress(InputError):
                books = _books(_open(self._plan, tables, Runner(), notes.copy(quiet=True))) or books
        if "malformed" in dropped and not plan.inference.skip_bad_rows:
            notes.warn(
                "The sample has malformed rows. A fit names the first and stops, unless you pass --skip-bad-rows."
            )
        return Inspection(columns, events, rows_read, dropped, notes.notices, notes.warnings, complete, books)


def without_money(events: Events) -> Events:
    """For the methods that keep only some products, whose amounts would not add up to a customer's spend."""
    plan = events._plan
    if not (plan.money or plan.store or plan.unread) and "amount" in plan.named:
        return events
    return Events(replace(plan, money=None, unread=(), store=None, named=plan.named | {"amount"}))


def with_levels(events: Events, levels: Sequence[str] | None) -> Events:
    return events if levels == events._plan.levels else Events(replace(events._plan, levels=levels))


def _open(plan: _Plan, tables: Sequence[Table], runner: Runner, notes: Notes) -> Log:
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


def _to_pandas(log: Log) -> pd.DataFrame:
    batches = [batch for piece in log.pieces for batch in log.read(piece)]
    log.review(sum(map(Tally.of, batches), Tally()))
    lines = _final(batches, log)
    purchases = lines.take_rows(lines.is_purchase)
    frame = pa.table(
        {role: getattr(purchases, role).dictionary_decode() for role in ("customer", "product")}
    ).to_pandas()
    frame["time"] = log.clock.to_times(purchases.time)
    if "basket" in log.read.columns:
        frame["basket"] = pd.factorize(np.append(np.uint64(0), purchases.keys("basket") * purchases.has("basket")))[0][
            1:
        ]
    if money := log.read.money:
        frame["amount"], frame.attrs["amounts"] = priced_lines(lines, money)
    dropped = Counter(repeated=sum(map(len, batches)) - len(purchases))
    frame.attrs["dropped"] = dict(sum((Counter(batch.dropped) for batch in batches), +dropped))
    frame.attrs["rows_read"] = sum(batch.rows_read for batch in batches)
    return frame


def _final(batches: list[Batch], log: Log) -> Lines:
    lines, money = Lines.join([*batches, *(batch.others for batch in batches)]), log.read.money
    return final_lines(lines, len(log.read.files), log.clock, bool(money and money.of_orders))


def _books(log: Log) -> Books | None:
    """Of the whole log, unless it turns out to be too long."""
    assert log.read.money is not None
    batches, rows = [], 0
    for batch in (batch for piece in log.pieces for batch in log.read(piece)):
        if (rows := rows + batch.rows_read) > limits.TOTALLED_ROWS:
            return None
        batches.append(batch)
    purchases, others = priced_lines(_final(batches, log), log.read.money)
    return Books(float(np.nansum(purchases)), **others, whole=True)


def _pieces(tables: Sequence[Table], runner: Runner) -> list[Any]:
    streamed = [table for table in tables if not isinstance(table, FrameTable | Sheet)]
    pieces: list[Any] = pack(part for table in streamed for part in table.split())
    for table in tables:
        if isinstance(table, FrameTable):
            pieces += table.pieces(runner)
        elif isinstance(table, Sheet):
            pieces.append(runner.submit(load_sheet, table))
    return pieces


def _describe(columns: dict[str, str]) -> str:
    return ", ".join(f"{role}={name!r}" for role, name in columns.items())


def read_events(
    source: Any,
    *,
    customer: str | None = None,
    product: str | Literal[False] | None = None,
    time: str | None = None,
    quantity: str | Literal[False] | None = None,
    basket: str | Literal[False] | None = None,
    amount: str | Literal[False] | None = None,
    price: str | Literal[False] | None = None,
    discount: str | Literal[False] | None = None,
    tax: str | Literal[False] | None = None,
    discount_as: str | None = None,
    decimal: str | None = None,
    minor_units: int | None = None,
    store: str | Literal[False] | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    keep_non_purchases: bool = False,
    guests: Any = None,
    names: str | Sequence[str] | None = None,
    sql: str | Literal[False] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Events:
    """Name a log of purchases, one row an event. Only a sample of its files is read until it is fitted.

    Args:
        source: A file, folder or glob, local or on `s3://`; a pipe or "-"; a list of them; or a pandas or Dask frame.
        customer: The column of customer ids. Like the other columns, it is guessed from usual names if omitted.
        product: The column of product ids. False or "none" reads receipts that have no products.
        time: The column of dates, or of numbers such as days.
        quantity: Rows where this column is zero or less are left out. False or "none" uses no such column.
        basket: The column that tells which rows were bought together. False or "none" uses no such column.
        amount: The column of each line's total. False or "none" reads no money at all.
        price: The column of the price of one, to multiply by the quantity.
        discount: The column of discounts, as money, a fraction or a percentage.
        tax: The column of a tax that the amounts include, as money or a rate. It is taken off.
        discount_as: What the discounts are: "money", money for "each" unit, a whole "order"'s, "fraction" or "percent".
        decimal: The decimal mark of sums of money: "point" or "comma".
        minor_units: How many of a sum's last digits are decimals without a mark: 2 for cents, or 0.
        store: The column that tells the shop's branches apart.
        time_format: "dmy", "mdy", "ymd", "epoch", "epoch-ms", "epoch-us", "epoch-ns", "excel", "number",
            "decimal-comma", or a `strptime` pattern. By default it is settled from the values.
        timezone: The zone of times that name none, and the zone in which results are shown.
        encoding: The encoding of text files that are not UTF-8, UTF-16 or Windows-1252.
        skip_bad_rows: Count malformed rows and leave them out, instead of stopping at the first.
        where: Keep the rows that meet a condition, or all of several: "store=12,14" or "customer_id!=0".
            A mapping gives for each column the value or values to keep.
        keep_non_purchases: Keep the views, carts, and cancelled or refunded orders that a status column marks.
        guests: The ids that stand for guests, such as 0: one, a list, or "0,99999". False or "none" takes every id for
            a person. By default an id counts as guests if it looks like a placeholder and buys far more than any other.
        names: The columns of text files and sheets that have no header, in their order.
        sql: A DuckDB query whose result is the log. Each file, sheet or SQLite table is a table under its own name.
            By default, tables that join in only one way are joined. False or "none" joins nothing.
        storage_options: fsspec's options for these paths, such as `{"anon": True}`. They reach the workers too.

    Raises:
        InputError: If a path, a column or an option cannot be used, or the log is empty.
    """
    check_time_options(time_format, timezone)
    given = {"customer": customer, "product": product, "time": time, "quantity": quantity, "basket": basket}
    of_money = {"amount": amount, "price": price, "discount": discount, "tax": tax, "store": store}
    roles, asked = _asked(given), _asked(of_money)
    named = frozenset(role for role, name in (given | of_money).items() if name is not None)
    asked |= _spelling(discount_as=discount_as, decimal=decimal, minor_units=minor_units)
    asked |= {"quantity": None} if "quantity" in roles else {}
    conditions, notes = parse_where(where), Notes()
    wanted = Wanted(roles, names=_header(names, source))
    source = spooled(source, storage_options)
    try:
        with notes.catching():
            query: dict[str, Any] = {"sql": sql != "none" and sql, "skip_bad_rows": skip_bad_rows, "notes": notes}
            opened = open_source(source, wanted, encoding, timezone=timezone, storage_options=storage_options, **query)
            labelled = [replace(table, label=with_pipe_names(table.label, source)) for table in opened.tables]
            if not labelled:
                raise EmptyLog(f"The log is empty: there is a header but no rows in {opened.label}. Check the export.")
            if wanted.names and not opened.query and all(table.names != wanted.names for table in labelled):
                raise InputError(
                    f"--names is for text and sheets, but {opened.label} names its own columns. Leave it out."
                )
            rules, tables = bind_rules(labelled, opened.columns, conditions, not keep_non_purchases)
            branch = find_store(tables[0], opened.columns, asked)
            top = first_rows(table_with_money(tables, asked))
            numeric = top.drop(columns=[branch], errors="ignore")
            money, unread = find_money(tables, numeric, opened.columns, asked, rules)
            if money and "quantity" not in opened.columns and (units := money.columns.get("units")):
                wanted.guesses["quantity"] = ColumnGuess(units, BY_VALUES, "it counts the units that are priced")
                if all(positions(table, units) for table in tables):
                    opened = replace(opened, columns=opened.columns | {"quantity": units})
                    tables = with_fields(tables, {"quantity": units})
            stand_in = name_for_blank_products(tables, opened.columns)
    except InputError as error:
        error.args = (with_pipe_names(with_flags(error), source),)
        raise
    if western := [table.label for table in labelled if not encoding and getattr(table, "encoding", "") in WESTERN]:
        more = f" and {len(western) - 1} more" if len(western) > 1 else ""
        notes.tell(f"Not UTF-8, so read as Windows-1252: {western[0]}{more}. --encoding names another code page.")
    if guessed := {role: name for role, name in opened.columns.items() if role not in named}:
        logger.info(f"Columns guessed: {_describe(guessed)}")
    for role, guess in wanted.guesses.items():
        if guess.losers:
            logger.info(f"The {role} is {guess.name!r}, as {' and '.join(guess.losers)}.")
    inference = TimeInference(opened.columns["time"], time_format, timezone, skip_bad_rows)
    opened = replace(opened, label=with_pipe_names(opened.label, source), tables=tables)
    lacks_quantity = "quantity" in roles and "quantity" not in opened.columns
    plan = _Plan(
        opened, inference, tuple(rules), wanted.guesses, notes, source, bool(keep_non_purchases), lacks_quantity
    )
    plan = replace(plan, money=money, unread=unread, asked=asked, top=top, store=branch, stand_in=stand_in)
    remembered = {
        "encoding": encoding,
        "names": list(wanted.names),
        "sql": opened.query,
        "joined": opened.query and not sql,
    }
    return Events(replace(plan, named=named, guests=_guest_ids(guests), remembered=remembered))


def _spelling(**given: Any) -> Asked:
    """The flags on how sums are written, as text."""
    ways = {"discount_as": (*get_args(Form), "order"), "decimal": tuple(DECIMAL_MARKS), "minor_units": tuple("0123456")}
    stated = {name: {".": "point", ",": "comma"}.get(v, str(v)) for name, v in given.items() if v is not None}
    for name, value in stated.items():
        if value not in ways[name]:
            raise InputError(f"Cannot use --{name.replace('_', '-')} {value!r}. Give one of {', '.join(ways[name])}.")
    return {**stated}


def _guest_ids(given: Any) -> tuple[str, ...] | None:
    if given is False or (isinstance(given, str) and given.lower() == "none"):
        return ()
    return None if given is None else tuple(as_ids(given.split(",") if isinstance(given, str) else given))


def _asked(given: Mapping[str, Any]) -> dict[str, str | None]:
    """Without the roles that are turned off. None asks for a guess."""
    off = {role for role, name in given.items() if name is False or (isinstance(name, str) and name.lower() == "none")}
    return {
        role: None if name is None else str(name)
        for role, name in given.items()
        if role not in off - {"customer", "time"}
    }


def _header(names: str | Sequence[str] | None, source: Any) -> tuple[str, ...]:
    if names is None:
        return ()
    if is_frame(source):
        raise InputError("--names is for files without a header. Rename a frame's columns instead.")
    header = tuple(str(name).strip() for name in (names.split(",") if isinstance(names, str) else names))
    if sum(map(bool, header)) < 3:
        raise InputError("--names needs a name for each column, as in --names customer,product,time.")
    return header
