"""A finished model's rates, with every term:

    rate_ij(t) = total_sales(t) exp(activity_i(t)) × share_ij(t)
    share_ij(t) ∝ calendar_j(t) habit_ij(t) exp(b_j + θ_i(t)·a_j)

The shares add up to 1 over the whole catalogue, so each customer and time costs a pass over all products.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared, mean_over_events
from dfa_dask.core.purchases import Purchases
from dfa_dask.history.counts import gamma_multiplier
from dfa_dask.methods.retail.calendar.shares import total_sales
from dfa_dask.methods.retail.records import Array, RetailParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.numerics.counting import count_table

_CELLS_AT_ONCE = 2**17  # customers x products: a few such arrays stay in the cache


class RetailRates:
    def __init__(self, shared: Shared, parameters: RetailParameters) -> None:
        assert shared.calendar is not None
        self._shared, self._shop = shared, Shop(shared.window, shared.calendar, 0)
        self._across = np.ascontiguousarray(shared.loadings.T, np.float32)
        self._intercept = parameters.mean_intercept.astype(np.float32)
        habit, periods, window = parameters.pair_habit, shared.calendar.periods, shared.window
        (self._lasting, self._passing), self._fading = habit.shapes(parameters.log_shape), habit.fading(periods.count)
        self._by_period = np.ascontiguousarray(self._shop.shares.T)
        shortest = periods.length / window.length / 50  # a sliver of a period must not give a vast rate
        lengths = np.maximum(np.diff(shared.calendar.edges(window)), shortest)
        self._total_sales = total_sales(shared.calendar.sales.by_period) / lengths

    def __call__(self, part: Part, t: Array, products: Any = slice(None)) -> NDArray[np.floating]:
        assert part.purchases is not None
        assert part.activity is not None
        weights = self._shared.interpolation(t).astype(np.float32)
        period = self._shop.calendar.periods.of(t, self._shared.window)
        volume = np.exp(part.activity @ weights.T) * self._total_sales[period]
        rates = np.empty((len(part.customers), len(t), len(self._intercept[products])))
        step = max(_CELLS_AT_ONCE // self._shop.n_products, 1)
        for first in range(0, len(rates), step):
            rows = np.arange(first, min(first + step, len(rates)))
            purchases, paths = part.purchases.take(rows), part.factors[rows]
            visits, when = self._shop.visits(purchases).toarray().astype(np.float32), self._shop.period_of(purchases)
            seen, cell = np.flatnonzero(visits.any(axis=0)), purchases.owner * self._shop.n_products + purchases.product
            visits, calendar = visits[:, seen], self._by_period[seen]
            cells, pair = np.unique(cell, return_inverse=True)
            buyer, product = np.divmod(cells, self._shop.n_products)
            of_pair = count_table(pair, np.arange(len(pair)), (len(cells), len(pair)))
            expected = visits @ calendar * self._appeal(self._mean_tastes(purchases, paths))
            level = visits.sum(axis=1, keepdims=True) / expected.sum(axis=1, keepdims=True)
            bought = self._shop.bought(purchases).astype(np.float32).toarray()
            habit = gamma_multiplier(self._lasting, bought, level * expected)
            span = max(step // len(rows), 1)  # the fewer customers, the more times at once
            for columns in (slice(column, column + span) for column in range(0, len(t), span)):
                now = period[columns, None]
                rate = self._appeal(weights[columns] @ paths) * habit[:, None]
                passing = np.tile(self._passing, (len(rows), len(now), 1))
                passing[buyer, :, product] += of_pair @ self._fading[np.abs(when - now)].T
                near = np.tensordot((level * visits)[:, None] * self._fading[np.abs(seen - now)], calendar, 1)
                rate *= self._by_period[period[columns]] * passing / (self._passing + near * rate)
                rates[rows, columns] = rate[..., products] * (volume[rows, columns] / rate.sum(axis=2))[..., None]
        return rates

    def _appeal(self, tastes: NDArray[np.float32]) -> NDArray[np.float32]:
        return np.exp(np.clip(np.tensordot(tastes, self._across, 1) + self._intercept, -30, 30))

    def _mean_tastes(self, purchases: Purchases, paths: NDArray[np.float32]) -> NDArray[np.float32]:
        return mean_over_events(paths, self._shared.grid, purchases.owner, purchases.t).astype(np.float32)
