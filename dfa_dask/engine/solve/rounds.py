"""One round: every block updates its own factors, and a tree sums their statistics for the loadings."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import Arrays, Method
from dfa_dask.runtime.runner import Runner


@dataclass
class Smoothed:
    """A block's data on a worker, with each rank's last hint beside it.

    The hints are the one thing that tasks change. That is safe because they only save Newton steps:
    a task that runs twice, or meets a stale hint or none, returns the same statistics to within the row
    tolerance. It spares a chain of futures that a lost worker would have to replay from the first round.
    """

    data: Any
    hint_bytes: int
    hints: dict[int, Any] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        return self.data.nbytes + self.hint_bytes

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "hints": self.hints.copy()}  # a task may add one while Dask spills us


def smooth(purchases: Purchases, method: Method, ranks_held: int) -> Smoothed:
    return Smoothed(method.smooth(purchases), 4 * purchases.n_customers * len(method.grid) * ranks_held)


@dataclass(frozen=True)
class Population:
    """All customers or a sample of them, smoothed and spread over the cluster."""

    runner: Runner
    method: Any  # a handle
    blocks: Sequence[Any]  # handles on Smoothed
    n_customers: int
    n_events: int

    def prepare(self, parameters: Arrays) -> Any:
        return self.runner.submit(_prepare, self.method, parameters)

    def round(self, parameters: Arrays) -> Arrays:
        runner, prepared = self.runner, self.prepare(parameters)
        shares = runner.map(_update, self.blocks, self.method, prepared, parameters["loadings"].shape[1])
        total = runner.submit(_finish, self.method, prepared, *runner.narrow(add, shares))
        del shares, prepared  # so that the cluster frees each as soon as it is used
        return runner.result(total)

    def forget(self, rank: int) -> None:
        """Free the memory of one rank's hints."""
        for handle in self.runner.map(_forget, self.blocks, rank):
            self.runner.result(handle)


def add(*shares: Arrays) -> Arrays:
    return {name: functools.reduce(np.add, (share[name] for share in shares)) for name in shares[0]}


def _prepare(method: Method, parameters: Arrays) -> Any:
    return method.prepare(parameters)


def _update(block: Smoothed, method: Method, prepared: Any, rank: int) -> Arrays:
    statistics, block.hints[rank] = method.update(block.data, prepared, block.hints.get(rank))
    return statistics


def _finish(method: Method, prepared: Any, *shares: Arrays) -> Arrays:
    return method.finish(prepared, add(*shares))


def _forget(block: Smoothed, rank: int) -> None:
    block.hints.pop(rank, None)
