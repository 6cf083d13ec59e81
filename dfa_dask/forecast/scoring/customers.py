"""The customers' half of a forecast: who comes, what they spend and where they stand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.forecast.features.customers import Features, customer_features
from dfa_dask.forecast.features.spend import Spending
from dfa_dask.forecast.learners.customers import CustomerForecaster
from dfa_dask.forecast.learners.spend import Expectations
from dfa_dask.forecast.scoring.lapse_states import lapse_states, own_gaps
from dfa_dask.history.counts import History
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array

MONEY = ("past_spend", "expected_spend", "spend_low", "spend_high", "spend_at_risk")


@dataclass(frozen=True)
class OutlookForecaster:
    timeline: Timeline
    length: int  # of the training sets, in steps
    stretch: float  # the horizon over that length
    customers: CustomerForecaster


class CustomerBatch:
    def __init__(self, forecaster: OutlookForecaster, purchases: Purchases, n_products: int) -> None:
        self._forecaster, self._purchases, self.history = (
            forecaster,
            purchases,
            History(purchases, n_products, forecaster.timeline),
        )

    @cached_property
    def of_customers(self) -> Features:
        return customer_features(self.history, self._forecaster.length)

    @cached_property
    def outlook(self) -> Expectations:
        return self._forecaster.customers.visits.outlook(self.of_customers)

    @cached_property
    def spending(self) -> Spending:
        assert self._forecaster.customers.spend is not None
        return Spending(self.history, self._purchases, self._forecaster.customers.spend.mean_line)

    @cached_property
    def money(self) -> dict[str, Array]:
        """The customers' columns of money, if the model has it."""
        if (forecaster := self._forecaster.customers.spend) is None:
            return {}
        expected = forecaster.expected(self.spending, self.outlook)
        usual = self.spending.at_usual_pace(self._forecaster.stretch * self._forecaster.length)
        columns = self.spending.past, expected, *forecaster.interval(expected, self.outlook), (usual - expected).clip(0)
        return dict(zip(MONEY, columns, strict=True))

    def standing(self, window: Window) -> dict[str, Any]:
        """`lapse_state`, and the facts that it can be checked by."""
        history, forecaster, purchases = self.history, self._forecaster, self._purchases
        gap, steps = own_gaps(history, forecaster.customers.usual_gap), forecaster.stretch * forecaster.length
        # In a horizon that is far from the one learned, nearly everyone comes or nobody does, which tells nothing.
        chance, steps = (
            (self.outlook[0], steps) if 0.5 < forecaster.stretch < 2 else (self._chance_as_learned, forecaster.length)
        )
        return {
            "lapse_state": lapse_states(history, chance, steps, gap, forecaster.customers.usual_gap),
            "as_of": window.times(np.ones(len(gap))),
            "past_visits": history.baskets,
            "past_purchases": history.events,
            "last_visit": window.clock.to_times(window.rounded(purchases.t[purchases.starts[1:] - 1])),
            "usual_gap": gap.astype(float) * forecaster.timeline.step * window.days,
        }

    @cached_property
    def _chance_as_learned(self) -> Array:
        return self._forecaster.customers.visits.hurdle.predict(self.of_customers)[0]
