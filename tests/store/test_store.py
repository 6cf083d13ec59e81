import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa_dask import ConvergenceWarning, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.runtime import copying, files
from dfa_dask.runtime.redaction import redact
from dfa_dask.store.folder import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "models"


class Crash(BaseException):
    pass


@pytest.fixture(scope="module")
def other_model(retail):
    return DynamicFactorAnalysis(rank=2, method="static", blocks=3).fit(retail[0], client="serial")


@pytest.fixture
def stored(retail_model, tmp_path):
    retail_model.save(tmp_path / "model", report=False)
    return tmp_path / "model"


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.loadings, other.loadings)
    pd.testing.assert_frame_equal(one.selection, other.selection)
    pd.testing.assert_frame_equal(one.factors.compute(scheduler="sync"), other.factors.compute(scheduler="sync"))


def test_save_and_load_round_trip(retail_model, stored):
    loaded = load_model(stored)
    assert_same(loaded, retail_model)
    np.testing.assert_array_equal(loaded.factor_array.compute(), retail_model.factor_array.compute())
    assert {key: value for key, value in loaded.info.items() if key != "files"} == retail_model.info
    loaded.save(stored, overwrite=True, report=False)
    assert_same(loaded, retail_model)


def test_pandas_alone_reads_the_documented_layout(retail_model, stored):
    columns = ["factor_1", "factor_2", "factor_3"]
    factors, loadings = pd.read_parquet(stored / "factors"), pd.read_parquet(stored / "loadings.parquet")
    assert list(factors) == ["customer", "t", "time", *columns]
    assert list(loadings) == ["product", *columns]
    history = pd.read_parquet(stored / "history")
    for ids in (factors["customer"], loadings["product"], history["customer"], history["product"]):
        assert ids.dtype == "str"
    manifest = json.loads((stored / "model.json").read_text())
    assert (len(factors), len(history)) == (manifest["n_customers"] * manifest["grid"], manifest["n_events"])


def test_every_format_has_a_fixture():
    versions = {json.loads(path.read_text())["format_version"] for path in FIXTURES.glob("*/model.json")}
    assert versions == set(range(1, FORMAT_VERSION + 1))


