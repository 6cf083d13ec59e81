"""A log as the user names it, and the same log opened for reading on workers."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.core.window import Clock
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.batch import Reader
from dfa_dask.ingest.columns import Wanted
from dfa_dask.ingest.formats.frames import FrameTable
from dfa_dask.ingest.formats.scan import split_tables
from dfa_dask.ingest.formats.workbook import Sheet, load_sheet
from dfa_dask.ingest.sources import Source, open_source
from dfa_dask.ingest.table import Table, pack
from dfa_dask.ingest.time_inference import TimeInference
from dfa_dask.ingest.times import check_time_options
from dfa_dask.runtime.runner import Runner


@dataclass(frozen=True)
class Log:
    """`read(piece)` yields a piece's batches. A piece may be a future: pass it to a task as an argument."""

    clock: Clock
    pieces: Sequence[Any]
    read: Reader


class Events:
    """A log whose files are listed and whose columns are known. Made by `read_events`; holds no events."""

    def __init__(self, source: Source, inference: TimeInference) -> None:
        self._source, self._inference = source, inference

    @property
    def columns(self) -> dict[str, str]:
        """The column of each role: customer, product, time, and quantity and basket where there is one."""
        return dict(self._source.columns)

    @property
    def paths(self) -> list[str]:
        """The files, as absolute paths or URLs. A frame has none."""
        return list(self._source.paths)

    def __repr__(self) -> str:
        return f"<Events in {self._source.label}: {_describe(self.columns)}>"

    def open(self, runner: Runner) -> Log:
        """Settle what takes all the values to settle, and cut the log into pieces."""
        skip = self._inference.skip_bad_rows
        tables = [replace(table, skip_bad_rows=skip) for table in self._source.tables]
        typed = [table for table in tables if cells.is_date(table.type_of("time"))]
        untyped = _pieces([table for table in tables if not cells.is_date(table.type_of("time"))], runner)
        zones = {getattr(table.type_of("time"), "tz", None) for table in typed}
        times = self._inference.settle(runner, untyped, zones)
        return Log(times.clock, _pieces(typed, runner) + untyped, Reader(self.columns, times, skip))

    def to_pandas(self) -> pd.DataFrame:
        """All events in memory, to check how a small log is read.

        Baskets are numbered from 1, with 0 for none. `attrs["dropped"]` counts the rows left out by reason,
        and `attrs["rows_read"]` all rows.
        """
        log = self.open(Runner())
        batches = [batch for piece in log.pieces for batch in log.read(piece)]
        ids = {
            role: pa.chunked_array([getattr(batch, role).dictionary_decode() for batch in batches], pa.string())
            for role in ("customer", "product")
        }
        frame = pa.table(ids).to_pandas()
        frame["time"] = log.clock.to_times(np.concatenate([np.empty(0), *(batch.time for batch in batches)]))
        if "basket" in self.columns:
            hashes = [batch.basket for batch in batches if batch.basket is not None]
            frame["basket"] = pd.factorize(np.concatenate([np.zeros(1, np.uint64), *hashes]))[0][1:]
        frame.attrs["dropped"] = dict(sum((Counter(batch.dropped) for batch in batches), Counter[str]()))
        frame.attrs["rows_read"] = sum(batch.rows_read for batch in batches)
        return frame


def _pieces(tables: Sequence[Table], runner: Runner) -> list[Any]:
    streamed = [table for table in tables if not isinstance(table, FrameTable | Sheet)]
    pieces: list[Any] = pack(split_tables(streamed, runner))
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
    product: str | None = None,
    time: str | None = None,
    quantity: str | Literal[False] | None = None,
    basket: str | Literal[False] | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    skip_bad_rows: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Events:
    """Name a log of purchases, one row an event. Only the heads of its files are read until it is fitted.

    Args:
        source: A file, folder or glob, local or on `s3://`; a list of them; or a pandas or Dask frame.
        customer: The column of customer ids. Like the next four, it is guessed from usual names if omitted.
        product: The column of product ids.
        time: The column of dates, or of numbers such as days.
        quantity: Rows where this column is zero or less are left out. False or "none" uses no such column.
        basket: The column that tells which rows were bought together. False or "none" uses no such column.
        time_format: "dmy", "mdy", "ymd", "epoch", "epoch-ms", "epoch-us", "epoch-ns", "excel", "number",
            "decimal-comma", or a `strptime` pattern. By default it is settled from the values.
        timezone: The zone of times that name none, and the zone in which results are shown.
        encoding: The encoding of text files that are not UTF-8, UTF-16 or Windows-1252.
        skip_bad_rows: Count malformed rows and leave them out, instead of stopping at the first.
        storage_options: fsspec's options for these paths, such as `{"anon": True}`. They reach the workers too.

    Raises:
        InputError: If a path, a column or an option cannot be used, or the log is empty.
    """
    check_time_options(time_format, timezone)
    given = {"customer": customer, "product": product, "time": time} | {
        role: name
        for role, name in (("quantity", quantity), ("basket", basket))
        if name is not False and not (isinstance(name, str) and name.lower() == "none")
    }
    roles = {role: None if name is None else str(name) for role, name in given.items()}
    opened = open_source(source, Wanted(roles), encoding, timezone=timezone, storage_options=storage_options)
    if not opened.tables:
        raise InputError(f"The log is empty: there is a header but no rows in {opened.label}. Check the export.")
    if guessed := {role: name for role, name in opened.columns.items() if not roles[role]}:
        logging.getLogger("dfa_dask").info(f"Columns guessed: {_describe(guessed)}")
    return Events(opened, TimeInference(opened.columns["time"], time_format, timezone, skip_bad_rows))
