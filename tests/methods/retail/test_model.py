"""A retail model as users meet it: its rates, files, commands and refusals."""

import json
import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.retail_simulated import SHOP
from dfa_dask import ConvergenceWarning, DataWarning, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.cli import main
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.methods.retail import schedule
from dfa_dask.simulate import RetailDesign, simulate

RETAIL = DynamicFactorAnalysis(method="retail", rank=2)


@pytest.fixture(scope="module")
def log():
    frame, _ = simulate(replace(SHOP, customers=250, products=300, events_per_customer=60))
    return frame.astype({"customer": str, "product": str})


@pytest.fixture(scope="module")
def model(log):
    return RETAIL.fit(log, client="serial")


def assert_alike(one, other, tolerance):
    pd.testing.assert_frame_equal(one.loadings, other.loadings, atol=tolerance, rtol=0)
    paths = (each.factor_array.compute(scheduler="sync") for each in (one, other))
    np.testing.assert_allclose(*paths, atol=5 * tolerance)


def test_its_defaults_keep_everything_and_given_options_still_win(log, model):
    assert (model.info["n_events"], model.info["dropped"]) == (len(log), {})
    chosen = DynamicFactorAnalysis(method="retail", top_products=2000, rank=(1, 2, 3, 4, 5))
    assert (chosen.top_products, chosen.min_events, chosen.rank) == (2000, 1, (1, 2, 3, 4, 5))


def test_blocks_workers_and_row_order_change_only_rounding(log, model, client, monkeypatch):
    monkeypatch.setattr("dfa_dask.engine.partition.sizing._JOINED_SHARE", 0)
    other = replace(RETAIL, blocks=7).fit(log.sample(frac=1, random_state=0), client=client)
    assert_alike(model, other, 2e-3)
    assert other.info["learned"] == pytest.approx(model.info["learned"], rel=0.02, abs=0.01)


@pytest.mark.parametrize(("events", "grown"), [(3000, False), (600, True)])
def test_a_large_log_tries_its_ranks_on_a_sample(log, model, monkeypatch, events, grown):
    for name, value in {"_TRIAL_EVENTS": events, "_TRIAL_EVENTS_PER_PRODUCT": 1, "_FEWEST_CUSTOMERS": 10}.items():
        monkeypatch.setattr(schedule, name, value)
    sampled = RETAIL.fit(log, client="serial")
    assert abs(sampled.selection["loglik"][0]) < abs(model.selection["loglik"][0]) / 3
    assert ("Fitting a larger sample" in sampled.info["seconds"]) == grown
    assert sampled.info["logliks"][-1] == pytest.approx(model.info["logliks"][-1], abs=20 * 2e-4 * len(log))
    tight = replace(RETAIL, tolerance=1e-6)
    on_a_sample = tight.fit(log, client="serial").info["logliks"][-1]
    monkeypatch.undo()
    assert on_a_sample == pytest.approx(tight.fit(log, client="serial").info["logliks"][-1], abs=2e-4 * len(log))


@pytest.mark.parametrize("rounds", [3, 12, 21])
def test_an_interrupted_fit_resumes_from_s3(log, model, s3, monkeypatch, caplog, rounds):
    out, left, one_round = f"s3://logs/retail/{rounds}", iter(range(rounds)), CustomerSet.round
    with monkeypatch.context() as patch, pytest.raises(StopIteration):  # noqa: PT012
        patch.setattr("dfa_dask.engine.solve.candidates._SECONDS_BETWEEN_CHECKPOINTS", 0 if rounds < 20 else 1)
        patch.setattr(CustomerSet, "round", lambda *args: (next(left), one_round(*args))[1])
        RETAIL.fit(log, client="serial", out=out)
    resumed = RETAIL.fit(log, client="serial", out=out, report=False)
    assert "Resuming rank 0" in caplog.text
    assert_alike(model, resumed, 0.03)