def test_a_model_of_format_2_opens_whole():
    folder = FIXTURES / "v2-retail"
    model, expected = load_model(folder), pd.read_parquet(FIXTURES / "v2-retail-rates.parquet")
    pd.testing.assert_frame_equal(model.loadings, pd.read_parquet(folder / "loadings.parquet").set_index("product"))
    factors = model.factors.compute().reset_index(drop=True)
    pd.testing.assert_frame_equal(factors, pd.read_parquet(folder / "factors"), check_dtype=False)
    calendar = model.calendar().query("purchases > 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(calendar, pd.read_parquet(folder / "calendar.parquet"), rtol=1e-4)
    rates = model.rate(*(expected[name].unique() for name in ("customer", "product", "time")))
    np.testing.assert_allclose(rates["rate"], expected["rate"], rtol=1e-4)
    history = pd.read_parquet(folder / "history")
    again = model.transform(history.assign(basket=history["basket"] + 1), client="serial")
    np.testing.assert_allclose(again.factor_array.compute(), model.factor_array.compute(), atol=0.01)


@pytest.mark.parametrize("method", ["kernel", "static", "pooled"])
def test_models_of_format_1_open_whole(method):
    folder = FIXTURES / f"v1-{method}"
    model, factors = load_model(folder), pd.read_parquet(folder / "factors")
    loadings = pd.read_parquet(folder / "loadings.parquet").set_index("product")
    pd.testing.assert_frame_equal(model.loadings, loadings)
    pd.testing.assert_frame_equal(model.factors.compute().reset_index(drop=True), factors, check_dtype=False)
    # Looking customers up by id relies on the hash that dealt them to parts.
    rows, names = factors[factors["t"] == factors["t"].iloc[0]], [name for name in loadings if name != "intercept"]
    score = rows[names].to_numpy() @ loadings[names].iloc[0].to_numpy()
    score = score + rows.get("activity", 0) + loadings.iloc[0].get("intercept", 0)
    days = (model.info["window"]["end"] - model.info["window"]["start"]) / 86400
    rates = [model.rate(customer, loadings.index[0], rows["time"].iloc[0])["rate"][0] for customer in rows["customer"]]
    np.testing.assert_allclose(rates, np.exp(score) / days, rtol=1e-4)
    history = pd.read_parquet(folder / "history")
    window = model.info["window"]
    history["time"] = pd.to_datetime(window["start"] + history["t"] * days * 86400, unit="s").dt.round("s")
    again = model.transform(history.drop(columns="t").assign(basket=history["basket"] + 1), client="serial")
    assert again.info["n_events"] == model.info["n_events"]
    assert np.median(np.abs(again.factor_array.compute() - model.factor_array.compute())) < 0.01


def test_a_crash_at_any_write_leaves_one_whole_model(retail_model, other_model, stored, tmp_path, monkeypatch):
    other_model.save(tmp_path / "clean", report=False)
    outcomes = []
    for steps in range(100):
        folder, left = shutil.copytree(stored, tmp_path / str(steps)), iter(range(steps))

        def failing(real, left=left):
            def call(*args, **options):
                if next(left, None) is None:
                    raise Crash
                return real(*args, **options)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(files, "write_bytes", failing(files.write_bytes))
            patch.setattr(copying, "duplicate", failing(copying.duplicate))
            patch.setattr(files, "remove", failing(files.remove))
            try:
                other_model.save(folder, overwrite=True, report=False)
                break
            except Crash:
                pass
        survivor = load_model(folder)
        outcomes.append(survivor.rank)
        assert_same(survivor, retail_model if survivor.rank == 3 else other_model)
        other_model.save(folder, overwrite=True, report=False)
        assert listing(folder) == listing(tmp_path / "clean")
    assert outcomes.count(3) > 8
    assert outcomes.count(2) > 8


def test_overwrite_replaces_only_the_models_own_files(other_model, retail_model, tmp_path):
    other_model.save(tmp_path / "m", report=False)
    for name in ("notes.txt", "factors/mine.csv"):
        (tmp_path / "m" / name).write_text("keep")
    with pytest.raises(InputError, match="overwrite=True"):
        retail_model.save(tmp_path / "m")
    retail_model.save(tmp_path / "m", overwrite=True, report=False)
    assert listing(tmp_path / "m") == [
        "arrays.parquet",
        "factors/mine.csv",
        "factors/part-00000.parquet",
        "history/part-00000.parquet",
        "loadings.parquet",
        "model.json",
        "notes.txt",
    ]


@pytest.mark.parametrize("name", ["thesis.tex", "model.json", "loadings.parquet", "_scratch/mine"])
def test_overwrite_never_touches_a_folder_that_is_no_model(retail_model, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"format": "layers-model"}')
    with pytest.raises(InputError, match="not a model"):
        retail_model.save(tmp_path, overwrite=True)
    assert listing(tmp_path) == [name]


DAMAGE = {
    "deleted": lambda path: path.unlink(),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:50]),
    "scrambled": lambda path: path.write_bytes(path.read_bytes()[::-1]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", ["model.json", "loadings.parquet", "arrays.parquet", "factors/part-00000.parquet"])
def test_damage_is_named(stored, name, damage):
    DAMAGE[damage](stored / name)
    with pytest.raises(InputError, match=name):
        load_model(stored).factor_array.compute()


def test_a_newer_format_is_refused_by_name(stored):
    (stored / "model.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match=r"format_version 99.*Upgrade"):
        load_model(stored)


def interrupt(estimator, log, out, monkeypatch):
    real, rounds = CustomerSet.round, iter(range(3))

    def round_or_crash(self, parameters):
        if next(rounds, None) is None:
            raise Crash
        return real(self, parameters)

    with monkeypatch.context() as patch:
        patch.setattr(CustomerSet, "round", round_or_crash)
        with pytest.raises(Crash):
            estimator.fit(log, client="serial", out=out)


@pytest.mark.parametrize("change", ["nothing", "blocks", "data", "settings", "damage"])
def test_a_checkpoint_serves_only_its_own_job(retail, tmp_path, monkeypatch, caplog, change):
    log, settings, out = retail[0], {"rank": 2, "grid": 11}, tmp_path / "m"
    interrupt(DynamicFactorAnalysis(**settings), log, out, monkeypatch)
    with pytest.raises(InputError, match="has not finished"):
        load_model(out)
    if change == "data":
        log = log.assign(product=log["product"].where(log.index != 9, log["product"].iloc[-1]))
    if change == "damage":
        next(out.rglob("rank-2.parquet")).write_bytes(b"torn")
    settings |= {"settings": {"bound": 30}, "blocks": {"blocks": 2}}.get(change, {})
    caplog.clear()
    model = DynamicFactorAnalysis(**settings).fit(log, client="serial", out=out, report=False)
    assert ("Resuming rank 2" in caplog.text) == (change in ("nothing", "blocks"))
    assert ("Discarding a checkpoint" in caplog.text) == (change in ("data", "settings"))
    fresh = DynamicFactorAnalysis(**settings).fit(log, client="serial")
    assert model.selection["loglik"][0] == pytest.approx(fresh.selection["loglik"][0], rel=1e-5)
    assert not (out / "_scratch").exists()
    assert len(model.info["parts"]) == settings.get("blocks", 1)


def test_secrets_are_masked(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "very/secret+key")
    text = "s3://me:pass/word@bucket/a https://host/log.csv?X-Amz-Signature=abc very/secret+key s3://b/part-?.csv"
    assert redact(text) == "s3://***@bucket/a https://host/log.csv?*** *** s3://b/part-?.csv"


def test_names_that_fsspec_reads_specially_never_reach_a_neighbour(retail_model, other_model, stored):
    with pytest.raises(InputError, match="'::'"):
        other_model.save(f"{stored}::v2", overwrite=True)
    assert load_model(stored).rank == 3
    for name in ("m1", "m[1]"):
        other_model.save(f"memory://names/{name}", report=False)
    neighbour = files.list_files("memory://names/m1")
    retail_model.save("memory://names/m[1]", overwrite=True, report=False)
    assert files.list_files("memory://names/m1") == neighbour
    assert files.list_files("memory://names/m[1]") == listing(stored)


@pytest.mark.parametrize("name", ["loadings.parquet", "factors/part-00000.parquet", "history/mine.csv"])
def test_results_are_not_written_into_a_models_own_tables(retail_model, stored, name):
    with pytest.raises(InputError, match="damage the model"):
        retail_model.forecast("7d", rule="paper").save(stored / name)


def test_a_refused_first_write_leaves_nothing(retail_model, stored, tmp_path):
    loaded = load_model(stored, client="serial")
    DAMAGE["scrambled"](stored / "history/part-00000.parquet")
    with pytest.raises(InputError, match="damaged"):
        loaded.save(tmp_path / "copy")
    assert not (tmp_path / "copy").exists()


def test_reuse_in_the_logs_own_folder_repeats_warnings_and_mends_damage(retail, tmp_path):
    retail[0].to_parquet(tmp_path / "log.parquet")
    estimator, where = DynamicFactorAnalysis(rank=1, max_rounds=1), {"out": tmp_path / "m", "client": "serial"}
    for step in ("fit", "reuse", "mend"):
        if step == "mend":
            (tmp_path / "m/factors/part-00000.parquet").unlink()
        with pytest.warns(ConvergenceWarning):
            model = estimator.fit(tmp_path, reuse=True, overwrite=step == "mend", report=False, **where)
        assert model.info["rows_read"] == len(retail[0])


@pytest.mark.parametrize("method", ["static", "pooled"])
def test_the_other_methods_resume_from_s3_on_a_cluster(retail, s3, client, monkeypatch, caplog, method):
    estimator, out = DynamicFactorAnalysis(method=method, rank=2, blocks=2), f"s3://logs/resumed/{method}"
    interrupt(estimator, retail[0], out, monkeypatch)
    model = estimator.fit(retail[0], client=client, out=out, report=False)
    assert "Resuming rank 2" in caplog.text
    fresh = estimator.fit(retail[0], client="serial")
    assert model.selection["loglik"][0] == pytest.approx(fresh.selection["loglik"][0], abs=1e-5 * len(retail[0]))
