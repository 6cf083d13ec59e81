import json

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError
from dfa_dask.cli import main
from dfa_dask.forecast.evaluation import refit as evaluation
from dfa_dask.runtime.runner import DaskRunner

SETTINGS = {"method": "static", "rank": 3, "top_products": 50, "min_events": 25, "end": 100}


def evaluate(log, *, holdout=20, origins=1, client="serial", out=None, **settings):
    estimator = DynamicFactorAnalysis(**SETTINGS | settings)
    return estimator.evaluate(log, holdout=holdout, origins=origins, client=client, out=out)


def measures(expected, actual, counted=True, order=None):
    """By their definitions, on dense tables."""
    order = np.where(counted, expected if order is None else order, -1)
    expected, actual = expected * counted, actual * counted
    bought, discount = actual > 0, 1 / np.log2(np.arange(2, 12))
    hits, wanted = (
        np.take_along_axis(bought, np.argsort(-order)[:, :10], 1)[bought.any(1)],
        bought.sum(1)[bought.any(1)],
    )
    return {
        "deviance": 2 * (actual[bought] @ np.log(actual[bought] / expected[bought]) + expected.sum()) / actual.sum()
        - 2,
        "ndcg_at_10": np.mean(hits @ discount / np.cumsum(discount)[wanted.clip(max=10) - 1]),
        "recall_at_10": np.mean(hits.sum(1) / wanted),
        "expected_over_actual": expected.sum() / actual.sum(),
    }


@pytest.fixture(scope="module")
def log(shop):
    return shop(habit=0.7)[0]


@pytest.fixture(scope="module")
def result(log):
    return evaluate(log, blocks=3)


def test_scores_are_those_of_a_fit_to_the_earlier_days(log, result, dense):
    before, after = (rows.astype({"customer": str, "product": str}) for _, rows in log.groupby(log["time"] > 80))
    model = DynamicFactorAnalysis(**SETTINGS | {"end": 80, "blocks": 3}).fit(before, client="serial")
    expected = {"forecast": dense(model.forecast(20)), "paper_rule": dense(model.forecast(20, rule="paper"))}
    known, actual = (
        pd.crosstab(rows["customer"], rows["product"]).reindex_like(expected["forecast"]).fillna(0).to_numpy()
        for rows in (before, after)
    )
    expected["popularity"] = np.outer(known.sum(axis=1), known.sum(axis=0)) / known.sum() / 4
    for name, means in expected.items():
        for prefix, counted in (("", True), ("new_", known == 0)):
            for measure, value in measures(np.asarray(means), actual, counted).items():
                assert result.scores.loc[name, prefix + measure] == pytest.approx(value, rel=3e-3)
    by_counts = measures(known + 1, actual, order=known + known.sum(axis=0) / known.sum())
    assert result.scores.loc["own_counts", "ndcg_at_10"] == pytest.approx(by_counts["ndcg_at_10"], rel=3e-3)
    visits = model.forecast(20).customers().compute(scheduler="sync")
    came = visits["customer"].isin(after.loc[after["product"].isin(model.loadings.index), "customer"])
    assert result.info["visits"]["forecast"]["brier"] == pytest.approx(
        ((visits["p_visit"] - came) ** 2).mean(), rel=3e-3
    )

    listed = after["product"].isin(model.loadings.index)
    strangers = listed & ~after["customer"].isin(model.customers)
    held = result.info["held_out"]
    assert held["dropped"] == {
        "unknown_product": (~listed).sum(),
        "unknown_customer": strangers.sum(),
        "missing_pair": 0,
    }
    assert min((~listed).sum(), strangers.sum()) > 0
    assert (held["rows"], held["n_events"]) == (len(after), actual.sum())


def test_the_forecast_beats_its_baselines(result):
    scores = result.scores
    assert (scores["deviance"][["own_counts", "popularity", "paper_rule"]] > scores["deviance"]["forecast"]).all()
    assert scores["new_ndcg_at_10"]["forecast"] > scores["new_ndcg_at_10"]["popularity"]
    lead = result.info["differences"]["recent_counts"]["deviance"]
    assert lead["difference"] == pytest.approx(scores["deviance"]["forecast"] - scores["deviance"]["recent_counts"])
    assert lead["low"] < lead["difference"] < lead["high"] < 0
    assert result.info["audience"]["forecast"] > 0.15


def test_several_origins_pool_their_own_evaluations(log, result, tmp_path):
    pooled = evaluate(log, origins=2, blocks=3, out=tmp_path / "scores.json")
    both, earlier = pooled.info, evaluate(log, end=80).info
    assert ("events of" in repr(result), "events of" in repr(pooled)) == (True, False)
    for origin, alone in zip(both["origins"], (result.info, earlier), strict=True):
        assert origin["scores"]["forecast"] == pytest.approx(alone["scores"]["forecast"], rel=0.01)
    assert both["held_out"]["n_events"] == result.info["held_out"]["n_events"] + earlier["held_out"]["n_events"]
    assert [path.name for path in tmp_path.iterdir()] == ["scores.json"]


