"""The engine as a method sees it: tasks over a log's blocks, and optimisations with checkpoints."""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.options import Options
from dfa_dask.core.records import Parameters
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve import samples
from dfa_dask.engine.solve.candidates import Candidate, OptimisationStage, side_by_side
from dfa_dask.engine.solve.rounds import CustomerSet, add
from dfa_dask.engine.solve.schedule import Schedule
from dfa_dask.methods.engine_interface import LogFacts, Optimum, Problem, Solution
from dfa_dask.methods.interface import Method, OneStageMethod, Solver
from dfa_dask.runtime.progress import logger, stage


@dataclass(frozen=True)
class Services:
    job: Job
    options: Options
    method: Method
    blocks: Blocks
    log: LogFacts
    ranks_at_once: int
    given_start: Parameters | None
    _shared: dict[int, tuple[Any, Any]] = field(default_factory=dict, init=False)  # objects and handles, by id

    @property
    def first_sample(self) -> HashRange:
        return HashRange(0.0, samples.sample_shares(self.blocks)[0])

    def compare_ranks(
        self, method: OneStageMethod, ranks: tuple[int, ...], start: Parameters | None = None
    ) -> Solution:
        job, log, options = self.job, self.log, replace(self.options, rank=ranks)
        solver = method.solver(options, log.n_customers, len(log.by_product), log.missing)
        kept = job.checkpoints, self.ranks_at_once, job.seconds, start or self.given_start
        return Schedule(job.runner, options, self.blocks, method, solver, *kept).run()

    def stage(self, name: str) -> AbstractContextManager[Any]:
        return stage(name, self.job.seconds)

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        return self.job.runner.submit(function, *args)

    def share(self, value: Any) -> Any:
        """Once for each object: the scheduler, which may be in the driver's process, keeps a copy of what is shared."""
        if id(value) not in self._shared:
            self._shared[id(value)] = value, self.job.runner.share(value)
        return self._shared[id(value)][1]

    def result(self, handle: Any) -> Any:
        return self.job.runner.result(handle)

    def total(self, function: Callable[..., Any], *args: Any) -> Any:
        runner, blocks = self.job.runner, self.blocks
        shares = runner.map(on_purchases, blocks.handles, blocks.recode, function, *args)
        return runner.submit(add, *runner.narrow(add, shares))

    def sample(self, hash_range: HashRange) -> Any:
        return samples.in_one_piece(self.job.runner, self.blocks, hash_range)

    def encode(self, solver: Solver, hash_range: HashRange, ranks_held: int) -> CustomerSet:
        return samples.customer_set(self.job.runner, self.blocks, self.share(solver), hash_range, ranks_held)

    def optimise(self, name: str, problems: Sequence[Problem]) -> list[Optimum]:
        checkpoints, most = self.job.checkpoints, self.options.max_rounds
        candidates = [Candidate.resume(each.rank, self.method, checkpoints, each.label) for each in problems]
        problem_of = {(problem.rank, problem.label): problem for problem in problems}
        with self.stage(name) as progress:

            def work(candidate: Candidate, stop: threading.Event) -> None:
                problem = problem_of[candidate.rank, candidate.label]
                if candidate.parameters is None:
                    candidate.parameters = problem.start()
                OptimisationStage(
                    problem.solver,
                    problem.customers,
                    0,
                    problem.tolerance,
                    most,
                    checkpoints,
                    progress,
                    problem.stops_early,
                )(candidate, stop)
                candidate.search = None  # its memory of past steps is many times the size of the loadings
                if progress.details and not stop.is_set():
                    logger.info(candidate.summary)

            side_by_side(work, candidates, self.ranks_at_once if self.job.runner.concurrent else 1)
        return [Optimum(candidate.parameters, candidate.logliks, candidate.converged) for candidate in candidates]
