"""What each customer has spent, as of an origin."""

from functools import cached_property

import numpy as np

from dfa_dask.core.money import net_amounts
from dfa_dask.core.purchases import Purchases
from dfa_dask.history.counts import History, fading
from dfa_dask.numerics.arrays import Array, Index


class Spending:
    def __init__(self, history: History, purchases: Purchases, mean_line: float) -> None:
        """A purchase without an amount is taken at `mean_line`, except in `past`."""
        self.history, self._net = history, net_amounts(purchases)[history.known]
        self._lines, self._product = (
            np.where(np.isnan(self._net), mean_line, self._net),
            purchases.product[history.known],
        )
        self.by_trip = history.by_trip(self._lines)
        self.visits_by_trip = history.by_trip(history.opens_basket)

    @cached_property
    def past(self) -> Array:
        return self.history.total(self.history.by_trip(np.nan_to_num(self._net)))

    def faded(self, half_life: float) -> Array:
        """The half-life is in steps."""
        return self.history.total(self.by_trip * fading(self.history.trip_age, half_life)).clip(0)

    def lines(self, half_life: float) -> tuple[Index, Index, Array]:
        """Each purchase's customer, product and faded amount, which is above 0."""
        history, trip = self.history, self.history.event_trip
        return (
            history.trip_owner[trip],
            self._product,
            self._lines.clip(1e-9) * fading(history.trip_age[trip], half_life),
        )
