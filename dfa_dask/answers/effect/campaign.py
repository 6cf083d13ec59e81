"""A campaign's dates, customers and products."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.effect.lists import read_sides
from dfa_dask.answers.features import chosen_categories, feature_settings
from dfa_dask.core.calendar import DAY
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Window
from dfa_dask.errors import InputError

Span = tuple[float, float]  # from the first, and before the second, in the clock's numbers
_WEEKS_AROUND = 8
# In weeks before the start. Neither is a span of the features, which would balance it by construction.
_LATE_PLACEBOS = ((8, 4), (3, 1))
_FEWEST_WEEKS = 4  # of the past, for any placebo
_MOST_PAST = 546 * DAY  # so that in a long log its first third lies beyond the year on which lists are chosen


@dataclass(frozen=True, eq=False)
class Campaign:
    spans: dict[str, Span]  # "during", and where the log has them "late_placebo", "after" and "with_after"
    thirds: list[Span]  # of the time before it, from the earliest; none if that is too short
    weeks: NDArray[np.float64]  # their edges
    products: NDArray[np.bool_] | None  # those that count, if not all
    categories: list[str]
    treated: pd.Index
    control: pd.Index | None

    @staticmethod
    def read(
        model: ModelData, treated: object, control: object, start: object, end: object, category: object
    ) -> "Campaign":
        feature_settings(model)  # which refuses other methods
        window, shifted = model.shared.window, model.shared.window.clock.shifted
        recipients, holdout = read_sides(model, treated, control)
        first, last = _checked_span(window, start, end, needs_history=holdout is None)
        week = 7 * DAY if window.clock.dated else (last - first) / 4
        length, known_until = window.clock.elapsed(first, last), _day_after(window, window.end)
        past = window.clock.elapsed(window.start, first)
        spans, thirds = {"during": (first, last)}, []
        for far, near in reversed(_LATE_PLACEBOS):
            if past >= (far + 1) * week:
                spans["late_placebo"] = shifted(first, -far * week).item(), shifted(first, -near * week).item()
        if past >= _FEWEST_WEEKS * week:
            third = min(past, _MOST_PAST) / 3 // DAY * DAY if window.clock.dated else past / 3
            cuts = shifted(first, third * np.arange(-3, 1)).tolist()
            thirds = [(cuts[at], cuts[at + 1]) for at in range(3)]
        until = min(shifted(last, min(_WEEKS_AROUND * week, length)).item(), known_until)
        if until >= shifted(last, min(week, length)).item():
            spans |= {"after": (last, until), "with_after": (first, until)}
        edges = shifted(first, week * np.arange(-_WEEKS_AROUND, np.ceil(length / week) + _WEEKS_AROUND + 1))
        weeks = edges[(edges >= window.start - week / 7) & (edges <= known_until)]
        return Campaign(spans, thirds, weeks, *chosen_products(model, category), recipients, holdout)


def chosen_products(model: ModelData, category: object) -> tuple[NDArray[np.bool_] | None, list[str]]:
    """The products that count, if not all do, and the names of their categories."""
    chosen = chosen_categories(model, category)
    return None if category is None else chosen.codes >= 0, chosen.categories.tolist()


def _day_after(window: Window, moment: float) -> float:
    """The midnight that ends its day. Numbers have no days, so there it is just after it."""
    if not window.clock.dated:
        return moment + 2 * window.resolution
    day = window.clock.to_times(moment)[0].tz_localize(None).normalize()
    return float(window.clock.to_numbers(day + pd.Timedelta(days=1))[0])


def _checked_span(window: Window, start: object, end: object, needs_history: bool) -> Span:
    first, last = (float(window.clock.to_numbers(moment)[0]) for moment in (start, end))
    begins, ends, label = window.clock.label(window.start), window.clock.label(window.end), window.clock.label
    if last < first:
        raise InputError(f"The campaign would end before it starts, at {label(last)}. Check --start and --end.")
    if last >= _day_after(window, window.end):
        raise InputError(
            f"The log ends at {ends}, before the campaign does. Update the model, or give an earlier --end."
        )
    if _day_after(window, first) <= window.start or (needs_history and first <= window.start):
        raise InputError(f"The log starts at {begins}, so it shows nothing before the campaign. Give a later --start.")
    at_midnight = window.clock.dated and _day_after(window, last - 1) == last
    return first, _day_after(window, last) if at_midnight else last + 2 * window.resolution
