"""The pooled method from log to model, against planted truth and on awkward logs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.pooled_accuracy import band_coverage, fit
from dfa_dask import ConvergenceWarning, DynamicFactorAnalysis, load_model
from dfa_dask.errors import InputError
from dfa_dask.simulate import PaperDesign, RetailDesign, estimation_error, simulate

PAPER_BANDWIDTH = 0.1 * (100 ** (2 / 3)) ** -0.19
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def pooled(log, *, client="serial", out=None, **options):
    estimator = DynamicFactorAnalysis(method="pooled", min_events=1, **options)
    return estimator.fit(log, client=client, out=out, report=False)


def rates_by_customer(model):
    """Total rates, customers x grid."""
    loadings = model.loadings
    scores = model.factor_array.compute() @ loadings.iloc[:, : model.rank].to_numpy().T
    return np.exp(scores + loadings["intercept"].to_numpy()).sum(axis=2) * np.exp(model.activity_array.compute())


def rows(customer, product, time, basket=None):
    frame = pd.DataFrame({"customer": customer, "product": product, "time": time})
    return frame.assign(basket=10**7 + np.arange(len(frame)) if basket is None else basket)


@pytest.fixture(scope="module")
def small():
    log, truth = simulate(RetailDesign(customers=100, products=40, events_per_customer=60))
    return log.assign(time=(log["time"] - truth.start) / (truth.end - truth.start))


@pytest.mark.parametrize(
    ("signal", "pattern", "published"), [("S1", "C1", 0.1006), ("S2", "C2", 0.1606), ("S1", "C3", 0.1048)]
)
def test_error_is_a_fraction_of_the_published_kernel_error(signal, pattern, published):
    log, truth = simulate(PaperDesign(signal=signal, pattern=pattern))
    model = fit(log, truth, rank=3)
    assert model.info["converged"]
    assert np.all(np.diff(model.info["logliks"]) >= 0)
    assert estimation_error(truth, model, margin=PAPER_BANDWIDTH) < 0.4 * published


@pytest.mark.parametrize(
    ("design", "rank"),
    [
        (PaperDesign(pattern="C2", dependent=False), 3),
        (RetailDesign(customers=800, products=60, events_per_customer=15, basket_size=3), 2),
        (RetailDesign(customers=500, products=100, mood=1), 2),
    ],
    ids=["independent", "light", "moody"],
)
@pytest.mark.parametrize("seed", range(3))
def test_bands_cover_the_truth(design, rank, seed):
    log, truth = simulate(replace(design, seed=seed))
    assert 0.9 <= band_coverage(truth, fit(log, truth, rank=rank)) <= 0.97


@pytest.mark.parametrize(("rank", "seed"), [(2, 0), (2, 2), (3, 1), (3, 2)])
def test_held_out_baskets_find_the_planted_rank(rank, seed):
    log, truth = simulate(PaperDesign(customers=120, products=60, rank=rank, pattern="C3", seed=seed))
    model = fit(log, truth, rank="1-4")
    table = model.selection.set_index("rank")
    assert model.rank == table["ic"].idxmin() == rank
    assert np.allclose(table["ic"], table["penalty"] - 2 * table["held_out"])
    assert table["loglik"].is_monotonic_increasing


def test_large_baskets_do_not_make_tastes_move():
    log, truth = simulate(RetailDesign(customers=400, products=60, basket_size=12, constant=True))
    factors = fit(log, truth, rank=2).factor_array.compute()
    assert factors.std(axis=1).mean() < 0.15 * factors.mean(axis=1).std()


def test_a_late_basket_does_not_make_the_last_rate_soar(small):
    late = rows(1, np.arange(60) % 40 + 1, 0.95, basket=1)
    model = pooled(pd.concat([small, late]), rank=2, start=0, end=1)
    rates = rates_by_customer(model)
    assert np.all(rates[:, -1] < 1.5 * rates[:, -2])
    assert np.all(rates[:, 0] < 1.5 * rates[:, 1])
    assert np.trapezoid(rates.sum(axis=0), model.grid) == pytest.approx(model.info["n_events"], rel=0.03)


def test_blocks_workers_and_storage_change_nothing(small, client, tmp_path):
    alone = pooled(small, rank=2, blocks=1)
    pooled(small, rank=2, blocks=3, client=client, out=tmp_path / "model")
    tables = [model.factors.compute().set_index(["customer", "t"]) for model in (alone, load_model(tmp_path / "model"))]
    columns = ["factor_1", "factor_2", "activity", "se_1", "se_2"]
    assert (tables[0][columns] - tables[1][columns]).abs().max(skipna=False).max(skipna=False) < 0.02


def test_a_sample_carries_over_to_all_customers(monkeypatch):
    log, truth = simulate(RetailDesign(customers=1500, products=30, events_per_customer=40))
    direct = estimation_error(truth, fit(log, truth, rank=2))
    monkeypatch.setattr("dfa_dask.engine.solve.samples.sample_shares", lambda _: [0.05, 0.3])
    assert estimation_error(truth, fit(log, truth, rank=2)) == pytest.approx(direct, rel=0.03)


def awkward(name, log):
    rng, million = np.random.default_rng(0), 10**6
    return {
        "one event each": lambda: rows(np.arange(200), rng.integers(20, size=200), rng.random(200)),
        "one basket each": lambda: rows(np.arange(300) // 6, np.arange(300) % 17, np.arange(300) // 6, 1),
        "a giant of one product": lambda: pd.concat([log, rows(0, 777, rng.random(million))]),
        "a giant at one moment": lambda: pd.concat([log, rows(0, rng.integers(1, 5, million), 0.5, 1)]),
        "products of one customer": lambda: pd.concat([log, rows(3, 777, [0.2]), rows(4, 778, rng.random(300))]),
        "closed for months": lambda: log[~log["time"].between(0.2, 0.8)],
        "one customer": lambda: rows(1, [1, 2, 1, 2], [0, 0.3, 0.6, 1]),
        "one product": lambda: rows(rng.integers(20, size=200), 1, rng.random(200)),
        "ordinary": lambda: log,
    }[name]()


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one event each", {"rank": 1}),
        ("one basket each", {"rank": "1-2"}),
        ("a giant of one product", {"rank": 3}),
        ("a giant at one moment", {"rank": 3}),
        ("products of one customer", {"rank": 3}),
        ("closed for months", {"rank": 2}),
        ("one customer", {"rank": 1}),
        ("one product", {"rank": 1}),
        ("ordinary", {"rank": 32, "tolerance": 1e-3}),
        ("ordinary", {"rank": 1, "grid": 2}),
        ("ordinary", {"rank": 2, "grid": 61}),
    ],
)
def test_awkward_logs_converge_to_finite_numbers(small, name, options):
    model = pooled(awkward(name, small), **options)
    table = model.factors.compute().select_dtypes("number")
    assert model.info["converged"]
    assert np.isfinite(table).all(axis=None)
    assert np.isfinite(model.loadings).all(axis=None)
    assert (table.filter(like="se_") > 0).all(axis=None)


def test_stopping_short_is_reported(small):
    with pytest.warns(ConvergenceWarning):
        assert not pooled(small, rank=2, max_rounds=2).info["converged"]


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"link": "softplus"}, "`link`"),
        ({"missing": pd.DataFrame({"customer": [1], "product": [1]})}, "`missing`"),
        ({"penalty": "dependent"}, "`penalty`"),
    ],
)
def test_unsupported_options_are_refused(small, options, cure):
    with pytest.raises(InputError, match=f"Drop {cure}"):
        pooled(small, **options)
