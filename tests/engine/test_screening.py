"""Ranks that have clearly lost stop early, and the choice is that of fitting them all."""

from dataclasses import replace

import numpy as np
import pytest

from dfa_dask import ConvergenceWarning, DynamicFactorAnalysis, load_model
from dfa_dask.engine.solve import samples, schedule
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.engine.solve.schedule import Schedule
from dfa_dask.methods import ranks
from dfa_dask.methods.interface import RankFit
from dfa_dask.simulate import RetailDesign, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
KERNEL = DynamicFactorAnalysis(rank="1-4", grid=9, bandwidth=0.1)


@pytest.fixture(scope="module")
def log():
    return simulate(RetailDesign(customers=1600, products=40, rank=2, events_per_customer=100, basket_size=2))[0]


@pytest.fixture(autouse=True)
def _two_samples(monkeypatch):
    monkeypatch.setattr(samples, "sample_shares", lambda blocks: [0.1, 0.3])


def test_losers_stay_on_a_sample_and_are_placed_about_where_a_full_fit_is(log, tmp_path, monkeypatch):
    KERNEL.fit(log, client="serial", out=tmp_path)
    table = load_model(tmp_path).selection
    assert table["stopped_early"].tolist() == [True, False, True, True]
    assert table["share"].tolist() == [0.3, 1, 0.3, 0.3]
    assert "stopped early" in (tmp_path / "report.html").read_text()
    monkeypatch.setattr(Schedule, "_screen", lambda self: None)
    full = KERNEL.fit(log, client="serial")
    assert full.rank == table["rank"][table["ic"].idxmin()] == 2
    assert "stopped_early" not in full.selection
    assert table["loglik"][1] == pytest.approx(full.selection["loglik"][1], rel=1e-5)
    np.testing.assert_allclose(table["gain"], full.selection["gain"], rtol=0.25)


@pytest.mark.parametrize("share", [0.45, 1.0])
def test_without_a_larger_sample_the_first_screens_on_a_coarse_grid(log, monkeypatch, share):
    monkeypatch.setattr(samples, "sample_shares", lambda blocks: [share])
    estimator = replace(KERNEL, grid=21)
    plain = estimator.fit(log, client="serial").selection
    monkeypatch.setattr(schedule, "_SCREENED_PAIRS", 0)
    one_round, rounds = CustomerSet.round, []

    def counted(customers, parameters):
        rounds.append((parameters.rank, len(customers.solver.grid)))
        return one_round(customers, parameters)

    monkeypatch.setattr(CustomerSet, "round", counted)
    table = (model := estimator.fit(log, client="serial")).selection
    assert model.rank == 2
    assert {rank for rank, points in rounds if points == len(model.grid)} == {2}
    assert table["stopped_early"].tolist() == [True, False, True, True]
    assert table["loglik"][1] == pytest.approx(plain["loglik"][1], rel=1e-5)
    np.testing.assert_allclose(table["gain"], plain["gain"], rtol=0.25 if share < 1 else 0.1)


def test_a_rank_that_a_sample_dropped_wrongly_comes_back(log, monkeypatch):
    monkeypatch.setattr(ranks, "_contenders", lambda fits, constant, pairs: [3])
    table = (model := KERNEL.fit(log, client="serial")).selection
    assert model.rank == 2
    assert "stopped_early" not in table
    assert table["converged"].all()


def test_a_rank_that_ran_out_of_rounds_has_not_lost(log):
    with pytest.warns(ConvergenceWarning):
        table = replace(KERNEL, max_rounds=1).fit(log, client="serial").selection
    assert "stopped_early" not in table


def test_a_resumed_fit_leaves_the_losers_alone(log, tmp_path, monkeypatch):
    one_round, fitted = CustomerSet.round, set()

    def until_all_customers(customers, parameters):
        if customers.n_customers > 1000:
            raise KeyboardInterrupt
        return one_round(customers, parameters)

    monkeypatch.setattr(CustomerSet, "round", until_all_customers)
    with pytest.raises(KeyboardInterrupt):
        KERNEL.fit(log, client="serial", out=tmp_path)
    monkeypatch.setattr(CustomerSet, "round", lambda customers, at: fitted.add(at.rank) or one_round(customers, at))
    resumed = KERNEL.fit(log, client="serial", out=tmp_path, report=False).selection
    assert fitted == {2}
    np.testing.assert_allclose(resumed["loglik"], KERNEL.fit(log, client="serial").selection["loglik"], rtol=1e-5)


def test_the_pooled_winner_is_the_fit_at_that_rank(log):
    pooled = DynamicFactorAnalysis(method="pooled", rank="1-2")
    model = pooled.fit(log, client="serial")
    assert model.selection["stopped_early"].tolist() == [rank != model.rank for rank in (1, 2)]
    np.testing.assert_allclose(model.loadings, replace(pooled, rank=model.rank).fit(log, client="serial").loadings)


@pytest.mark.parametrize(
    ("gains", "share", "contenders"),
    [
        ([3, 3, 0.5], 1, [3]),
        ([3, 1.05, 0.5], 1, [2, 3]),
        ([3, 0.95, 0.5], 1, [2, 3]),
        ([3, 1.5, 0.5], 1, [3]),
        ([3, 1.5, 0.5], 0.25, [2, 3]),  # the sample's noise could have added that much
        ([0.5, 3, 0.5], 1, [3]),
    ],
)
def test_only_a_clear_margin_drops_a_rank(gains, share, contenders):
    logliks = np.cumsum([0, *gains]) / 2
    fits = [RankFit(rank, loglik, 1, True, share=share) for rank, loglik in enumerate(logliks, 1)]
    assert ranks.by_penalty(fits, 1.0, 1.0).contenders == contenders
