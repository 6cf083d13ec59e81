"""What a group of customers had bought by a given moment, the origin of a forecast.

Time is counted in whole steps back from the origin: an event's age is 0 in the last step before it. An occasion is a
step in which a customer bought a product, and a trip is a step in which they bought anything.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window

Array = NDArray[np.floating]
Index = NDArray[np.integer]

HALF_LIVES = (7.0, 28.0, 112.0, 448.0, math.inf)  # in steps
_TILE_CELLS = 2**20
_DAY, _YEAR = 86400.0, 365.25 * 86400.0
_LEAST_DAYS = 14  # a shorter log is cut finer than days
_COARSE_SLACK = 0.1
_STEPS, _MOST_TICKS = 256, 4096


def tiles(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Runs of rows that are small enough to hold densely."""
    step = max(1, _TILE_CELLS // max(n_columns, 1))
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def fading(age: NDArray, half_life: float) -> NDArray[np.float32]:
    """The floor keeps out subnormal numbers, which are slow."""
    return np.exp2(np.maximum(age.astype(np.float32) * np.float32(-1 / half_life), -60))


def exposure(steps: int, half_life: float) -> float:
    """The faded count that one event in each step gives."""
    return float(fading(np.arange(steps), half_life).sum(dtype=float))


def lookup(keys: Index, wanted: Index) -> tuple[Index, NDArray[np.bool_]]:
    """Where each of `wanted` is among the sorted keys, and whether it is there."""
    if not len(keys):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return place, keys[place] == wanted


def run_starts(*columns: NDArray) -> NDArray[np.bool_]:
    """Marks the rows that differ from the row before in any column."""
    opens = np.ones(len(columns[0]), bool)
    opens[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return opens


@dataclass(frozen=True)
class Timeline:
    step: float  # in t
    slack: float  # in steps: the times of a log of whole days move by an hour when the clocks change
    year: float  # in steps; 0 for a log without dates

    @staticmethod
    def of(window: Window, t: Array, horizon: float) -> "Timeline":
        """Days where they suit the window and the horizon, and never finer than the log's own times."""
        gaps = np.diff(np.unique(t))
        tick = float(gaps.min()) if len(gaps) else 0.0
        step = tick if tick > 1 / _MOST_TICKS else 1 / _STEPS
        if window.clock.dated and window.days >= _LEAST_DAYS and horizon >= _DAY:
            step = max(round(tick * window.days), 1) / window.days
        year = _YEAR / (step * window.length) if window.clock.dated else 0.0
        return Timeline(step, _COARSE_SLACK if tick > 0.9 * step else 1e-6, year)

    @property
    def steps(self) -> int:
        return int(1 / self.step + self.slack) + 1

    @property
    def daily(self) -> bool:
        return math.isclose(self.year, _YEAR / _DAY)

    @property
    def span(self) -> float:
        """The window's length in t. In a log of whole days or weeks, the last one counts in full."""
        return 1 + self.step * (self.slack == _COARSE_SLACK)

    def age(self, t: Array) -> NDArray[np.int32]:
        """At the end of the window."""
        return ((1 - t) / self.step + self.slack).astype(np.int32)

    def year_before(self, age: NDArray, length: int) -> NDArray[np.bool_]:
        """Marks the ages of the next `length` steps a year earlier, and a little to either side."""
        return (np.abs(age - self.year + length / 2) <= length / 2 + self.year / 52) & (self.year > 0)


class History:
    """Events up to `origin` steps before the window's end. Pairs are in order of customer, then product."""

    def __init__(self, purchases: Purchases, n_products: int, timeline: Timeline, origin: int = 0) -> None:
        age = timeline.age(purchases.t) - origin
        known = age >= 0
        self.timeline, self.steps, self.shape = timeline, timeline.steps - origin, (purchases.n_customers, n_products)
        owner, age = purchases.owner[known], age[known]
        self.events = np.bincount(owner, minlength=self.shape[0])
        self.baskets = np.bincount(owner[run_starts(owner, purchases.basket[known])], minlength=self.shape[0])

        opens = run_starts(owner, age)
        trip = np.cumsum(opens) - 1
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

    def by_customer(self, of_trips: NDArray) -> NDArray[np.float32]:
        return np.bincount(self.trip_owner, of_trips, self.shape[0]).astype(np.float32)

    def matrix(self, of_pairs: NDArray | None = None) -> sparse.csr_array:
        """Customers x products; by default 1 where the pair was ever bought."""
        values = np.ones(len(self.keys), np.float32) if of_pairs is None else of_pairs.astype(np.float32)
        return sparse.csr_array((values, self.product, np.append(0, np.cumsum(self.breadth))), self.shape)

    @cached_property
    def breadth(self) -> NDArray[np.intp]:
        """Each customer's number of distinct products."""
        return np.bincount(self.customer, minlength=self.shape[0])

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
