"""What has changed in a model since its loadings were last adjusted.

Adjusting them takes several passes over every customer, and a day would move them by a hundredth of the way to their
optimum. So a quick update lets small changes gather.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Shared
from dfa_dask.core.window import Window

_MOST_SHARE = 0.02  # of the purchases, and of the window: a week of a year
_CHANGED, _SHIFT = "backlog/changed", "backlog/shift"


@dataclass(frozen=True, eq=False)
class Backlog:
    changed: NDArray[np.float64]  # events of each product that came or went
    shift: float  # how far the window's ends have moved, as a share of its length

    @staticmethod
    def of(old: Shared, old_rows: NDArray[np.intp], changed: NDArray[np.int64], window: Window) -> "Backlog":
        """The stored one, and this update's changes. `old_rows` is each product's row in `old`, or -1."""
        earlier = old.arrays.get(_CHANGED, np.zeros(len(old.products)))
        shift = max(abs(window.start - old.window.start), abs(window.end - old.window.end)) / window.length
        return Backlog(changed + earlier[old_rows] * (old_rows >= 0), shift + float(old.arrays.get(_SHIFT, [0.0])[0]))

    def can_wait(self, n_events: int) -> bool:
        return max(self.changed.sum() / n_events, self.shift) <= _MOST_SHARE

    def as_arrays(self) -> dict[str, NDArray[np.float64]]:
        return {_CHANGED: self.changed, _SHIFT: np.array([self.shift])}
