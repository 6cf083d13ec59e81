"""How much likelier each product is to be in a basket that holds a given one.

Chance is what the same customers buy in their other baskets, for baskets of that size. So neither a best seller, nor a
large basket, nor a taste that two products share makes them complements.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.numerics.counting import count_table

LEAST_LIFT = 1.5  # that is worth telling
_LARGE_BASKET = 30  # products: a larger basket says less of each pair in it, and counts as a part of one
_PRIOR_BASKETS = 2.0  # of the whole shop's, beside a customer's own other baskets
_PRIOR_MEETINGS = 2.0  # at the lift that a pair is drawn towards


@dataclass(frozen=True, eq=False)
class Meetings(Summable):
    """What the baskets that held some product also held. The arrays are by product.

    In the weighted counts, a customer's n such baskets count as the root of n.
    """

    baskets: int
    together: Array  # baskets, unweighted
    buyers: Index  # of those baskets
    observed: Array
    by_habit: Array  # expected by chance, from the customers' own other baskets
    by_shop: float  # the further purchases that are expected, to be shared as the shop's are
    shop: Array  # everyone's weighted purchases of the other products

    @property
    def expected(self) -> Array:
        return self.by_habit + self.by_shop * self.shop / max(self.shop.sum(), 1)

    def by_kind(self, kinds: NDArray[np.int32]) -> tuple[Array, Array]:
        """Observed and expected."""
        return np.bincount(kinds, self.observed).astype(float), np.bincount(kinds, self.expected).astype(float)

    def added(self, lift: Array) -> Array:
        """The weighted baskets that hold each product beyond chance. Those seen count as much as those foreseen."""
        return (self.observed + lift * self.expected) / 2 * (1 - 1 / lift)


class Baskets:
    """Some customers' baskets, as a table of the products in each."""

    def __init__(self, purchases: Purchases, n_products: int) -> None:
        starts = purchases.basket_starts
        basket = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._held = count_table(basket, purchases.product, (len(starts) - 1, n_products)).sign().astype(np.float32)
        self._holders: sparse.csr_array = self._held.T.tocsr()
        self._owner, self._size = purchases.owner[starts[:-1]], np.diff(self._held.indptr)
        self._part = np.minimum(_LARGE_BASKET / self._size, 1)
        self._weight = (self._size - 1) * self._part  # in a customer's habits: a product is met in the larger baskets
        self._shop = self._holders @ self._weight

    def meetings(self, products: Index) -> Meetings:
        """With any of these products."""
        rows, inside = np.unique(self._holders[products].indices, return_counts=True)
        customers, owner = np.unique(self._owner[rows], return_inverse=True)
        counts = np.bincount(owner)
        weight = self._part[rows] / np.sqrt(counts[owner])
        # By chance, the rest of those baskets would be like their buyers' other baskets, and a few of the shop's.
        others = np.setdiff1d(np.flatnonzero(np.isin(self._owner, customers)), rows, assume_unique=True)
        theirs, volume = np.searchsorted(customers, self._owner[others]), self._weight * self._size
        prior = _PRIOR_BASKETS * np.bincount(owner, volume[rows]) / counts
        known = np.maximum(np.bincount(theirs, volume[others], len(customers)) + prior, 1)
        beside = np.bincount(owner, weight * (self._size[rows] - inside)) / known
        held, is_other = self._held[rows], np.ones(len(self._shop), bool)
        is_other[products] = False
        by_habit = (beside[theirs] * self._weight[others]) @ self._held[others]
        together, observed = np.ones(len(rows)) @ held * is_other, weight @ held * is_other
        of_customer = sparse.csr_array((weight, (owner, np.arange(len(rows)))), (len(customers), len(rows)))
        buyers = np.bincount((of_customer @ held).indices, minlength=len(is_other)) * is_other
        return Meetings(len(rows), together, buyers, observed, by_habit, float(beside @ prior), self._shop * is_other)


def kinds_of(catalogue: Catalogue) -> NDArray[np.int32] | None:
    """Each product's group at the finest level, which speaks for it where its own baskets are few."""
    return catalogue.groups(catalogue.levels.columns[-1]) if catalogue.levels.shape[1] else None


def anchors(product: int, kinds: NDArray[np.int32] | None) -> list[Index]:
    """What `lifts` needs the meetings of: the product, and then any kind that it is of."""
    return [np.array([product]), *([] if kinds is None else [np.flatnonzero(kinds == kinds[product])])]


def lifts(meetings: list[Meetings], kinds: NDArray[np.int32] | None) -> Array:
    """Observed over expected.

    A pair's is drawn towards the product's with the other's whole kind, that towards the two kinds', and theirs to 1.
    """
    lift: Array = np.ones(1)
    if kinds is not None:
        for each in reversed(meetings):
            lift = _drawn(*each.by_kind(kinds), lift)
        lift = lift[kinds]
    return _drawn(meetings[0].observed, meetings[0].expected, lift)


def _drawn(observed: Array, expected: Array, prior: Array) -> Array:
    return (observed + _PRIOR_MEETINGS) / (expected + _PRIOR_MEETINGS / prior)
