"""Nightly updates as users run them."""

import contextlib
import json
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy

from benchmarks.retail_simulated import SHOP
from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, load_model, read_events
from dfa_dask.cli import main
from dfa_dask.runtime import files
from dfa_dask.simulate import simulate
from tests import shops

RETAIL, CUT = DynamicFactorAnalysis(method="retail", rank=2, blocks=3), pd.Timestamp("2025-09-01")
QUIET = {"client": "serial", "report": False}
ROW = ["customer", "time", "product"]
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


@pytest.fixture(scope="module")
def log():
    frame, _ = simulate(replace(SHOP, customers=400, products=120, events_per_customer=100, basket_size=3))
    return frame.assign(
        customer="id-" + frame["customer"].astype(str) + "-x", product="p" + frame["product"].astype(str)
    )


@pytest.fixture(scope="module")
def first(log, tmp_path_factory):
    RETAIL.fit(log[log["time"] < CUT], out=(folder := tmp_path_factory.mktemp("first")), **QUIET)
    return folder


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first, tmp_path / "model")


def days(log, start, end):
    return log[(log["time"] >= CUT + pd.Timedelta(days=start)) & (log["time"] < CUT + pd.Timedelta(days=end))]


def sorted_rows(frame):
    return frame[ROW].sort_values(ROW).to_numpy().tolist()


def history(folder):
    return sorted_rows(pd.read_parquet(folder / "history"))


def data_files(folder):
    return json.loads((folder / "model.json").read_text())["files"]


def factors_of(model):
    return model.loadings.filter(like="factor")


def test_week_by_week_ends_where_a_refit_does(log, folder):
    model, listings = load_model(folder), set()
    before = factors_of(model)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for start in range(0, 126, 14):
            assert model.update(days(log, start, start + 14), **QUIET) is model
            listings.add(len(list(folder.rglob("*"))))
    refit = RETAIL.fit(log, client="serial", start_loadings=before)
    assert history(folder) == sorted_rows(log)
    assert len(listings) == 1
    for key in ("n_events", "n_customers", "n_products", "rows_read", "window"):
        assert model.info[key] == refit.info[key]
    for other in (before, factors_of(refit)):
        assert (factors_of(model).corrwith(other) > 0.95).all()
        np.testing.assert_allclose(factors_of(model).std(), other.std(), rtol=0.15)
    launched = factors_of(refit).drop(before.index)
    assert len(launched) > 3
    assert (
        np.corrcoef(launched.to_numpy().ravel(), factors_of(model).loc[launched.index].to_numpy().ravel())[0, 1] > 0.9
    )
    asked = model.customers[:50], refit.loadings.index, "2025-12-20"
    ours, theirs = (each.rate(*asked)["rate"].to_numpy().reshape(50, -1) for each in (model, refit))
    assert entropy(theirs, ours, axis=1).mean() < 0.03  # nats a purchase
    records = load_model(folder).info["updates"]
    assert sum(record["added"] for record in records) == len(days(log, 0, 126))
    assert sum(record["new_products"] for record in records) == len(launched)
    assert all(record["score"] > 3 * record["se"] for record in records)


def test_the_score_is_that_of_the_model_before_it_learned(log, folder):
    old, new = load_model(folder), days(log, 0, 7)
    scored = new[new["customer"].isin(old.customers) & new["product"].isin(old.loadings.index)]
    rates = old.rate(scored["customer"].unique(), old.loadings.index, old.times[-1]).set_index(["customer", "product"])
    shares = rates["rate"] / rates["rate"].groupby("customer").transform("sum")
    popularity = log[log["time"] < CUT]["product"].value_counts(normalize=True)
    gains = np.log(
        shares[pd.MultiIndex.from_frame(scored[["customer", "product"]])].to_numpy() / popularity[scored["product"]]
    )
    record = old.update(new, **QUIET).info["updates"][-1]
    assert (record["score"], record["scored"]) == (pytest.approx(gains.mean(), abs=1e-4), len(scored))


