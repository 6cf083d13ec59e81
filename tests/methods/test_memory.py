"""A search holds many copies of the loadings, so the driver must not wait for the garbage collector to free it."""

import gc
import weakref

import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.engine.solve.candidates import OptimisationStage
from dfa_dask.simulate import RetailDesign, simulate


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize("method", ["kernel", "pooled", "retail"])
def test_a_search_is_freed_as_soon_as_it_is_dropped(method, monkeypatch):
    optimise, survived = OptimisationStage.__call__, []

    def then_drop(stage, candidate, stop):
        optimise(stage, candidate, stop)
        if candidate.search is not None:
            search, candidate.search = weakref.ref(candidate.search), None
            survived.append(search() is not None)

    monkeypatch.setattr(OptimisationStage, "__call__", then_drop)
    log, _ = simulate(RetailDesign(customers=60, products=20))
    gc.disable()
    try:
        DynamicFactorAnalysis(method=method, rank=1, tolerance=0.01).fit(log, client="serial")
    finally:
        gc.enable()
    assert survived
    assert not any(survived)
