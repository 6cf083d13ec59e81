"""The kernel and static methods: their bandwidth, their start and their choice of rank."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Layout
from dfa_dask.core.options import Options
from dfa_dask.errors import InputError
from dfa_dask.methods.interface import Array, OneStageMethod, RankChoice, RankFit
from dfa_dask.methods.kernel.rank_choice import (
    NoiseStatistics,
    calibrated_constant,
    noise_gains,
    paper_constant,
    top_eigenvalue,
)
from dfa_dask.methods.kernel.records import KernelParameters
from dfa_dask.methods.ranks import by_penalty, gains, step_shares

if TYPE_CHECKING:
    from dfa_dask.methods.kernel.smoothing import Smoother
    from dfa_dask.methods.kernel.solver import KernelSolver


def bandwidth_for(options: Options, n_customers: int, n_products: int) -> float:
    """The number given, or the paper's rule for independent or for dependent events."""
    if options.bandwidth == "dependent":
        return 0.1 * (n_products ** (2 / 3)) ** -0.19
    if options.bandwidth == "independent":
        size = max(min(n_customers, n_products), 2)
        return 0.1 * (size / math.log(size) ** 2) ** -0.2
    return float(options.bandwidth)


def _fixed_constant(options: Options, n_customers: int, n_products: int) -> float:
    if isinstance(options.penalty, str):
        return paper_constant(options.penalty, bandwidth_for(options, n_customers, n_products))
    return options.penalty


class KernelMethod(OneStageMethod[KernelParameters]):
    name = "kernel"
    layout = Layout()
    paths_caveat = "The kernel method's paths hold noise too, so trust the order more than the size."

    def solver(
        self, options: Options, n_customers: int, n_products: int, missing: MissingPairs | None = None
    ) -> "KernelSolver":
        from dfa_dask.methods.kernel.solver import KernelSolver

        smoother, link = self._smoother(options, n_customers, n_products), options.link_function
        return KernelSolver(smoother, link, options.bound, n_products, n_customers, options.seed, missing)

    def parameters(self, arrays: Mapping[str, Array]) -> KernelParameters:
        return KernelParameters.from_arrays(arrays)

    def start_from(self, loadings: Array, centres: Array, options: Options) -> KernelParameters:
        if options.rank != (loadings.shape[1],):
            raise InputError("start_loadings needs a single rank, with one column for each factor.")
        if not np.isfinite(loadings).all():
            raise InputError("start_loadings needs a row of numbers for every product of the fit.")
        if np.linalg.matrix_rank(loadings) < loadings.shape[1]:
            raise InputError(
                "The columns of start_loadings are linearly dependent, and a fit cannot leave such a start."
            )
        return KernelParameters(loadings)

    def rank_statistics(self, options: Options) -> Callable[..., NoiseStatistics] | None:
        from dfa_dask.methods.kernel.solver import KernelSolver

        return KernelSolver.rank_statistics if len(options.rank) > 1 and options.penalty == "calibrated" else None

    def least_gain(self, options: Options, n_customers: int, n_products: int, share: float) -> float:
        if options.penalty != "calibrated":
            return _fixed_constant(options, n_customers, n_products) * share * n_customers * n_products / 2
        stretches = self._smoother(options, n_customers, n_products).stretches
        return top_eigenvalue(share * n_customers * stretches, n_products) / 2

    def choose_rank(self, options: Options, fits: Sequence[RankFit], n_customers: int, n_products: int) -> RankChoice:
        pairs = float(n_customers) * n_products
        if options.penalty != "calibrated":
            return by_penalty(fits, _fixed_constant(options, n_customers, n_products), pairs)
        if len(fits) == 1:  # a lone rank has no gain to calibrate by
            return by_penalty(fits, 0.0, pairs)
        ranks, statistics = [fit.rank for fit in fits], [fit.statistics for fit in fits]
        shares, rises = np.array(step_shares(fits)), gains(ranks, [fit.loglik for fit in fits], pairs)
        noise, on_all = (
            noise_gains(ranks, statistics, (each * n_customers).tolist(), n_products) for each in (shares, shares**0)
        )
        # A surplus factor gains less on all customers than on a sample, in the ratio that noise does.
        constant = calibrated_constant((np.multiply(rises, on_all) / noise).tolist(), on_all)
        return by_penalty(fits, constant, pairs, noise)

    def _smoother(self, options: Options, n_customers: int, n_products: int) -> "Smoother":
        from dfa_dask.methods.kernel.smoothing import Smoother

        return Smoother.named(options.kernel, bandwidth_for(options, n_customers, n_products), options.grid)


class StaticMethod(KernelMethod):
    name = "static"
    paths_caveat = ""

    def _smoother(self, options: Options, n_customers: int, n_products: int) -> "Smoother":
        from dfa_dask.methods.kernel.smoothing import Smoother

        return Smoother.totals()
