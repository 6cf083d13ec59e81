"""`predict`, against the rows that came and the rates that were planted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.cli import main
from dfa_dask.core.one_pass import answered
from dfa_dask.forecast.questions import sampling
from dfa_dask.forecast.questions.answering import _leanings
from dfa_dask.forecast.questions.features import Scales
from dfa_dask.forecast.questions.question import Question, Scope, Threshold
from dfa_dask.forecast.questions.snapshots import Study
from dfa_dask.numerics.ranking_quality import normalised_gini
from tests import shops

CUT, HORIZON = 336, 28


@pytest.fixture(scope="module")
def log():
    """Each customer favours an aisle. Few buy the pair p60 and p61, always together, and mostly the Baby aisle's fans.

    Every fifth customer sends a third of their lines back, and every tenth comes far less from day 280.
    """
    log, rng = shops.plain(customers=1500, visits=14, days=CUT + HORIZON), np.random.default_rng(1)
    number, order = log["customer"].str[1:].astype(int), log.groupby(["customer", "time"]).ngroup()
    log = log[(number % 10 != 1) | (shops.day_of(log) < 280) | (rng.random(order.max() + 1)[order] < 0.2)]
    visits = log.drop_duplicates(["customer", "time"])
    visits = visits[rng.random(len(visits)) < np.where(number[visits.index] % 4, 0.01, 0.1)]
    log = shops.priced(pd.concat([log, visits.assign(product="p60"), visits.assign(product="p61")], ignore_index=True))
    log = log.assign(quantity=1 + log.index % 3, store=np.where(log["time"].dt.second % 3, "North", "South"))
    log["amount"] *= log["quantity"]
    back = log[(log["customer"].str[1:].astype(int) % 5 == 0) & (rng.random(len(log)) < 1 / 3)]
    back = back.assign(time=back["time"] + pd.Timedelta(days=2), quantity=-back["quantity"], amount=-back["amount"])
    table = shops.catalogue(62)
    table.loc[60:, "category"] = "Gifts"
    log = pd.concat([log, back], ignore_index=True).merge(table)
    return log[shops.day_of(log) < CUT + HORIZON]


@pytest.fixture(scope="module")
def folder(log, tmp_path_factory):
    out = tmp_path_factory.mktemp("questions") / "model"
    estimator = DynamicFactorAnalysis(method="retail", rank=3, blocks=3, tolerance=0.01)
    estimator.fit(log[shops.day_of(log) < CUT], client="serial", out=out)
    return out


@pytest.fixture(scope="module")
def model(folder):
    return load_model(folder, client="serial")


def summed(rows, target):
    sales = rows[rows["quantity"] > 0]
    return {
        "spend": rows.groupby("customer")["amount"].sum(),
        "units": rows.groupby("customer")["quantity"].sum(),
        "visits": sales.groupby("customer")["time"].nunique(),
        "purchases": sales.groupby("customer").size(),
        "returns": rows[rows["quantity"] < 0].groupby("customer").size(),
    }[target]


def came(log, target, table, query="quantity != 0"):
    return (
        summed(log[shops.day_of(log) >= CUT].query(query), target).reindex(table["customer"], fill_value=0).to_numpy()
    )


def study_of(model, question):
    timeline = model.forecast(f"{HORIZON}d")._of_customers().timeline
    draw = answered(model._data, sampling.QuestionSampler, question, timeline)
    return Study(question, Scales.of(draw.activity, draw.weight, question.target), timeline, HORIZON), draw


@pytest.mark.parametrize("target", ["spend", "units", "visits", "purchases", "returns"])
def test_labels_are_the_raw_rows_after_each_origin(log, model, target):
    study, draw = study_of(model, Question(target, Scope.of(model._data, "Wine", "p0", "South")))
    rows = log.query("(category == 'Wine' or product == 'p0') and store == 'South'")
    for origin in study.origins[::5]:
        past = study.snapshot(study.past(draw.activity, origin), None, draw.weight)
        customers, day = draw.activity.customers[past.position], CUT - origin
        assert set(customers) == set(log["customer"][shops.day_of(log) < day])
        truth = summed(rows[shops.day_of(rows).between(day, day + HORIZON, "left")], target)
        np.testing.assert_allclose(past.outcome, truth.reindex(customers, fill_value=0).clip(lower=0), atol=1e-9)


def test_features_at_an_origin_owe_nothing_to_later_rows(model):
    study, draw = study_of(model, Question("spend", Scope.of(model._data, "Gifts"), Threshold.of("50%", None)))
    whole, origin = draw.activity, study.origins[1]
    kept, bought = whole.age >= origin, whole.first_bought.multiply(whole.first_bought > origin).tocsr()
    sums = {scope: {name: values[kept] for name, values in own.items()} for scope, own in whole.sums.items()}
    cut = replace(whole, owner=whole.owner[kept], age=whole.age[kept], sums=sums, first_bought=bought)
    pasts = [study.past(activity, origin) for activity in (whole, cut)]
    seen, blind = (study.snapshot(past, _leanings(model._data, past), draw.weight) for past in pasts)
    assert seen.outcome.any()
    assert "tastes" in seen.families
    np.testing.assert_allclose(seen.design, blind.design, atol=1e-5)
    np.testing.assert_array_equal(seen.thresholds, blind.thresholds)


def test_chances_are_calibrated_and_totals_are_the_outlooks(log, model):
    prediction = model.predict("spend", "28d", category="Wine", at_least=10)
    table, tested = prediction.table, prediction.info["backtest"]
    assert table.columns.tolist() == ["customer", "expected", "probability", "position"]
    assert table["position"].tolist() == list(range(1, len(model.customers) + 1))
    assert table["probability"].is_monotonic_decreasing
    known = model.outlook("28d", by="category").query("group == 'Wine' and measure == 'spend'")["known"].sum()
    assert table["expected"].sum() == pytest.approx(known)
    met = came(log, "spend", table, "category == 'Wine'") >= 10
    for rows in np.array_split(np.arange(len(table)), 5):
        chance = table["probability"].to_numpy()[rows].mean()
        assert met[rows].mean() == pytest.approx(chance, abs=3.5 * np.sqrt(chance * (1 - chance) / len(rows)))
    assert tested["score"] == pytest.approx(roc_auc_score(met, table["probability"]), abs=0.04)
    assert tested["score"] > tested["plain_count"]
    assert f"AUC {tested['score']:.3f}, against {tested['plain_count']:.3f}" in repr(prediction)


@pytest.mark.parametrize(("by", "asked"), [(None, {}), ("store", {"store": "South"}), ("product", {"product": "p3"})])
def test_units_add_up_to_the_outlook(model, by, asked):
    outlook = model.outlook("28d", by=by).query("measure == 'units'")
    known = outlook["known"][outlook["group"] == asked[by]] if by else outlook["known"]
    assert model.predict("units", "28d", **asked).table["expected"].sum() == pytest.approx(known.sum())


def test_first_buyers_are_found_by_what_else_they_buy(log, model):
    prediction = model.predict("purchases", "56d", category="Gifts", new_only=True, at_least=1)
    table, past = prediction.table, log[shops.day_of(log) < CUT]
    assert set(table["customer"]) == set(past["customer"]) - set(past["customer"][past["category"] == "Gifts"])
    assert roc_auc_score(table["customer"].str[1:].astype(int) % 4 == 0, table["probability"]) > 0.9
    assert next(iter(prediction.info["backtest"]["importances"])) in ("tastes", "what else they buy")


def test_who_sends_goods_back(log, model):
    table = model.predict("returns", "28d", at_least=1).table
    returned = came(log, "returns", table)
    assert roc_auc_score(returned > 0, table["probability"]) > 0.9
    assert table["expected"].sum() == pytest.approx(returned.sum(), rel=0.2)


def test_who_halves_their_spend(log, model):
    table, past = model.predict("spend", "28d", under="50%").table, log[shops.day_of(log) < CUT]
    days = CUT - np.floor(shops.day_of(past)).groupby(past["customer"]).min()
    usual = (summed(past, "spend") * HORIZON / days.clip(lower=HORIZON))[table["customer"]].to_numpy()
    halved = came(log, "spend", table) < usual / 2
    assert table["probability"].sum() == pytest.approx(halved.sum(), rel=0.1)
    leaving = table["customer"].str[1:].astype(int) % 10 == 1
    assert table["probability"][leaving].mean() > table["probability"][~leaving].mean()
    assert roc_auc_score(halved, table["probability"]) > 0.55


def test_an_audience_of_products_that_go_together_is_not_overstated(log, model):
    forecast = model.forecast("28d")
    both = forecast.audience(["p60", "p61"], 10**6)
    # Each buyer takes both at once, so there are at most half as many buyers as purchases.
    assert 0.4 < both["probability"].sum() / both["expected"].sum() < 0.53
    assert both["probability"].sum() == pytest.approx(
        np.sum(came(log, "purchases", both, "product == 'p60'") > 0), rel=0.3
    )
    pd.testing.assert_frame_equal(forecast.audience(category="Gifts", top=20), both[:20])
    of_level = model.forecast("28d", level="category").audience(["Gifts", "Wine"], 20)
    pd.testing.assert_frame_equal(of_level, forecast.audience(category=["Gifts", "Wine"], top=20))


def test_a_sample_of_a_large_shop_gives_the_same_answer(model, monkeypatch):
    whole = model.predict("spend", "28d", category="Gifts", at_least=1).table.set_index("customer")
    monkeypatch.setattr(sampling, "_MOST_CUSTOMERS", 450)
    drawn = model.predict("spend", "28d", category="Gifts", at_least=1).table.set_index("customer")
    assert drawn["expected"].sum() == pytest.approx(whole["expected"].sum())
    assert drawn["probability"].sum() == pytest.approx(whole["probability"].sum(), rel=0.1)
    assert drawn["probability"].corr(whole["probability"]) > 0.9


def test_chances_move_smoothly_with_the_horizon_whatever_its_steps():
    log = shops.plain(customers=500, visits=8)
    log = log.assign(time=log["time"].dt.to_period("W").dt.start_time)
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    horizons = "21d", "25d", pd.Timedelta(days=28, seconds=-1), "28d"
    sums = [model.predict("visits", horizon, at_least=1).table["probability"].sum() for horizon in horizons]
    assert sums[0] < sums[1] < sums[2] == pytest.approx(sums[3], rel=1e-3)
    assert sums[1] == pytest.approx(model.forecast("25d").customers()["p_visit"].sum().compute(), rel=0.05)


def test_what_is_gone_gets_no_chance_but_keeps_its_order_and_says_so():
    log = shops.plain(customers=200).merge(shops.catalogue())
    log = log[(log["category"] != "Wine") | (shops.day_of(log) < 250)]
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    prediction = model.predict("purchases", "28d", category="Wine", at_least=1)
    assert not prediction.table["probability"].any()
    assert "The outlook expects none" in repr(prediction)
    first = prediction.table["customer"][:30]
    assert (first.str[1:].astype(int) % 4 == 3).mean() > 0.8
    assert model.forecast("28d").audience(category="Wine", top=30)["customer"].tolist() == first.tolist()


def test_too_few_cases_fall_back_to_the_plain_count_and_say_so():
    log = shops.priced(shops.plain(customers=12, visits=6, days=90))
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    prediction = model.predict("spend", "14d", product="p0", at_least=1)
    assert prediction.info["method"] == "plain count"
    assert "too few earlier cases" in repr(prediction)
    chances = prediction.table.set_index("customer")["probability"]
    bought = chances.index.isin(log["customer"][log["product"] == "p0"])
    assert 0 < chances[~bought].mean() < chances[bought].mean() < 1
    assert not model.predict("returns", "14d", at_least=1).table["probability"].any()


def test_the_gini_of_a_yes_or_no_follows_from_its_weighted_auc():
    rng = np.random.default_rng(0)
    order, weight = rng.integers(8, size=300), rng.integers(1, 5, 300)
    truth = rng.random(300) < order / 10
    expected = roc_auc_score(truth, order, sample_weight=weight)
    assert normalised_gini(order, truth * 1.0, weight) == pytest.approx(2 * expected - 1)


@pytest.mark.parametrize(
    ("asked", "cure"),
    [
        ({"target": "profit"}, "Choose one of: spend"),
        ({"at_least": 1, "under": 2}, "not both"),
        ({"at_least": "1,5"}, "Give a number above 0"),
        ({"under": 0}, "Give a number above 0"),
        ({"new_only": True}, "Every customer has bought"),
        ({"category": "Wine", "new_only": True, "under": "50%"}, "no usual amount"),
        ({"category": "Wyne"}, "Did you mean 'Wine'"),
        ({"category": []}, "Name at least one"),
        ({"product": "p99"}, "p99"),
        ({"store": ["North", "Sooth"]}, "no store 'Sooth'.*'North', 'South'"),
    ],
)
def test_a_question_that_cannot_be_asked_names_its_cure(model, asked, cure):
    with pytest.raises(InputError, match=cure):
        model.predict(**{"target": "spend", "horizon": "28d"} | asked)


def test_the_command_on_a_cluster_gives_the_same_table(folder, model, tmp_path, capsys):
    words = ["--target", "visits", "--category", "Wine", "Pets", "--store", "North", "South", "--horizon", "14d"]
    with pytest.raises(SystemExit, match="0"):
        main(["predict", str(folder), *words, "--workers", "2", "--out", str(tmp_path / "out.parquet")])
    expected = model.predict("visits", "14d", category=["Wine", "Pets"], store=["North", "South"])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), expected.table)
    assert repr(expected) in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):  # a stray word is no value of an earlier flag
        main(["predict", str(folder), *words, "Baby", "--out", str(tmp_path / "out.parquet")])
