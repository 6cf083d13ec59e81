"""What had been bought by a given moment, the origin of a forecast. Times are values of t."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases

RECENT = 0.1  # the half-life, as a share of the window, of what counts as "lately"
_TILE_CELLS = 2**20
_STEADY_EVENTS = 3.0  # added to both sides of a product's trend, so that a few sales make none
_MOST_RISE = 0.15  # a fall in sales tends to last, but a surge is mostly a promotion or a season's peak


def tiles(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Runs of rows that are small enough to hold densely."""
    step = max(1, _TILE_CELLS // n_columns)
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def exposure(origin: float, half_life: float, tick: float = 0.0) -> float:
    """The weighted count that a rate of 1 gives. In a log of whole days or weeks, each `tick` counts in full."""
    if half_life == math.inf:
        return origin + tick
    decay = math.log(2) / half_life
    return -math.expm1(-decay * (origin + tick)) * (tick / -math.expm1(-decay * tick) if tick else 1 / decay)


class History:
    """A group of customers' events up to the origin, by pair. Pairs are in order of customer, then product."""

    def __init__(self, purchases: Purchases, n_products: int, origin: float = 1.0) -> None:
        known = purchases.t <= origin
        self.origin, self.shape = origin, (purchases.n_customers, n_products)
        self.t, self.owner = purchases.t[known], purchases.owner[known]
        self.keys, self._pair = np.unique(self.owner * n_products + purchases.product[known], return_inverse=True)
        self.customer, self.product = np.divmod(self.keys, n_products)

    def weights(self, half_life: float) -> NDArray[np.float64]:
        return np.exp2((self.t - self.origin) / half_life)

    def by_pair(self, half_life: float = math.inf) -> NDArray[np.floating]:
        return np.bincount(self._pair, self.weights(half_life), len(self.keys)).astype(float)

    def by_customer(self, half_life: float = math.inf) -> NDArray[np.floating]:
        return np.bincount(self.owner, self.weights(half_life), self.shape[0]).astype(float)

    def matrix(self, half_life: float = math.inf) -> sparse.csr_array:
        return sparse.csr_array((self.by_pair(half_life).astype(np.float32), (self.customer, self.product)), self.shape)

    @cached_property
    def breadth(self) -> NDArray[np.intp]:
        """Each customer's number of distinct products."""
        return np.bincount(self.customer, minlength=self.shape[0])


@dataclass(frozen=True)
class Sales:
    """Sums over all customers, for each product."""

    events: NDArray[np.floating]
    recent: NDArray[np.floating]
    buyers: NDArray[np.floating]

    @staticmethod
    def of(history: History) -> "Sales":
        columns = history.by_pair(), history.by_pair(RECENT), None
        return Sales(*(np.bincount(history.product, column, history.shape[1]).astype(float) for column in columns))

    def __add__(self, other: "Sales") -> "Sales":
        return Sales(self.events + other.events, self.recent + other.recent, self.buyers + other.buyers)

    @cached_property
    def share(self) -> NDArray[np.floating]:
        return (self.events + 0.5) / (self.events + 0.5).sum()

    @cached_property
    def reach(self) -> NDArray[np.floating]:
        """Each product's share of the pairs ever bought."""
        return (self.buyers + 1) / (self.buyers + 1).sum()

    @cached_property
    def trend(self) -> NDArray[np.floating]:
        """The log of recent sales over those that the whole history would predict."""
        ratio = (self.recent + _STEADY_EVENTS) / (self.share * self.recent.sum() + _STEADY_EVENTS)
        return np.minimum(np.log(ratio), _MOST_RISE)
