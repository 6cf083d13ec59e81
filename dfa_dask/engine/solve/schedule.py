"""From blocks to the optimum of the chosen rank: start, growing samples, all customers, choice."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any

from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.choice import Choice, choose_rank, needs_evidence
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.solve import samples
from dfa_dask.engine.solve.candidates import Candidate, Climb, side_by_side
from dfa_dask.engine.solve.rounds import Population
from dfa_dask.methods.interface import Arrays, Method
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings

# Ranks differ by a percent or so of the events, and a sample's optimum differs from the log's by more
# than this, so only the chosen rank on all customers is worth the full tolerance.
_COMPARING, _SAMPLING = 2e-5, 2e-5
_SAMPLE_ROUNDS = 40


@dataclass
class Fitting:
    runner: Runner
    settings: Settings
    blocks: Blocks
    method: Method
    checkpoints: Checkpoints
    ranks_at_once: int
    seconds: dict[str, float]
    given_start: Arrays | None = None
    _candidates: list[Candidate] = field(default_factory=list)

    def run(self) -> tuple[Candidate, Choice, Population]:
        settings, runner = self.settings, self.runner
        self._candidates = [Candidate.resume(rank, self.checkpoints) for rank in settings.rank]
        self._method = runner.share(self.method)
        shares = samples.sample_shares(self.blocks)
        self._sample = samples.first_sample(runner, self.blocks, shares[0])
        levels = [*shares[1:], 1.0]
        for level, share in enumerate(levels[:-1]):
            if any(candidate.level <= level for candidate in self._candidates):
                self._climb(level, share, max(settings.tolerance, _SAMPLING), min(settings.max_rounds, _SAMPLE_ROUNDS))
        comparing = max(settings.tolerance, _COMPARING) if len(settings.rank) > 1 else settings.tolerance
        climb = self._climb(len(levels) - 1, 1.0, comparing, settings.max_rounds)
        with stage("Choosing the rank" if len(settings.rank) > 1 else "Checking the fit", self.seconds) as progress:
            evidence = self._evidence()
            sizes = self.blocks.census.n_customers, len(self.blocks.products)
            polish = replace(climb, tolerance=settings.tolerance, progress=progress)
            polished: set[int] = set()
            while (choice := choose_rank(settings, self._candidates, evidence, *sizes)).rank not in polished:
                chosen = self._candidates[settings.rank.index(choice.rank)]
                polish(chosen, threading.Event())
                polished.add(choice.rank)
        return self._candidates[settings.rank.index(choice.rank)], choice, climb.population

    def _climb(self, level: int, share: float, tolerance: float, max_rounds: int) -> Climb:
        held = sum(self.settings.rank[-self.ranks_at_once :])
        population = samples.population(self.runner, self.blocks, self._method, share, held)
        name = (
            "Fitting all customers" if share == 1 else f"Fitting a sample of about {population.n_customers:,} customers"
        )
        with stage(name, self.seconds) as progress:
            climb = Climb(self.method, population, level, tolerance, max_rounds, self.checkpoints, progress)

            def work(candidate: Candidate, stop: threading.Event) -> None:
                if not candidate.parameters:
                    progress.show("finding a start", line=f", rank {candidate.rank}")
                    candidate.parameters = self.given_start or self.runner.result(
                        self.runner.submit(_start, self._method, self._sample, candidate.rank)
                    )
                climb(candidate, stop)
                if share == 1 and not stop.is_set():
                    logger.info("Rank %d: L = %s after %d round(s).", *_summary(candidate))
                    if self.ranks_at_once < len(self._candidates):
                        population.forget(candidate.rank)

            side_by_side(work, self._candidates, self.ranks_at_once if self.runner.concurrent else 1)
        return climb

    def _evidence(self) -> list[dict[str, float]]:
        if not needs_evidence(self.settings):
            return []
        every = [candidate.parameters for candidate in self._candidates]
        return [self.runner.result(handle) for handle in self.runner.map(_weigh, every, self._method, self._sample)]


def _summary(candidate: Candidate) -> tuple[Any, ...]:
    return candidate.rank, f"{candidate.logliks[-1]:,.1f}", len(candidate.logliks)


def _start(method: Method, sample: Purchases, rank: int) -> Arrays:
    return method.start(sample, rank)


def _weigh(parameters: Arrays, method: Method, sample: Purchases) -> dict[str, float]:
    return method.evidence(sample, parameters)
