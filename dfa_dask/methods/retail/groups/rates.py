"""A nested model's rates: those of the groups, shared out among each group's products."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.history.counts import gamma_multiplier
from dfa_dask.methods.retail.calendar.shares import calendar_of_groups
from dfa_dask.methods.retail.groups.within import shares_within
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.rates import RetailRates
from dfa_dask.methods.retail.records import Array, NestedParameters
from dfa_dask.numerics.arrays import batches
from dfa_dask.numerics.counting import count_table, membership


class NestedRates:
    def __init__(self, shared: Shared, parameters: NestedParameters) -> None:
        calendar, group = shared.require_calendar(), parameters.groups
        self._window, self._periods, self._group = shared.window, calendar.periods, group
        self._members = membership(group).T.tocsr()
        of_groups = calendar_of_groups(calendar, group, parameters.smoothness_of_groups)
        loadings = shared.loadings[self._members.indices[self._members.indptr[:-1]]]
        self._of_groups = RetailRates(replace(shared, loadings=loadings, calendar=of_groups), parameters)
        self._shares = shares_within(calendar, group)
        habit = Habit(*parameters.within_habit.tolist())
        self._lasting, self._passing = habit.shapes(parameters.within_log_shape)
        self._fading = habit.fading(calendar.periods.count)

    def __call__(self, part: Part, t: Array, products: Any = slice(None)) -> NDArray[np.floating]:
        assert part.purchases is not None
        rates = self._of_groups(
            replace(part, purchases=part.purchases.regrouped(self._group)), t, self._group[products]
        )
        for rows in batches(len(rates), 8 * len(self._group)):
            some = part.purchases.take(np.arange(rows.start, rows.stop))
            for column, shares in enumerate(self._within(some, self._periods.of(t, self._window))):
                rates[rows, column] *= shares[:, products]
        return rates

    def _within(self, purchases: Purchases, periods: NDArray[np.int32]) -> Iterator[Array]:
        """For each of these periods, customers x products of shares that add up to 1 in each group."""
        shape, n_periods = (purchases.n_customers, len(self._group)), self._periods.count
        when, pair = self._periods.of(purchases.t, self._window), purchases.owner * shape[1] + purchases.product
        # A purchase in a group exposes the customer to each of its products, by their shares in that period.
        visit, group = purchases.owner * n_periods + when, self._group[purchases.product]
        offered = (count_table(visit, group, (shape[0] * n_periods, self._members.shape[0])) @ self._members).tocoo()
        customer, seen = np.divmod(offered.row.astype(np.int64), n_periods)
        cell, exposure = customer * shape[1] + offered.col, offered.data * self._shares[offered.col, seen]

        def table(cells: NDArray, weights: Array | None = None) -> Array:
            return np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)

        habit = gamma_multiplier(self._lasting, table(pair), table(cell, exposure))
        for now in periods:
            fading = self._fading[np.abs(np.arange(n_periods) - now)]
            passing = gamma_multiplier(
                self._passing, table(pair, fading[when]), habit * table(cell, exposure * fading[seen])
            )
            weights = self._shares[:, now] * habit * passing
            yield weights / (self._members @ weights.T).T[:, self._group]
