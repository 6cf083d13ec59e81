"""Encoded customers as workers hold them. A *unit* is a run of blocks encoded as one; a *shard* is one task's units."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import read_purchases
from dfa_dask.methods.interface import Solver
from dfa_dask.runtime.spilling import Spilled, unspilled


@dataclass
class Unit:
    """Its data and each rank's warm start are in memory, or if it has a `url`, spilled in scratch files.

    The warm starts are the one thing that tasks change. That is safe because they only save Newton steps:
    a task that runs twice, or meets a stale one or none, returns the same statistics to within the row
    tolerance. It spares a chain of futures that a lost worker would have to replay from the first round.
    """

    _data: Any
    url: str | None = None
    _warm_starts: dict[int, Any] = field(default_factory=dict)

    @property
    def data(self) -> Any:
        return unspilled(self._data)

    def warm_start(self, rank: int) -> Any:
        return unspilled(self._warm_starts.get(rank))

    def remember(self, rank: int, warm_start: Any) -> None:
        self._warm_starts[rank] = warm_start if self.url is None else Spilled.of(warm_start, f"{self.url}-{rank}.bin")

    def forget(self, rank: int) -> None:
        self._warm_starts.pop(rank, None)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_warm_starts": self._warm_starts.copy()}  # a task may add one while Dask spills us


@dataclass(frozen=True)
class Shard:
    units: list[Unit]
    resident_bytes: int  # with the warm starts to come

    def __sizeof__(self) -> int:
        return self.resident_bytes


@dataclass(frozen=True, eq=False)
class Encoding:
    """What the tasks that build a set's shards have in common."""

    recode: NDArray[np.int32] | None
    hash_range: HashRange
    warm_start_bytes: int  # of a customer
    allowance: float  # the bytes that a shard may keep in memory
    folder: str | None  # for the rest


def build_shard(runs: Sequence[Sequence[Any]], solver: Solver, encoding: Encoding) -> Shard:
    """`runs` are the handles of each unit's blocks."""
    units, resident = [], 0
    for handles in runs:
        purchases = Purchases.join(
            [draw(read_purchases(each, encoding.recode), encoding.hash_range) for each in handles]
        )
        data = solver.encode(purchases)
        size = data.nbytes + purchases.n_customers * encoding.warm_start_bytes
        if encoding.folder is None or resident + size <= encoding.allowance:
            units.append(Unit(data))
            resident += size
        else:
            url = f"{encoding.folder}/{os.urandom(8).hex()}"
            units.append(Unit(Spilled.of(data, f"{url}.bin"), url))
        del purchases, data
    return Shard(units, resident)


def draw(purchases: Purchases, hash_range: HashRange) -> Purchases:
    return purchases if hash_range.share == 1 else purchases.take(np.flatnonzero(hash_range.holds(purchases.customers)))
