"""The retail method as the round loop sees it.

The calendar is learned first, and then held. The rounds maximise a variational lower bound on the likelihood of each
pair's count (`customer_loss` has the customers' terms, and `search` the products'): every block solves its
customers' mean tastes by Newton's method, and the driver takes an L-BFGS step on the products. `paths` then adds
the drift, which is too small a part of real logs to be worth its cost in every round.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.draws import held_out
from dfa_dask.methods.interface import BlockPaths
from dfa_dask.methods.retail.calendar.volume import activity
from dfa_dask.methods.retail.drift.paths import TasteEvidence
from dfa_dask.methods.retail.records import Array, RetailParameters, TasteParameters, TasteStatistics
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.tastes.customer_step import ProductTable, fit_customers, product_table
from dfa_dask.methods.retail.tastes.pairs import Pairs
from dfa_dask.methods.retail.tastes.search import Anchor, TasteSearch

State = NDArray[np.float32]  # customers x (u, s, θ)
ROUND_TOLERANCE = 1e-4  # the last Newton step is taken to first order, so the error left is about its square
_NUMBERS_AT_ONCE = 2**21  # in each array over customers


@dataclass(frozen=True, eq=False)
class PreparedProducts:
    parameters: TasteParameters
    table: ProductTable


@dataclass(frozen=True, eq=False)
class RetailSolver:
    shop: Shop
    grid: Array
    holds_out: bool = False  # whether the held-out baskets are left out of the fit
    anchor: Anchor | None = None
    group: NDArray[np.int32] | None = None  # of each product, if the shop's are groups

    def encode(self, purchases: Purchases) -> Pairs:
        purchases = purchases.regrouped(self.group)
        return self.shop.pairs(purchases.where(~held_out(purchases, self.shop.seed)) if self.holds_out else purchases)

    def search(self, start: TasteParameters, n_events: int) -> TasteSearch:
        return TasteSearch(start, self.shop.popularity, n_events, self.anchor)

    def prepare(self, parameters: TasteParameters) -> PreparedProducts:
        return PreparedProducts(parameters, product_table(parameters))

    def update(
        self, data: Pairs, prepared: PreparedProducts, warm_start: State | None
    ) -> tuple[TasteStatistics, State]:
        fit = fit_customers(data, prepared.table, warm_start, ROUND_TOLERANCE, for_products=True)
        informed = float(np.sum((1 - fit.state[data.listed > 0, 1].astype(np.float64)) ** 2))
        return TasteStatistics(fit.loss, fit.unsolved, informed, fit.by_product, fit.second_moment), fit.state

    def finish(self, prepared: PreparedProducts, statistics: TasteStatistics) -> TasteStatistics:
        return statistics

    def rotated_paths(
        self, purchases: Purchases, data: Pairs, prepared: PreparedProducts, warm_start: State | None, rotation: Array
    ) -> BlockPaths:
        times = np.broadcast_to(self.grid, (purchases.n_customers, len(self.grid)))
        factors, errors = self.tastes_at(times, purchases, data, prepared, warm_start, rotation)
        return BlockPaths(factors, self.activity(purchases, prepared), errors)

    def tastes_at(
        self,
        times: Array,
        purchases: Purchases,
        data: Pairs,
        prepared: PreparedProducts,
        warm_start: State | None,
        rotation: Array,
    ) -> NDArray[np.float32]:
        """At customers x times: the factors before rotation, and the standard errors of the rotated ones."""
        parameters, shop, purchases = prepared.parameters, self.shop, purchases.regrouped(self.group)
        assert isinstance(parameters, RetailParameters)
        (count, points), rank, prior = times.shape, parameters.rank, parameters.path_prior(shop.window)
        factors, errors = both = np.empty((2, count, points, rank), np.float32)
        step = max(_NUMBERS_AT_ONCE // max(rank * (rank + points), 1), 1)
        for first in range(0, count if rank else 0, step):
            rows = slice(first, min(first + step, count))
            some, start = purchases.take(np.arange(count)[rows]), None if warm_start is None else warm_start[rows]
            evidence = TasteEvidence.of(some, data.customers(rows), shop, parameters, prepared.table, start)
            mean, covariance = evidence.means(prior)
            queries = np.arange(some.n_customers + 1) * points, times[rows].flatten()
            drift, variance = (array.reshape(-1, points, rank) for array in evidence.drift(prior, *queries, rotation))
            factors[rows] = mean[:, None] + drift
            errors[rows] = np.sqrt(np.sum((covariance @ rotation) * rotation, axis=1)[:, None] + variance)
        return both

    def activity(self, purchases: Purchases, prepared: PreparedProducts) -> NDArray[np.float32]:
        assert isinstance(prepared.parameters, RetailParameters)
        smoothness, typical = prepared.parameters.volume_smoothness, prepared.parameters.typical_volume
        return activity(purchases, self.shop.window, self.shop.calendar, self.grid, smoothness, typical)
