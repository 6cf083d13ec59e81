"""The first pass over a log: its size, span and products, and a digest of what it holds."""

import datetime
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.event_columns import OPTIONAL, Column
from dfa_dask.core.model_data import BUCKETS, bucket_of
from dfa_dask.core.window import Clock, Window
from dfa_dask.engine.partition.trading_days import TradingDays, set_aside_warning
from dfa_dask.errors import DataWarning, InputError, TooFewEvents
from dfa_dask.ingest import Batch, Log, Tally, hash_text
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings

_SKETCH = 2048


@dataclass(frozen=True)
class LogSummary:
    """Of the events inside the window. Its size depends on the products alone."""

    rows_read: int
    dropped: Counter[str]
    first: float
    last: float
    products: pa.Table  # product, events
    buckets: NDArray[np.int64]  # events in each
    least_hashes: NDArray[np.uint64]
    digest: int  # the same for any order of rows and any split into files
    tally: Tally = field(default_factory=Tally)  # of all rows, also those outside the window
    just_after: int = 0  # events that an end such as 2011-11-30 seems to include, but does not
    trading_days: TradingDays | None = None  # if it was asked for
    money_digest: int = 0  # of the optional columns and the returns, as `digest` is of the rest; 0 without any
    n_returns: int = 0

    @property
    def n_events(self) -> int:
        return int(self.buckets.sum())

    def events_of(self, products: Any) -> int:
        listed = pc.is_in(self.products["product"], pa.array(products, pa.string())).to_numpy()
        return int(self.products["events"].to_numpy()[listed].sum())

    @property
    def n_customers(self) -> int:
        """Exact for a small log; otherwise estimated, to a few percent, from the smallest hashes."""
        if len(self.least_hashes) < _SKETCH:
            return len(self.least_hashes)
        return int((_SKETCH - 1) * 2.0**64 / float(self.least_hashes[-1]))


def summarise_log(
    runner: Runner,
    log: Log,
    settings: Settings,
    progress: Stage,
    warn: Callable[[str, type[Warning]], None] = warnings.warn,
    trust_dates: bool = True,
) -> tuple[LogSummary, Window]:
    """Settle the window, and summarise the events in it. Unless dates are trusted, stray ones are set aside."""
    clock = log.clock
    start = -np.inf if settings.start is None else float(clock.to_numbers(settings.start)[0])
    end = np.inf if settings.end is None else float(clock.to_numbers(settings.end)[0])
    meant = last_moment(settings.end, clock)
    if start >= end:
        cure = f" To include all of {settings.end}, pass --end '{meant}'." if meant and start == end else ""
        raise InputError(f"--start ({clock.label(start)}) must come before --end ({clock.label(end)}).{cure}")
    meant_end = float(clock.to_numbers(meant)[0]) if meant else end
    summary = summarise_between(runner, log, start, end, progress, meant_end, with_trading_days=not trust_dates)
    if summary.just_after:
        warn(
            f"--end {settings.end} means its first moment, {clock.label(end)}, so {summary.just_after:,} later row(s) "
            f"of {settings.end} are left out. To keep them, pass --end {meant}.",
            DataWarning,
        )
    if summary.trading_days is not None:
        first, last = summary.trading_days.span()
        first = first if settings.start is None else start
        last = last if settings.end is None else end
        if len((strays := summary.trading_days.outside(first, last)).rows):
            warn(set_aside_warning(strays, "run again"), DataWarning)
            summary = with_strays_counted(summarise_between(runner, log, first, last, progress), strays)
    if summary.first == summary.last:
        raise TooFewEvents(
            f"Every event has the same time, {clock.label(summary.first)}, so there is no change to model. "
            "Check --time, or give a log that spans a period."
        )
    start, end = summary.first if start == -np.inf else start, summary.last if end == np.inf else end
    if settings.burn_in:
        start += settings.burn_in * (end - start)
        summary = summarise_between(runner, log, start, end, progress)
    return summary, Window(clock, start, end)


def with_strays_counted(summary: LogSummary, strays: TradingDays) -> LogSummary:
    """Of the rows outside the window, these get a reason of their own."""
    count = int(strays.rows.sum())
    return replace(summary, dropped=summary.dropped + Counter(stray_date=count, outside_window=-count))


def last_moment(end: Any, clock: Clock) -> str | None:
    """The end of the day, month or year that `end` names, if it has no time of day."""
    if not clock.dated or isinstance(end, datetime.datetime):
        return None
    if not (named := re.fullmatch(r"(\d{4})(?:\W?(\d\d?)(?:\W?(\d\d?))?)?", str(end).strip())):
        return None
    period = pd.Period("-".join(filter(None, named.groups())))
    return f"{period.asfreq('D', 'end')}T23:59:59.999999"


