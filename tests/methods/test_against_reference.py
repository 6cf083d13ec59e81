"""The fast solver and the paper's Algorithm 1 reach the same optimum."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.paper_algorithm import KERNEL_SHAPES, dense_problem, projected_gradient
from dfa_dask import DynamicFactorAnalysis
from dfa_dask.core.links import LINKS
from dfa_dask.simulate import PaperDesign, simulate

CUSTOMERS, PRODUCTS, RANK = 24, 16, 2
SMOOTHING = {"bandwidth": 0.2, "grid": 5}
BOUND = 9.0
LOG, TRUTH = simulate(PaperDesign(customers=CUSTOMERS, products=PRODUCTS, rank=RANK, pattern="C3"))


def dense(**options):
    codes = (LOG[name].to_numpy() - 1 for name in ("customer", "product"))
    return dense_problem(*codes, LOG["time"].to_numpy(), **options)


def fast(mask, **options):
    """The fast fit, and its factors and loadings in the order of the ids."""
    pairs = None if mask is None else pd.DataFrame(np.argwhere(mask) + 1, columns=["customer", "product"])
    everything = {"top_products": 0, "min_events": 1, "start": 0, "end": 1}
    model = DynamicFactorAnalysis(rank=RANK, missing=pairs, **everything, **options).fit(LOG, client="serial")
    factors = np.asarray(model.factor_array, dtype=float)[np.argsort(model.customers.astype(int))]
    return model, factors, model.loadings.rename(index=int).sort_index().to_numpy()


def assert_same_optimum(problem, model, factors, loadings):
    start = TRUTH.factors(problem.grid), TRUTH.loadings.to_numpy()
    reference = projected_gradient(problem, RANK, start=start)
    reached = problem.loglik(factors, loadings)
    if reference.logliks[-1] < 0.999 * reached:  # with softplus, one start can leave it in a local optimum
        reference = projected_gradient(problem, RANK)
    assert reference.stopped_by == "tolerance"
    assert model.info["converged"]
    assert model.grid == pytest.approx(problem.grid)
    assert model.selection["loglik"].iloc[0] == pytest.approx(reached, rel=1e-5)
    assert reached == pytest.approx(reference.logliks[-1], rel=2e-5)
    # Rates, not scores: a score far below zero is barely determined by the likelihood.
    ours = problem.link.rate(factors @ loadings.T)[0]
    theirs = problem.link.rate(reference.factors @ reference.loadings.T)[0]
    assert np.abs(ours - theirs).sum() < 0.005 * theirs.sum()


@pytest.fixture(params=["complete", "missing"])
def mask(request):
    return np.random.default_rng(0).random((CUSTOMERS, PRODUCTS)) < 0.15 if request.param == "missing" else None


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("kernel", KERNEL_SHAPES)
def test_kernel_method(kernel, link, mask):
    problem = dense(kernel=kernel, link=LINKS[link], bound=BOUND, missing=mask, **SMOOTHING)
    assert_same_optimum(problem, *fast(mask, kernel=kernel, link=link, bound=BOUND, **SMOOTHING))


@pytest.mark.parametrize("link", LINKS)
def test_static_method(link, mask):
    problem = dense(bandwidth=None, link=LINKS[link], bound=BOUND, missing=mask)
    assert_same_optimum(problem, *fast(mask, method="static", link=link, bound=BOUND))


@pytest.mark.parametrize("kernel", KERNEL_SHAPES)
def test_the_reference_smooths_steady_events_to_their_rate(kernel):
    t = (np.arange(2000) + 0.5) / 2000
    zeros = np.zeros(len(t), dtype=int)
    assert dense_problem(zeros, zeros, t, kernel=kernel, **SMOOTHING).y == pytest.approx(2000, rel=1e-4)


def test_the_reference_climbs_inside_the_ball_and_stops_as_told():
    problem = dense(bound=2.0, **SMOOTHING)
    fit = projected_gradient(problem, RANK, iterations=20)
    assert (fit.stopped_by, len(fit.logliks)) == ("iterations", 20)
    assert np.all(np.diff(fit.logliks) > 0)
    assert fit.logliks[-1] == pytest.approx(problem.loglik(fit.factors, fit.loadings))
    for rows in (fit.factors, fit.loadings):
        assert (rows**2).sum(axis=-1).max() == pytest.approx(2.0)
    assert projected_gradient(problem, RANK, target=fit.logliks[4]).logliks == fit.logliks[:5]
    assert projected_gradient(problem, RANK, seconds=0).stopped_by == "seconds"
