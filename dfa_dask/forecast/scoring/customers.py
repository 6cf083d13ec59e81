"""The customers' half of a forecast: who comes, what they spend and where they stand."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.forecast.features.customers import Features, customer_features
from dfa_dask.forecast.features.spend import Spending
from dfa_dask.forecast.features.usual import Usual
from dfa_dask.forecast.learners.customers import CustomerForecaster
from dfa_dask.forecast.learners.spend import Expectations
from dfa_dask.forecast.scoring.lapse_states import LAPSING, lapse_states, own_gaps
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

    @property
    def steps(self) -> float:
        """Of trade, in the horizon."""
        return self.stretch * self.length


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
    def expected_value(self) -> Array:
        """Their spend in the horizon, or without money their purchases."""
        spend = self._forecaster.customers.spend
        return self.outlook[2] if spend is None else spend.expected(self.spending, self.outlook)

    @cached_property
    def usual(self) -> Usual:
        forecaster = self._forecaster
        value = self.history.by_trip() if forecaster.customers.spend is None else self.spending.by_trip
        return Usual(self.history, value, forecaster.customers.clock, forecaster.steps)

    @cached_property
    def gaps(self) -> Array:
        return own_gaps(self.history, self._forecaster.customers.clock.gap)

    @cached_property
    def states(self) -> NDArray[np.object_]:
        steps, shops_gap = self._forecaster.steps, self._forecaster.customers.clock.gap
        return lapse_states(self.history, self.usual, self.expected_value, self.outlook[0], steps, self.gaps, shops_gap)

    @cached_property
    def money(self) -> dict[str, Array]:
        """The customers' columns of money, if the model has it."""
        if (forecaster := self._forecaster.customers.spend) is None:
            return {}
        expected = self.expected_value
        at_risk = (self.usual.value - expected).clip(0) * np.isin(self.states, LAPSING)
        columns = self.spending.past, expected, *forecaster.interval(expected, self.outlook), at_risk
        return dict(zip(MONEY, columns, strict=True))

    def standing(self, window: Window) -> dict[str, Any]:
        """`lapse_state`, and the facts that it can be checked by."""
        history, forecaster, purchases = self.history, self._forecaster, self._purchases
        return {
            "lapse_state": self.states,
            "as_of": window.times(np.ones(len(self.gaps))),
            "past_visits": history.baskets,
            "past_purchases": history.events,
            "last_visit": window.clock.to_times(window.rounded(purchases.t[purchases.starts[1:] - 1])),
            "usual_gap": self.gaps.astype(float) * forecaster.timeline.step * window.days,
            "usual_spend" if self.money else "usual_purchases": self.usual.value,
            "lapse_p_value": self.usual.p_value,
        }
