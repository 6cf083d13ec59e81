"""The pooled method: what it refuses, what its models hold, and its choice of rank."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout
from dfa_dask.core.options import PAPER_RULES, Options
from dfa_dask.errors import InputError
from dfa_dask.methods.engine_interface import Engine, Solution
from dfa_dask.methods.interface import Array, OneStageMethod, RankChoice, RankFit
from dfa_dask.methods.pooled.rank_choice import best_rank, selection
from dfa_dask.methods.pooled.records import PooledParameters
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.methods.ranks import by_penalty

if TYPE_CHECKING:
    from dfa_dask.methods.pooled.solver import PooledSolver


class PooledMethod(OneStageMethod[PooledParameters]):
    name = "pooled"
    layout = Layout(intercept=True, activity=True, errors=True)

    def check(self, options: Options) -> None:
        super().check(options)
        self.require_plain_counts(options)
        if options.penalty in PAPER_RULES:
            raise InputError(
                f"--penalty {options.penalty} is set by the kernel's bandwidth, and the pooled method has none. "
                "Drop --penalty to choose the rank by held-out baskets, or give a number."
            )

    def solver(
        self, options: Options, n_customers: int, n_products: int, missing: MissingPairs | None = None
    ) -> "PooledSolver":
        from dfa_dask.methods.pooled.solver import PooledSolver

        self.check(options)
        return PooledSolver(TimeBasis(options.grid), n_products, n_customers, options.seed)

    def parameters(self, arrays: Mapping[str, Array]) -> PooledParameters:
        return PooledParameters.from_arrays(arrays)

    def intercept(self, parameters: PooledParameters) -> Array:
        return parameters.intercept

    def fit(self, options: Options, engine: Engine) -> Solution:
        """Held-out baskets choose the rank on a sample, and only the winner is fitted to all."""
        if len(options.rank) == 1 or options.penalty != "calibrated":
            return super().fit(options, engine)
        log, hash_range = engine.log, engine.first_sample
        solver, sample = self.solver(options, log.n_customers, len(log.by_product)), engine.sample(hash_range)
        with engine.stage("Choosing the rank"):
            handles = [engine.submit(type(solver).trial, solver, sample, rank) for rank in reversed(options.rank)]
            trials = [engine.result(handle) for handle in reversed(handles)]
            best = trials[options.rank.index(best_rank(trials))]
            start = engine.result(
                engine.submit(type(solver).for_all_baskets, solver, sample, best.rough_fit, best.n_events)
            )
        solution = engine.compare_ranks(self, (best.rank,), start)
        table, notices = selection(trials, solution.selection[0], log, hash_range.share)
        return replace(solution, selection=table, notices=notices)

    def least_gain(self, options: Options, n_customers: int, n_products: int, share: float) -> float:
        return float(options.penalty) * share * n_customers * n_products / 2

    def choose_rank(self, options: Options, fits: Sequence[RankFit], n_customers: int, n_products: int) -> RankChoice:
        constant = 0.0 if options.penalty == "calibrated" else float(options.penalty)
        return by_penalty(fits, constant, float(n_customers) * n_products)
