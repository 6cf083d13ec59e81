"""Whole fits through the Python API."""

import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream

from dfa_dask import ConvergenceWarning, DataWarning, DynamicFactorAnalysis, InputError, Link, load_model, read_events
from dfa_dask.engine.solve import samples
from dfa_dask.simulate import PaperDesign, RetailDesign, principal_angles, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def fit(log, client="serial", **settings):
    return DynamicFactorAnalysis(**{"rank": 3, **settings}).fit(log, client=client)


def scores(model):
    return model.factor_array.compute(scheduler="sync").astype(float) @ model.loadings.to_numpy().T


def uniform_log(rows=4000, customers=40, products=12, seed=0):
    rng = np.random.default_rng(seed)
    ids = {"customer": rng.integers(0, customers, rows), "product": rng.integers(0, products, rows)}
    return pd.DataFrame({**ids, "time": rng.random(rows) * 100})


def test_recovers_planted_loadings():
    log, truth = simulate(PaperDesign(customers=120, products=60, pattern="C2"))
    assert np.sin(principal_angles(truth, fit(log).loadings)).max() < 0.1


def test_rounds_never_lose_ground(retail_model):
    assert retail_model.info["converged"]
    assert (np.diff(retail_model.info["logliks"]) >= 0).all()


def test_reported_likelihood_is_that_of_the_rotated_factors(retail, retail_model):
    log, model = retail[0], retail_model
    x, h = scores(model), model.info["bandwidth"]
    t = ((log["time"] - log["time"].min()) / (log["time"].max() - log["time"].min())).to_numpy()
    customer = model.customers.get_indexer(log["customer"].astype(str))
    product = model.loadings.index.get_indexer(log["product"].astype(str))
    kept = customer >= 0
    weights = 0.75 * np.maximum(1 - ((t[kept, None] - model.grid) / h) ** 2, 0) / h
    by_point = (weights * x[customer[kept], :, product[kept]]).sum(axis=0) - np.exp(x).sum(axis=(0, 2))
    assert np.trapezoid(by_point, model.grid) == pytest.approx(model.selection["loglik"][0], abs=1e-5 * kept.sum())


def test_default_stopping_leaves_next_to_nothing(retail, retail_model):
    tight = fit(retail[0], tolerance=1e-9, max_rounds=500)
    gap = tight.selection["loglik"][0] - retail_model.selection["loglik"][0]
    assert gap < 1e-5 * retail_model.info["n_events"]


def test_row_order_changes_nothing(retail, retail_model):
    shuffled = fit(retail[0].sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.loadings, retail_model.loadings)
    assert shuffled.info["fingerprint"] == retail_model.info["fingerprint"]


@pytest.mark.parametrize(("blocks", "on_cluster"), [(7, False), (20, True)])
def test_blocks_and_workers_change_only_rounding(retail, retail_model, client, blocks, on_cluster, monkeypatch):
    monkeypatch.setattr("dfa_dask.engine.partition.sizing._JOINED_SHARE", 0)
    model = fit(retail[0], client if on_cluster else "serial", blocks=blocks)
    assert len(model.info["parts"]) == blocks
    assert model.customers.equals(retail_model.customers)
    assert model.factor_array.compute().shape == (len(model.customers), 31, 3)  # on a client that is not the default
    # Round for round the objective agrees to rounding. Where each run then stops is within the tolerance.
    np.testing.assert_allclose(model.info["logliks"][:5], retail_model.info["logliks"][:5], rtol=5e-7)
    assert model.selection["loglik"][0] == pytest.approx(retail_model.selection["loglik"][0], rel=1e-5)
    assert np.linalg.norm(model.loadings - retail_model.loadings) < 0.01 * np.linalg.norm(model.loadings)


def test_growing_samples_reach_the_same_optimum(retail, retail_model, monkeypatch):
    for name, value in {"_FIRST_CUSTOMERS": 30, "_FIRST_EVENTS_PER_PRODUCT": 1, "_GROWTH": 3}.items():
        monkeypatch.setattr(samples, name, value)
    model = fit(retail[0], blocks=3)
    assert any("sample" in stage for stage in model.info["seconds"])
    assert model.selection["loglik"][0] == pytest.approx(retail_model.selection["loglik"][0], abs=0.3)


def test_ranks_are_in_flight_together(retail, client):
    with get_task_stream(client) as stream:
        fit(retail[0], client, rank="2-3", blocks=2, grid=11)
    names = [
        task["key"].split("-")[0] for task in sorted(stream.data, key=lambda task: task["startstops"][-1]["start"])
    ]
    starts = [at for at, name in enumerate(names) if name == "start"]
    assert len(starts) == 2
    assert "finish" not in names[: starts[1]]


