"""From blocks to the optimum of the chosen rank: start, growing samples, all customers, choice.

Candidate ranks are first fitted roughly, on each sample and then on all customers. Those that have clearly lost go no
further. A surplus factor is the dearest to converge, as it crawls among many equally good fits to noise.
"""

import math
import threading
from dataclasses import dataclass, field, replace
from typing import Any

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Parameters
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.solve import samples
from dfa_dask.engine.solve.candidates import Candidate, OptimisationStage, side_by_side
from dfa_dask.engine.solve.rotated_parts import find_rotation
from dfa_dask.engine.solve.screening import rank_fits
from dfa_dask.methods.engine_interface import Optimum, Solution
from dfa_dask.methods.interface import OneStageMethod, OneStageSolver, RankChoice
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.runner import Runner

# Ranks differ by a percent or so of the events, and a sample's optimum differs from the log's by more
# than this, so only the chosen rank on all customers is worth the full tolerance.
_COMPARING, _SAMPLING = 2e-5, 2e-5
_SCREENING = 0.03  # of what a factor must gain at least: well inside the margin by which a rank has clearly lost
# Without a larger sample, the start's own screens the ranks, if that is cheap and rounds on the whole log are slow.
_SCREENING_COST, _SCREENED_PAIRS = 0.5, 2_000_000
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
    _statistics: dict[int, Any] = field(default_factory=dict)  # by rank

    def run(self) -> Solution:
        options, runner = self.options, self.runner
        self._candidates = [Candidate.resume(rank, self.method, self.checkpoints) for rank in options.rank]
        self._shared_solver = runner.share(self.solver)
        first, *larger = samples.sample_shares(self.blocks)
        self._shares, self._solvers = [*larger, 1.0], [self._shared_solver] * (len(larger) + 1)
        if not larger and self._screening_pays(first):
            self._shares, self._solvers = [first, 1.0], [runner.share(self.solver.coarse), self._shared_solver]
        self._sample = samples.in_one_piece(runner, self.blocks, HashRange(0.0, first))
        for level in range(len(self._shares) - 1):
            if any(candidate.level <= level for candidate in self._contenders):
                self._optimise(level)
        last = self._optimise(len(self._shares) - 1)
        with stage("Choosing the rank" if len(options.rank) > 1 else "Checking the fit", self.seconds) as progress:
            choice = self._settle(replace(last, progress=progress))
        chosen = self._candidates[options.rank.index(choice.rank)]
        optimum = Optimum(chosen.parameters, chosen.logliks, chosen.reached <= options.tolerance)
        with stage("Rotating", self.seconds):
            rotation, shared_variance = find_rotation(last.customers, optimum.parameters)
        return Solution(optimum, last.customers, rotation, choice.table, choice.notices, shared_variance)

    @property
    def _contenders(self) -> list[Candidate]:
        return [candidate for candidate in self._candidates if not candidate.lost]

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.blocks.event_counts.n_customers, len(self.blocks.products)

    def _screening_pays(self, share: float) -> bool:
        cost = share * len(self.solver.coarse.grid) / len(self.solver.grid)
        return len(self.options.rank) > 1 and cost <= _SCREENING_COST and math.prod(self._sizes) >= _SCREENED_PAIRS

    def _optimise(self, level: int) -> OptimisationStage:
        options, share, last = self.options, self._shares[level], level == len(self._shares) - 1
        held = sum(options.rank[-self.ranks_at_once :])
        customers = samples.customer_set(self.runner, self.blocks, self._solvers[level], HashRange(0.0, share), held)
        name, tolerance, rounds = "Fitting all customers", options.tolerance, options.max_rounds
        if not last:
            name = f"Fitting a sample of about {customers.n_customers:,} customers" if share < 1 else "Screening ranks"
            tolerance, rounds = max(tolerance, _SAMPLING), min(rounds, _SAMPLE_ROUNDS)
        with stage(name, self.seconds) as progress:
            optimise = OptimisationStage(self.solver, customers, level, tolerance, rounds, self.checkpoints, progress)
            if len(self._contenders) > 1:
                least = self.method.least_gain(options, *self._sizes, share)
                rough = max(_SCREENING * least / customers.n_events, _COMPARING, tolerance)
                self._side_by_side(replace(optimise, tolerance=rough))
                self._screen()
            if len(self._contenders) == 1:
                self._side_by_side(optimise)
            elif last:
                self._compare(optimise)
        for candidate in self._contenders if last else ():
            logger.info(candidate.summary)
        return optimise

    def _side_by_side(self, optimise: OptimisationStage) -> None:
        contenders = self._contenders

        def work(candidate: Candidate, stop: threading.Event) -> None:
            if candidate.parameters is None:
                optimise.progress.show("finding a start", line=f", rank {candidate.rank}")
                candidate.parameters = self.given_start or self.runner.result(
                    self.runner.submit(_start, self._shared_solver, self._sample, candidate.rank, optimise.tolerance)
                )
            optimise(candidate, stop)
            if self.ranks_at_once < len(contenders) and not stop.is_set():
                optimise.customers.forget(candidate.rank)

        side_by_side(work, contenders, self.ranks_at_once if self.runner.concurrent else 1)
        for candidate in contenders if len(contenders) > 1 else ():
            self._statistics.pop(candidate.rank, None)

    def _compare(self, optimise: OptimisationStage) -> None:
        self._side_by_side(replace(optimise, tolerance=max(optimise.tolerance, _COMPARING)))

    def _screen(self) -> None:
        if not all(candidate.converged for candidate in self._contenders):
            return
        contenders = self._choose_rank().contenders
        if not any(candidate.rank in contenders for candidate in self._contenders):
            return  # an earlier verdict is in doubt, and `_settle` will reopen it
        for candidate in self._contenders:
            if candidate.rank not in contenders:
                candidate.lost, candidate.search = True, None
                candidate.save(self.checkpoints)
                logger.info("Rank %d has clearly lost, after %d round(s).", candidate.rank, len(candidate.logliks))

    def _settle(self, polish: OptimisationStage) -> RankChoice:
        """Take the winner to the full tolerance, until that leaves the choice as it is."""
        polished: set[int] = set()
        while (choice := self._choose_rank()).rank not in polished:
            winner = self._candidates[self.options.rank.index(choice.rank)]
            if winner.lost:  # its sample misled, so no rank is spared
                for candidate in self._candidates:
                    candidate.lost = False
                self._compare(polish)
            else:
                polish(winner, threading.Event())
                polished.add(choice.rank)
        return choice

    def _choose_rank(self) -> RankChoice:
        if task := self.method.rank_statistics(self.options):
            handles = {
                candidate.rank: self.runner.submit(task, self._shared_solver, self._sample, candidate.parameters)
                for candidate in reversed(self._candidates)
                if candidate.rank not in self._statistics
            }
            self._statistics |= {rank: self.runner.result(handle) for rank, handle in handles.items()}
        fits = rank_fits(self._candidates, self._shares, self._statistics)
        return self.method.choose_rank(self.options, fits, *self._sizes)


def _start(solver: OneStageSolver, sample: Purchases, rank: int, tolerance: float) -> Parameters:
    return solver.start(sample, rank, tolerance)
