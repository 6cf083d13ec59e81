"""The window that a model has after an update. A few stray rows neither move it nor make `keep` drop history."""

import math
import operator
from functools import reduce

import numpy as np

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.window import Window
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition.trading_days import TRADING_DAYS, TradingDays, set_aside_warning
from dfa_dask.engine.update.request import Request
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.settings import Settings


def allowed_times(old: Window, settings: Settings, request: Request) -> tuple[float, float]:
    """A start that was once set, or cut by `keep`, holds: an old export sent again must not bring those days back."""
    floor = old.start if settings.start is not None or settings.burn_in else -math.inf
    return floor if request.start is None else request.start, math.inf if request.end is None else request.end


def choose_window(
    job: Job, model: ModelData, delivered: TradingDays | None, allowed: tuple[float, float], request: Request
) -> tuple[Window, Window, TradingDays]:
    """What is left of the old window, the new window, and the delivery's stray rows."""
    old = model.shared.window
    stored = _stored_days(model, request)
    if not len(stored.rows):
        raise InputError("None of the model's purchases would be left. Check --start and --end.")
    start = old.start if allowed[0] <= old.start else float(stored.first[0])
    end = old.end if allowed[1] >= old.end else float(stored.last.max())
    held = Window(old.clock, start, end)
    delivered = delivered or stored.take(slice(0))
    both = stored.overlaid(delivered)
    first, last = (both.first[0], both.last.max()) if request.trust_dates else both.span(held=(start, end))
    start, end = float(min(start, first)), float(max(end, last))
    if len((strays := delivered.outside(start, end)).rows):
        job.warn(set_aside_warning(strays, "send them again"), DataWarning)
    both = both.take((both.last >= start) & (both.first <= end))
    if not request.trust_dates:
        _check_history(job, stored, delivered, both)
    if request.keep is not None and end - request.keep > start:
        counted_from = end if request.trust_dates else _keep_counts_from(job, both, end)
        start = max(start, old.clock.shifted(counted_from, -request.keep).item())
    if start >= end:
        raise InputError("All purchases that would be left have the same time. Check --start and --end.")
    return held, Window(old.clock, start, end), strays


def _stored_days(model: ModelData, request: Request) -> TradingDays:
    if TRADING_DAYS in model.shared.arrays and request.start is None and request.end is None:
        return TradingDays(model.shared.window.clock, *model.shared.arrays[TRADING_DAYS])
    return reduce(operator.add, model.histories.map(_trading_days, request.start, request.end, history=True))


def _trading_days(part: Part, shared: Shared, start: float | None, end: float | None) -> TradingDays:
    assert part.purchases is not None
    times = shared.window.rounded(part.purchases.t)
    inside = (times >= (-np.inf if start is None else start)) & (times <= (np.inf if end is None else end))
    return TradingDays.of(shared.window.clock, part.purchases.owner[inside], times[inside])


def _check_history(job: Job, stored: TradingDays, delivered: TradingDays, both: TradingDays) -> None:
    """Say how to mend a model that holds stray rows already."""
    first, last = both.span()
    # New rows that fall before a gap cast doubt even on a whole day of trade beyond it.
    if (firm := both.firm_end()) in delivered.last[-1:]:
        last = min(last, firm)
    clock, day = stored.clock, both.day
    for flag, strays in (("start", stored.outside(first, math.inf)), ("end", stored.outside(-math.inf, last))):
        if len(strays.rows):
            # Close to the strays, so that the advice still holds after further updates.
            bound = strays.last[-1] + day if flag == "start" else strays.first[0] - day
            job.warn(
                f"The model's window {flag}s with {int(strays.rows.sum()):,} row(s) that a long gap parts from the "
                f"rest: {strays.in_words()}. If those dates are wrong, they spoil its forecasts. "
                f"Remove them with `dfa-dask update MODEL --{flag} '{clock.label(bound)}'`.",
                DataWarning,
            )


def _keep_counts_from(job: Job, trading_days: TradingDays, end: float) -> float:
    if (firm := trading_days.firm_end()) >= trading_days.last.max():
        return end
    job.warn(
        f"--keep counts back from {trading_days.clock.label(firm)}, as too little trade has followed the long gap "
        f"after it. To count back from {trading_days.clock.label(end)}, pass --trust-dates.",
        DataWarning,
    )
    return firm
