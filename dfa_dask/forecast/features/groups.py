"""What a customer's other purchases in a product's group say of the pair."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.forecast.features.customers import LATELY, Features
from dfa_dask.forecast.features.market import Market
from dfa_dask.history.counts import History, gamma_multiplier
from dfa_dask.numerics.arrays import Array, Index, lookup

_SHAPE = 0.5  # of the gamma multiplier that a customer has for a group


class GroupShares:
    """Each product's and each group's share of three things: the pairs ever bought, and two faded counts."""

    def __init__(self, market: Market, group: NDArray[np.int32]) -> None:
        self.group, self.count = group, int(group.max()) + 1
        self.of_products = np.vstack([market.buyers / max(market.buyers.sum(), 1), market.past_shares[[-1, LATELY]]])
        self.of_groups = np.array([np.bincount(group, row) for row in self.of_products], np.float32)
        self.within = np.log(market.share / np.bincount(group, market.share).astype(np.float32)[group])


class GroupFeatures:
    def __init__(self, history: History, shares: GroupShares) -> None:
        self._history, self._shares, self._group, self._count = history, shares, shares.group, shares.count
        group = shares.group
        self._keys, cell = np.unique(history.customer * self._count + group[history.product], return_inverse=True)
        # What each pair and each customer has of those three things.
        self._of_pairs = np.vstack([np.ones(len(cell), np.float32), history.pair_counts[[-1, LATELY]]])
        self._totals = np.vstack([history.breadth, history.totals[[-1, LATELY]]]).astype(np.float32)
        # The last cell stands for a group that the customer has not bought from.
        self._sums = np.array([np.bincount(cell, row, len(self._keys) + 1) for row in self._of_pairs], np.float32)
        self._since = np.full(len(self._keys) + 1, history.steps, np.float32)
        np.minimum.at(self._since, cell, history.age[history.last].astype(np.float32))

    def of(self, customer: Index, product: Index, own: Index | None) -> Features:
        """Pairs bought before, at the places `own`, do not count as other purchases."""
        group = self._group[product]
        place, there = lookup(self._keys, customer * self._count + group)
        cell = np.where(there, place, -1)
        others = np.maximum(self._sums[:, cell] - (0 if own is None else self._of_pairs[:, own]), 0)
        expected = self._totals[:, customer] * np.maximum(
            self._shares.of_groups[:, group] - self._shares.of_products[:, product], 0
        )
        tried, ever, lately = np.log(gamma_multiplier(_SHAPE, others, expected))
        return {
            "group_tried": tried,
            "group_lift": ever,
            "recent_group_lift": lately,
            "group_count": np.log1p(others[1]),
            "group_since": np.log1p(self._since[cell]),
            "share_of_group": self._shares.within[product],
        }

    def lifts(self, products: Index) -> Array:
        """Customers x products: how many more of each one's group they have tried than is usual."""
        shape, group = (self._history.shape[0], self._count), self._group[products]
        tried = sparse.csr_array((self._sums[0, :-1], np.divmod(self._keys, self._count)), shape)[:, group].toarray()
        return gamma_multiplier(_SHAPE, tried, np.outer(self._totals[0], self._shares.of_groups[0, group]))