def test_repeats_overlaps_and_late_rows(log, folder):
    week, model = days(log, 0, 7), load_model(folder)
    late = week.index[5::9]
    twins = week.iloc[[0, 0]].assign(product="twin")
    model.update(pd.concat([days(log, -3, 0), week.drop(late), twins]), **QUIET)
    assert model.info["updates"][-1]["known"] == len(days(log, -3, 0))
    model.update(days(log, 0, 9), **QUIET)
    assert model.info["updates"][-1]["late"] == len(late)
    before = data_files(folder)
    record = model.update(pd.concat([twins, log[log["time"] < CUT], week]), **QUIET).info["updates"][-1]
    assert (record["added"], data_files(folder)) == (0, before)
    early = week.iloc[:1].assign(time=pd.Timestamp("2024-12-20"))
    assert model.update(early, **QUIET).info["window"]["start_label"] == "2024-12-20 00:00:00"
    assert history(folder) == sorted_rows(pd.concat([days(log, -999, 9), twins, early]))
    assert model.calendar()["purchases"].sum() == model.info["n_events"]
    stored = pd.read_parquet(folder / "history")
    assert stored.groupby(["customer", "time"])["basket"].nunique().max() == 1  # late rows joined their baskets


@pytest.mark.parametrize("kind", ["microseconds", "numbers", "zoned"])
def test_times_finer_than_those_stored_are_still_recognised(log, kind):
    fine = log["time"] + pd.to_timedelta(np.random.default_rng(0).integers(10**6, size=len(log)), unit="us")
    times = {"microseconds": fine, "numbers": (fine - CUT) / pd.Timedelta(days=1), "zoned": fine.dt.tz_localize("UTC")}
    rows = log.assign(time=times[kind]).iloc[::6]
    model = replace(RETAIL, rank=0).fit(rows[:3000], client="serial")
    if kind == "zoned":
        rows["time"] = rows["time"].dt.tz_convert("Asia/Tokyo")
    for end in (4000, 5000, 5000):
        assert model.update(rows[:end], client="serial").info["n_events"] == end


@pytest.mark.parametrize("content", ["", "customer,product,time\n", "customer,product,time\nc1,p1,\n"])
def test_an_empty_delivery_warns_and_changes_nothing(folder, tmp_path, content):
    (tmp_path / "night.csv").write_text(content)
    before = data_files(folder)
    with pytest.warns(DataWarning, match="no purchases"):
        model = load_model(folder).update(tmp_path / "night.csv", **QUIET)
    assert (data_files(folder), model.info["updates"][-1]["added"]) == (before, 0)


def test_other_columns_are_guessed_and_another_clock_is_refused(log, folder):
    week, model = days(log, 0, 7), load_model(folder)
    for rows, cure in [
        (week.assign(time=week["time"].dt.tz_localize("UTC")), "without a zone"),
        (week.assign(time=np.arange(len(week))), "plain numbers"),
    ]:
        with pytest.raises(InputError, match=cure):
            model.update(rows, keep="365d", **QUIET)
    model.update(week.rename(columns={"customer": "Customer ID", "product": "SKU", "time": "Order Date"}), **QUIET)
    assert history(folder) == sorted_rows(days(log, -999, 7))


def test_keep_drops_old_history_and_it_does_not_come_back(log, folder):
    model = load_model(folder).update(days(log, 0, 7), keep="60d", **QUIET)
    end = days(log, 0, 7)["time"].max()
    recent = log[log["time"].between(end - pd.Timedelta(days=60), end)]
    assert history(folder) == sorted_rows(recent)
    assert (len(model.customers), len(model.loadings)) == (recent["customer"].nunique(), recent["product"].nunique())
    assert model.info["rows_read"] == len(days(log, -999, 7))
    assert model.update(days(log, -999, 7), **QUIET).info["n_events"] == len(recent)


