"""Lines over time, as plain SVG with labels in HTML, so that a chart fills any width and its text keeps its size.

A page of the server draws several in a few milliseconds, where one matplotlib figure takes fifty.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dfa_dask.report.canvas import PALETTE, TimeAxis, short_number

_SIZE = 1000  # of the drawing, both ways


@dataclass(frozen=True)
class Line:
    label: str
    times: Any
    values: ArrayLike
    colour: str = PALETTE[0]
    band: tuple[ArrayLike, ArrayLike] | None = None
    dashed: bool = False


class Chart:
    """What the macro `chart` draws. Places are in percent, from the left and from the top."""

    def __init__(self, lines: Sequence[Line], *, percent: bool = False, shaded: Any = None) -> None:
        """The vertical axis takes in zero. `shaded` is a pair of times."""
        times = pd.Index(lines[0].times).append([pd.Index(line.times) for line in lines[1:]])
        axis = TimeAxis(pd.Index([times.min(), times.max()]), "time")
        values = np.concatenate([[0], *(np.ravel(row) for line in lines for row in (line.values, *(line.band or ())))])
        ticks = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(np.nanmin(values), np.nanmax(values) or 1)
        self._limits, self._range = axis.limits, (ticks[0], ticks[-1])
        self.rows = [(self._y(tick), f"{100 * tick:g}%" if percent else short_number(tick)) for tick in ticks]
        self.columns = [(x, text) for at, text in axis.ticks() if 2 <= (x := self._x(at)) <= 98]
        self.zero = self._y(0.0)
        self.shaded = None if shaded is None else self._x(TimeAxis.positions(shaded)).clip(0, 100).tolist()
        self.lines = [(line, self._path(line.times, line.values), self._outline(line)) for line in lines]

    def _x(self, position: Any) -> Any:
        return np.round(100 * (position - self._limits[0]) / ((self._limits[1] - self._limits[0]) or 1), 2)

    def _y(self, value: Any) -> Any:
        return np.round(100 * (self._range[1] - value) / (self._range[1] - self._range[0]), 2)

    def _path(self, times: Any, values: ArrayLike) -> str:
        places = np.column_stack([self._x(TimeAxis.positions(times)), self._y(np.asarray(values, float))])
        points = np.rint(places[np.isfinite(places).all(axis=1)] * _SIZE / 100).astype(int)
        return " ".join(f"{x},{y}" for x, y in points.tolist())

    def _outline(self, line: Line) -> str:
        if line.band is None:
            return ""
        low, high = line.band
        return f"{self._path(line.times, low)} {self._path(pd.Index(line.times)[::-1], np.asarray(high)[::-1])}"