def test_nothing_is_learned_from_the_held_out_days(log, result):
    other = log.assign(product=log["product"].where(log["time"] <= 80, log["product"] % 7))
    again = evaluate(other, blocks=3).info
    assert (again["rule"], again["training"]) == (result.info["rule"], result.info["training"])
    assert again["scores"]["forecast"]["deviance"] > 1.5 * result.scores["deviance"]["forecast"]


def test_blocks_with_no_held_out_event_still_count(log):
    few = log[(log["time"] <= 80) | (log["customer"] < 3)]
    one, many = (evaluate(few, blocks=blocks, min_events=1).scores for blocks in (1, 12))
    pd.testing.assert_frame_equal(one, many, rtol=0.01)


def test_missing_pairs_are_not_scored(log):
    missing = log.loc[log["time"] > 80, ["customer", "product"]].drop_duplicates().head(30)
    held = evaluate(log, missing=missing, top_products=0).info["held_out"]
    assert held["dropped"]["missing_pair"] == len(log[log["time"] > 80].merge(missing))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"holdout": 100}, "leaves nothing to fit"),
        ({"origins": 5}, "5 times over, leaves nothing"),
        ({"origins": 0}, "whole number"),
        ({"holdout": "5d"}, "as a number"),
        ({"end": 150}, "no events after 130"),
        ({"min_events": 10**6}, "Nothing is left"),
        ({"out": "scores.csv"}, r"ends in \.json"),
    ],
)
def test_bad_requests_are_refused_and_leave_nothing(log, options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        evaluate(log, **{"out": "scores.json"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("column", ["customer", "product"])
def test_held_out_days_of_strangers_alone_are_refused(log, column):
    with pytest.raises(InputError, match="nothing to score"):
        evaluate(log.assign(**{column: log[column] + 1000 * (log["time"] > 80)}))


def test_an_interrupted_run_keeps_its_fit(log, result, tmp_path, monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    out = tmp_path / "scores.json"
    with monkeypatch.context() as patch:
        patch.setattr(evaluation, "backtest", interrupt)
        with pytest.raises(KeyboardInterrupt):
            evaluate(log, out=out, blocks=3)
    with pytest.raises(InputError):
        evaluate(log, out=out, holdout="soon")
    with caplog.at_level("INFO", "dfa_dask"):
        again = evaluate(log, out=out, blocks=3)
    assert "keeping it" in caplog.text
    pd.testing.assert_frame_equal(again.scores, result.scores, rtol=1e-3)
    assert list(tmp_path.iterdir()) == [out]


def test_a_cluster_gives_the_same_scores_with_s3(log, result, client, s3):
    import s3fs

    again = evaluate(log, client=client, out="s3://logs/evaluation/scores.json", blocks=3)
    pd.testing.assert_frame_equal(again.scores, result.scores, rtol=1e-3)
    storage = s3fs.S3FileSystem(use_listings_cache=False)
    assert storage.find("logs/evaluation") == ["logs/evaluation/scores.json"]
    assert json.loads(storage.cat("logs/evaluation/scores.json"))["scores"] == again.info["scores"]


def test_workers_need_not_see_the_file_of_scores(log, result, client, tmp_path, monkeypatch):
    def check_visible(self, paths):
        if paths:
            raise InputError("unseen")

    monkeypatch.setattr(DaskRunner, "check_visible", check_visible)
    again = evaluate(log, client=client, out=tmp_path / "scores.json", blocks=3)
    pd.testing.assert_frame_equal(again.scores, result.scores, rtol=1e-3)
    assert [path.name for path in tmp_path.iterdir()] == ["scores.json"]


def test_the_command_holds_out_whole_days(log, tmp_path, capsys):
    days = pd.Timestamp("2026-01-01") + pd.to_timedelta(log["time"] // 1, "D")
    log.assign(time=days).to_csv(tmp_path / "log.csv", index=False)
    flags = ["--holdout", "2w", "--rank", "2", "--timezone", "Europe/London", "--out", str(tmp_path / "scores.json")]
    with pytest.raises(SystemExit, match="0"):
        main(["evaluate", str(tmp_path / "log.csv"), *flags, "--end", "2026-03-01"])
    facts = json.loads((tmp_path / "scores.json").read_text())
    assert facts["held_out"]["rows"] == days.between("2026-02-16", "2026-03-01").sum()
    assert facts["scores"]["forecast"]["expected_over_actual"] == pytest.approx(1, abs=0.1)
    assert f"{facts['scores']['popularity']['ndcg_at_10']:.3f}" in capsys.readouterr().out
