"""At 50,000 products and rank 3: the tabulated sum against the exact one, on one core."""

import time
from typing import Any
from unittest import mock

from benchmarks.timing import timed
from dfa_dask import DynamicFactorAnalysis
from dfa_dask.methods.kernel import solver
from dfa_dask.methods.kernel.likelihood import ExactSums
from dfa_dask.numerics.lattice import Lattice
from dfa_dask.simulate import RetailDesign, simulate

_CAP = 6  # the exact fit may take this many times as long


def measure() -> dict[str, Any]:
    log, _ = simulate(RetailDesign(customers=2000, products=50_000, events_per_customer=800))
    estimator = DynamicFactorAnalysis(rank=3, top_products=0)
    DynamicFactorAnalysis(rank=3, tolerance=0.01).fit(log.head(100_000), client="serial")  # loads the kernels
    seconds, model = timed(lambda: estimator.fit(log, client="serial"))
    figures = {"products": len(model.loadings), "seconds": seconds, "loglik": model.selection["loglik"][0]}

    shared, rounds = model._data.shared, []
    start = model.loadings @ shared.arrays["rotation"].T

    def capped(loadings: Any) -> ExactSums:
        if time.perf_counter() - began > _CAP * seconds:
            raise TimeoutError
        rounds.append(loadings)
        return ExactSums(loadings)

    with mock.patch.object(Lattice, "pays", return_value=False):
        one_round = DynamicFactorAnalysis(rank=3, top_products=0, tolerance=0.1)
        exact = one_round.fit(log, client="serial", start_loadings=start).info["logliks"][0]
        began = time.perf_counter()
        try:
            with mock.patch.object(solver, "ExactSums", capped):
                estimator.fit(log, client="serial")
            finished = True
        except TimeoutError:
            finished = False
        spent = time.perf_counter() - began
    return figures | {
        "exact_loglik_there": exact,
        "relative_difference": abs(exact / figures["loglik"] - 1),
        "exact_seconds": spent,
        "exact_finished": finished,
        "exact_rounds": len(rounds),
        "times_faster": spent / seconds,
    }
