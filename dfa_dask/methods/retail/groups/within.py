"""The lower level: which of a group's products a customer takes, by the calendar and by habit.

The habit is that of `habit.py`, with the purchases that the customer made in the group as the exposure. Its shape k
for each product is found by the method of moments. If a customer's choices in a group are Dirichlet-multinomial, then
after a purchase of product j, whose share of the group is p, any other is of j too with the chance

    p + (1 - p) ρ,        and then        k = p (1 - ρ) / ρ.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.manifest import Gain
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.history.counts import popularity
from dfa_dask.history.draws import held_out
from dfa_dask.methods.retail.calendar.shares import shares
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.records import Array
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.validation.scoring import MOST_CELLS, HeldOut, Score
from dfa_dask.numerics.arrays import run_starts
from dfa_dask.numerics.counting import count_table, membership

_OF_PRODUCT, _OF_GROUP = 5.0, 20.0  # pairs of purchases that draw a product's ρ to its group's, and that to the shop's
_LOYALTIES = (0.005, 0.99)  # the least and the most ρ


@dataclass(frozen=True, eq=False)
class Repeats(Summable):
    """For each product, over pairs of one customer's purchases in its group, the first of which is of the product."""

    purchases: Array
    pairs: Array  # weighted so that a customer counts by their purchases, and not by the square
    alike: Array  # those whose second purchase is of the product too

    @staticmethod
    def of(purchases: Purchases, group: NDArray[np.int32]) -> "Repeats":
        bought = count_table(purchases.owner, purchases.product, (purchases.n_customers, len(group))).tocoo()
        cell = np.unique(bought.row.astype(np.int64) * len(group) + group[bought.col], return_inverse=True)[1]
        count, in_group = bought.data, np.bincount(cell, bought.data)[cell]
        sums = count, count * (in_group - 1) / in_group, count * (count - 1) / in_group
        return Repeats(*(np.bincount(bought.col, values, len(group)) for values in sums))

    def shares(self, group: NDArray[np.int32]) -> Array:
        overall = popularity(self.purchases)
        return overall / np.bincount(group, overall)[group]

    def log_shapes(self, group: NDArray[np.int32]) -> Array:
        share = self.shares(group)
        excess, room = self.alike - share * self.pairs, (1 - share) * self.pairs
        of_shop = (excess.sum() + 0.5) / (room.sum() + 1)
        of_group = (np.bincount(group, excess) + _OF_GROUP * of_shop) / (np.bincount(group, room) + _OF_GROUP)
        loyalty = np.clip((excess + _OF_PRODUCT * of_group[group]) / (room + _OF_PRODUCT), *_LOYALTIES)
        return np.log(share * (1 - loyalty) / loyalty)


def shares_within(calendar: Calendar, group: NDArray[np.int32]) -> NDArray[np.float32]:
    """Products x periods. In each period, a group's shares add up to 1."""
    table = shares(calendar)
    totals = membership(group).T.astype(np.float32) @ table
    for rows, _ in calendar.sales.runs():
        table[rows] /= totals[group[rows]]
    return table


def learn_within(
    sample: Purchases, products: Shop, groups: Shop, group: NDArray[np.int32], of_groups: list[Gain], half_life: float
) -> tuple[Habit, list[Gain]]:
    """The habit within groups, and the terms' gains for products, given those for groups. The shops are the trial's."""
    held, order = held_out(sample, products.seed), np.argsort(group, kind="stable")
    shop = _Aisles(products.window, products.calendar, products.seed, group=group, order=order)
    place = np.argsort(order).astype(np.int32)
    visits = _by_group(replace(sample, product=place[sample.product]), group[sample.product])
    scored = HeldOut.of(visits, shop, half_life, MOST_CELLS // 4)
    log_shape, count = Repeats.of(sample.where(~held), group).log_shapes(group)[order], scored.kept.n_customers
    habit, score = scored.best_habit(np.empty((len(group), 0)), np.zeros(len(group)), log_shape, np.empty((count, 0)))
    # Habit has no say in a group that the customer has not bought from.
    visits_held = held_out(visits, shop.seed)
    returning = np.bincount(visits.owner, ~visits_held)[visits.owner[visits_held]] > 0
    gain, error = np.multiply(score.over(scored.plain_scores(shop)[-1]), returning.sum() / max(len(returning), 1))

    out = sample.where(held)
    period, product, sizes = products.period_of(out), out.product, np.diff(out.starts)
    on_the_day = groups.shares[group[product], period] * shop.shares[place[product], period]
    even, popular, dated = (
        Score(np.bincount(out.owner, np.log(share), len(sizes)), sizes)
        for share in (np.full(len(product), 1 / len(group)), products.popularity[product], on_the_day)
    )
    by_popularity, by_calendar, by_habit, *others = of_groups
    return habit, [
        Gain(by_popularity.term, *popular.over(even)),
        Gain(by_calendar.term, *dated.over(popular)),
        Gain(by_habit.term, by_habit.gain + float(gain), float(np.hypot(by_habit.se, error))),
        *others,
    ]


def _by_group(purchases: Purchases, group: NDArray[np.int32]) -> Purchases:
    """Each customer's purchases in one group, as those of a customer of their own. `group` is each event's."""
    owner = purchases.owner
    order = np.lexsort((group, owner))
    starts = np.flatnonzero(run_starts(owner[order], group[order]))
    return purchases.take_rows(
        order, customers=purchases.customers[owner[order][starts]], starts=np.append(starts, len(order))
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Aisles(Shop):
    """The products in order of group, for customers who each keep to one group."""

    group: NDArray[np.int32] = field(repr=False)
    order: NDArray[np.intp] = field(repr=False)

    @cached_property
    def shares(self) -> NDArray[np.float32]:
        return shares_within(self.calendar, self.group)[self.order]

    @property
    def popularity(self) -> NDArray[np.float64]:
        return super().popularity[self.order]

    def choices(self, listed: sparse.csr_array) -> NDArray[np.int64]:
        in_order = self.group[self.order]
        own = in_order[listed.indices[listed.indptr[:-1]]]
        return np.searchsorted(in_order, np.column_stack([own, own + 1]))
