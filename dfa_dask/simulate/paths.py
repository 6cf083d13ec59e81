"""True factor paths, and the random numbers behind them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ids = NDArray[np.int64]

TERMS = ("level", "slope", "sine", "cosine", "jump")


@dataclass(frozen=True)
class TruePaths:
    """θ(t) = level + slope (t − ½) + sine sin 2πt + cosine cos 2πt + jump [t ≥ jump_t]."""

    terms: Array  # customers x TERMS x rank
    jump_t: Array  # NaN for a customer without a jump

    def at(self, t: Array) -> Array:
        """Every path at every t: customers x len(t) x rank."""
        return _basis(t[None, :], self.jump_t[:, None]) @ self.terms

    def each_at(self, t: Array) -> Array:
        """Each path at a t of its own: customers x rank."""
        return np.einsum("nb,nbr->nr", _basis(t, self.jump_t), self.terms)

    def take(self, rows: NDArray[np.integer]) -> "TruePaths":
        return TruePaths(self.terms.take(rows, axis=0), self.jump_t[rows])


def _basis(t: Array, jump_t: Array) -> Array:
    angle = 2 * np.pi * t
    return np.stack(np.broadcast_arrays(1.0, t - 0.5, np.sin(angle), np.cos(angle), t >= jump_t), axis=-1)


class Stream(IntEnum):
    """Independent sources of randomness under one seed."""

    LOADINGS = 0
    PATHS = 1
    EVENTS = 2
    ACTIVITY = 3
    JUMPS = 4
    SEASONS = 5
    CALENDAR = 6
    PROMOTIONS = 7
    HABITS = 8
    LEAVERS = 9


def generator(seed: int, stream: Stream, part: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, part)))


def uniforms(seed: int, stream: Stream, customers: Ids, count: int) -> Array:
    """`count` numbers in (0, 1) for each customer, which depend on the customer's id alone.

    SplitMix64 can be read at any position, so a task gets the customers it meets without a table of all.
    """
    key = np.random.SeedSequence(seed, spawn_key=(stream,)).generate_state(1, np.uint64)
    position = customers.astype(np.uint64)[:, None] * np.uint64(count) + np.arange(count, dtype=np.uint64)
    bits = np.asarray(key + position * np.uint64(0x9E3779B97F4A7C15), dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2.0**52
