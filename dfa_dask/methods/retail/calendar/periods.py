"""The lengths of period that a log could be counted in."""

import math
from typing import Any

from dfa_dask.core.calendar import DAY, HOUR, Periods
from dfa_dask.core.window import Window
from dfa_dask.errors import InputError

MOST_PERIODS = 1000  # that are tried unasked; each adds to the cost of a pair's exposure
MOST_CELLS = 2**25  # products x periods, tried unasked: a task holds their shares as float32
_MOST_ASKED = 2**28
_FEWEST_PERIODS = 4  # with fewer there is no calendar to speak of
_MULTIPLES = (1, 7, 28, 364)  # of a day, so that every period has the same weekdays


def candidate_periods(window: Window, tick: float, n_products: int, asked: Any) -> list[Periods]:
    """Finest first. Each later one is made of whole periods of the first."""
    if asked is not None:
        periods = Periods.aligned(window, window.clock.duration(asked))
        check_affordable(periods, n_products, "Give a longer --period, or leave it out to have it chosen")
        return [periods]
    if window.clock.dated and tick > 1.1 * DAY:  # a log of weekly, monthly or quarterly totals
        lengths = [round(tick / DAY) * DAY * multiple for multiple in (1, 4, 12)]
    elif window.clock.dated:
        lengths = [1.0, 60.0, HOUR] if window.length < _FEWEST_PERIODS * DAY else []
        lengths += [DAY * multiple for multiple in _MULTIPLES]
    else:
        unit = max(10.0 ** math.ceil(math.log10(window.length / MOST_PERIODS)), tick)
        lengths = [unit * multiple for multiple in _MULTIPLES]
    most = min(MOST_PERIODS, max(MOST_CELLS // n_products, _FEWEST_PERIODS))
    every = [Periods.aligned(window, length) for length in lengths if length > 0.9 * tick]
    affordable = [periods for periods in every if periods.count <= most + 1]
    if not affordable:
        return [Periods.aligned(window, max(window.length / most, tick))]
    return affordable[:1] + [periods for periods in affordable[1:] if periods.count >= _FEWEST_PERIODS]


def check_affordable(periods: Periods, n_products: int, cure: str) -> None:
    if periods.count > 16 * MOST_PERIODS or periods.count * n_products > _MOST_ASKED:
        raise InputError(
            f"The calendar would have {periods.count:,} periods, too many for {n_products:,} products. {cure}."
        )