def test_rates_follow_the_formula_from_the_stored_files(log, model, tmp_path):
    model.save(tmp_path, report=False)
    arrays = {
        row.name: np.reshape(row.values, row.shape) for row in pd.read_parquet(tmp_path / "arrays.parquet").itertuples()
    }
    calendar, loadings = model.calendar(), pd.read_parquet(tmp_path / "loadings.parquet").set_index("product")
    lift, sales = (
        calendar.pivot(index="product", columns="time", values=name).loc[loadings.index]
        for name in ("lift", "purchases")
    )
    popularity = (sales.sum(axis=1) + 0.5) / (sales.sum(axis=1) + 0.5).sum()
    share, customer = lift.mul(popularity, axis=0).to_numpy(), log["customer"].value_counts().index[3]
    own = pd.read_parquet(tmp_path / "history").query("customer == @customer")
    path = pd.read_parquet(tmp_path / "factors").query("customer == @customer")
    now, when = path.iloc[11], lift.columns.searchsorted(own["time"], "right") - 1
    period, product = lift.columns.searchsorted(now["time"], "right") - 1, loadings.index.get_indexer(own["product"])
    seconds = [times.astype("datetime64[us]").astype("int64") for times in (own["time"], path["time"])]

    def appeal(taste):
        return (
            np.exp(loadings["intercept"] + loadings[["factor_1", "factor_2"]] @ taste).to_numpy()
            / popularity.to_numpy()
        )

    expected = share[:, when].sum(axis=1) * appeal([np.interp(*seconds, path[f"factor_{k}"]).mean() for k in (1, 2)])
    level, (*powers, half_life) = len(own) / expected.sum(), arrays["fit/habit"]
    lasting, passing = (np.exp(powers[at] + powers[at + 1] * arrays["fit/log_shape"]) for at in (0, 2))
    rate = level * appeal([now["factor_1"], now["factor_2"]])
    rate *= (lasting + np.bincount(product, minlength=len(share))) / (lasting + level * expected)
    fading = 0.5 ** (np.abs(when - period) / half_life)
    rate *= (
        share[:, period]
        * (passing + np.bincount(product, fading, len(share)))
        / (passing + share[:, when] @ fading * rate)
    )
    volume = np.exp(now["activity"]) * sales.iloc[:, period].sum() / model.info["learned"]["period"]
    rates = load_model(tmp_path).rate(customer, loadings.index, now["time"])["rate"]
    np.testing.assert_allclose(rates, volume * rate / rate.sum(), rtol=1e-3)


def test_rates_add_up_to_the_purchases(log, model):
    by_time = model.report().tables["fit_by_time"]
    assert by_time["observed"].sum() == len(log)
    np.testing.assert_allclose(by_time["fitted"], by_time["observed"], rtol=0.1, atol=2)


def test_the_folder_has_absolute_times_and_in_format_2_takes_added_history(log, model, tmp_path):
    model.save(tmp_path, report=False)
    manifest, first = json.loads((tmp_path / "model.json").read_text()), tmp_path / "history/part-00000.parquet"
    history, columns = pd.read_parquet(first), ["customer", "time", "product"]
    assert manifest["format_version"] == 4
    assert history[columns].sort_values(columns).values.tolist() == log[columns].sort_values(columns).values.tolist()
    stored = pd.read_parquet(tmp_path / "calendar.parquet")
    pd.testing.assert_frame_equal(stored, model.calendar().query("purchases > 0").reset_index(drop=True))
    assert (stored["time"].dt.day_of_week == 0).all()
    del manifest["ledger"]
    manifest["format_version"] = 2
    late = history["time"] > history["time"].median()
    for name, rows in (
        ("history/part-00000.parquet", history[~late]),
        ("history/part-00000-00001.parquet", history[late]),
    ):
        data = rows.to_parquet(index=False)
        (tmp_path / name).write_bytes(data)
        manifest["files"][name] = {"bytes": len(data), "crc32": zlib.crc32(data)}
    (tmp_path / "model.json").write_text(json.dumps(manifest))
    asked = model.customers[:20], model.loadings.index[:9], "2025-08-01"
    pd.testing.assert_frame_equal(load_model(tmp_path).rate(*asked), model.rate(*asked), rtol=1e-5)


def test_transform_gives_the_fitted_customers_their_own_paths_and_rates(log, model):
    some = model.customers[::9]
    again = model.transform(log[log["customer"].isin(some)], client="serial")
    np.testing.assert_allclose(again.factor_array.compute(), model.factor_array.compute()[::9], atol=2e-3)
    asked = some, model.loadings.index[:9], "2025-03-01"
    pd.testing.assert_frame_equal(again.rate(*asked), model.rate(*asked), rtol=5e-3)


def test_numbered_days_give_the_model_of_dates(log):
    days = log.assign(time=log["time"].dt.floor("D"))
    numbered = days.assign(time=(days["time"] - pd.Timestamp("2024-12-30")).dt.days)
    dated, plain = (
        replace(RETAIL, period=period).fit(rows, client="serial") for rows, period in ((days, "1w"), (numbered, 7))
    )
    assert_alike(dated, plain, 2e-3)
    asked = dated.customers[:5], dated.loadings.index[:5]
    np.testing.assert_allclose(dated.rate(*asked, "2025-01-09")["rate"], plain.rate(*asked, 10)["rate"], rtol=5e-3)


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Sydney"])
def test_days_are_the_shops_own_across_changes_of_the_clocks(log, zone, tmp_path):
    days = log.assign(time=log["time"].dt.floor("D").dt.tz_localize(zone))
    replace(RETAIL, rank=0, period="1d").fit(days, client="serial", out=tmp_path, report=False)
    by_day = load_model(tmp_path).calendar().groupby("time")["purchases"].sum()
    assert by_day[by_day > 0].to_dict() == days.groupby("time").size().to_dict()


