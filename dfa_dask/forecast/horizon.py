"""A horizon that suits a log, and how to say one."""

import math

import numpy as np

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.window import Clock
from dfa_dask.numerics.arrays import Array

_DAY = 86400.0
_UNITS = {"day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_USUAL = (1.0, 60.0, 600.0, 3600.0, 6 * 3600.0, _DAY, 7 * _DAY, 14 * _DAY, 28 * _DAY, 91 * _DAY)
_IN_WINDOW = 6  # horizons: one is held out, and the forecaster learns from those before it
_GAPS = 2  # between visits: someone who keeps their pace should come within the horizon


def suitable_horizon(model: ModelData) -> float:
    """The shortest round span that holds two usual gaps between visits, or else the longest that the log allows."""
    window, calendar = model.shared.window, model.shared.calendar
    tick = 0.0 if calendar is None else calendar.tick
    if tick > (1.1 * _DAY if window.clock.dated else window.length / 100):  # weekly or monthly totals
        step = round(tick / _DAY) * _DAY if window.clock.dated else tick
        spans = [step * multiple for multiple in (1, 2, 4)]
    elif window.clock.dated:
        spans = [span for span in _USUAL if span > 0.9 * tick]
    else:
        power = math.floor(math.log10(window.length))
        spans = [float(f"{digit}e{at}") for at in range(power - 2, power + 1) for digit in (1, 2, 5)]
        spans = [span for span in spans if span > 0.9 * tick]
    allowed = [span for span in spans if span <= window.length / _IN_WINDOW] or spans[:1]
    gaps = np.concatenate(list(model.histories.map(_usual_gaps, history=True)))
    # At least a week where the log allows, so that every weekday is in it.
    wanted = max(_GAPS * float(np.median(gaps)) if len(gaps) else math.inf, 7 * _DAY * window.clock.dated)
    return next((span for span in allowed if span >= wanted), allowed[-1])


def in_words(horizon: float, clock: Clock) -> str:
    """Such as "28 days", which `Clock.duration` reads back. For a numeric log it is the number."""
    if not clock.dated:
        return f"{horizon:.12g}"
    unit = next((unit for unit, seconds in _UNITS.items() if horizon % seconds == 0), "second")
    count = horizon / _UNITS[unit]
    return f"{count:.12g} {unit}{'s' * (count != 1)}"


def with_unit(horizon: float, clock: Clock) -> str:
    return in_words(horizon, clock) + " units of time" * (not clock.dated)


def in_prose(horizon: float, clock: Clock) -> str:
    """As it reads after "the next": "28 days", but just "day"."""
    words = with_unit(horizon, clock)
    return words.removeprefix("1 ").replace("units", "unit") if words.startswith("1 ") else words


def _usual_gaps(part: Part, shared: Shared) -> Array:
    """The mean gap between the visits of each customer who came again, in the clock's numbers."""
    assert part.purchases is not None
    starts, t = part.purchases.starts, part.purchases.t
    visits = np.diff(np.searchsorted(part.purchases.basket_starts, starts))
    span = (t[starts[1:] - 1] - t[starts[:-1]]) * shared.window.length
    again = (visits > 1) & (span > 0)
    return (span[again] / (visits[again] - 1)).astype(np.float32)