@pytest.mark.parametrize("header", ["customer_id\n", "\ufeff"])
def test_no_file_holds_a_forgotten_customer(log, folder, tmp_path, header):
    gone = log["customer"].value_counts().index[:3].tolist()
    own = days(log, 0, 7).iloc[:1].assign(customer=gone[0], product="theirs-alone")
    model = load_model(folder).update(pd.concat([days(log, 0, 7), own]), client="serial")
    (tmp_path / "gone.csv").write_text(header + "\n".join(gone))
    model.update(days(log, 5, 14), forget=tmp_path / "gone.csv", client="serial")
    assert history(folder) == sorted_rows(days(log, -999, 14).query("customer not in @gone"))
    assert model.calendar()["purchases"].sum() == model.info["n_events"]
    assert model.info["updates"][-1]["forgotten_customers"] == 3
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        text = pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else path.read_text()
        assert not [name for name in (*gone, "theirs-alone") if name in text], path
    assert "unmatched" not in model.update(forget=gone, **QUIET).info["updates"][-1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[rows["time"].dt.day != 3], "no rows for 2025-09-03"),
        (lambda rows: rows[(rows["time"].dt.day != 4) | (rows.index % 9 == 0)], "few rows for 2025-09-04"),
        (lambda rows: rows.assign(customer=rows["customer"].str.upper()), "100% of the rows are of customers"),
        (lambda rows: rows.assign(product="0" + rows["product"]), "100% of the rows are of products"),
        (lambda rows: rows.assign(customer=rows["customer"].to_numpy()[::-1]), "foresaw the new days worse"),
    ],
)
def test_a_spoiled_delivery_is_pointed_out(log, folder, spoil, message):
    with pytest.warns(DataWarning, match=message):
        model = load_model(folder).update(spoil(days(log, 0, 7)), **QUIET)
    assert any(message in warning for warning in model.info["warnings"])


def test_closing_days_are_no_gap_and_a_grown_log_calls_for_a_refit(log):
    weekdays = log[log["time"].dt.day_of_week < 5]
    model = replace(RETAIL, rank=0).fit(days(weekdays, -999, -180), client="serial")
    with pytest.warns(DataWarning) as said:
        model.update(days(weekdays, -180, 0), client="serial")
    assert ["refit" in str(each.message) for each in said] == [True]


@pytest.mark.parametrize("out", [None, "other"])
def test_after_a_kill_at_any_write_the_model_is_whole_and_the_same_call_finishes(log, tmp_path, monkeypatch, out):
    class Killed(BaseException): ...

    old, new = log[:600], log[500:900]
    replace(RETAIL, rank=0, blocks=1).fit(old, out=tmp_path / "start", **QUIET)
    seen = set()
    for steps in range(200):
        source, left = shutil.copytree(tmp_path / "start", tmp_path / str(steps) / "model"), iter(range(steps))
        target = source.with_name(out or "model")

        def dying(action, left=left):
            def step(*args, **options):
                if next(left, None) is None:
                    raise Killed
                return action(*args, **options)

            return step

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            for name in ("write_bytes", "remove"):
                patch.setattr(files, name, dying(getattr(files, name)))
            load_model(source).update(new, out=out and target, **QUIET)
            break
        if (target / "model.json").exists():
            model = load_model(target)
            seen.add(model.info["n_events"])
            assert model.calendar()["purchases"].sum() == model.info["n_events"]
            assert (
                len(model.rate(model.customers, model.loadings.index[0], model.times[0])) == model.info["n_customers"]
            )
        assert load_model(source).update(new, out=out and target, **QUIET).info["n_events"] == 900
        assert history(target) == sorted_rows(log[:900])
        assert not (target / "_scratch").exists()
    assert seen == ({900} if out else {600, 900})


@pytest.mark.parametrize("offset", [0, 1e9])
def test_rows_are_recognised_after_the_window_has_shrunk_and_far_from_zero(log, tmp_path, offset):
    rows = log.iloc[::20].assign(time=lambda rows: offset + np.random.default_rng(0).uniform(0, 200, len(rows)))
    events = read_events(rows, time_format="number")
    model = replace(RETAIL, rank=0, blocks=1).fit(events, out=tmp_path / "model", **QUIET)
    for keep in (30, 20):
        assert model.update(events, keep=keep, **QUIET).info["updates"][-1]["added"] == 0


