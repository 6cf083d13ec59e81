"""Against the paper's Algorithm 1 and against glmpca. Each side gets one core."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from benchmarks.grocery import TARGET_LOGLIK, benchmark_log
from benchmarks.paper_algorithm import dense_problem, projected_gradient
from benchmarks.timing import timed
from dfa_dask import DynamicFactorAnalysis, Model

_CAP = 110  # the reference may take this many times our time


def _our_fit(**settings: Any) -> tuple[float, Model]:
    estimator, log = DynamicFactorAnalysis(rank=3, **settings), benchmark_log()
    estimator.fit(log, client="serial")  # loads the compiled kernels
    return timed(lambda: estimator.fit(log, client="serial"))


def against_reference() -> dict[str, Any]:
    seconds, model = _our_fit(bound=16)
    log = benchmark_log()
    t = ((log["time"] - log["time"].min()) / (log["time"].max() - log["time"].min())).to_numpy()
    customer, product = pd.factorize(log["customer"])[0], pd.factorize(log["product"])[0]
    problem = dense_problem(customer, product, t, bandwidth=model.info["bandwidth"], bound=16)
    theirs = projected_gradient(problem, 3, seconds=_CAP * seconds, target=TARGET_LOGLIK)
    return {
        "seconds": seconds,
        "loglik": model.selection["loglik"][0],
        "reference_seconds": theirs.seconds[-1],
        "reference_loglik": theirs.logliks[-1],
        "reference_iterations": len(theirs.logliks) - 1,
        "reference_stopped_by": theirs.stopped_by,
        "times_faster": theirs.seconds[-1] / seconds,
    }


def against_glmpca() -> dict[str, Any]:
    """glmpca's two factors and an intercept per product, with no size factors, are a rank-3 model too."""
    from glmpca.glmpca import glmpca

    # glmpca stops well short of the optimum, so a loose tolerance already beats its deviance.
    fits = {name: _our_fit(method="static", tolerance=value) for name, value in (("default", 1e-6), ("loose", 0.01))}
    model = fits["default"][1]
    log = benchmark_log().astype({"customer": str, "product": str})
    counts = log.groupby(["product", "customer"]).size().unstack(fill_value=0)
    counts = counts.loc[model.loadings.index, model.customers].to_numpy(dtype=float)
    np.random.seed(0)  # glmpca draws its start from the global generator
    their_seconds, theirs = timed(lambda: glmpca(counts, 2, fam="poi", sz=np.ones(counts.shape[1])))

    def figures(seconds: float, model: Model) -> dict[str, float]:
        score = model.loadings.to_numpy() @ model.factor_array.compute()[:, 0].T
        solving = model.info["seconds"]["Fitting all customers"]  # glmpca is handed the counts, so this is its like
        return {
            "deviance": float(2 * (xlogy(counts, counts) - counts * score - counts + np.exp(score)).sum()),
            "seconds_from_log": seconds,
            "seconds_solving": solving,
            "times_faster": their_seconds / solving,
        }

    ours = {name: figures(*fit) for name, fit in fits.items()}
    return ours | {"glmpca": {"deviance": float(theirs["dev"][-1]), "seconds": their_seconds}}
