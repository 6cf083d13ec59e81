"""A fit that starts from the data alone ends as high as one that starts at the true loadings."""

import itertools

import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.simulate import PaperDesign, RetailDesign, simulate

# A poor optimum loses a factor, which costs a hundred times this.
SHORTFALL_PER_EVENT = 1e-4


def assert_no_shortfall(design, **options):
    log, truth = simulate(design)
    estimator = DynamicFactorAnalysis(
        rank=design.rank, top_products=0, min_events=1, start=truth.start, end=truth.end, **options
    )
    cold = estimator.fit(log, client="serial").selection.iloc[0]
    warm = estimator.fit(log, client="serial", start_loadings=truth.loadings).selection.iloc[0]
    assert cold["converged"]
    assert (warm["loglik"] - cold["loglik"]) / len(log) < SHORTFALL_PER_EVENT


SETTINGS = itertools.product(["C1", "C2", "C3"], ["S1", "S2"], [True, False], ["regular", "low"])


@pytest.mark.parametrize(("seed", "setting"), list(enumerate(SETTINGS)), ids=str)
def test_the_papers_designs(seed, setting):
    pattern, signal, dependent, rate = setting
    design = PaperDesign(pattern=pattern, signal=signal, dependent=dependent, rate=rate, seed=seed)
    assert_no_shortfall(design, bandwidth="dependent" if dependent else "independent")


@pytest.mark.parametrize("pattern", ["C1", "C2", "C3"])
def test_the_static_method(pattern):
    assert_no_shortfall(PaperDesign(pattern=pattern, signal="S2", seed=24), method="static")


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_retail(rank):
    assert_no_shortfall(RetailDesign(customers=300, products=100, events_per_customer=200, rank=rank, seed=rank))
