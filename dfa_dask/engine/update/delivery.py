"""A first pass over an update's rows, which settles the model's next window and catalogue."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar, Periods
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Window
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition.blocks import most_bought
from dfa_dask.engine.partition.log_summary import LogSummary, summarise_between, with_strays_counted
from dfa_dask.engine.transform import check_clock
from dfa_dask.engine.update.request import Request
from dfa_dask.engine.update.window_choice import allowed_times, choose_window
from dfa_dask.ingest import Events, Log, with_levels
from dfa_dask.runtime.progress import stage
from dfa_dask.settings import Settings
from dfa_dask.store.side_tables import erasures_in, prices_in, with_given

_DAY = 86400.0
_RESOLUTION = "time_resolution"  # among the arrays of format 2 or 3, if its times are coarser than its window's own


@dataclass(frozen=True, eq=False)
class Delivery:
    log: Log | None
    summary: LogSummary | None  # None if no row is left
    dropped: Counter[str]
    strays: dict[str, int]  # the first few stray dates, with their rows
    held: Window  # the model's window, less what `start` and `end` remove
    window: Window
    catalogue: NDArray[np.object_]  # the model's products, and then the new ones
    days: Periods
    settings: dict[str, Any]  # the `start` and `end` that hold from now on
    kept: tuple[float, float]  # held lines outside these times are removed
    bounds: tuple[float, float]  # of the delivery's returns and guests' sales, which may lie outside the window
    tolerance: float  # times that differ by less are the same

    @property
    def digest(self) -> int | None:
        return self.summary.digest + self.summary.money_digest if self.summary else None


def read_delivery(job: Job, model: ModelData, events: Events | None, settings: Settings, request: Request) -> Delivery:
    old, log, summary = model.shared.window, None, None
    allowed = allowed_times(old, settings, request)
    with stage("Reading the new rows", job.seconds) as progress:
        if events is not None:
            log = job.open_log(with_levels(events, settings.levels)).without(erasures_in(model.tables))
            if model.shared.spend is not None or request.given:
                log = log.with_prices(prices_in(with_given(model.tables, request.given)))
            check_clock(log.clock, old.clock)
            summarise = partial(summarise_between, job.runner, log, progress=progress, empty_is_fine=True)
            summary = summarise(*allowed, with_trading_days=True)
        held, window, strays = choose_window(job, model, summary.trading_days if summary else None, allowed, request)
        if summary is not None and (summary.first < window.start or summary.last > window.end):
            summary = with_strays_counted(summarise(window.start, window.end), strays)
    catalogue, dropped = _catalogue(model.shared.products, summary, settings.top_products), Counter[str]()
    if summary is not None:
        dropped, summary = +summary.dropped, summary if summary.n_events or summary.n_others else None
    assert model.shared.calendar is not None
    bounds = {"end": None} | ({"start": _as_given(window, window.start)} if window.start > old.start else {})
    kept = (
        window.start if window.start > held.start else -math.inf if request.start is None else request.start,
        allowed[1],
    )
    of_others = max(kept[0], allowed[0]), allowed[1]
    tolerance = _tolerance(model, window)
    return Delivery(
        log,
        summary,
        dropped,
        strays.named(),
        held,
        window,
        catalogue,
        _days(model.shared.calendar, window),
        bounds,
        kept,
        of_others,
        tolerance,
    )


def _tolerance(model: ModelData, window: Window) -> float:
    """Earlier formats rounded their times, which get no finer when the window shrinks. Far from zero, a float's own
    steps can be wider still."""
    resolution = max(window.resolution, model.shared.window.resolution, *model.shared.arrays.get(_RESOLUTION, ()))
    step = math.ulp(max(abs(window.start), abs(window.end)))
    return max(1.5 * float(resolution) + 2 * step, model.manifest.ledger.get("tolerance", 0.0))


def _days(calendar: Calendar, window: Window) -> Periods:
    if (length := _day_length(calendar, window.clock.dated)) == _DAY:
        return Periods.aligned(window, length)
    return replace(calendar.periods, length=length).over(window)


def _day_length(calendar: Calendar, dated: bool) -> float:
    """The step in which the flow of rows is checked: a day, or what stands for one in this log."""
    if dated and calendar.tick > 27 * _DAY:  # whole long months, or a step could fall between two stamps
        return 31 * _DAY * math.ceil(calendar.tick / (31.1 * _DAY))
    step, period = max(_DAY if dated else 1.0, calendar.tick), calendar.periods.length
    return step if step <= period <= 366 * step else period


def _as_given(window: Window, number: float) -> str | float:
    return window.clock.label(number) if window.clock.dated else float(number)


def _catalogue(known: NDArray[np.object_], summary: LogSummary | None, top: int) -> NDArray[np.object_]:
    """A model that was limited to its `top` products takes new ones only while it has room."""
    if summary is None or not summary.n_events:
        return known
    delivered = pd.Index(most_bought(summary, 0), dtype=object)
    new = delivered[~delivered.isin(known)]
    if top and len(known) + len(new) > top:
        counts = summary.products.to_pandas().set_index("product")["events"]
        new = new[np.sort(np.argsort(-counts[new].to_numpy(), kind="stable")[: max(top - len(known), 0)])]
    return np.append(known, new.to_numpy())
