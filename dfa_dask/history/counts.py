"""What a group of customers had bought by a given day, as counts that fade with age.

Time is counted in whole steps back from that day, the *origin*: an event's age is 0 in the last step before it. An
*occasion* is a step in which a customer bought a product, and a *trip* is a step in which they bought anything.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, run_starts

HALF_LIVES = (7.0, 28.0, 112.0, 448.0, math.inf)  # in steps
UNSOLD = 0.5  # events given to every product, as in Jeffreys' prior, so that no share is zero


def popularity(counts: NDArray) -> NDArray[Any]:
    """Each product's share of the sales."""
    return (counts + UNSOLD) / (counts + UNSOLD).sum()


def gamma_multiplier(shape: Array | float, count: Array | float, expected: Array) -> Array:
    """The posterior mean of a rate's multiplier whose prior is gamma, with mean 1. Habits have this form."""
    return (shape + count) / (shape + expected)


def fading(age: NDArray, half_life: float) -> NDArray[np.float32]:
    """The floor keeps out subnormal numbers, which are slow."""
    return np.exp2(np.maximum(age.astype(np.float32) * np.float32(-1 / half_life), -60))


def exposure(steps: int, half_life: float) -> float:
    """The faded count that one event in each step gives."""
    return float(fading(np.arange(steps), half_life).sum(dtype=float))


class History:
    """Events up to `origin` steps before the window's end. Pairs are in order of customer, then product."""

    def __init__(self, purchases: Purchases, n_products: int, timeline: Timeline, origin: int = 0) -> None:
        age = timeline.age(purchases.t) - origin
        known = age >= 0
        self.timeline, self.steps, self.shape = timeline, timeline.steps - origin, (purchases.n_customers, n_products)
        owner, age = purchases.owner[known], age[known]
        self.events = np.bincount(owner, minlength=self.shape[0])
        self.opens_basket = run_starts(owner, purchases.basket[known])
        self.baskets = np.bincount(owner[self.opens_basket], minlength=self.shape[0])

        opens = run_starts(owner, age)
        self.known, self.event_trip = known, (trip := np.cumsum(opens) - 1)
        self.trip_owner, self.trip_age = owner[opens], age[opens]
        self.trips = np.bincount(self.trip_owner, minlength=self.shape[0])
        self.later_trips = np.cumsum(self.trips)[self.trip_owner] - 1 - np.arange(len(self.trip_owner))

        key = owner * n_products + purchases.product[known]
        order = np.argsort(key, kind="stable")
        key, trip = key[order], trip[order]
        occasions = run_starts(key, trip)
        self.trip = trip[occasions]  # of each occasion
        self.age, firsts = self.trip_age[self.trip], run_starts(key[occasions])
        self.pair, self.first = np.cumsum(firsts) - 1, np.flatnonzero(firsts)
        self.keys = key[occasions][firsts]
        self.customer, self.product = np.divmod(self.keys, n_products)
        self.occasions = np.diff(self.first, append=len(self.trip))
        self.last = self.first + self.occasions - 1
        self.pair_events = np.diff(np.flatnonzero(run_starts(key)), append=len(key))

    def by_pair(self, of_trips: NDArray) -> NDArray[np.float32]:
        """Sums over each pair's occasions of a value for each trip."""
        return np.bincount(self.pair, of_trips[self.trip], len(self.keys)).astype(np.float32)

    def total(self, of_trips: NDArray) -> NDArray[np.float64]:
        """Sums over each customer's trips."""
        return np.bincount(self.trip_owner, of_trips, self.shape[0]).astype(float, copy=False)

    def by_customer(self, of_trips: NDArray) -> NDArray[np.float32]:
        """Their `total`, in the precision of a feature."""
        return self.total(of_trips).astype(np.float32)

    def by_trip(self, of_events: NDArray | None = None) -> NDArray[np.float64]:
        """Sums over each trip of a value for each `known` event; by default its events."""
        return np.bincount(self.event_trip, of_events, len(self.trip_age)).astype(float)

    def matrix(self, of_pairs: NDArray | None = None) -> sparse.csr_array:
        """Customers x products; by default 1 where the pair was ever bought."""
        values = np.ones(len(self.keys), np.float32) if of_pairs is None else of_pairs.astype(np.float32)
        return sparse.csr_array((values, self.product, np.append(0, np.cumsum(self.breadth))), self.shape)

    @cached_property
    def breadth(self) -> NDArray[np.intp]:
        """Each customer's number of distinct products."""
        return np.bincount(self.customer, minlength=self.shape[0])

    @cached_property
    def open_age(self) -> NDArray:
        """Of each trip, in steps on which the shop was open."""
        return self.timeline.open_steps(self.trip_age, self.timeline.steps - self.steps)

    @cached_property
    def absence(self) -> NDArray[np.float32]:
        """The open steps since each customer's last trip."""
        return self.by_customer(self.open_age * (self.later_trips == 0))

    @cached_property
    def tenure(self) -> NDArray[np.float32]:
        """And since their first."""
        return self.by_customer(self.open_age * self.first_trips)

    @cached_property
    def first_trips(self) -> NDArray[np.bool_]:
        return run_starts(self.trip_owner)

    @cached_property
    def trip_size(self) -> NDArray[np.intp]:
        return np.bincount(self.trip, minlength=len(self.trip_age))

    @cached_property
    def pair_counts(self) -> NDArray[np.float32]:
        """Half-lives x pairs: faded occasions."""
        return np.array([self.by_pair(fading(self.trip_age, life)) for life in HALF_LIVES])

    @cached_property
    def totals(self) -> NDArray[np.float32]:
        """Half-lives x customers: faded occasions."""
        return np.array([self.by_customer(fading(self.trip_age, life) * self.trip_size) for life in HALF_LIVES])

    @cached_property
    def trip_counts(self) -> NDArray[np.float32]:
        """Half-lives x customers: faded trips."""
        return np.array([self.by_customer(fading(self.trip_age, life)) for life in HALF_LIVES])
