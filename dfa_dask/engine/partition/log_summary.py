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

from dfa_dask.core.event_columns import OPTIONAL, narrowed
from dfa_dask.core.model_data import BUCKETS, bucket_of
from dfa_dask.core.window import Clock, Window
from dfa_dask.engine.partition.trading_days import TradingDays, set_aside_warning
from dfa_dask.errors import DataWarning, InputError, TooFewEvents
from dfa_dask.ingest import Batch, Log, Tally, hash_text
from dfa_dask.ledger.lines import bits
from dfa_dask.ledger.overlaps import spans_by_file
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
    products: pa.Table  # product, events; one that is only on other lines has none
    buckets: NDArray[np.int64]  # events in each
    least_hashes: NDArray[np.uint64]
    digest: int  # the same for any order of rows and any split into files
    tally: Tally = field(default_factory=Tally)  # of all rows, also those outside the window
    trading_days: TradingDays | None = None  # if it was asked for
    money_digest: int = 0  # of the optional columns and the other lines, as `digest` is of the rest; 0 without any
    n_others: int = 0  # returns, guests' sales and cancelled lines, at any time
    spans: dict[int, tuple[float, float]] = field(default_factory=dict)  # of each file's lines, by its number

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
    trust_dates: bool = False,
) -> tuple[LogSummary, Window]:
    """Settle the window, and summarise the events in it. Unless dates are trusted, stray ones are set aside."""
    clock = log.clock
    start, end = bounds_of(settings, clock)
    if start >= end:
        raise InputError(f"--start ({clock.label(start)}) must come before --end ({clock.label(end)}).")
    summary = summarise_between(runner, log, start, end, progress, with_trading_days=not trust_dates)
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
    if last_day := _last_day(settings.end, clock):  # its window ends as that of a log with no later rows would
        end = max(summary.last, float(clock.to_numbers(last_day)[0]))
    start, end = summary.first if start == -np.inf else start, summary.last if end == np.inf else end
    if settings.burn_in:
        start += settings.burn_in * (end - start)
        summary = summarise_between(runner, log, start, end, progress)
    return summary, Window(clock, start, end)


def with_strays_counted(summary: LogSummary, strays: TradingDays) -> LogSummary:
    """Of the rows outside the window, these get a reason of their own."""
    count = int(strays.rows.sum())
    return replace(summary, dropped=summary.dropped + Counter(stray_date=count, outside_window=-count))


def bounds_of(settings: Settings, clock: Clock) -> tuple[float, float]:
    start = -np.inf if settings.start is None else float(clock.to_numbers(settings.start)[0])
    return start, np.inf if settings.end is None else last_moment(settings.end, clock)


def last_moment(end: Any, clock: Clock) -> float:
    """An `end` without a time of day takes in its whole day, month or year."""
    return float(clock.to_numbers(f"{day}T23:59:59.999999" if (day := _last_day(end, clock)) else end)[0])


def _last_day(end: Any, clock: Clock) -> str | None:
    if not clock.dated or isinstance(end, datetime.datetime):
        return None
    if not (named := re.fullmatch(r"(\d{4})(?:\W?(\d\d?)(?:\W?(\d\d?))?)?", str(end).strip())):
        return None
    period = pd.Period("-".join(filter(None, named.groups())))
    return str(period.asfreq("D", "end"))


def summarise_between(
    runner: Runner,
    log: Log,
    start: float,
    end: float,
    progress: Stage,
    *,
    empty_is_fine: bool = False,
    with_trading_days: bool = False,
) -> LogSummary:
    summary = _nothing()
    job = log.read, start, end, log.clock if with_trading_days else None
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
        if summary.dropped["not_a_purchase"]:
            cure = "To fit the views and cancelled orders too, pass --keep-non-purchases"
        raise TooFewEvents(f"None of the log's {summary.rows_read:,} rows is left ({reasons}). {cure}.")
    return summary


def _summarise_piece(piece: Any, job: tuple[Any, ...]) -> LogSummary:
    read, *bounds = job
    return reduce(_merge, (_summarise_batch(batch, *bounds) for batch in read(piece)), _nothing())


def _summarise_batch(batch: Batch, start: float, end: float, clock: Clock | None) -> LogSummary:
    inside = (batch.time >= start) & (batch.time <= end)
    rows = slice(None) if inside.all() else inside
    customer, product = batch.customer.indices.to_numpy()[rows], batch.product.indices.to_numpy()[rows]
    time, hashes = batch.time[rows], hash_text(batch.customer.dictionary)
    by_customer = np.bincount(customer, minlength=len(hashes))
    by_product = np.bincount(product, minlength=len(batch.product.dictionary))
    mixed = _mix(_mix(hashes[customer] ^ time.view(np.uint64)) + hash_text(batch.product.dictionary)[product])
    if batch.basket is not None:
        mixed = _mix(mixed ^ batch.basket[rows])
    others = batch.others
    optional = [_mix(mixed ^ bits(column)).sum() for column in batch.columns(rows, OPTIONAL).values()]
    optional.append(others.digests().sum())
    sold = pa.table({"product": batch.product.dictionary, "events": by_product}).filter(by_product > 0)
    named = narrowed(others.product).dictionary
    return LogSummary(
        batch.rows_read,
        Counter(batch.dropped) + Counter(outside_window=len(inside) - len(time)),
        time.min(initial=np.inf),
        time.max(initial=-np.inf),
        pa.concat_tables([sold, pa.table({"product": named, "events": np.zeros(len(named), np.int64)})]),
        np.bincount(bucket_of(hashes), by_customer, BUCKETS).astype(np.int64),
        np.sort(hashes[by_customer > 0])[:_SKETCH].copy(),
        int(mixed.sum()),
        Tally.of(batch),
        None if clock is None else TradingDays.of(clock, customer, time),
        sum(map(int, optional)) % 2**64,
        len(others),
        spans_by_file([batch.take_rows(rows), others]),
    )


def _joint(one: tuple[float, float], other: tuple[float, float]) -> tuple[float, float]:
    return min(one[0], other[0]), max(one[1], other[1])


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
        one.trading_days + other.trading_days
        if one.trading_days and other.trading_days
        else one.trading_days or other.trading_days,
        (one.money_digest + other.money_digest) % 2**64,
        one.n_others + other.n_others,
        one.spans | {file: _joint(span, one.spans.get(file, span)) for file, span in other.spans.items()},
    )
