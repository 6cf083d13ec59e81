"""What is known of a shop before any taste: its calendar, and with it each customer's pairs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.history.counts import popularity
from dfa_dask.history.draws import Purpose, random_keys
from dfa_dask.methods.retail.calendar.shares import shares
from dfa_dask.methods.retail.tastes.pairs import Controls, Pairs, draw_pairs
from dfa_dask.numerics.counting import count_table


@dataclass(frozen=True, eq=False)
class Shop:
    window: Window
    calendar: Calendar
    seed: int
    controls: Controls = field(default_factory=Controls)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "shares"}  # cheaper made than sent

    @cached_property
    def shares(self) -> NDArray[np.float32]:
        return shares(self.calendar)

    @property
    def popularity(self) -> NDArray[np.float64]:
        return popularity(self.calendar.sales.by_product)

    @property
    def n_products(self) -> int:
        return self.calendar.sales.shape[0]

    def period_of(self, purchases: Purchases) -> NDArray[np.int32]:
        return self.calendar.periods.of(purchases.t, self.window)

    def visits(self, purchases: Purchases) -> sparse.csr_array:
        """Purchases by customer and period."""
        shape = (purchases.n_customers, self.calendar.periods.count)
        return count_table(purchases.owner, self.period_of(purchases), shape)

    def bought(self, purchases: Purchases) -> sparse.csr_array:
        """Purchases by customer and product."""
        return count_table(purchases.owner, purchases.product, (purchases.n_customers, self.n_products))

    def choices(self, listed: sparse.csr_array) -> NDArray[np.int64]:
        """For each customer, the run of products that they choose among: its first, and its end."""
        return np.tile([0, self.n_products], (listed.shape[0], 1))

    def pairs(self, purchases: Purchases) -> Pairs:
        return self.pairs_beside(self.bought(purchases), purchases, Purpose.CONTROLS, self.controls)

    def pairs_beside(
        self, listed: sparse.csr_array, purchases: Purchases, purpose: Purpose, controls: Controls
    ) -> Pairs:
        keys, visits = random_keys(purchases.customers, purpose, self.seed), self.visits(purchases)
        return draw_pairs(listed, visits, self.shares, self.popularity, keys, controls, self.choices(listed))