def test_with_no_client_a_cluster_starts_and_the_model_outlives_it(retail, retail_model):
    model = fit(retail[0], None)
    assert len(model.factors.compute()) == model.info["n_customers"] * 31
    assert np.linalg.norm(model.loadings - retail_model.loadings) < 0.01 * np.linalg.norm(model.loadings)


def test_a_dask_frame_fits_like_pandas(retail, retail_model, client):
    import dask.dataframe as dd

    model = fit(dd.from_pandas(retail[0], npartitions=3), client)
    assert model.info["fingerprint"] == retail_model.info["fingerprint"]


@pytest.mark.parametrize("rank", [1, 32])
def test_low_and_high_ranks(rank):
    log = uniform_log(60_000, 40, 40)
    model = fit(log, rank=rank, grid=3, bandwidth=0.25, tolerance=1e-3)
    assert model.info["converged"]
    assert np.exp(scores(model)).mean() == pytest.approx(len(log) / 1600, rel=0.05)


@pytest.mark.parametrize("method", ["kernel", "static"])
def test_a_giant_customer_and_a_lone_buyer_give_a_finite_fit(method):
    giant = uniform_log(1_000_000, 1, seed=1).assign(customer=999)
    lone = pd.DataFrame({"customer": [3], "product": [777], "time": [50.0]})
    with pytest.warns(DataWarning, match=r"'999'.*placeholder"):
        model = fit(pd.concat([uniform_log(), giant, lone]), rank=2, method=method)
    assert model.info["converged"]
    assert np.isfinite(scores(model)).all()
    assert model.rate(999, range(12), 50)["rate"].sum() == pytest.approx(10_000, rel=0.02)


def test_non_convergence_warns_and_is_recorded(retail):
    with pytest.warns(ConvergenceWarning, match="--max-rounds"):
        model = fit(retail[0], max_rounds=2)
    assert not model.info["converged"]
    assert not model.selection["converged"][0]
    assert "did not converge" in model.info["warnings"][-1]


def test_every_row_is_an_event_or_has_a_reason():
    log = uniform_log().assign(quantity=1).astype({"customer": "Int64"})
    log.loc[:9, "quantity"] = 0
    log.loc[10:14, "customer"] = None
    pairs = pd.DataFrame({"customer": [1, 2], "product": [3, 3]})
    info = fit(log, rank=1, start=0, end=90, burn_in=0.1, top_products=11, min_events=70, missing=pairs).info
    rest = log.iloc[15:]
    inside = rest[rest["time"].between(9, 90)]
    popular = inside[inside["product"] != inside["product"].value_counts().idxmin()]
    seen = popular[~(popular["customer"].isin([1, 2]) & (popular["product"] == 3))]
    events = int((seen.groupby("customer")["time"].transform("size") >= 70).sum())
    assert info["dropped"] == {
        "nonpositive_quantity": 10,
        "blank_customer": 5,
        "outside_window": len(rest) - len(inside),
        "rare_product": len(inside) - len(popular),
        "missing_pair": len(popular) - len(seen),
        "light_customer": len(seen) - events,
    }
    assert (info["n_events"], info["rows_read"]) == (events, len(log))


