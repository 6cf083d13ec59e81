"""One round: every shard updates its own customers' factors, and a tree sums their statistics for the loadings."""

import functools
import math
import operator
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.solve.shards import Encoding, Shard, Unit, build_shard, draw
from dfa_dask.methods.interface import Solver
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.runner import Runner

S = TypeVar("S", bound=Summable)
_REGROWTH = 1.5  # of the cluster's threads, from which it pays to encode everything again in more shards


@dataclass(frozen=True)
class Deal:
    """Unit u has the blocks `runs[u]`, and is number u // len(shards) of shard u % len(shards)."""

    runs: list[range]
    shards: list[Any]  # handles
    homes: list[Any]  # each shard's worker
    threads: int


class CustomerSet:
    """All customers or a sample of them, encoded and spread over the cluster.

    A round has a few tasks for each thread, however many blocks there are. Each is sent to its shard's home,
    since Dask would crowd them on the one worker that holds the round's parameters.
    """

    def __init__(self, runner: Runner, blocks: Blocks, solver: Any, hash_range: HashRange, ranks_held: int) -> None:
        self.runner, self.solver = runner, solver  # the solver is a handle
        self._blocks, self._hash_range, self._ranks_held = blocks, hash_range, ranks_held
        self.n_customers = round(hash_range.share * blocks.event_counts.n_customers)
        self.n_events = round(hash_range.share * blocks.event_counts.n_events)
        self._lock = threading.Lock()  # ranks are driven from several threads
        self._deal = self._new_deal()

    @property
    def deal(self) -> Deal:
        """For the workers of this moment."""
        with self._lock:
            deal, worker_threads = self._deal, self.runner.worker_threads
            if len(worker_threads) >= _REGROWTH * deal.threads and len(deal.shards) < min(
                len(worker_threads), len(self._blocks.handles)
            ):
                self._deal = self._new_deal()
            else:
                self._deal = replace(deal, homes=rehomed(deal.homes, worker_threads))
            return self._deal

    def prepare(self, parameters: Parameters) -> Any:
        return self.runner.submit(_prepare, self.solver, parameters)

    def map(self, function: Callable[..., Summable], *args: Any) -> list[Any]:
        """For each shard, a handle on the sum of `function(unit, *args)` over its units."""
        deal = self.deal
        placed = zip(deal.homes, deal.shards, strict=True)
        return [self.runner.submit_at(home, _over_units, shard, function, *args) for home, shard in placed]

    def round(self, parameters: Parameters) -> Any:
        """What `Search.observe` takes."""
        runner, prepared = self.runner, self.prepare(parameters)
        shares = self.map(_update, self.solver, prepared, parameters.rank)
        total = runner.submit(_finish, self.solver, prepared, *runner.narrow(add, shares))
        del shares, prepared  # so that the cluster frees each as soon as it is used
        return runner.result(total)

    def forget(self, rank: int) -> None:
        """Free the memory of one rank's warm starts."""
        for handle in self.runner.map(_forget, self.deal.shards, rank):
            self.runner.result(handle)

    def _new_deal(self) -> Deal:
        runner, blocks, hash_range = self.runner, self._blocks, self._hash_range
        worker_threads = runner.worker_threads
        handles, shape, recode = blocks.handles, blocks.shape, blocks.recode
        assert shape is not None
        if hash_range.share < 1 and not isinstance(handles[0], str):  # only what is drawn should travel
            handles, hash_range = runner.map(draw, handles, hash_range), HashRange()
        room = math.inf if blocks.scratch is None else sizing.resident_room(runner)
        room -= sum(size for other, size in blocks.resident.items() if other is not self)
        needed = shape.resident(self.n_events, self.n_customers) + shape.paths(self.n_customers, self._ranks_held)
        if needed > room and hash_range.share == 1:
            logger.info(
                "The customers do not all fit in the workers' memory: the rest are streamed from scratch files."
            )
        blocks.resident[self] = resident = min(needed, max(room, 0))
        units, count = sizing.units_and_shards(
            blocks.event_counts, shape, len(handles), self._hash_range.share, resident, runner
        )
        runs = [range(at * len(handles) // units, (at + 1) * len(handles) // units) for at in range(units)]
        encoding = Encoding(recode, hash_range, int(shape.paths(1, self._ranks_held)), room / count, blocks.scratch)
        homes = [worker_threads[at % len(worker_threads)] for at in range(count)]
        shards = [
            runner.submit_at(
                home, build_shard, [handles[run.start : run.stop] for run in runs[at::count]], self.solver, encoding
            )
            for at, home in enumerate(homes)
        ]
        return Deal(runs, shards, homes, len(worker_threads))


def rehomed(homes: list[Any], worker_threads: list[Any]) -> list[Any]:
    """Shards stay where they are, unless their worker has gone or has more than its share."""
    threads, loads, kept = Counter(worker_threads), Counter[Any](), []
    for home in homes:
        kept.append(loads[home] < math.ceil(len(homes) * threads[home] / len(worker_threads)))
        loads[home] += kept[-1]
    homes = list(homes)
    for at in (at for at, stays in enumerate(kept) if not stays):
        homes[at] = min(threads, key=lambda worker: loads[worker] / threads[worker])
        loads[homes[at]] += 1
    return homes


def add(*shares: S) -> S:
    return _sum(shares)


def summed(runner: Runner, handles: Sequence[Any]) -> Any:
    return runner.result(runner.submit(add, *runner.narrow(add, handles)))


def _sum(shares: Iterable[S]) -> S:
    return functools.reduce(operator.add, shares)


def _over_units(shard: Shard, function: Callable[..., S], *args: Any) -> S:
    return _sum(function(unit, *args) for unit in shard.units)


def _prepare(solver: Solver, parameters: Parameters) -> Any:
    return solver.prepare(parameters)


def _update(unit: Unit, solver: Solver, prepared: Any, rank: int) -> Summable:
    statistics, warm_start = solver.update(unit.data, prepared, unit.warm_start(rank))
    unit.remember(rank, warm_start)
    return statistics


def _finish(solver: Solver, prepared: Any, *shares: Summable) -> Any:
    return solver.finish(prepared, add(*shares))


def _forget(shard: Shard, rank: int) -> None:
    for unit in shard.units:
        unit.forget(rank)
