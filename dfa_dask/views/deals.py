"""How much more than others each customer times their purchases to price cuts.

Given how often someone bought a product, the weeks that they bought it in owe nothing to their habit for it. They
would follow the customer's own shopping and the product's share of the shop's sales. A customer's slope is how far
they lean from that towards the weeks of low prices, by one Newton step under a normal prior that is learned.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.arrays import Array, Index, batches, run_starts
from dfa_dask.numerics.counting import count_table
from dfa_dask.views.samples import sample_histories
from dfa_dask.views.weekly_prices import WeeklyPrices, priced, weeks_of

_SAMPLE_EVENTS = 500_000
_LARGEST_CUT = 0.7  # in the log price: beyond about a half, it is more likely a slip or another unit
_CUT = -np.log(0.9)  # in the log price: the figure is for a cut of 10%


@dataclass(frozen=True, eq=False)
class Deals:
    row: NDArray[np.int32]  # of each product in the tables, or -1
    lines: Array  # those products x weeks
    cuts: Array  # the lines' summed log price below the usual one
    usual: Array
    total_sales: Array  # the shop's purchases in each week
    dispersion: float = 1.0  # lines of one basket move together, and so tell less than as many others
    mean: float = 0.0  # of the slopes
    variance: float = 0.0
    depth: float = _CUT  # of the shop's cuts: their third central moment over their second, and at least _CUT

    @staticmethod
    def of(model: ModelData) -> "Deals":
        shared, prices = model.shared, WeeklyPrices.of(model)
        usable = prices.usable
        row = np.full(len(shared.products), -1, np.int32)
        row[prices.products[usable]] = np.arange(usable.sum())
        lines, usual = prices.lines[usable], np.nan_to_num(prices.usual[usable]).astype(np.float32)
        cuts = np.nan_to_num(lines * (usual - prices.price[usable])).astype(np.float32)
        deals = Deals(row, lines, cuts, usual, prices.total_sales)
        if usable.sum() <= 2 * prices.follows_quantity.sum():  # none, or a wholesaler's
            return deals
        owner, score, information = deals.by_basket(sample_histories(model, _SAMPLE_EVENTS), shared)
        if not information.any():
            return deals
        mean = float(score.sum() / information.sum())
        score = score - mean * information
        # Two baskets of one customer have only that customer's slope in common.
        totals = np.bincount(owner, information)
        weight = 1 / (totals + 10 * np.median(totals[totals > 0])) ** 2  # so that the heaviest do not decide
        shared_score, room = (np.bincount(owner, x) ** 2 - np.bincount(owner, x**2) for x in (score, information))
        variance = max(float(weight @ shared_score / max(weight @ room, 1e-12)), 0.0)
        dispersion = float((score @ score - variance * information @ information) / information.sum())
        return replace(deals, dispersion=max(dispersion, 1.0), mean=mean, variance=variance, depth=_depth(lines, cuts))

    def proneness(self, purchases: Purchases, shared: Shared) -> Array:
        """0.05 means that a cut of 10% draws 5% more purchases from them than from the average customer."""
        if not self.variance:
            return np.zeros(purchases.n_customers)
        score, information = self.by_customer(purchases, shared)
        score = score - self.mean * information
        step = score / (information + self.dispersion / self.variance)
        # A step towards rare, deep cuts overshoots, by thousands of percent for someone who waits for sales. But the
        # slope lies below the likeliest one without a prior, which this gives for rare cuts of one depth.
        likeliest = np.log1p(self.depth * score.clip(0) / np.maximum(information, 1e-12)) / self.depth
        return np.expm1(_CUT * np.minimum(step, likeliest))

    def by_customer(self, purchases: Purchases, shared: Shared) -> Array:
        owner, *sums = self.by_basket(purchases, shared)
        return np.array([np.bincount(owner, column, purchases.n_customers) for column in sums], float)

    def by_basket(self, purchases: Purchases, shared: Shared) -> tuple[Index, Array, Array]:
        """Each basket's customer, and its score and information for their slope.

        Their own lines are taken out of the prices and the sales, or a coupon would pass for a deal that they found.
        """
        weeks, count, size = weeks_of(shared), purchases.n_customers, max(len(self.lines), 1)
        visits = count_table(purchases.owner, weeks.of(purchases.t, shared.window), (count, weeks.count)).toarray()
        visits, total_sales = visits.astype(np.float32), np.maximum(self.total_sales, 1).astype(np.float32)
        some, log_price, _ = priced(purchases, self.row >= 0)
        owner, row, week = some.owner, self.row[some.product], weeks.of(some.t, shared.window)
        order = np.argsort(key := owner * size + row, kind="stable")
        firsts = np.append(np.flatnonzero(run_starts(key[order])), len(key))
        scores, variances = np.zeros((2, len(key)))
        for pairs in batches(len(firsts) - 1, 4 * weeks.count):
            events, leading = order[firsts[pairs.start] : firsts[pairs.stop]], order[firsts[pairs]]
            pair = np.repeat(np.arange(len(leading)), np.diff(firsts[pairs.start : pairs.stop + 1]))
            lines, cuts, cell = self.lines[row[leading]], self.cuts[row[leading]], (pair, week[events])
            others = visits[owner[leading]]  # the customer's purchases of anything else
            for table in (lines, others):
                np.subtract.at(table, cell, np.float32(1))
            np.subtract.at(cuts, cell, (self.usual[row[events], week[events]] - log_price[events]).astype(np.float32))
            cut = np.clip(cuts / np.maximum(lines, 1), -_LARGEST_CUT, _LARGEST_CUT)
            weight = np.maximum(lines, 0) * others / total_sales
            total, weighted = np.maximum(weight.sum(axis=1), 1e-30), weight * cut
            usual = weighted.sum(axis=1) / total
            spread = np.maximum(np.einsum("pw,pw->p", weighted, cut) / total - usual**2, 0)
            seen = weight[cell] > 0
            scores[events], variances[events] = seen * (cut[cell] - usual[pair]), seen * spread[pair]
        opens = run_starts(owner, some.basket)
        score, information = (np.bincount(np.cumsum(opens) - 1, x).astype(float) for x in (scores, variances))
        return owner[opens], score, information


def _depth(lines: Array, cuts: Array) -> float:
    cut = np.clip(cuts / np.maximum(lines, 1), -_LARGEST_CUT, _LARGEST_CUT)
    cut -= np.average(cut, 1, lines, keepdims=True)
    return max(float((lines * cut**3).sum() / (lines * cut**2).sum()), _CUT)