def test_a_customer_who_returns_as_their_history_expires_is_not_new(log, folder):
    model, new = load_model(folder), days(log, 0, 7)
    strangers = set(new["customer"]) - set(model.customers)
    assert model.update(new, keep="14d", **QUIET).info["updates"][-1]["new_customers"] == len(strangers)


@pytest.mark.parametrize("kind", ["months", "numbers"])
def test_uneven_months_and_a_step_just_begun_are_no_gap(log, kind):
    rows = log.iloc[::10]
    share = np.random.default_rng(0).uniform(size=len(rows))
    months = pd.date_range("2021-01-01", periods=48, freq="MS")[(48 * share).astype(int)]
    rows = rows.assign(time=months if kind == "months" else 20.02 * share)
    period = None if kind == "months" else 2
    model = replace(RETAIL, rank=0, blocks=1, period=period).fit(rows[share < 0.5], client="serial")
    assert not [each for each in model.update(rows, client="serial").info["warnings"] if "export" in each]


def test_a_delivery_that_is_too_old_is_not_called_empty(log, folder):
    with pytest.warns(DataWarning, match="before the start"):
        load_model(folder).update(days(log, -99, -90), keep="60d", **QUIET)


def test_the_commands_on_s3(log, first, s3, capsys):
    load_model(first).save(home := "s3://logs/nightly/model", report=False)
    files.write_bytes("s3://logs/nightly/night.csv", days(log, -1, 3).to_csv(index=False).encode())
    files.write_bytes("s3://logs/nightly/all.parquet", log.to_parquet())
    for line in [
        f"update {home} s3://logs/nightly/night.csv",
        f"update {home} --keep 90d --out {home}2",
        f"fit s3://logs/nightly/all.parquet --start-from {home} --rank 3 --out {home}3",
    ]:
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())
    printed, (updated, shorter, refit) = capsys.readouterr().out, (load_model(home + end) for end in ("", "2", "3"))
    assert f"Added {len(days(log, 0, 3))} row(s)" in printed
    assert f"Known already: {len(days(log, -1, 0))} row(s)" in printed
    assert updated.info["n_events"] == len(days(log, -999, 3)) > shorter.info["n_events"]
    assert files.exists(f"{home}/report.html")
    assert (factors_of(refit).corrwith(factors_of(updated)).dropna() > 0.95).tolist() == [True, True]


def test_refusals(log, folder, retail_model, tmp_path):
    model, week = load_model(folder), days(log, 0, 7)
    narrow = week.assign(product=model.loadings.index[0])
    model.save(tmp_path / "taken", report=False)
    for call, cure in [
        (lambda: retail_model.update(week), "kernel method cannot be updated.*retail"),
        (lambda: model.transform(log[:500], client="serial").update(week), "came from transform"),
        (lambda: model.update(), "nothing to do"),
        (lambda: model.update(forget=model.customers, **QUIET), "No purchase would be left"),
        (lambda: model.update(week, out=tmp_path / "taken", **QUIET), "already holds a model"),
        (lambda: replace(RETAIL, rank=1).fit(log, client="serial", start_loadings=model.loadings), "2 factors"),
        (lambda: replace(RETAIL, rank="0-2").fit(narrow, client="serial", start_loadings=model.loadings), "1 at most"),
    ]:
        with pytest.raises(InputError, match=cure):
            call()
    assert load_model(folder).info == model.info


def test_new_customers_are_no_cause_for_alarm_where_nearly_all_come_once():
    log = shops.plain(customers=100)
    log = log.assign(customer=log["customer"] + log["time"].astype(str))
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log[shops.day_of(log) < 340], client="serial")
    model.update(log[shops.day_of(log) >= 340], client="serial")
    assert not any("had not seen" in warning for warning in model.info["warnings"])


def test_an_overlapping_delivery_does_not_make_the_usual_newcomers_look_strange():
    log = shops.plain()
    log = log.assign(customer=log["customer"] + log["time"].astype(str))
    day = shops.day_of(log)
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log[day < 340], client="serial")
    for rows in (day.between(300, 350), day > 350):
        model.update(log[rows], client="serial")
    assert not any("had not seen" in warning for warning in model.info["warnings"])
