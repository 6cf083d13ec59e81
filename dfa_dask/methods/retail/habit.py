"""Each pair's habit: how much more, or less, a customer buys a product than their tastes and the calendar say.

With n purchases where m were expected, a gamma multiplier of shape k has the posterior mean h = (k + n) / (k + m).
Habits also come and go, so a second multiplier counts only the purchases nearby in time:

    habit = h × (k' + n') / (k' + h m'),

where n' and m' fade with a half-life. Both shapes are powers of the product's fitted shape.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.history.counts import fading


@dataclass(frozen=True)
class Habit:
    """log k = `lasting` + `lasting_power` × the product's log shape, and the same for the passing habit's k'."""

    lasting: float = 0.0
    lasting_power: float = 1.0
    passing: float = 0.0
    passing_power: float = 0.0
    half_life: float = 1.0  # in periods

    def shapes(self, log_shape: NDArray[np.float64]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        logs = self.lasting + self.lasting_power * log_shape, self.passing + self.passing_power * log_shape
        lasting, passing = np.exp(np.clip(logs, -15, 15)).astype(np.float32)
        return lasting, passing

    def fading(self, n_periods: int) -> NDArray[np.float32]:
        """The weight of a purchase so many periods away."""
        return fading(np.arange(n_periods), self.half_life)
