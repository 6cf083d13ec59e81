"""A first pass over an update's rows, which settles the model's next window and catalogue."""

import math
from collections import Counter
from dataclasses import dataclass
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
from dfa_dask.engine.update.request import EMPTY, Request
from dfa_dask.engine.update.window_choice import allowed_times, choose_window
from dfa_dask.errors import DataWarning
from dfa_dask.ingest import Events, Log, with_levels
from dfa_dask.runtime.progress import stage
from dfa_dask.settings import Settings
from dfa_dask.store.side_tables import prices_in, with_given

_DAY = 86400.0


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
    bounds: dict[str, Any]  # the settings `start` and `end` that hold from now on
    returns_until: float

    @property
    def digest(self) -> int | None:
        return self.summary.digest + self.summary.money_digest if self.summary else None


def read_delivery(job: Job, model: ModelData, events: Events | None, settings: Settings, request: Request) -> Delivery:
    old, log, summary = model.shared.window, None, None
    allowed = allowed_times(old, settings, request)
    with stage("Reading the new rows", job.seconds) as progress:
        if events is not None:
            log = job.open_log(with_levels(events, settings.levels))
            if model.shared.spend is not None or request.given:
                log = log.with_prices(prices_in(with_given(model.tables, request.given)))
            check_clock(log.clock, old.clock)
            summarise = partial(summarise_between, job.runner, log, progress=progress, empty_is_fine=True)
            summary = summarise(*allowed, with_trading_days=True)
        held, window, strays = choose_window(job, model, summary.trading_days if summary else None, allowed, request)
        if summary is not None and (summary.first < window.start or summary.last > window.end):
            summary = with_strays_counted(summarise(window.start, window.end), strays)
    catalogue = _catalogue(model.shared.products, summary, settings.top_products)
    dropped = Counter() if summary is None else +summary.dropped
    if summary is not None and not (summary.events_of(catalogue) or summary.n_returns):
        dropped, summary = dropped + Counter(rare_product=summary.n_events), None
        if not dropped["stray_date"]:
            job.warn(_nothing_left(dropped, window, request), DataWarning)
    assert model.shared.calendar is not None
    days = Periods(model.shared.calendar.periods.origin, _day_length(model.shared.calendar, old.clock.dated), 0)
    bounds = {"end": None} | ({"start": _as_given(window, window.start)} if window.start > old.start else {})
    return Delivery(
        log, summary, dropped, strays.named(), held, window, catalogue, days.over(window), bounds, allowed[1]
    )


def _nothing_left(dropped: Counter[str], window: Window, request: Request) -> str:
    if dropped["outside_window"] and request.end is not None:
        return "The delivery has no purchases between the model's start and --end, so nothing is added."
    if dropped["outside_window"]:
        return (
            "The delivery's purchases are from before the start that the model keeps, "
            f"{window.clock.label(window.start)}, so nothing is added. To take them in, pass an earlier --start."
        )
    if dropped["rare_product"]:
        return "The delivery has only products for which `fit --top-products` left no room, so nothing is added."
    return EMPTY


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
