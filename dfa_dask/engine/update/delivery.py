"""A first pass over an update's rows, which settles the model's next window and catalogue."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar, Periods
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Window
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition.blocks import most_bought
from dfa_dask.engine.partition.log_summary import LogSummary, summarise_between
from dfa_dask.engine.transform import check_clock
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest import Events, Log
from dfa_dask.runtime.progress import stage
from dfa_dask.settings import Settings

EMPTY = "The delivery has no purchases, so nothing is added. If it should have, check the export."
_DAY = 86400.0
_LONGEST_GAP = 60  # periods, or four times the model's own length if that is more
_SHORT_GAP = 28  # days: a shop may close for as long


@dataclass(frozen=True, eq=False)
class Delivery:
    log: Log | None
    summary: LogSummary | None  # None if no row is left
    dropped: Counter[str]
    window: Window
    catalogue: NDArray[np.object_]  # the model's products, and then the new ones
    days: Periods
    bounds: dict[str, Any]  # the settings `start` and `end` that hold from now on

    @property
    def digest(self) -> int | None:
        return self.summary.digest if self.summary else None


def read_delivery(
    job: Job, model: ModelData, events: Events | None, settings: Settings, keep: float | None
) -> Delivery:
    old, log, summary = model.shared.window, None, None
    # A start that was set, or cut by `keep`, holds. Otherwise an old export sent again would bring those days back.
    bounded = settings.start is not None or bool(settings.burn_in)
    floor, end = old.start if bounded else -math.inf, old.end
    with stage("Reading the new rows", job.seconds) as progress:
        if events is not None:
            log = job.open_log(events)
            check_clock(log.clock, old.clock)
            summary = summarise_between(job.runner, log, floor, math.inf, progress, empty_is_fine=True)
            end = max(end, summary.last)
        if keep is not None and end - keep > floor:
            floor = end - keep
            if log is not None and summary is not None and summary.first < floor:
                summary = summarise_between(job.runner, log, floor, math.inf, progress, empty_is_fine=True)
    window = Window(old.clock, max(floor, min(old.start, summary.first if summary else math.inf)), end)
    catalogue = _catalogue(model.shared.products, summary, settings.top_products)
    dropped = Counter() if summary is None else +summary.dropped
    if summary is not None and not summary.events_of(catalogue):
        dropped, summary = dropped + Counter(rare_product=summary.n_events), None
        job.warn(_nothing_left(dropped), DataWarning)
    assert model.shared.calendar is not None
    periods = model.shared.calendar.periods
    _check_reach(old, window, periods)
    step = _day_length(model.shared.calendar, old.clock.dated)
    bounds = {"end": None} | ({"start": _as_given(window, window.start)} if window.start > old.start else {})
    return Delivery(log, summary, dropped, window, catalogue, Periods(periods.origin, step, 0).over(window), bounds)


def _nothing_left(dropped: Counter[str]) -> str:
    if dropped["outside_window"]:
        return "The delivery's purchases are from before the start that the model keeps, so nothing is added."
    if dropped["rare_product"]:
        return "The delivery has only products for which --top-products leaves no room, so nothing is added."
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


def check_gap(delivery: Delivery, by_day: NDArray[np.int64], old: Window) -> None:
    """A stray time within reach would still make `keep` drop history, for the sake of days that have no rows."""
    days, window = delivery.days, delivery.window
    last_old = int(days.at(old.end)) if old.end >= window.start else -1
    busy = np.flatnonzero(by_day)
    if np.diff(busy[busy > last_old], prepend=last_old).max(initial=0) > max(_SHORT_GAP, days.count / 4):
        raise InputError(
            f"The delivery ends at {old.clock.label(window.end)}, after a long gap with no rows, and --keep would "
            "drop history counted back from there. Correct that time, or if it is right, update once without --keep."
        )


def _check_reach(old: Window, window: Window, periods: Periods) -> None:
    """One mistyped year would stretch the calendar over empty decades, or with `keep`, wipe out the history."""
    reach = max(_LONGEST_GAP * periods.length, 4 * old.length)
    for number, distance in ((window.end, window.end - old.end), (window.start, old.start - window.start)):
        if distance > reach:
            raise InputError(
                f"The delivery has a row of {old.clock.label(number)}, far outside the model's window, "
                f"{old.clock.label(old.start)} to {old.clock.label(old.end)}. Correct that time, check --time-format, "
                "or if it is right, fit the whole log again."
            )
