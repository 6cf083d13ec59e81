"""What the retail method recovers from simulated shops, and what it does not invent."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import kl_div

from benchmarks.retail_simulated import SHOP, calendar_correlation, fitted, path_measures
from dfa_dask import DataWarning, DynamicFactorAnalysis
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.methods.engine_interface import Problem
from dfa_dask.methods.retail import shop
from dfa_dask.methods.retail.tastes.pairs import Controls
from dfa_dask.methods.retail.validation import trial
from dfa_dask.simulate import RetailDesign, simulate

SMALL = replace(SHOP, customers=600, products=120, events_per_customer=120)


def gains(model):
    return {row["term"]: row for row in model.info["gains"]}


@pytest.mark.parametrize(("tastes", "seed"), [(0, 0), (0, 1), (0, 2), (2, 0), (2, 1), (5, 2)])
def test_the_planted_rank_is_chosen(tastes, seed):
    model, _ = fitted(replace(SMALL, rank=tastes + 1, seed=seed))
    assert model.rank == tastes
    assert model.info["converged"]
    assert all(row["stable"] for row in model.info["stability"])
    assert ("no tastes" in " ".join(model.info["notices"])) == (tastes == 0)
    for term in ("calendar", "habit", "lasting tastes")[: 2 + bool(tastes)]:
        assert gains(model)[term]["gain"] > 5 * gains(model)[term]["se"]


def test_a_trial_with_idle_factors_stops_when_its_held_out_score_peaks(monkeypatch):
    """Beside it runs a trial that waits for its tastes to rest."""
    designs = [replace(SMALL, rank=3, products=400, events_per_customer=40, seed=seed) for seed in range(3)]
    estimator, logs = DynamicFactorAnalysis(method="retail", rank=12), [simulate(design)[0] for design in designs]
    peaked = pd.concat(estimator.fit(log, client="serial").selection for log in logs)
    monkeypatch.setattr(trial, "Problem", lambda *fields: Problem(*fields[:6]))
    rested = pd.concat(estimator.fit(log, client="serial").selection for log in logs)
    assert peaked["converged"].all()
    assert peaked["rounds"].sum() < rested["rounds"].sum()
    assert peaked["gain"].mean() > rested["gain"].mean()


def test_a_card_that_buys_as_the_crowd_does_hides_no_taste():
    log, _ = simulate(replace(SMALL, rank=3, customers=300))
    card = log.sample(frac=1, random_state=0).assign(customer=10**6)
    with pytest.warns(DataWarning, match="placeholder"):
        model = DynamicFactorAnalysis(method="retail").fit(pd.concat([log, card]), client="serial")
    assert model.rank == 2


def test_shuffling_products_within_weeks_leaves_a_calendar_and_nothing_else():
    log, _ = simulate(SMALL)
    rng, week = np.random.default_rng(0), log["time"].dt.isocalendar()["week"]
    log["product"] = log.groupby(week)["product"].transform(lambda products: rng.permutation(products))
    model = DynamicFactorAnalysis(method="retail").fit(log, client="serial")
    assert model.rank == 0
    assert gains(model)["calendar"]["gain"] > 0.1
    assert abs(gains(model)["habit"]["gain"]) < 0.005


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("constant", [True, False])
def test_loadings_calendar_bands_and_drift(constant, seed):
    model, truth = fitted(replace(SMALL, rank=3, constant=constant, seed=seed), rank=2)
    measures = path_measures(model, truth)
    assert measures["loadings R²"] > 0.97
    assert 0.92 < measures["coverage"] < 0.98
    assert measures["drift"] == pytest.approx(measures["true drift"], abs=0.08)
    assert calendar_correlation(model, truth) > (0.85 if constant else 0.7)  # a shared season is calendar too
    if not constant:
        assert measures["error / fixed"] < 0.95


def test_a_factor_that_is_not_there_is_marked_unstable():
    model, _ = fitted(replace(SMALL, rank=3), rank=3)
    assert [row["stable"] for row in model.info["stability"]] == [True, True, False]
    assert "taste 3" in model.info["notices"][-1]


def test_surplus_factors_cost_little_and_do_not_hold_the_fit_up():
    design = replace(SHOP, customers=800, products=1000, events_per_customer=60, rank=3)
    exact, wide = (fitted(design, rank=rank)[0] for rank in (2, 8))
    assert gains(wide)["lasting tastes"]["gain"] > 0.9 * gains(exact)["lasting tastes"]["gain"]
    assert wide.info["converged"]
    assert len(wide.info["logliks"]) <= 8
    assert sum(row["stable"] for row in wide.info["stability"]) == 2


def test_sampling_the_unbought_products_costs_little(monkeypatch):
    design = replace(SHOP, customers=800, products=1000, events_per_customer=60, rank=4)
    sampled = fitted(design, rank=3)[0]
    monkeypatch.setattr(shop.Shop, "pairs", lambda self, events, pairs=shop.Shop.pairs: pairs(exact(self), events))

    def exact(shop):
        return replace(shop, controls=Controls(1e6))

    whole = fitted(design, rank=3)[0]
    assert whole.info["logliks"][-1] != sampled.info["logliks"][-1]
    assert gains(sampled)["lasting tastes"]["gain"] == pytest.approx(gains(whole)["lasting tastes"]["gain"], abs=0.02)


@pytest.mark.parametrize("fault", ["driver", "worker"])
@pytest.mark.parametrize(("at", "share_of_tolerance"), [(10, 1), (36, 0.01)], ids=["in the trial", "in the last fit"])
def test_a_fault_leaves_the_rates_within_the_tolerance(fault, at, share_of_tolerance, tmp_path, monkeypatch):
    """Heavy shoppers, few products and no habits: the optimum is flat, so the stopping point depends on the path."""
    log, _ = simulate(RetailDesign(customers=200, products=60, events_per_customer=400, basket_size=3, seed=2))
    estimator, one_round, rounds = DynamicFactorAnalysis(method="retail", rank=3), CustomerSet.round, itertools.count()
    undisturbed = estimator.fit(log, client="serial")

    def disturbed(customers, parameters):
        if next(rounds) == at:
            if fault == "driver":
                raise KeyboardInterrupt
            customers.forget(parameters.rank)
        return one_round(customers, parameters)

    monkeypatch.setattr(CustomerSet, "round", disturbed)
    monkeypatch.setattr("dfa_dask.engine.solve.candidates._SECONDS_BETWEEN_CHECKPOINTS", 0)
    monkeypatch.setattr("dfa_dask.engine.solve.candidates._WORK_BETWEEN_CHECKPOINTS", 0)
    with contextlib.suppress(KeyboardInterrupt):
        estimator.fit(log, client="serial", out=tmp_path, report=False)
    model = estimator.fit(log, client="serial", out=tmp_path, report=False, reuse=True)
    asked = model.customers[:20], model.loadings.index, "2025-06-01"
    assert next(rounds) > at
    expected, found = (each.rate(*asked)["rate"] for each in (undisturbed, model))
    assert kl_div(expected, found).sum() / expected.sum() < share_of_tolerance * model.info["settings"]["tolerance"]
