"""A first pass over an update's rows, which settles the model's next window and catalogue."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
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
_LONGEST_GAP = 60  # periods, or the model's own length if that is more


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
        job.warn(EMPTY, DataWarning)
    assert model.shared.calendar is not None
    periods = model.shared.calendar.periods
    _check_reach(old, window, periods)
    step = max(_DAY if old.clock.dated else 1.0, model.shared.calendar.tick)
    step = step if periods.length >= step and periods.length / step <= 366 else periods.length
    bounds = {"end": None} | ({"start": _as_given(window, window.start)} if window.start > old.start else {})
    return Delivery(log, summary, dropped, window, catalogue, Periods(periods.origin, step, 0).over(window), bounds)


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
