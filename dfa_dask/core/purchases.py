"""The events of a group of whole customers, coded as integers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.event_columns import EventColumns

_ID_BYTES = 60  # a short Python string


@dataclass(frozen=True, eq=False)
class Purchases(EventColumns):
    """Events sorted by customer, time, basket and product.

    The events of customer i are `starts[i]:starts[i + 1]`.
    """

    OWN = ("product", "t", "basket")

    customers: NDArray[np.object_]  # the users' ids, as text
    starts: NDArray[np.int64]
    product: NDArray[np.int32]  # row of the loadings
    t: NDArray[np.float64]  # in [0, 1]
    basket: NDArray[np.int32]  # counts up from 0 for each customer; equal for events of one visit

    @staticmethod
    def none(customers: NDArray[np.object_]) -> "Purchases":
        """These customers, with no events."""
        nothing = np.empty(0, np.int32)
        return Purchases(customers, np.zeros(len(customers) + 1, np.int64), nothing, np.empty(0), nothing)

    @property
    def n_customers(self) -> int:
        return len(self.customers)

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to move and what to spill."""
        return sum(column.nbytes for column in self.columns().values()) + _ID_BYTES * self.n_customers

    @property
    def owner(self) -> NDArray[np.int64]:
        """For each event, the position of its customer."""
        return np.repeat(np.arange(self.n_customers), np.diff(self.starts))

    @property
    def basket_starts(self) -> NDArray[np.int64]:
        """The first event of each basket, and then the number of events."""
        opens = np.ones(len(self.t) + 1, bool)
        opens[1:-1], opens[self.starts] = self.basket[1:] != self.basket[:-1], True
        return np.flatnonzero(opens)

    def where(self, keep: NDArray[np.bool_]) -> "Purchases":
        """The same customers with only the marked events."""
        return self.take_rows(keep, starts=np.concatenate([[0], np.cumsum(keep)])[self.starts])

    def regrouped(self, group: NDArray[np.int32] | None) -> "Purchases":
        """With each product's group, if there are groups, in its place."""
        return self if group is None else replace(self, product=group[self.product])

    def take(self, positions: NDArray[np.integer]) -> "Purchases":
        """The customers at these positions, in that order."""
        sizes = np.diff(self.starts)[positions]
        starts = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.repeat(self.starts[positions] - starts[:-1], sizes) + np.arange(starts[-1])
        return self.take_rows(rows, customers=self.customers[positions], starts=starts)

    @staticmethod
    def join(groups: Sequence["Purchases"]) -> "Purchases":
        if len(groups) == 1:
            return groups[0]
        sizes = np.concatenate([np.diff(group.starts) for group in groups])
        customers = np.concatenate([group.customers for group in groups])
        return Purchases(customers, np.concatenate([[0], np.cumsum(sizes)]), **Purchases.joined_columns(groups))
