"""Some customers' ledger lines, summed by trip as a question needs them. A trip is a step in which they had a line."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.one_pass import OpenBlock
from dfa_dask.forecast.questions.question import TARGETS, Scope
from dfa_dask.forecast.till.lines import till_lines
from dfa_dask.history.timeline import Timeline
from dfa_dask.ledger.lines import RETURN
from dfa_dask.numerics.arrays import Array, Index, run_starts

SHOP, OWN, RELATED = "shop", "own", "related"  # all lines, those that the question counts, and those around them
Sums = dict[str, Array]  # by TARGETS


@dataclass(frozen=True, eq=False)
class Activity:
    """Some customers' trips, in order of customer and time. Ages are in steps before the window's end."""

    customers: NDArray[np.object_]
    owner: Index
    age: Index
    sums: dict[str, Sums]  # of each trip, by SHOP and whichever of OWN and RELATED differ from it
    first_bought: sparse.csr_array  # customers x products: 1 more than the age of the pair's first purchase

    @staticmethod
    def of(block: OpenBlock, scope: Scope, timeline: Timeline) -> "Activity":
        till, customers, size = till_lines(block), block.purchases.customers, len(block.shared.products)
        position = pc.index_in(till.lines.customer.dictionary, pa.array(customers, pa.string())).fill_null(-1)
        owner, age, product = position.to_numpy()[till.customer], timeline.age(till.t), till.products[0]
        known, sold = owner >= 0, till.measures["purchases"]
        counted = {SHOP: known}
        for name, products in ((OWN, scope.products), (RELATED, scope.related)):
            if products is not None:
                counted[name] = known & np.append(products, False)[np.minimum(product, size)]
        if scope.stores:
            store, names = till.stores
            in_stores = known & names.isin(scope.stores)[store]
            counted |= {OWN: counted[OWN] & in_stores, RELATED: in_stores} if OWN in counted else {OWN: in_stores}
        trip = np.zeros(len(owner), int)
        step = timeline.steps - 1 - age
        trip[known], trips = pd.factorize((owner.astype(np.int64) * timeline.steps + step)[known], sort=True)
        measures = {"spend": sold} | till.measures | {"returns": till.lines.kind == RETURN}

        def by_trip(rows: NDArray[np.bool_]) -> Sums:
            own = measures | {"visits": till.first_of(till.visit, rows & sold)}
            return {name: np.bincount(trip[rows], own[name][rows], len(trips)).astype(float) for name in TARGETS}

        bought = known & sold & (product < size)
        return Activity(
            customers,
            trips // timeline.steps,
            timeline.steps - 1 - trips % timeline.steps,
            {name: by_trip(rows) for name, rows in counted.items()},
            first_purchases(owner[bought], product[bought], age[bought], (len(customers), size)),
        )

    @property
    def own(self) -> Sums:
        return self.sums.get(OWN, self.sums[SHOP])

    def total(self, of_trips: NDArray) -> Array:
        """The sum over each customer's trips."""
        return np.bincount(self.owner, of_trips, len(self.customers)).astype(float)

    def between(self, of_trips: NDArray, origin: float, length: float) -> Array:
        """Each customer's sum over the `length` steps after an origin."""
        return self.total(of_trips * ((self.age < origin) & (self.age >= origin - length)))

    def bought_by(self, origin: int) -> sparse.csr_array:
        """Customers x products: 1 where the pair had been bought."""
        return (self.first_bought > origin).astype(np.float32)

    def first_tried(self, category: NDArray[np.int32] | None) -> sparse.csr_array:
        """As `first_bought`, for categories if there are any."""
        if category is None:
            return self.first_bought
        pairs, shape = self.first_bought.tocoo(), (len(self.customers), int(category.max()) + 1)
        return first_purchases(pairs.row, category[pairs.col], pairs.data - 1, shape)

    def take(self, rows: Index) -> "Activity":
        """The customers at these positions, which rise."""
        place = np.full(len(self.customers), -1)
        place[rows] = np.arange(len(rows))
        kept = place[self.owner] >= 0
        sums = {scope: {name: values[kept] for name, values in own.items()} for scope, own in self.sums.items()}
        return Activity(self.customers[rows], place[self.owner[kept]], self.age[kept], sums, self.first_bought[rows])

    @staticmethod
    def join(groups: Sequence["Activity"]) -> "Activity":
        before = np.cumsum([0, *(len(group.customers) for group in groups[:-1])])
        sums = {
            scope: {name: np.concatenate([group.sums[scope][name] for group in groups]) for name in TARGETS}
            for scope in groups[0].sums
        }
        return Activity(
            np.concatenate([group.customers for group in groups]),
            np.concatenate([group.owner + count for group, count in zip(groups, before, strict=True)]),
            np.concatenate([group.age for group in groups]),
            sums,
            sparse.vstack([group.first_bought for group in groups], format="csr"),
        )


def first_purchases(owner: Index, product: Index, age: Index, shape: tuple[int, int]) -> sparse.csr_array:
    pair = owner.astype(np.int64) * shape[1] + product
    order = np.argsort(pair)
    opens = np.flatnonzero(run_starts(pair[order]))
    first = np.maximum.reduceat(age[order], opens) + 1 if len(opens) else age
    return sparse.csr_array((first, np.divmod(pair[order[opens]], shape[1])), shape)
