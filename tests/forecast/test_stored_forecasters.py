"""The learned rule in a model's folder."""

import shutil

import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.forecast import storage
from dfa_dask.runtime import files


def fit(log, out=None):
    estimator = DynamicFactorAnalysis(method="static", rank=2, min_events=1, tolerance=0.01)
    return estimator.fit(log, client="serial", out=out, overwrite=True, report=False)


def lists(model, horizon=10):
    return model.forecast(horizon).top_products(3).compute(scheduler="sync")


@pytest.fixture(scope="module")
def log(shop):
    rows = shop(customers=60, products=20, events=30)[0]
    return rows.assign(customer="person-" + rows["customer"].astype(str))


@pytest.fixture(scope="module")
def original(log, tmp_path_factory):
    path = tmp_path_factory.mktemp("rules") / "model"
    return path, lists(fit(log, path))


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "model")


def test_a_rule_is_learned_once_and_travels_with_its_model(original, folder, log, tmp_path, monkeypatch):
    in_memory = fit(log)
    lists(in_memory)
    monkeypatch.setattr(storage, "learn", None)
    in_memory.save(tmp_path / "first", report=False)
    load_model(folder).save(tmp_path / "second", report=False)
    for path in (folder, tmp_path / "first", tmp_path / "second"):
        pd.testing.assert_frame_equal(lists(load_model(path)), original[1], rtol=1e-5)
    (rule,) = (folder / "forecast").iterdir()
    assert not any(b"person" in array for array in pd.read_parquet(rule)["array"])


def test_each_horizon_has_its_rule_and_a_new_model_has_none(folder, log):
    old = load_model(folder)
    lists(old, 5)
    assert len([*(folder / "forecast").iterdir()]) == 2
    fit(log[log["time"] < 90], folder)
    assert not [*folder.glob("forecast/*")]


def test_a_damaged_rule_is_learned_again(original, folder):
    (rule,) = (folder / "forecast").iterdir()
    whole = rule.read_bytes()
    rule.write_bytes(whole[:200] + bytes(50) + whole[250:])
    pd.testing.assert_frame_equal(lists(load_model(folder)), original[1])
    assert rule.read_bytes() == whole


def test_a_read_only_folder_costs_a_notice(original, folder, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(30, "Read-only file system")

    shutil.rmtree(folder / "forecast")
    monkeypatch.setattr(files, "write_bytes", refuse)
    with caplog.at_level("INFO", "dfa_dask"):
        pd.testing.assert_frame_equal(lists(load_model(folder)), original[1])
    assert "not stored" in caplog.text


def test_an_update_drops_the_rule(log, tmp_path):
    estimator = DynamicFactorAnalysis(method="retail", rank=0)
    model = estimator.fit(log[log["time"] < 90], client="serial", out=tmp_path / "model", report=False)
    before = model.forecast(10).info
    model.update(log[log["time"] >= 90], client="serial", report=False)
    assert not [*tmp_path.glob("model/forecast/*")]
    assert model.forecast(10).info != before
