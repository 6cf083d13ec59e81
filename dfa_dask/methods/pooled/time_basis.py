"""Time for the pooled method: bins that events are counted in, and the smooth curves that paths are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_FEWEST_BINS, _MOST_BINS = 16, 64  # a customer's solve costs the cube of their number
_POINTS_IN_A_BIN = 8  # of the midpoint rule for a curve's mean; stored models depend on it


@dataclass(frozen=True)
class TimeBasis:
    """A curve is a cubic spline with one coefficient for every two bins, held as its mean in each bin."""

    points: int  # of the grid that paths are reported on

    @property
    def grid(self) -> Array:
        return np.linspace(0, 1, self.points)

    @property
    def bins(self) -> int:
        return min(max((self.points + 1) // 2, _FEWEST_BINS), _MOST_BINS)

    def bin_of(self, t: Array) -> NDArray[np.int64]:
        return np.minimum((t * self.bins).astype(np.int64), self.bins - 1)

    @cached_property
    def basis(self) -> Array:
        """Orthonormal curves, bins x coefficients, from the constant to the roughest."""
        basis = np.linalg.qr(self._binned_splines())[0]
        steps = np.diff(basis, axis=0)
        return basis @ np.linalg.eigh(steps.T @ steps)[1]

    def curves_on_grid(self, curves: Array) -> Array:
        return self._splines(self.grid) @ np.linalg.lstsq(self._binned_splines(), curves, rcond=None)[0]

    def steps_on_grid(self, values: Array) -> Array:
        """Any values by bin: linear between the bins' middles, and level beyond."""
        middles = (np.arange(self.bins) + 0.5) / self.bins
        return np.column_stack([np.interp(self.grid, middles, column) for column in values.T])

    def _binned_splines(self) -> Array:
        count = self.bins * _POINTS_IN_A_BIN
        return self._splines((np.arange(count) + 0.5) / count).reshape(self.bins, _POINTS_IN_A_BIN, -1).mean(axis=1)

    def _splines(self, t: Array) -> Array:
        from scipy.interpolate import BSpline  # slow to import, and no round needs it

        count = self.bins // 2
        return BSpline((np.arange(count + 4) - 3) / (count - 3), np.eye(count), 3)(t)
