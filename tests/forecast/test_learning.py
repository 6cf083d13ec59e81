"""The habit rule against planted truth, and on logs that give it little to go on."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.forecast import lists
from dfa_dask.forecast.features import affinity
from dfa_dask.forecast.learners import learning, training_sets
from dfa_dask.forecast.scoring import candidates, forecasters
from dfa_dask.numerics import arrays


def fit(log, **settings):
    settings = {"method": "static", "rank": 4, "min_events": 1, "tolerance": 1e-4} | settings
    return DynamicFactorAnalysis(**settings).fit(log, client="serial")


def divergence(expected, truth):
    """Half the deviance per event that a forecast loses to the truth, on average."""
    truth = truth.loc[expected.index, expected.columns].to_numpy()
    expected = expected.to_numpy()
    return (truth * np.log((truth + 1e-300) / expected) - truth + expected).sum() / truth.sum()


def test_the_planted_strength_of_habit_is_found(shop):
    logs = shop(habit=0.3)[0], shop(habit=2.0, taste=0)[0], shop(taste=0)[0], shop(habit=2.0)[0]
    strengths = [fit(log).forecast(10).info["habit_strength"] for log in logs]
    assert strengths[0] == pytest.approx(0.3, rel=0.4)
    assert strengths[1] == pytest.approx(2.0, rel=0.15)
    assert strengths[2] > 15
    assert 2 * strengths[0] < strengths[3] < strengths[1]  # what the loadings miss of tastes counts as habit


def test_habits_that_change_get_a_short_half_life(shop):
    steady, changing = (fit(shop(habit=0.3, switch=day)[0]).forecast(10).info["half_life"] for day in (None, 55))
    assert steady is None or steady >= 100
    assert changing <= 25


@pytest.mark.parametrize("method", ["kernel", "static", "pooled", "retail"])
def test_every_method_comes_near_the_best_possible_forecast(shop, dense, method):
    log, truth = shop(habit=0.5)
    model = fit(log, method=method, rank=3)
    expected = dense(model.forecast(1))
    base, counts = np.array(truth.attrs["base"]), np.zeros(truth.shape)
    np.add.at(counts, (log["customer"], log["product"]), 1)
    best = pd.DataFrame(base * (0.5 + counts) / (0.5 + 100 * base), truth.index, truth.columns)  # knows all but luck
    assert divergence(expected, truth) < 1.25 * divergence(best, truth)
    assert expected.to_numpy().sum() == pytest.approx(truth.to_numpy().sum(), rel=0.05)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_a_retail_models_tastes_improve_its_forecast_of_first_purchases(shop, dense):
    log, truth = shop(customers=600, products=300, events=25, taste=1.3)
    without, with_tastes = (dense(fit(log, method="retail", rank=rank).forecast(1), new_only=True) for rank in (0, 2))
    truth = truth.loc[without.index, without.columns].where(without.notna(), 0)
    assert divergence(with_tastes.fillna(1e-12), truth) < 0.8 * divergence(without.fillna(1e-12), truth)


def test_factors_that_only_fit_noise_are_not_trusted(shop, dense):
    """They have seen the days of the rehearsal, where they would look like the best guide of all."""
    log, truth = shop(taste=0, events=30)
    model = fit(log, rank=10)
    assert divergence(dense(model.forecast(1)), truth) < 0.2 * divergence(dense(model.forecast(1, rule="paper")), truth)


def test_a_backtest_knows_nothing_of_the_days_after_its_origin(shop, monkeypatch):
    """Two logs differ only in who bought what lately. The stored loadings differ too."""
    known = []

    class Spy(training_sets.PairFeatures):
        def __init__(self, history, *rest):
            super().__init__(history, *rest)
            if len(known) < turn:  # the latest backtest comes first; its visitors are the same in both logs
                new = self.new(np.arange(60), np.arange(60), training_sets.Frailty())
                known.append(
                    [new, self.repeat(np.arange(len(history.keys)), training_sets.Frailty()), self.of_customers]
                )

    monkeypatch.setattr(training_sets, "PairFeatures", Spy)
    log, _ = shop(habit=1.0)
    other = log.assign(product=log["product"].where(log["time"] < 91, log["customer"] % 7))
    for turn, rows in enumerate((log, other), 1):  # noqa: B007
        model = fit(rows, top_products=0)
        assert model.forecast(10).info["learned"]
        known[-1].append(model.loadings.index.tolist())
    np.testing.assert_equal(*known)


def test_a_pair_is_likelier_when_it_is_due(dense):
    random = np.random.default_rng(0)
    customer, product = np.divmod(random.choice(300 * 20, 900, replace=False), 20)
    pairs = pd.DataFrame({"customer": customer, "product": product, "phase": random.uniform(0, 20, 900)})
    log = pd.concat(pairs.assign(time=pairs["phase"] + 20 * turn) for turn in range(6))
    expected = dense(fit(log.drop(columns="phase"), rank=1).forecast(5)).stack()
    expected = expected[pd.MultiIndex.from_frame(pairs[["customer", "product"]].astype(str))].to_numpy()
    assert expected[pairs["phase"] < 4].mean() > 4 * expected[pairs["phase"] > 8].mean()


def test_visits_match_the_planted_rates(shop):
    log, truth = shop(customers=1500, products=20, events=12, taste=0.5)
    table = fit(log, rank=1).forecast(8).customers().compute(scheduler="sync").set_index("customer")
    rate = 8 * truth.sum(axis=1)[table.index]
    by_fifth = table.assign(chance=1 - np.exp(-rate), rate=rate).groupby(pd.qcut(table["p_visit"], 5))
    by_fifth = by_fifth.mean(numeric_only=True)
    np.testing.assert_allclose(by_fifth["p_visit"], by_fifth["chance"], atol=0.04)
    np.testing.assert_allclose(by_fifth["expected_visits"], by_fifth["rate"], rtol=0.12)
    assert (table["p_visit"] <= table["expected_visits"]).all()
    assert (table["expected_visits"] <= table["expected_purchases"]).all()


def test_one_time_buyers_are_not_expected_back():
    random = np.random.default_rng(0)
    log = pd.DataFrame({"customer": range(600), "product": random.integers(0, 20, 600), "time": random.random(600)})
    forecast = fit(log, rank=1).forecast(0.1)
    assert forecast.customers().compute(scheduler="sync")["p_visit"].max() < 0.02
    assert len(forecast.top_products(3).compute(scheduler="sync")) == 3 * 600


def test_candidates_hold_nearly_all_of_the_best_lists_and_in_a_small_shop_all(shop, dense, monkeypatch):
    forecast = fit(shop(products=400, habit=1.0)[0], rank=3).forecast(10)
    best = -np.sort(-dense(forecast, new_only=True).fillna(0).to_numpy())[:, :10]
    listed = forecast.top_products(new_only=True).compute(scheduler="sync")
    assert listed["expected"].sum() == pytest.approx(best.sum(), rel=1e-6)
    monkeypatch.setattr(forecasters, "_POOL", 250)
    monkeypatch.setattr(candidates, "_CHEAP_PAIRS", 0)
    listed = forecast.top_products(new_only=True).compute(scheduler="sync")
    assert listed["expected"].sum() > 0.98 * best.sum()


def test_a_small_shop_learns_first_purchases_from_many_light_controls(shop, monkeypatch):
    seen, fitted = [], learning._fitted
    monkeypatch.setattr(learning, "_fitted", lambda examples, *rest: seen.append(examples) or fitted(examples, *rest))
    log = shop(customers=40, products=500, events=300, habit=0.05)[0]
    assert fit(log, rank=1).forecast(10).info["learned"]
    monkeypatch.setattr(training_sets, "_LEAST_CONTROLS", 0)
    assert fit(log, rank=1).forecast(10).info["learned"]
    many, few = (
        np.concatenate([each.weight[each.counts[:, 0] == 0] for each in examples])
        for examples in seen
        if "breadth" in examples[0].features
    )
    assert many.sum() == pytest.approx(few.sum(), rel=0.2)  # both stand for the same pairs
    assert many.sum() ** 2 / (many @ many) > 3 * few.sum() ** 2 / (few @ few)  # Kish's effective sample size


def test_a_product_that_stopped_selling_fades(shop):
    log, _ = shop()
    best = log["product"].value_counts().index[:6]
    model = fit(log[~(log["product"].isin(best) & (log["time"] > 60))])
    habit, paper = (model.forecast(10, rule=rule).product_totals()[best.astype(str)] for rule in ("habit", "paper"))
    assert (habit < 0.25 * paper).all()


def test_customers_who_leave_take_their_purchases_with_them(shop):
    log, _ = shop(customers=1500, events=10, taste=0.3)
    arrival = np.random.default_rng(0).uniform(-10, 100, 1500)
    log["time"] = arrival[log["customer"]] + log["time"] / 10  # each stays ten days
    log = log[log["time"] >= 0]
    model = fit(log[log["time"] <= 84], rank=2)
    later = log[log["time"].between(84, 98) & log["customer"].astype(str).isin(model.customers)]
    assert model.forecast(14).product_totals().sum() == pytest.approx(len(later), rel=0.35)


def test_a_log_of_whole_weeks_is_not_overestimated(shop):
    log, truth = shop()
    totals = fit(log.assign(time=log["time"] // 10 * 10)).forecast(10).product_totals()
    assert totals.sum() == pytest.approx(10 * truth.to_numpy().sum(), rel=0.06)


def test_the_sample_and_the_forecast_do_not_depend_on_the_blocks(shop, dense, monkeypatch):
    monkeypatch.setattr(learning, "_SAMPLE_CUSTOMERS", 200)
    log, _ = shop(habit=1.0)
    one, many = (fit(log, blocks=blocks, tolerance=1e-8).forecast(10) for blocks in (1, 7))
    assert one.info == many.info
    assert one.info["rehearsal"]["customers"] == 200
    np.testing.assert_allclose(dense(one), dense(many), rtol=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_small_and_odd_logs_give_finite_forecasts_of_a_sane_size(seed, dense):
    random = np.random.default_rng(seed)
    customers, products = random.choice([1, 2, 30, 400]), random.choice([1, 2, 15])
    size = random.choice([12, 300, 3000])
    time = [random.random(size), random.integers(0, 2, size), random.random(size) ** 8, 1 - random.random(size) ** 8]
    log = pd.DataFrame(
        {
            "customer": (customers * random.random(size) ** 3).astype(int),
            "product": (products * random.random(size) ** 3).astype(int),
            "time": time[seed % 4],
        }
    )
    rank = min(3, log["customer"].nunique(), log["product"].nunique())
    method, link = [("static", "exp"), ("kernel", "softplus"), ("pooled", "exp")][seed % 3]
    margin = 0.1 if method == "kernel" else 0  # a kernel cannot see events that sit only on the window's ends
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(log, rank=rank, method=method, link=link, grid=5, max_rounds=10, start=-margin, end=1 + margin)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        forecast = model.forecast(0.1)
        expected = dense(forecast).to_numpy()
    assert np.isfinite(expected).all()
    assert (expected >= 0).all()
    assert 0 < expected.sum() < 2 * size
    assert size > 12 or not forecast.info["learned"]


def test_a_few_new_customers_are_forecast_from_the_shared_loadings(shop, dense):
    log, truth = shop(habit=1.0)
    new = fit(log[log["customer"] >= 5]).transform(log[log["customer"] < 5], client="serial")
    assert not new.forecast(1).info["learned"]
    assert divergence(dense(new.forecast(1)), truth) < 0.3


def test_a_wide_catalogue_is_never_held_densely(monkeypatch):
    monkeypatch.setattr(affinity, "MOST_PRODUCTS", 200)
    monkeypatch.setattr(arrays, "_BATCH_CELLS", 2**17)
    monkeypatch.setattr(lists, "_SURVEYED_PAIRS", 0)
    random = np.random.default_rng(0)
    share = np.arange(1, 60_001) ** -0.6 / np.sum(np.arange(1, 60_001) ** -0.6)
    product = random.choice(60_000, 40_000, p=share)
    log = pd.DataFrame({"customer": random.integers(0, 1200, 40_000), "product": product})
    model = fit(log.assign(time=random.random(40_000)), rank=1, top_products=0, tolerance=0.1, blocks=1)
    tracemalloc.start()
    try:
        totals = model.forecast(0.1).product_totals()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert totals.sum() == pytest.approx(4000 * share[np.unique(product)].sum(), rel=0.1)
    assert len(totals) > 20_000
    assert peak < 4 * 1200 * 20_000


@pytest.mark.parametrize("shape", ["no repeats", "no first purchases", "one week", "a gap", "clocks change"])
def test_shops_of_odd_shapes_get_full_lists_and_sane_totals(shape):
    random = np.random.default_rng(0)
    customer, product, day = random.integers(0, [150, 60, 7 if shape == "one week" else 120], (3000, 3)).T
    times = pd.Timestamp("2026-02-01") + pd.to_timedelta(day, "D")
    log = pd.DataFrame({"customer": customer, "product": product, "time": times})
    log = {
        "no repeats": log.drop_duplicates(["customer", "product"]),
        "no first purchases": log.assign(product=customer % 60),
        "a gap": log[(day < 80) | (day > 110)],
        "clocks change": log.assign(time=times.tz_localize("Europe/London")),
    }.get(shape, log)
    model = fit(log, rank=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        forecast = model.forecast("5d")
        listed, totals = forecast.top_products().compute(scheduler="sync"), forecast.product_totals()
    assert len(listed) == 10 * 150
    assert np.isfinite(listed["expected"]).all()
    assert totals.sum() == pytest.approx(5 * len(log) / log["time"].nunique(), rel=0.35)
