"""The log's latest stretch of time, and the earlier ones that it is set against."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import DAY
from dfa_dask.core.window import Window
from dfa_dask.numerics.arrays import Array

COMPARED = {"before": "period before", "year_before": "year before"}
_YEAR = 364 * DAY  # whole weeks, so that a day keeps its weekday


@dataclass(frozen=True)
class Spans:
    """All in t."""

    bounds: dict[str, tuple[float, float]]  # by name: after the first, and up to the second
    covered: tuple[str, ...]  # by the log

    @staticmethod
    def of(window: Window, span: float) -> "Spans":
        length, year = float(span / window.length), float(_YEAR / window.length)
        bounds = {}
        for name, ago in {"latest": 0.0, "before": span, "year_before": _YEAR}.items():
            first, last = window.scale(window.clock.shifted(window.end, [-ago - span, -ago])) + window.tolerance
            bounds[name] = float(first), float(last)
        covered = ["latest", "before"] * (length <= 0.5) + ["year_before"] * (
            window.clock.dated and length <= year <= 1 - length
        )
        return Spans(bounds, tuple(covered))

    @property
    def cuts(self) -> list[float]:
        """Where the spans begin and end."""
        return [end for name in self.covered for end in self.bounds[name]]

    def within(self, t: Array) -> dict[str, NDArray[np.bool_]]:
        return {name: (first < t) & (t <= last) for name, (first, last) in self.bounds.items()}

    def is_after(self, t: Array, name: str) -> NDArray[np.bool_]:
        return t > self.bounds[name][1]
