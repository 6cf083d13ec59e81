"""One round: every block updates its own factors, and a tree sums their statistics for the loadings."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.methods.interface import Solver
from dfa_dask.runtime.runner import Runner

S = TypeVar("S", bound=Summable)


@dataclass
class EncodedBlock:
    """A block's data on a worker, with each rank's warm start beside it.

    The warm starts are the one thing that tasks change. That is safe because they only save Newton steps:
    a task that runs twice, or meets a stale one or none, returns the same statistics to within the row
    tolerance. It spares a chain of futures that a lost worker would have to replay from the first round.
    """

    data: Any
    warm_start_bytes: int
    warm_starts: dict[int, Any] = field(default_factory=dict)

    def __sizeof__(self) -> int:
        return self.data.nbytes + self.warm_start_bytes

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "warm_starts": self.warm_starts.copy()}  # a task may add one while Dask spills us


def encode(purchases: Purchases, solver: Solver, ranks_held: int) -> EncodedBlock:
    return EncodedBlock(solver.encode(purchases), 4 * purchases.n_customers * len(solver.grid) * ranks_held)


@dataclass(frozen=True)
class CustomerSet:
    """All customers or a sample of them, encoded and spread over the cluster."""

    runner: Runner
    solver: Any  # a handle
    blocks: Sequence[Any]  # handles on EncodedBlocks
    n_customers: int
    n_events: int

    def prepare(self, parameters: Parameters) -> Any:
        return self.runner.submit(_prepare, self.solver, parameters)

    def round(self, parameters: Parameters) -> Any:
        """What `Search.observe` takes."""
        runner, prepared = self.runner, self.prepare(parameters)
        shares = runner.map(_update, self.blocks, self.solver, prepared, parameters.rank)
        total = runner.submit(_finish, self.solver, prepared, *runner.narrow(add, shares))
        del shares, prepared  # so that the cluster frees each as soon as it is used
        return runner.result(total)

    def forget(self, rank: int) -> None:
        """Free the memory of one rank's warm starts."""
        for handle in self.runner.map(_forget, self.blocks, rank):
            self.runner.result(handle)


def add(*shares: S) -> S:
    return functools.reduce(operator.add, shares)


def summed(runner: Runner, handles: Sequence[Any]) -> Any:
    return runner.result(runner.submit(add, *runner.narrow(add, handles)))


def _prepare(solver: Solver, parameters: Parameters) -> Any:
    return solver.prepare(parameters)


def _update(block: EncodedBlock, solver: Solver, prepared: Any, rank: int) -> Summable:
    statistics, block.warm_starts[rank] = solver.update(block.data, prepared, block.warm_starts.get(rank))
    return statistics


def _finish(solver: Solver, prepared: Any, *shares: Summable) -> Any:
    return solver.finish(prepared, add(*shares))


def _forget(block: EncodedBlock, rank: int) -> None:
    block.warm_starts.pop(rank, None)