@pytest.mark.parametrize("rank", [0, 2])
def test_every_command_works(log, rank, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    log.to_parquet("log.parquet")
    pd.DataFrame({"customer": range(1, 251), "age": range(250)}).to_csv("people.csv", index=False)
    for line in [
        f"fit log.parquet --method retail --rank {rank} --out m",
        "forecast m --horizon 28d --out next.csv",
        "forecast m --horizon 28d --rule paper --out paper.csv",
        "changes m --out changes.csv",
        "transform m log.parquet --out again",
        f"evaluate log.parquet --method retail --rank {rank} --holdout 56d --out scores.json",
        "report m --customers people.csv --tables tables",
    ]:
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())
    printed, stored = capsys.readouterr(), load_model("m")
    assert "Warning" not in printed.err
    assert f"  habit          +{stored.info['gains'][2]['gain']:.3f} ± " in printed.out
    assert "What explains buying" in (tmp_path / "m/report.html").read_text()
    assert [len(pd.read_csv(name)) // len(stored.customers) for name in ("next.csv", "paper.csv", "changes.csv")] == [
        10,
        10,
        1,
    ]
    assert stored.factor_array.compute().shape == (len(stored.customers), 31, rank)
    assert len(stored.factors.compute().columns) == 4 + 2 * rank
    assert len(stored.similar_products(log["product"][0])) == 5 * rank


def odd_logs():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rows, customers, products = (int(rng.choice(sizes)) for sizes in ([2, 6, 40, 400], [1, 3, 30], [1, 2, 25]))
        time = np.append([0, 1], rng.integers(0, rng.choice([2, 5, 3000]), rows - 2))
        time = (
            pd.Timestamp("2024-02-03") + pd.to_timedelta(time, unit=str(rng.choice(["s", "h", "D"])))
            if seed % 3
            else time
        )
        yield f"seed {seed}", rng.integers(customers, size=rows), rng.integers(products, size=rows), time
    yield "one-time buyers", np.arange(600) // 3, np.arange(600) * 7 % 50, np.arange(600) // 3
    yield (
        "a giant",
        np.append(np.full(60_000, 7), np.arange(600) % 40),
        np.arange(60_600) ** 2 % 31,
        np.arange(60_600) % 97,
    )
    yield "products sold once", np.arange(500) % 20, np.arange(500), np.arange(500) / 7


@pytest.mark.filterwarnings(
    "ignore::dfa_dask.DataWarning", "error::RuntimeWarning", "error::dfa_dask.ConvergenceWarning"
)
@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize("columns", list(odd_logs()), ids=lambda columns: columns[0])
def test_tiny_and_odd_logs_give_finite_models(columns, rank, tmp_path):
    frame = pd.DataFrame(dict(zip(("customer", "product", "time"), columns[1:], strict=True)))
    frame = frame.assign(customer="c" + frame["customer"].astype(str), product="p" + frame["product"].astype(str))
    fit = DynamicFactorAnalysis(method="retail", rank=rank).fit(frame, client="serial", out=tmp_path, report=False)
    rates = fit.rate(fit.customers[:3], fit.loadings.index, fit.times[[0, 9, -1]])["rate"]
    assert fit.info["n_events"] == len(frame)
    assert ((rates > 0) & np.isfinite(rates)).all()
    assert np.isfinite(fit.report().tables["fit_by_product"]["fitted"]).all()


def test_running_out_of_rounds_is_said(log):
    with pytest.warns(ConvergenceWarning, match="Rank 2 did not converge"):
        assert not replace(RETAIL, max_rounds=2).fit(log, client="serial").info["converged"]


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"link": "softplus"}, "exp link"),
        ({"penalty": 0.1}, "Drop `penalty`"),
        ({"period": "1s"}, "too many"),
        ({"period": 7}, "with a unit"),
        ({"method": "pooled", "period": "1w"}, "method='retail'"),
        ({"method": "kernel", "rank": 0}, "from 1 to"),
    ],
)
def test_refusals_name_their_cure(log, options, cure):
    with pytest.raises(InputError, match=cure):
        replace(RETAIL, **options).fit(log, client="serial")


@pytest.mark.parametrize("method", ["kernel", "pooled"])
@pytest.mark.parametrize("trouble", ["visits", "leave out", "calendar and no taste", None])
def test_other_methods_name_this_one_on_a_log_that_they_do_not_suit(method, trouble, recwarn):
    frame, _ = simulate(RetailDesign(customers=150, products=40, rank=2, basket_size=25 if trouble == "visits" else 3))
    if trouble == "calendar and no taste":  # half of the range sells in each half of the year
        frame["product"] += 40 * (frame["time"].dt.month > 6)
    options = {"top_products": 6} if trouble == "leave out" else {}
    DynamicFactorAnalysis(method=method, rank=3, tolerance=1e-3, **options).fit(frame, client="serial")
    said = [
        str(each.message) for each in recwarn if each.category is DataWarning and "--method retail" in str(each.message)
    ]
    assert any(trouble in message for message in said) if trouble else not said
