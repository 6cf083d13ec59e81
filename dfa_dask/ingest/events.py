"""A log as the user has named it, which can be looked at before it is fitted."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.columns.roles import with_fields
from dfa_dask.ingest.formats.frames import FrameTable
from dfa_dask.ingest.inspection import Inspection
from dfa_dask.ingest.log import Log, ReadingPlan, open_log
from dfa_dask.ingest.money.books import Books, priced_lines
from dfa_dask.ingest.money.reading import NAMED_ROLES
from dfa_dask.ingest.rows.batch import NAME, STORE, Batch
from dfa_dask.ingest.rows.tally import Tally
from dfa_dask.ingest.sources.sampling import excerpts
from dfa_dask.ingest.table import Table
from dfa_dask.ledger.layers import final_lines
from dfa_dask.ledger.lines import Lines
from dfa_dask.runtime.runner import Runner


class Events:
    """A log whose files are listed and whose columns are known. Made by `read_events`; holds no events."""

    def __init__(self, plan: ReadingPlan) -> None:
        self._plan = plan

    @property
    def columns(self) -> dict[str, str]:
        """The column of each role: customer, product, time, and the optional ones that the log has."""
        money, store = self._plan.money, self._plan.store
        of_money = {role: money.columns[role] for role in NAMED_ROLES if role in money.columns} if money else {}
        return {**self._plan.source.columns, **of_money, **({"store": store} if store else {})}

    @property
    def paths(self) -> list[str]:
        """The files, as absolute paths or URLs. A frame has none."""
        return list(self._plan.source.paths)

    def __repr__(self) -> str:
        return f"<Events in {self._plan.source.label}: {described(self.columns)}>"

    def open(self, runner: Runner) -> Log:
        """Settle what takes all the values to settle, and cut the log into pieces."""
        self._refuse_ambiguous_money()
        return open_log(self._plan, self._tables, runner, self._plan.notes.copy())

    def _refuse_ambiguous_money(self) -> None:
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
        self._refuse_ambiguous_money()
        plan = self._plan
        notes, tables, complete = plan.notes.copy(quiet=True), self._tables, True
        strict = [replace(table, skip_bad_rows=plan.inference.skip_bad_rows) for table in tables]
        if isinstance(first := strict[0], FrameTable) and first.lazy:
            strict, complete = [replace(first, frame=first.frame.partitions[0].compute())], first.frame.npartitions == 1
        held = list(excerpts(strict, limits.INSPECTED_ROWS, limits.INSPECTED_PLACES))
        complete &= all(excerpt.whole for excerpt in held)
        plan = replace(plan, inference=replace(plan.inference, sampled=not complete))
        events = _to_pandas(open_log(plan, tables if complete else held, Runner(), notes))
        why = {role: "given" if role in plan.named else "its name and values" for role in self.columns}
        why |= {role: guess.explain() for role, guess in plan.guesses.items()}
        columns = pd.DataFrame({"column": self.columns, "why": why}).rename_axis("role")
        rows_read, dropped = events.attrs["rows_read"], events.attrs["dropped"]
        books = Books(events["amount"].sum(), **events.attrs["amounts"], whole=complete) if plan.money else None
        if books and not complete and sum(table.weight for table in tables) <= limits.TOTALLED_PIECES:
            with suppress(InputError):
                books = _books(open_log(self._plan, tables, Runner(), notes.copy(quiet=True))) or books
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
        keys = purchases.keys("basket") * purchases.has("basket")
        frame["basket"] = pd.factorize(np.append(np.uint64(0), keys))[0][1:]  # so that 0 stays the number of none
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


def described(columns: dict[str, str]) -> str:
    return ", ".join(f"{role}={name!r}" for role, name in columns.items())