def summarise_between(
    runner: Runner,
    log: Log,
    start: float,
    end: float,
    progress: Stage,
    meant_end: float = -np.inf,
    *,
    empty_is_fine: bool = False,
    with_trading_days: bool = False,
) -> LogSummary:
    summary = _nothing()
    job = log.read, start, end, meant_end, log.clock if with_trading_days else None
    for done, of_piece in enumerate(runner.stream(_summarise_piece, log.pieces, job), 1):
        summary = _merge(summary, of_piece)
        progress.count(done, len(log.pieces), "pieces")
    log.review(summary.tally)
    if empty_is_fine:
        return summary
    if not summary.rows_read:
        raise InputError("The log has no rows. Give a log with one row for each purchase.")
    if not summary.n_events:
        reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in summary.dropped.items())
        cure = "Check the window" if summary.dropped["outside_window"] else "Check the columns"
        cure = "Check --where" if summary.dropped["filtered_out"] else cure
        if summary.just_after:
            cure = f"--end without a time of day means midnight. Pass --end '{log.clock.label(np.floor(meant_end))}'"
        raise TooFewEvents(f"None of the log's {summary.rows_read:,} rows is left ({reasons}). {cure}.")
    return summary


def _summarise_piece(piece: Any, job: tuple[Any, ...]) -> LogSummary:
    read, *bounds = job
    return reduce(_merge, (_summarise_batch(batch, *bounds) for batch in read(piece)), _nothing())


def _summarise_batch(batch: Batch, start: float, end: float, meant_end: float, clock: Clock | None) -> LogSummary:
    inside = (batch.time >= start) & (batch.time <= end)
    rows = slice(None) if inside.all() else inside
    customer, product = batch.customer.indices.to_numpy()[rows], batch.product.indices.to_numpy()[rows]
    time, hashes = batch.time[rows], hash_text(batch.customer.dictionary)
    by_customer = np.bincount(customer, minlength=len(hashes))
    by_product = np.bincount(product, minlength=len(batch.product.dictionary))
    mixed = _mix(_mix(hashes[customer] ^ time.view(np.uint64)) + hash_text(batch.product.dictionary)[product])
    if batch.basket is not None:
        mixed = _mix(mixed ^ batch.basket[rows])
    optional = [_mix(mixed ^ _bits(column)).sum() for column in batch.columns(rows, OPTIONAL).values()]
    n_returns = 0
    if (returns := batch.returns) is not None and returns.amount is not None:
        counted = (returns.time >= start) & (returns.time <= end)
        whose = hash_text(returns.customer.dictionary)[returns.customer.indices.to_numpy()]
        optional.append(_mix(_mix(whose ^ _bits(returns.time)) + _bits(returns.amount))[counted].sum())
        n_returns = int(counted.sum())
    return LogSummary(
        batch.rows_read,
        Counter(batch.dropped) + Counter(outside_window=len(inside) - len(time)),
        time.min(initial=np.inf),
        time.max(initial=-np.inf),
        pa.table({"product": batch.product.dictionary, "events": by_product}).filter(by_product > 0),
        np.bincount(bucket_of(hashes), by_customer, BUCKETS).astype(np.int64),
        np.sort(hashes[by_customer > 0])[:_SKETCH].copy(),
        int(mixed.sum()),
        Tally.of(batch),
        int(np.count_nonzero((batch.time > end) & (batch.time <= meant_end))) if meant_end > end else 0,
        None if clock is None else TradingDays.of(clock, customer, time),
        sum(map(int, optional)) % 2**64,
        n_returns,
    )


def _bits(column: Column) -> NDArray[np.uint64]:
    if isinstance(column, np.ndarray):
        return np.nan_to_num(column.astype(np.float64), nan=np.inf).view(np.uint64)
    return np.append(hash_text(column.dictionary), np.uint64(0))[column.indices.fill_null(-1).to_numpy()]


def _mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    values = values * np.uint64(0x9E3779B97F4A7C15)
    values ^= values >> np.uint64(29)
    return values


def _nothing() -> LogSummary:
    products = pa.table({"product": pa.array([], pa.string()), "events": pa.array([], pa.int64())})
    return LogSummary(0, Counter(), np.inf, -np.inf, products, np.zeros(BUCKETS, np.int64), np.empty(0, np.uint64), 0)


def _merge(one: LogSummary, other: LogSummary) -> LogSummary:
    names = pa.concat_arrays(
        [*one.products["product"].chunks, *other.products["product"].chunks, pa.array([], pa.string())]
    )
    coded = names.dictionary_encode()
    events = np.zeros(len(coded.dictionary), np.int64)
    counts = np.concatenate([one.products["events"].to_numpy(), other.products["events"].to_numpy()])
    np.add.at(events, coded.indices.to_numpy(), counts)
    return LogSummary(
        one.rows_read + other.rows_read,
        one.dropped + other.dropped,
        min(one.first, other.first),
        max(one.last, other.last),
        pa.table({"product": coded.dictionary, "events": events}),
        one.buckets + other.buckets,
        np.union1d(one.least_hashes, other.least_hashes)[:_SKETCH],
        (one.digest + other.digest) % 2**64,
        one.tally + other.tally,
        one.just_after + other.just_after,
        one.trading_days + other.trading_days
        if one.trading_days and other.trading_days
        else one.trading_days or other.trading_days,
        (one.money_digest + other.money_digest) % 2**64,
        one.n_returns + other.n_returns,
    )