def test_a_product_that_only_dropped_customers_bought_is_left_out():
    stray = pd.DataFrame({"customer": [500], "product": [5.5], "time": [1.0]})
    log = pd.concat([uniform_log(), stray]).astype({"product": str})
    model = fit(log, rank=1, method="static")
    assert len(model.loadings) == model.info["n_products"] == 12
    np.testing.assert_allclose(scores(model), scores(fit(log.iloc[:-1], rank=1, method="static")), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda log: log.assign(time=np.where(log.index < 3, -900, log["time"])),
            "stray dates are set aside.*--trust-dates",
        ),
        (lambda log: log[(log["time"] > 20) | (log.index % 10 == 0)], "--burn-in 0.2"),
        (lambda log: log.assign(time=log["time"] // 20), "5 distinct times.*--bandwidth"),
        (lambda log: log.assign(time=log["time"] // 4), "8% of the events.*--start '-0.5' --end '24.5'"),
        (lambda log: pd.concat([log] * 2, ignore_index=True).reset_index(names="transaction_id"), "--basket none"),
        (lambda log: log.assign(customer=log.index // 12), "too sparse.*pooled"),
        (lambda log: log.assign(customer=np.where(log.index % 2, 4711, log["customer"])), "placeholder"),
    ],
)
def test_doubtful_logs_warn_with_the_cure(change, message):
    with pytest.warns(DataWarning, match=message):
        assert fit(change(uniform_log()), rank=1).info["warnings"]


def test_a_sound_log_draws_no_warning():
    assert fit(uniform_log(), rank=1).info["warnings"] == []


def test_rate_is_per_day_interpolated_and_keyed_by_the_users_ids(retail, retail_model):
    model, days = retail_model, (retail[0]["time"].max() - retail[0]["time"].min()) / pd.Timedelta(days=1)
    customer, product, x = model.customers[5], model.loadings.index[7], scores(retail_model)[5, :, 7]
    times = [retail[0]["time"].min(), model.times[3] + (model.times[4] - model.times[3]) / 2]
    rates = model.rate(int(customer), [int(product)], times)
    np.testing.assert_allclose(rates["rate"], np.exp([x[0], x[3:5].mean()]) / days, rtol=1e-4)
    assert rates["customer"].tolist() == [customer] * 2
    for args, message in [
        (("nobody", product, times), "no customer 'nobody'"),
        ((customer, "nothing", times), "no product 'nothing'"),
        ((customer, product, "1999-01-01"), "outside the window"),
        ((customer, product, 0.5), "needs dates"),
    ]:
        with pytest.raises(InputError, match=message):
            model.rate(*args)


def test_time_zones_reach_the_factors(tmp_path):
    log = uniform_log()
    log["time"] = pd.Timestamp("2026-03-01") + pd.to_timedelta(log["time"].round(), unit="D")
    events = read_events(log, timezone="Europe/Berlin")
    model = DynamicFactorAnalysis(rank=1).fit(events, client="serial", out=tmp_path / "m", report=False)
    assert str(model.factors.compute()["time"].dt.tz) == "Europe/Berlin"
    assert model.info["window"]["start_label"] == "2026-03-01 00:00:00+01:00"


def test_a_users_own_link_fits_stores_and_is_asked_for(tmp_path):
    class Doubled(Link):
        name = "doubled"

        def rate(self, x):
            return (2 * np.exp(x),) * 3

    log = uniform_log()
    model = fit(log, rank=1, link=Doubled(), method="static")
    assert 2 * np.exp(scores(model)).sum() == pytest.approx(len(log), rel=0.01)
    model.save(tmp_path / "m", report=False)
    pd.testing.assert_frame_equal(load_model(tmp_path / "m", link=Doubled()).rate(1, 1, 50), model.rate(1, 1, 50))
    with pytest.raises(InputError, match="Open it with load_model"):
        load_model(tmp_path / "m").rate(1, 1, 50)


def test_a_window_that_the_events_do_not_fill():
    with pytest.warns(DataWarning, match="last 1.% has no events"):
        fit(uniform_log(), rank=1, end=120)
    with pytest.raises(InputError, match="100% of the events are at the very first or last time"):
        fit(uniform_log().assign(time=lambda log: log["time"] // 50), rank=1)


@pytest.mark.parametrize(
    "start",
    [np.ones((12, 2)), pd.DataFrame(np.zeros((12, 2))), pd.DataFrame(np.eye(2)), pd.DataFrame(np.eye(2), [1, 1])],
)
def test_unusable_starts_are_refused(start):
    with pytest.raises(InputError, match="start_loadings"):
        DynamicFactorAnalysis(rank=2).fit(uniform_log(), client="serial", start_loadings=start)


def test_transform_reads_by_the_models_columns_and_doubts_foreign_products():
    log = uniform_log().assign(family=lambda log: log["customer"] // 4)
    model = fit(read_events(log, customer="family"), rank=1)
    assert model.transform(log, client="serial").info["n_customers"] == 10
    assert model.transform(log.drop(columns="family"), client="serial").info["n_customers"] == 40
    with pytest.warns(DataWarning, match="products that the model does not have"):
        model.transform(log.assign(product=log["product"] + 100 * (log.index > 50)), client="serial")


def test_products_that_the_start_never_saw_do_not_hold_back_the_rest(monkeypatch):
    monkeypatch.setattr(samples, "_FIRST_CUSTOMERS", 200)
    monkeypatch.setattr(samples, "_FIRST_EVENTS_PER_PRODUCT", 1)
    log, _ = simulate(RetailDesign(customers=2500, products=2000))
    logliks = fit(log, grid=15).info["logliks"]
    assert len(logliks) < 40
    assert (np.diff(logliks) == 0).sum() <= 5  # refused steps


@pytest.mark.parametrize(("column", "chosen"), [("n_sold", "n_sold"), ("quantity", False)])
def test_transform_treats_returns_as_the_fit_did(column, chosen):
    log = uniform_log().assign(**{column: lambda log: np.where(log.index % 5, 1, -1)})
    model = fit(read_events(log, quantity=chosen), rank=1)
    assert model.transform(log, client="serial").info["n_events"] == model.info["n_events"]
