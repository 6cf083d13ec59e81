"""The pooled method: what it refuses, what its models hold, and its choice of rank."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout
from dfa_dask.core.options import PAPER_RULES, Options
from dfa_dask.errors import InputError
from dfa_dask.methods.interface import Array, OneStageMethod, RankChoice, RankFit
from dfa_dask.methods.pooled.rank_choice import by_held_out_baskets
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

    def needs_rank_statistics(self, options: Options) -> bool:
        return len(options.rank) > 1 and options.penalty == "calibrated"

    def choose_rank(self, options: Options, fits: Sequence[RankFit], n_customers: int, n_products: int) -> RankChoice:
        pairs = float(n_customers) * n_products
        if self.needs_rank_statistics(options):
            return by_held_out_baskets(fits, pairs)
        return by_penalty(fits, 0.0 if options.penalty == "calibrated" else float(options.penalty), pairs)
