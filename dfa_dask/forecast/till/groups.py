"""The till's sales by group and week, and each group's share of the coming weeks, down a hierarchy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from dfa_dask.forecast.till.shares import Family, coming_shares
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.numerics.counting import membership

LATELY = 13.0  # the half-life, in weeks, of a purchase's size and of the guests' share
_MOST_SIZE = 2.0  # times a group's mean: a week of dearer or larger purchases counts as no more
_AS_KNOWN = 0.0005  # a well-known group's claim on the sales of those yet to be launched, against one sold once


@dataclass(frozen=True, eq=False)
class GroupSales:
    """The rows of a `DailySales` by week."""

    others: pd.Index
    tables: dict[str, sparse.csr_array]  # by measure, with "purchases": groups x weeks, by age
    of_guests: Array  # their purchases of late

    def before(self, origin: int) -> "GroupSales":
        return GroupSales(self.others, {name: each[:, origin:] for name, each in self.tables.items()}, self.of_guests)

    def lately(self, measure: str, half_life: float = LATELY) -> Array:
        table = self.tables[measure]
        return table @ fading(np.arange(table.shape[1]), half_life).astype(float)


def group_shares(
    sales: GroupSales, levels: Sequence[Index], year: float, count: int, of_customers: Array | None = None
) -> dict[str, Array]:
    """By measure, groups x coming weeks of shares that add up to 1.

    `levels` give each group's category, from coarse to fine. `of_customers` is the spend by group that customers'
    own forecasts give. Without it, the groups' recent sales stand in.
    """
    size, their_weeks = len(sales.of_guests), max(2.0 * count, 4.0)
    main = "spend" if "spend" in sales.tables else "purchases"
    theirs = (sales.lately(main, their_weeks) if of_customers is None else of_customers).clip(0)
    shares, above = {name: np.ones((1, count)) for name in sales.tables}, np.zeros(size, int)
    for level in (*levels, None):
        group = np.arange(size) if level is None else pd.factorize(above * (level.max() + 1) + level, sort=True)[0]
        members, parent = membership(group).T.tocsr(), np.zeros(group.max() + 1, int)
        parent[group] = above
        tables = {name: table if level is None else members @ table for name, table in sales.tables.items()}
        family, siblings = Family.of(tables["purchases"], parent), membership(parent).T.tocsr()
        sizes = {name: _relative_size(table, family, siblings) for name, table in tables.items()}
        own = members @ theirs
        own = own / np.maximum(siblings @ own, 1e-300)[parent] / np.maximum(sizes[main], 1e-9)
        within = coming_shares(family, year, count, own, their_weeks)
        rarity = (1 / (family.sold.sum(axis=1) + 1) + _AS_KNOWN) if level is None else np.ones(len(parent))
        for name, relative in sizes.items():
            whole = _filled(within * relative[:, None], rarity, parent, siblings) * shares[name][parent]
            shares[name] = whole / np.maximum(whole.sum(axis=0), 1e-300)
        above = group
    # With nothing to go by, as when every amount is 0, groups share alike.
    return {name: np.where(each.any(axis=0), each, 1 / size) for name, each in shares.items()}


def _relative_size(table: sparse.csr_array, family: Family, siblings: sparse.csr_array) -> Array:
    """A group's measure for each purchase of late, over its parent's."""
    sold, weight = family.sold, fading(np.arange(table.shape[1]), LATELY).astype(float)
    mean = table.sum(axis=1).clip(0) / np.maximum(sold.sum(axis=1), 1)
    capped = table.minimum(sold.multiply(_MOST_SIZE * mean[:, None]))
    count = sold @ weight
    size = ((capped @ weight).clip(0) + mean / 2) / (count + 1 / 2)
    return size / np.maximum((siblings @ (size * count)) / np.maximum(siblings @ count, 1e-300), 1e-300)[family.parent]


def _filled(shares: Array, rarity: Array, parent: Index, siblings: sparse.csr_array) -> Array:
    """So that they add up to 1 in each parent. Rarely sold groups stand for those that are yet to be launched."""
    total, claims = siblings @ shares, shares * rarity[:, None]
    spare = (1 - total).clip(0) / np.maximum(siblings @ claims, 1e-300)
    return shares / np.maximum(total, 1)[parent] + claims * spare[parent]
