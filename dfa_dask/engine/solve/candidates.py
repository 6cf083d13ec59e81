"""Fitting the candidate ranks side by side over the same blocks.

Each rank is driven from a thread of the driver, since tasks that wait on tasks can deadlock a cluster.
"""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dfa_dask.core.records import Parameters
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.methods.interface import Method, Remembers, Search, Solver
from dfa_dask.runtime.progress import Stage, logger

_SECONDS_BETWEEN_CHECKPOINTS = 1.0
_WORK_BETWEEN_CHECKPOINTS = 20  # times as long as the last one took to write
_MEMORY = "memory/"


@dataclass
class Candidate:
    """One rank's progress. All but `search` is in its checkpoint."""

    rank: int
    parameters: Parameters | None = None
    level: int = -1  # which set of customers `parameters` is being fitted to; -1 before the start
    logliks: list[float] = field(default_factory=list)  # after each round at that level
    reached: float = np.inf  # the tolerance met at that level
    earlier: list[float] = field(default_factory=list)  # the last of `logliks` at each level before
    lost: bool = False  # it is so far behind that it goes no further
    search: Search | None = None
    memory: dict[str, Any] = field(default_factory=dict)  # of the search that a checkpoint cut short
    label: str = ""  # tells apart several fits of one rank

    @property
    def converged(self) -> bool:
        return self.reached < np.inf

    @property
    def name(self) -> str:
        return f"rank {self.rank}, {self.label}".rstrip(", ")

    @property
    def summary(self) -> str:
        return f"{self.name.capitalize()}: L = {self.logliks[-1]:,.1f} after {len(self.logliks)} round(s)."

    def loglik_at(self, level: int) -> float:
        return [*self.earlier, self.logliks[-1]][level]

    def advance(self, level: int) -> None:
        self.earlier += self.logliks[-1:] + [np.nan] * (level - len(self.earlier) - len(self.logliks[-1:]))
        self.level, self.logliks, self.reached, self.search = level, [], np.inf, None

    @staticmethod
    def resume(rank: int, method: Method, checkpoints: Checkpoints, label: str = "") -> "Candidate":
        fresh = Candidate(rank, label=label)
        if (saved := checkpoints.load(fresh._file)) is None:
            return fresh
        facts, arrays = saved
        logger.info("Resuming %s from its checkpoint, after %d round(s).", fresh.name, len(facts["logliks"]))
        memory = {name.removeprefix(_MEMORY): arrays.pop(name) for name in list(arrays) if name.startswith(_MEMORY)}
        return Candidate(rank, method.parameters(arrays), **facts, memory=memory, label=label)

    def save(self, checkpoints: Checkpoints) -> None:
        assert self.parameters is not None
        facts = {name: getattr(self, name) for name in ("level", "logliks", "reached", "earlier", "lost")}
        arrays = self.parameters.as_arrays()
        if isinstance(self.search, Remembers) and not self.converged and checkpoints.folder is not None:
            arrays |= {_MEMORY + name: array for name, array in self.search.memory().items()}
        checkpoints.save(self._file, facts, arrays)

    @property
    def _file(self) -> str:
        return "-".join(self.name.replace(",", "").split())


@dataclass(frozen=True)
class OptimisationStage:
    """Takes candidates to the optimum for one set of customers."""

    solver: Solver
    customers: CustomerSet
    level: int
    tolerance: float
    max_rounds: int
    checkpoints: Checkpoints
    progress: Stage
    stops_early: Callable[[Search], bool] | None = None

    def __call__(self, candidate: Candidate, stop: threading.Event) -> None:
        if candidate.level < self.level:
            candidate.advance(self.level)
        if candidate.level > self.level or candidate.reached <= self.tolerance:
            return
        if candidate.search is None:
            candidate.search = self.solver.search(candidate.parameters, self.customers.n_events)
            if candidate.memory and isinstance(candidate.search, Remembers):
                candidate.search.recall(candidate.memory)
            candidate.memory = {}
        search = candidate.search
        due = -np.inf
        while len(candidate.logliks) < self.max_rounds and not stop.is_set():
            search.observe(self.customers.round(search.trial))
            candidate.parameters = search.best
            candidate.logliks.append(search.loglik)
            text = f"round {len(candidate.logliks)}" + f", L = {search.loglik:,.1f}" * self.progress.details
            self.progress.show(text, line=f", {candidate.name}")
            if search.settled(self.tolerance) or (self.stops_early is not None and self.stops_early(search)):
                candidate.reached = self.tolerance
                break
            if (began := time.monotonic()) > due and not stop.is_set():
                candidate.save(self.checkpoints)
                due = began + max(_SECONDS_BETWEEN_CHECKPOINTS, _WORK_BETWEEN_CHECKPOINTS * (time.monotonic() - began))
        if not stop.is_set():
            candidate.save(self.checkpoints)


def side_by_side(
    work: Callable[[Candidate, threading.Event], Any], candidates: Sequence[Candidate], at_once: int
) -> None:
    """Run `work` for each candidate, dearest first. The first failure, or Ctrl-C, stops them all."""
    stop = threading.Event()
    waiting = sorted(candidates, key=lambda candidate: candidate.rank)
    if min(at_once, len(waiting)) <= 1:
        for candidate in reversed(waiting):
            work(candidate, stop)
        return
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    slots = threading.Semaphore(at_once)

    def drive(candidate: Candidate) -> None:
        try:
            with slots:
                work(candidate, stop)
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    # Daemons, because an executor would hold up Ctrl-C until the running rounds end.
    for candidate in reversed(waiting):
        threading.Thread(target=drive, args=(candidate,), daemon=True).start()
    try:
        for _ in waiting:
            if (error := outcomes.get()) is not None:
                raise error
    finally:
        stop.set()
