"""A customer's spend, and the spread of outcomes around it.

There are three estimates, each as a share of all customers': expected visits times the value of a visit (v), expected
purchases times the value of one (p), and recent spend (r). The forecast is in proportion to √(r (v + p) / 2). No
weights are fitted: spend has a heavy tail, so one large order would decide them.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from dfa_dask.forecast.features.spend import Spending
from dfa_dask.forecast.till.shop import COVER
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array

Expectations = tuple[Array, Array, Array]  # each customer's chance of a visit, expected visits and expected purchases
_PRIOR_VISITS = 0.5  # at the shop's mean value, beside a customer's own
_TRIP_HALF_LIFE, _HALF_LIFE = 16.0, 112.0  # in trips, for the value of a visit; in steps, for recent spend
_LEAST_LATELY = 0.05  # visits' worth of recent spend that everyone has, so that nobody is ruled out
_MOST_RAISE = 3.0  # by recent spend, which does not know that a customer has left
_LEVELS = (np.arange(50) + 0.5) / 50  # of the quantiles that are kept
_CLASSES, _FEWEST_IN_CLASS = 6, 60


@dataclass(frozen=True)
class SpendForecaster:
    mean_line: float
    mean_visit: float
    scales: Array = field(default_factory=lambda: np.ones(4))  # of each estimate, and of the result
    # Of those who came, by class of expected visits: the log of those, and the quantiles of spend over expected spend.
    classes: Array | None = None
    quantiles: Array | None = None

    def expected(self, spending: Spending, outlook: Expectations) -> Array:
        by_visits, by_purchases, lately = self._estimates(spending, outlook) * self.scales[:3, None]
        forecast = (by_visits + by_purchases) / 2
        return self.scales[3] * np.minimum(np.sqrt(forecast * lately), _MOST_RAISE * forecast)

    def scaled_to(self, total: float, spending: Spending, outlook: Expectations) -> "SpendForecaster":
        scales = 1 / np.maximum(self._estimates(spending, outlook).sum(axis=1), 1e-300)
        unscaled = replace(self, scales=np.append(scales, 1.0)).expected(spending, outlook).sum()
        return replace(self, scales=np.append(scales, total / max(unscaled, 1e-300)))

    def _estimates(self, spending: Spending, outlook: Expectations) -> Array:
        history, (_, visits, purchases) = spending.history, outlook
        weight = fading(history.later_trips, _TRIP_HALF_LIFE)
        spent = history.total(weight * spending.by_trip).clip(0) + _PRIOR_VISITS * self.mean_visit
        past_visits = history.total(weight * spending.visits_by_trip) + _PRIOR_VISITS
        past_lines = history.total(weight * history.by_trip()) + _PRIOR_VISITS * self.mean_visit / self.mean_line
        lately = spending.faded(_HALF_LIFE) + _LEAST_LATELY * self.mean_visit
        return np.array([visits * spent / past_visits, purchases * spent / past_lines, lately * (history.trips > 0)])

    def with_spread(self, log_visits: Array, ratios: Array, level_margin: float) -> "SpendForecaster":
        """From past visitors: their expected visits, and their spend over what was expected, had they come."""
        if not (count := min(len(ratios) // _FEWEST_IN_CLASS, _CLASSES)):
            return self
        # The ratios are at the right level, which the forecast will miss by its own error.
        error = level_margin / ndtri((1 + COVER) / 2) * np.random.default_rng(0).standard_normal(len(ratios))
        ratios, classes = ratios * np.exp(error - error.var() / 2), np.array_split(np.argsort(log_visits), count)
        return replace(
            self,
            classes=np.array([log_visits[rows].mean() for rows in classes]),
            quantiles=np.array([np.quantile(ratios[rows], _LEVELS) for rows in classes]),
        )

    def interval(self, expected: Array, outlook: Expectations) -> Array:
        """Its two ends x customers. A customer who does not come spends 0, so a low chance puts an end there."""
        chance, visits = np.maximum(outlook[0], 1e-300), np.maximum(outlook[1], 1e-300)
        level = 1 - np.array([[(1 + COVER) / 2], [(1 - COVER) / 2]]) / chance  # among those who come
        if self.classes is None or self.quantiles is None:
            ratio = -np.log1p(-level.clip(0))  # exponential, for want of a history
        else:
            place = np.interp(np.log(visits / chance), self.classes, np.arange(len(self.classes)))
            shares = (1 - np.abs(place - np.arange(len(self.classes))[:, None])).clip(0)
            ratio = sum(
                share * np.interp(level, _LEVELS, row) for share, row in zip(shares, self.quantiles, strict=True)
            )
        return np.where(level > 0, ratio.clip(0) * expected / chance, 0)
