"""Calendars, habits and leavers: the log follows what the truth states, and without them it is as released."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dfa_dask import InputError
from dfa_dask.simulate import PaperDesign, RetailDesign, estimation_error, load_truth, simulate, write_simulation

ALL = {"launches": 0.4, "withdrawals": 0.3, "promotions": 5, "habit": 1, "leavers": 0.3, "separable": True}
# With nearly empty baskets the counts are nearly Poisson.
THIN = RetailDesign(customers=30, products=40, events_per_customer=300, basket_size=0.1, events_per_file=4000)
SMALL = RetailDesign(customers=60, products=30, events_per_file=2500, mood=0.5, jump_share=0.2, seed=3)
DAYS = (np.arange(365) + 0.5) / 365


def scaled_time(log, truth):
    return ((log["time"] - truth.start) / (truth.end - truth.start)).to_numpy()


def pair_counts(log, design):
    counts = np.zeros((design.customers, design.products))
    np.add.at(counts, (log["customer"] - 1, log["product"] - 1), 1)
    return counts


def digest(log):
    columns = [log["customer"], log["product"], log["basket"], log["time"].astype("datetime64[ms]")]
    return hashlib.sha256(np.stack([column.to_numpy().astype("<i8") for column in columns]).tobytes()).hexdigest()[:16]


def assert_poisson(counts, means):
    assert abs(counts.sum() - means.sum()) < 4 * np.sqrt(means.sum())
    counts, means = counts[means > 0.5], means[means > 0.5]
    assert abs(np.sum((counts - means) ** 2 / means) - len(means)) < 4 * np.sqrt(np.sum(2 + 1 / means))


def test_the_default_log_is_as_released():
    assert digest(simulate(SMALL)[0]) == "6cbc92b14ea984d3"


@pytest.mark.parametrize("options", [*({name: value} for name, value in ALL.items()), ALL], ids=",".join)
def test_counts_have_the_planted_rates(options):
    log, truth = simulate(replace(THIN, **options))
    leaving = truth.leavers()["t"].reindex(np.arange(1, 31).astype(str), fill_value=1).to_numpy()
    means = np.exp(truth.factors(DAYS) @ truth.loadings.to_numpy().T) / 365
    means *= truth.calendar(DAYS).T * truth.habits()[:, None] * (leaving[:, None] > DAYS)[..., None]
    counts = np.zeros_like(means)
    np.add.at(counts, (log["customer"] - 1, (scaled_time(log, truth) * 365).astype(int), log["product"] - 1), 1)
    assert_poisson(counts.sum(axis=1), means.sum(axis=1))
    assert_poisson(*(each[:, :364].reshape(30, 52, 7, 40).sum(axis=(0, 2)) for each in (counts, means)))


def test_nothing_sells_outside_a_products_life_or_to_a_customer_who_left():
    log, truth = simulate(replace(SMALL, **ALL))
    assert log["time"].is_monotonic_increasing
    assert truth.calendar(scaled_time(log, truth))[log["product"] - 1, np.arange(len(log))].min() > 0
    last, leavers = log.groupby(log["customer"].astype(str))["time"].max(), truth.leavers()
    assert len(leavers) > 10
    assert not (last.reindex(leavers.index) > leavers["time"]).any()


def test_shares_and_lifts_are_as_designed():
    design = RetailDesign(customers=2000, products=2000, events_per_customer=0.1, **ALL | {"separable": False})
    _, truth = simulate(design)
    assert (truth.calendar([0, 1]) == 0).mean(axis=0) == pytest.approx([0.4, 0.3], abs=0.04)
    assert len(truth.leavers()) / 2000 == pytest.approx(0.3, abs=0.04)
    calendar = truth.calendar(DAYS)
    weeks = calendar[calendar.min(axis=1) > 0, :364].reshape(-1, 52, 7)
    assert np.ptp(weeks, axis=2).max() == 0
    assert (weeks[..., 0] > 1).sum(axis=1).mean() == pytest.approx(5, abs=0.3)
    assert np.quantile(weeks[weeks > 1], [0, 0.5, 1]) == pytest.approx([1.5, 3, 6], rel=0.05)


@pytest.mark.parametrize("habit", [0.3, 4])
def test_habits_are_gamma_and_overdisperse_pair_counts(habit):
    design = RetailDesign(customers=150, products=60, rank=1, constant=True, separable=True, habit=habit)
    log, truth = simulate(design)
    assert stats.kstest(truth.habits().ravel(), stats.gamma(1 / habit, scale=habit).cdf).pvalue > 0.001
    counts = pair_counts(log, design)
    means = np.exp(truth.factors(0)[:, 0] @ truth.loadings.to_numpy().T) * truth.calendar(0).T
    shared_visits = design.basket_size / design.events_per_customer
    squares = np.mean((counts * (counts - 1) / means**2)[means > 0.5]) / (1 + shared_visits)
    assert squares == pytest.approx(1 + habit, rel=0.2)


@pytest.mark.parametrize("separable", [False, True])
def test_only_a_separable_rank_1_gives_every_customer_the_same_shares(separable):
    design = RetailDesign(customers=100, products=20, rank=1, events_per_customer=400, separable=separable)
    log, truth = simulate(design)
    groups = np.argsort(truth.factors(0.5)[:, 0, 0]).reshape(4, -1)
    assert (stats.chi2_contingency(pair_counts(log, design)[groups].sum(axis=1)).pvalue > 0.001) == separable


def test_a_stored_truth_keeps_its_multipliers(tmp_path):
    truth, stored = write_simulation(replace(SMALL, **ALL), tmp_path), load_truth(tmp_path)
    assert np.array_equal(stored.calendar(DAYS, ["30", "2"]), truth.calendar(DAYS)[[29, 1]])
    assert np.array_equal(stored.habits(["7"], [30, 2]), truth.habits()[[6]][:, [29, 1]])
    pd.testing.assert_frame_equal(stored.leavers(), truth.leavers())
    # They are computed from the design, so other hashes would falsify the truths that users have stored.
    sums = [stored.calendar(DAYS).sum(), stored.habits().sum(), stored.leavers()["t"].sum()]
    assert sums == pytest.approx([9982.504048, 1759.118219, 8.11369])
    with pytest.raises(InputError, match="no product 31"):
        stored.calendar(0.5, [31])


@pytest.mark.parametrize("design", [SMALL, PaperDesign(customers=5, products=8)], ids=["retail", "paper"])
def test_a_truth_stored_without_these_fields_loads_and_plants_nothing(design, tmp_path):
    write_simulation(design, tmp_path)
    path = tmp_path / "truth/design.json"
    manifest = json.loads(path.read_text())
    manifest["settings"] = {name: value for name, value in manifest["settings"].items() if name not in ALL}
    path.write_text(json.dumps(manifest))
    truth = load_truth(tmp_path)
    assert truth.design == design
    assert (truth.calendar(DAYS) == 1).all()
    assert (truth.habits() == 1).all()
    assert truth.leavers().empty


def test_the_error_in_log_rate_is_refused():
    with pytest.raises(InputError, match="sets habit, leavers"):
        estimation_error(simulate(replace(SMALL, habit=1, leavers=0.1))[1], None)
