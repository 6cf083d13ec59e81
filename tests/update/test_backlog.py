"""Quick updates, which keep the loadings while little has changed."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import entropy

from benchmarks.retail_simulated import SHOP
from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.cli import main
from dfa_dask.engine.update import merged_blocks
from dfa_dask.simulate import simulate

CUT, DAY, QUIET = pd.Timestamp("2025-11-01"), pd.Timedelta(days=1), {"client": "serial", "report": False}
QUICK = QUIET | {"quick": True}
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


@pytest.fixture(scope="module")
def log():
    frame, _ = simulate(replace(SHOP, customers=400, products=120, events_per_customer=100, basket_size=3))
    return frame.astype({"customer": str, "product": str})


@pytest.fixture(scope="module")
def first(log, tmp_path_factory):
    estimator = DynamicFactorAnalysis(method="retail", rank=2, blocks=3)
    estimator.fit(log[log["time"] < CUT], out=(folder := tmp_path_factory.mktemp("first")), **QUIET)
    return folder


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first, tmp_path / "model")


def night(log, number):
    return log[(log["time"] - CUT) // DAY == number]


def factors_of(model):
    return model.loadings.filter(like="factor")


def paths_of(model):
    return model.factors.compute(scheduler="sync").set_index(["customer", "t"]).sort_index()


@pytest.mark.parametrize("keep", [None, "303d"])
def test_carried_paths_and_rates_stay_close_to_those_found_anew(log, first, folder, keep):
    waiting, eager = load_model(folder), load_model(shutil.copytree(first, folder.with_name("eager")))
    before = factors_of(waiting)
    strangers = night(log, 0).head(12).assign(customer="new", product=["novel"] * 3 + [*before.index[:9]])
    for rows in (pd.concat([night(log, 0), strangers]), night(log, 1)):
        waiting.update(rows, keep=keep, **QUICK)
        eager.update(rows, keep=keep, **QUIET)
    assert [[record["adjusted"] for record in each.info["updates"]] for each in (waiting, eager)] == [
        [False, False],
        [True, True],
    ]
    pd.testing.assert_frame_equal(factors_of(waiting).loc[before.index], before)
    waiting.save(folder.with_name("whole"), report=False)
    pd.testing.assert_frame_equal(*(pd.read_parquet(folder.with_name(name) / "history") for name in ("whole", "eager")))
    pd.testing.assert_frame_equal(waiting.calendar(), eager.calendar())
    ours, theirs = paths_of(waiting), paths_of(eager)
    pd.testing.assert_frame_equal(ours[["time", "activity"]], theirs[["time", "activity"]])
    for k in (1, 2):
        assert np.quantile(abs(ours[f"factor_{k}"] - theirs[f"factor_{k}"]) / theirs[f"se_{k}"], 0.99) < 0.5
        np.testing.assert_allclose(ours[f"se_{k}"], theirs[f"se_{k}"], rtol=0.2)
    asked = eager.customers, eager.loadings.index, eager.times[-1]
    ours, theirs = (each.rate(*asked)["rate"].to_numpy().reshape(len(asked[0]), -1) for each in (waiting, eager))
    assert entropy(theirs, ours, axis=1).mean() < 0.002  # nats a purchase
    novel = asked[1].get_loc("novel")
    assert ours[:, novel].sum() == pytest.approx(theirs[:, novel].sum(), rel=0.3)
    assert waiting.similar_products("novel").empty
    assert "novel" not in set(waiting.similar_products(before.index[0], 1000)["product"])


def test_a_customer_whose_purchases_change_gets_new_tastes_at_once(log, folder):
    model = load_model(folder)
    before = paths_of(model)["factor_1"].groupby("customer").last()
    light = log[log["time"] < CUT]["customer"].value_counts().index[-30:]
    customer, favourites = before[light].idxmin(), factors_of(model)["factor_1"].nlargest(20).index
    model.update(pd.DataFrame({"customer": customer, "product": favourites, "time": CUT}), **QUICK)
    moved = paths_of(model)["factor_1"].groupby("customer").last() - before
    assert not model.info["updates"][-1]["adjusted"]
    assert moved[customer] > 0.5
    assert moved.drop(customer).abs().max() < 0.01


def test_small_changes_gather_until_the_loadings_are_adjusted_for_them_all(log, first, folder):
    model = load_model(folder)
    before = factors_of(model)
    for number in range(15):
        model.update(night(log, number), **QUICK)
        if model.info["updates"][-1]["adjusted"]:
            break
    at_once = load_model(first).update(log[log["time"] < CUT + (number + 1) * DAY], out=folder / "../at-once", **QUIET)
    assert 3 < number < 8
    np.testing.assert_allclose(factors_of(model).loc[before.index], factors_of(at_once).loc[before.index], atol=0.01)
    moves = [(factors_of(each) - before).dropna().to_numpy().ravel() for each in (model, at_once)]
    assert np.linalg.norm(moves[0]) == pytest.approx(np.linalg.norm(moves[1]), rel=0.1)
    assert not model.update(night(log, number + 1), **QUICK).info["updates"][-1]["adjusted"]


def test_forgetting_a_long_step_in_time_and_a_plain_update_do_not_wait(log, folder):
    model = load_model(folder)
    model.update(night(log, 0), forget=[model.customers[0]], **QUICK)
    model.update(night(log, 20).head(5), trust_dates=True, **QUICK)
    model.update(night(log, 20), **QUICK).update(night(log, 21), **QUIET)
    assert [record["adjusted"] for record in model.info["updates"]] == [True, True, False, True]


def test_the_command_says_so_and_blocks_may_be_cut_and_streamed(log, first, folder, tmp_path, monkeypatch, capsys):
    plain = load_model(first).update(night(log, 0), out=tmp_path / "plain", **QUICK)
    night(log, 0).to_parquet(tmp_path / "night.parquet")
    monkeypatch.setattr(merged_blocks, "_BYTES_PER_EVENT", 2**40)
    monkeypatch.setattr(merged_blocks, "_edges", lambda job, model, *_: np.union1d(model.first_buckets, [999, 2**16]))
    with pytest.raises(SystemExit, match="0"):
        main(["update", str(folder), str(tmp_path / "night.parquet"), "--quick"])
    assert "The loadings stay as they are" in capsys.readouterr().out
    assert len(load_model(folder).info["parts"]) == 4
    pd.testing.assert_frame_equal(paths_of(load_model(folder)), paths_of(plain), atol=1e-3)


def test_a_model_without_tastes_or_a_folder_is_updated_quickly_too(log):
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log[log["time"] < CUT], client="serial")
    model.update(night(log, 0), quick=True)
    assert not model.info["updates"][-1]["adjusted"]
    assert set(paths_of(model).index.unique("customer")) == set(log[log["time"] < CUT + DAY]["customer"])
