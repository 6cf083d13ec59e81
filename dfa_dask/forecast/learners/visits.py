"""Whether each customer comes, how often and for how many purchases, at the shop's level."""

from dataclasses import dataclass, replace

import numpy as np

from dfa_dask.forecast.features.customers import Features
from dfa_dask.forecast.learners.hurdle import Hurdle
from dfa_dask.forecast.learners.spend import Expectations

_PSEUDO_TRIPS = 10.0
_STEADIEST = 8.0  # the gamma shape of a pace that is known, which still varies by a third between horizons


def traffic_offset(trips: float, usual: float) -> float:
    """The log of how much busier a stretch is than its customers' own histories say.

    Training sets are corrected by it, so that they teach who comes and not how many.
    """
    return float(np.log((trips + _PSEUDO_TRIPS) / (usual + _PSEUDO_TRIPS)))


@dataclass(frozen=True)
class VisitForecaster:
    hurdle: Hurdle
    stretch: float = 1.0  # multiplies the visits
    size: float = 1.0  # multiplies the purchases of a visit

    def outlook(self, features: Features) -> Expectations:
        chance, means = self.hurdle.predict(features, self.stretch)
        if not self.hurdle.names:  # the plain rule counts trips
            means = means * np.exp(np.column_stack([features["baskets_a_trip"], features["events_a_trip"]]))
        visits, purchases = chance * means[:, 0], chance * np.maximum(means[:, 0], self.size * means[:, 1])
        if self.hurdle.kind == "plain":  # whose geometric count suits a stranger, but a regular's pace is known
            shape = 1 / (np.exp(-features["trips"].astype(float)) + 1 / _STEADIEST)
            trips = visits / np.exp(features["baskets_a_trip"])
            chance = np.maximum(chance, -np.expm1(-shape * np.log1p(trips / shape)))
        return chance, visits, purchases

    def scaled_to(self, visits: float, purchases: float, features: Features) -> "VisitForecaster":
        """So that these customers' forecasts add up to the totals. Half a visit keeps every chance above 0."""
        expected = self.outlook(features)[1].sum()
        forecaster = replace(
            self, stretch=float(self.stretch * (visits + 0.5 * min(self.stretch, 1)) / (expected + 1e-300))
        )
        _, own_visits, own_purchases = (column.sum() for column in forecaster.outlook(features))
        return (
            replace(forecaster, size=float(purchases / visits * own_visits / own_purchases)) if visits else forecaster
        )
