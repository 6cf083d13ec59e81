"""Counts of the events that a fit uses."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.money import product_amounts
from dfa_dask.core.purchases import Purchases
from dfa_dask.ledger.lines import Lines
from dfa_dask.ledger.takings import Takings

TIME_BINS = 200
MOST_INSTANTS = 500


@dataclass(frozen=True)
class EventCounts:
    n_customers: int
    by_product: NDArray[np.int64]
    by_time: NDArray[np.int64]
    instants: NDArray[np.float64]  # the distinct values of t, while they are few
    dropped: Counter[str]
    baskets: int
    visits: int  # distinct pairs of customer and time
    spend: NDArray[np.float64]  # the net amount of each product; empty if no event has one
    priced: int  # events that have an amount
    takings: Takings  # of the lines that the events are from

    @property
    def n_events(self) -> int:
        return int(self.by_product.sum())

    @staticmethod
    def of(purchases: Purchases, n_products: int, dropped: Counter[str], lines: Lines) -> "EventCounts":
        sizes, t = np.diff(purchases.starts), purchases.t
        amounts = product_amounts(purchases) if purchases.amount is not None else np.empty(0)
        priced = int(np.count_nonzero(~np.isnan(amounts)))
        instants = np.unique(t[: 20 * MOST_INSTANTS])
        return EventCounts(
            purchases.n_customers,
            np.bincount(purchases.product, minlength=n_products),
            np.bincount(np.minimum((t * TIME_BINS).astype(np.int64), TIME_BINS - 1), minlength=TIME_BINS),
            (np.unique(t) if len(instants) < MOST_INSTANTS else instants)[:MOST_INSTANTS],
            +dropped,
            int(purchases.basket[purchases.starts[1:] - 1].sum()) + len(sizes),
            int(np.count_nonzero((np.diff(t, prepend=-1) != 0) | (np.diff(purchases.owner, prepend=-1) != 0))),
            np.bincount(purchases.product, np.nan_to_num(amounts), n_products).astype(float) if priced else np.empty(0),
            priced,
            Takings.of(lines),
        )

    def __add__(self, other: "EventCounts") -> "EventCounts":
        return EventCounts(
            self.n_customers + other.n_customers,
            self.by_product + other.by_product,
            self.by_time + other.by_time,
            np.union1d(self.instants, other.instants)[:MOST_INSTANTS],
            self.dropped + other.dropped,
            self.baskets + other.baskets,
            self.visits + other.visits,
            self.spend + other.spend if self.priced and other.priced else np.append(self.spend, other.spend),
            self.priced + other.priced,
            self.takings + other.takings,
        )
