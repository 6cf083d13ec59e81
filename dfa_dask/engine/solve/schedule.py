"""From blocks to the optimum of the chosen rank: start, growing samples, all customers, choice."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any

from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.solve import samples
from dfa_dask.engine.solve.candidates import Candidate, OptimisationStage, side_by_side
from dfa_dask.engine.solve.rotated_parts import find_rotation
from dfa_dask.methods.engine_interface import Lots, Optimum, Solution
from dfa_dask.methods.interface import OneStageMethod, OneStageSolver, RankChoice, RankFit
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.runner import Runner

# Ranks differ by a percent or so of the events, and a sample's optimum differs from the log's by more
# than this, so only the chosen rank on all customers is worth the full tolerance.
_COMPARING, _SAMPLING = 2e-5, 2e-5
_SAMPLE_ROUNDS = 40  # a sample only gives the next stage its start, so a slow one is cut short


@dataclass
class Schedule:
    runner: Runner
    options: Options
    blocks: Blocks
    method: OneStageMethod
    solver: OneStageSolver
    checkpoints: Checkpoints
    ranks_at_once: int
    seconds: dict[str, float]
    given_start: Parameters | None = None
    _candidates: list[Candidate] = field(default_factory=list)

    def run(self) -> Solution:
        options, runner = self.options, self.runner
        self._candidates = [Candidate.resume(rank, self.method, self.checkpoints) for rank in options.rank]
        self._shared_solver = runner.share(self.solver)
        shares = samples.sample_shares(self.blocks)
        self._sample = samples.in_one_piece(runner, self.blocks, Lots(0.0, shares[0]))
        levels = [*shares[1:], 1.0]
        for level, share in enumerate(levels[:-1]):
            if any(candidate.level <= level for candidate in self._candidates):
                self._optimise(level, share, max(options.tolerance, _SAMPLING), min(options.max_rounds, _SAMPLE_ROUNDS))
        comparing = max(options.tolerance, _COMPARING) if len(options.rank) > 1 else options.tolerance
        last = self._optimise(len(levels) - 1, 1.0, comparing, options.max_rounds)
        with stage("Choosing the rank" if len(options.rank) > 1 else "Checking the fit", self.seconds) as progress:
            statistics = self._rank_statistics()
            polish = replace(last, tolerance=options.tolerance, progress=progress)
            polished: set[int] = set()
            while (choice := self._choose_rank(statistics)).rank not in polished:
                polish(self._candidates[options.rank.index(choice.rank)], threading.Event())
                polished.add(choice.rank)
        chosen = self._candidates[options.rank.index(choice.rank)]
        optimum = Optimum(chosen.parameters, chosen.logliks, chosen.reached <= options.tolerance)
        with stage("Rotating", self.seconds):
            rotation, shared_variance = find_rotation(last.customers, optimum.parameters)
        return Solution(optimum, last.customers, rotation, choice.table, choice.notices, shared_variance)

    def _optimise(self, level: int, share: float, tolerance: float, max_rounds: int) -> OptimisationStage:
        held = sum(self.options.rank[-self.ranks_at_once :])
        customers = samples.customer_set(self.runner, self.blocks, self._shared_solver, Lots(0.0, share), held)
        name = (
            "Fitting all customers" if share == 1 else f"Fitting a sample of about {customers.n_customers:,} customers"
        )
        with stage(name, self.seconds) as progress:
            optimise = OptimisationStage(
                self.solver, customers, level, tolerance, max_rounds, self.checkpoints, progress
            )

            def work(candidate: Candidate, stop: threading.Event) -> None:
                if candidate.parameters is None:
                    progress.show("finding a start", line=f", rank {candidate.rank}")
                    candidate.parameters = self.given_start or self.runner.result(
                        self.runner.submit(_start, self._shared_solver, self._sample, candidate.rank)
                    )
                optimise(candidate, stop)
                if share == 1 and not stop.is_set():
                    logger.info(candidate.summary)
                    if self.ranks_at_once < len(self._candidates):
                        customers.forget(candidate.rank)

            side_by_side(work, self._candidates, self.ranks_at_once if self.runner.concurrent else 1)
        return optimise

    def _rank_statistics(self) -> list[Any]:
        if not self.method.needs_rank_statistics(self.options):
            return [None] * len(self._candidates)
        every = [candidate.parameters for candidate in self._candidates]
        handles = self.runner.map(_rank_statistics, every, self._shared_solver, self._sample)
        return [self.runner.result(handle) for handle in handles]

    def _choose_rank(self, statistics: list[Any]) -> RankChoice:
        fits = [
            RankFit(candidate.rank, candidate.logliks[-1], len(candidate.logliks), candidate.converged, own)
            for candidate, own in zip(self._candidates, statistics, strict=True)
        ]
        sizes = self.blocks.event_counts.n_customers, len(self.blocks.products)
        return self.method.choose_rank(self.options, fits, *sizes)


def _start(solver: OneStageSolver, sample: Purchases, rank: int) -> Parameters:
    return solver.start(sample, rank)


def _rank_statistics(parameters: Parameters, solver: OneStageSolver, sample: Purchases) -> Any:
    return solver.rank_statistics(sample, parameters)
