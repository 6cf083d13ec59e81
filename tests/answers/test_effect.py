"""Campaigns with a planted lift, whose recipients are chosen as marketers choose them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, Model
from dfa_dask.answers.effect.baseline import _logistic_regression
from dfa_dask.cli import main
from tests import shops
from tests.report.pages import Page

CUSTOMERS, DAYS, FIRST, LAST = 4000, 182, 126, 153
DATES = {"start": "2025-05-07", "end": "2025-06-03"}
KINDS = pd.DataFrame({"product": ["p0", "p1"], "category": ["Cheese", "<b>Wine"]})


def campaign(choice, lift, seed=0, after=1.0, earlier=1.0):
    """The lift is of wine alone, which is half of all. Returns a model, the recipients and the log."""
    rng = np.random.default_rng(seed)
    pace = rng.gamma(1.5, 0.04, (CUSTOMERS, 1, 1)) * np.exp(rng.normal(0, 0.04, (CUSTOMERS, DAYS, 1)).cumsum(axis=1))
    luck, chance = rng.random((CUSTOMERS, DAYS, 2)), np.repeat(pace, 2, axis=2)
    lately = pd.Series((luck < chance)[:, FIRST - 28 : FIRST].sum(axis=(1, 2))).rank(pct=True).to_numpy()
    visits = [(luck < chance)[:, first:FIRST].sum(axis=(1, 2)) for first in (0, FIRST - 28)]
    slipping = 0.1 + 0.6 * pd.Series((visits[0] + 1) / (visits[1] + 1)).rank(pct=True).to_numpy()
    odds = {"best": 0.1 + 0.6 * lately, "random": 0.5, "all the best": lately > 0.6, "slipping": slipping}[choice]
    treated = rng.random(CUSTOMERS) < odds
    chance[treated, FIRST : LAST + 1, 1] *= 1 + 2 * lift
    chance[treated, LAST + 1 :] *= after
    chance[treated, FIRST - 56 : FIRST - 28] *= earlier
    customer, day, product = np.nonzero(luck < chance)
    log = shops.rows(customer, product, day + 0.5).assign(amount=rng.gamma(4, 5, len(day)).round(2))
    model = DynamicFactorAnalysis(method="retail", rank=0, blocks=2).fit(log, products=KINDS, client="serial")
    return model, [f"c{number}" for number in np.flatnonzero(treated)], log


@pytest.fixture(scope="module")
def best():
    return campaign("best", 0.2, after=0.8)


@pytest.fixture(scope="module")
def at_random():
    return campaign("random", 0.1)


@pytest.mark.parametrize("lift", [0, 0.1])
def test_the_lift_is_found_where_the_plain_comparison_is_far_off(lift):
    model, treated, log = campaign("best", lift)
    during = log[shops.day_of(log).between(FIRST, LAST + 1)]
    spend = during.groupby("customer")["amount"].sum().reindex(model.customers, fill_value=0)
    assert spend[spend.index.isin(treated)].mean() / spend[~spend.index.isin(treated)].mean() > 1.5
    effect = model.effect(treated, **DATES)
    assert effect.info["trusted"]
    assert effect.lifts.index.tolist() == ["spend", "visits", "purchases"]
    for measure in ("spend", "purchases"):
        assert effect.info[measure]["low"] < lift < effect.info[measure]["high"] < effect.info[measure]["low"] + 0.13
    known = during["customer"].isin(treated) & during["customer"].isin(log["customer"][shops.day_of(log) < FIRST])
    assert effect.info["spend"]["observed"] == pytest.approx(during["amount"][known].sum())  # both days count


def test_categories_and_buying_that_was_pulled_forward_show(best):
    model, treated, _ = best
    wine, cheese = (model.effect(treated, category=name, **DATES) for name in ("<b>wine", "Cheese"))
    assert wine.info["spend"]["low"] < 0.4 < wine.info["spend"]["high"]
    assert cheese.info["spend"]["low"] < 0 < cheese.info["spend"]["high"]
    assert "only pulled forward" in str(wine)
    weeks = pd.DataFrame(wine.info["weeks"]).set_index("start")["lift"]
    assert weeks[:"2025-05-06"].abs().max() < 0.15 < weeks["2025-05-07":"2025-05-29"].min()
    page = Page(wine.html)
    assert "“<b>Wine”" in page.text
    assert "polyline" in page.tags


def test_with_a_holdout_the_features_narrow_the_interval_and_strangers_count(at_random):
    model, treated, log = at_random
    control = sorted({f"c{number}" for number in range(CUSTOMERS)} - set(treated))
    info = model.effect(treated, control=control, **DATES).info
    assert (info["design"], info["recipients"], info["others"]) == ("randomised", len(treated), len(control))
    spend = log[shops.day_of(log).between(FIRST, LAST + 1)].groupby("customer")["amount"].sum()
    sides = [spend.reindex(ids, fill_value=0) for ids in (treated, control)]
    plain_width = 2 * 1.96 * np.hypot(*(side.sem() / side.mean() for side in sides))
    assert info["spend"]["low"] < 0.1 < info["spend"]["high"] < info["spend"]["low"] + 0.75 * plain_width


def test_it_says_when_it_cannot_be_trusted(best):
    for (model, treated, _), words in [
        (campaign("all the best", 0), "hardly overlap"),
        (campaign("best", 0, earlier=1.5), "placebo fails"),
    ]:
        with pytest.warns(DataWarning, match=words):
            effect = model.effect(treated, **DATES)
        assert not effect.info["trusted"]
        assert "cannot be trusted" in Page(effect.html).text
    model, treated, _ = best
    with pytest.warns(DataWarning, match="does not look random"):
        model.effect(treated, control=model.customers.difference(treated), **DATES)
    with pytest.warns(DataWarning, match="under four weeks"):
        model.effect(treated, start="2025-01-15", end="2025-01-30")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"end": "2026-01-01"}, "log ends at"),
        ({"end": "2025-05-01"}, "end before it starts"),
        ({"start": "2024-12-01"}, "shows nothing before"),
        ({"treated": ["7", "8"]}, "such as '7', is a customer"),
        ({"treated": ["c1"]}, "It takes 10 of each"),
        ({"treated": []}, "has no customer"),
        ({"control": ["c1"], "treated": ["c1", "c2"]}, "in both"),
        ({"category": "Chese"}, "Did you mean 'Cheese'"),
        ({"cost": 1}, "takes both"),
        ({"cost": -1, "margin": 0.3}, "what one recipient cost"),
        ({"cost": 1, "margin": 30}, "0.3 for 30%"),
        ({"treated": pd.DataFrame({"customer": ["c1", "c2"], "group": ["treated", "contol"]})}, "the group 'contol'"),
        ({"treated": pd.DataFrame({"customer": ["c1"], "group": ["control"]})}, "Give the whole file"),
    ],
)
def test_bad_input_names_its_cure(best, change, words):
    with pytest.raises(InputError, match=words):
        best[0].effect(**({"treated": best[1]} | DATES | change))


def test_the_command_writes_the_figures_and_a_page(best, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    best[0].save("model", report=False)
    (tmp_path / "mailed.txt").write_text("\n".join(best[1]))
    words = ["effect", "model", "--treated", "mailed.txt", "--start", DATES["start"], "--end", DATES["end"], "--out"]
    for out, code in (("model/model.json", 2), ("lift.csv", 2), ("lift.json", 0)):
        with pytest.raises(SystemExit, match=f"^{code}$"):
            main([*words, out])
    assert json.loads((tmp_path / "lift.json").read_text())["spend"] == pytest.approx(
        best[0].effect(best[1], **DATES).info["spend"]
    )
    assert "Did the campaign work?" in (tmp_path / "lift.html").read_text()


def test_a_holdout_is_not_trusted_with_few_buyers_or_with_mistyped_ids():
    model, treated, _ = campaign("random", 0)
    control = model.customers.difference(treated).tolist()
    with pytest.warns(DataWarning, match="of the others bought in these days"):
        few = model.effect(treated[:200], control=control[:200], start=DATES["start"], end=DATES["start"]).info
    assert 0 < few["buyers"]["others"] < 30
    with pytest.warns(DataWarning, match="but 200 of those in --control"):
        effect = model.effect(treated, control=[*control[200:], *(f"0{key}" for key in control[:200])], **DATES)
    assert "drop --control" not in str(effect)


def test_a_difference_that_lasts_is_not_taken_for_a_lift():
    """Members always come 1.6 times as often, and so seldom that the past says little about any one of them."""
    rng = np.random.default_rng(0)
    customer = np.repeat(np.arange(4000), rng.poisson(rng.gamma(4, 1, 4000) * np.where(np.arange(4000) < 1200, 1.6, 1)))
    log = shops.priced(shops.rows(customer, rng.integers(20, size=len(customer)), rng.uniform(0, 364, len(customer))))
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    with pytest.warns(DataWarning, match="always differ"):
        effect = model.effect([f"c{n}" for n in range(1200)], start="2025-10-01", end="2025-11-25", cost=0, margin=1)
    info = effect.info
    assert info["spend"]["low"] < 0 < 0.2 < min(info["spend"]["lift"], info["placebo"]["spend"]["lift"])
    assert info["payoff"]["paid"] is None
    assert "Spend: no clear effect" in str(effect)


def test_a_list_that_was_chosen_on_a_change_is_trusted_despite_its_early_gap():
    model, treated, _ = campaign("slipping", 0.1)
    info = model.effect(treated, **DATES).info
    assert info["placebo"]["visits"]["low"] > 0.03
    assert info["trusted"]
    assert info["spend"]["low"] < 0.1 < info["spend"]["high"] < info["spend"]["low"] + 0.13


def test_the_odds_are_at_the_optimum_of_their_penalised_likelihood():
    from statsmodels.api import Logit, add_constant

    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 3))
    chosen = rng.random(2000) < expit(design @ [2, -1, 0] - 1)
    found = _logistic_regression(design, chosen)
    assert Logit(chosen, add_constant(design)).score(found) == pytest.approx([0, *found[1:] / 0.03], abs=0.01)


def test_a_cost_and_a_margin_say_whether_it_paid(best):
    model, treated, log = campaign("random", 0.1, after=1.05)  # what lingers afterwards is not counted
    split = pd.DataFrame({"customer": model.customers, "Group": "Control"})
    split.loc[split["customer"].isin(treated), "Group"] = "Treated"
    during = log[shops.day_of(log).between(FIRST, LAST + 1) & log["customer"].isin(treated)]
    recipients = (split["Group"] == "Treated").sum()
    earned = 0.3 * during["amount"].sum() * (1 - 1 / 1.1) / recipients  # from each, by the planted lift
    for times, paid, words in ((0.2, True, "It paid"), (1, None, "not clear whether"), (3, False, "did not pay")):
        effect = model.effect(split, cost=times * earned, margin=0.3, **DATES)
        payoff = effect.info["payoff"]
        assert payoff["low"] < (1 - times) * earned * recipients < payoff["high"]
        assert payoff["break_even"] == pytest.approx(0.1 * times, rel=0.06)
        assert (payoff["paid"], words in str(effect), words in Page(effect.html).text) == (paid, True, True)
    # All that this one added was only pulled forward.
    effect = best[0].effect(best[1], cost=0, margin=0.3, **DATES)
    assert effect.info["spend"]["low"] > 0.1
    assert effect.info["payoff"]["low"] < 0 < effect.info["payoff"]["high"]
    assert "less the dip afterwards" in str(effect)


@pytest.mark.parametrize(
    ("zone", "start", "end"),
    [("Europe/Berlin", "2025-04-07", "2025-05-04"), ("America/Santiago", "2025-08-25", "2025-09-21")],
)
def test_a_change_of_clocks_changes_nothing(zone, start, end):
    """The log has bare days, so a span that is an hour off loses a whole one. Santiago skips a midnight."""
    log = shops.priced(shops.plain(customers=200, products=12)).assign(time=lambda rows: rows["time"].dt.normalize())
    zoned = log.assign(time=log["time"].dt.tz_localize(zone, nonexistent="shift_forward"))
    models = [DynamicFactorAnalysis(method="retail", rank=0).fit(rows, client="serial") for rows in (log, zoned)]
    plain, local = (model.effect([f"c{n}" for n in range(0, 200, 2)], start=start, end=end) for model in models)
    assert "polyline" in Page(local.html).tags
    for key in ("after", "placebo", "late_placebo"):
        assert local.info[key]["spend"]["observed"] == plain.info[key]["spend"]["observed"]
    assert [(week["start"][:10], week["observed"]) for week in local.info["weeks"]] == [
        (week["start"][:10], week["observed"]) for week in plain.info["weeks"]
    ]
    assert local.info["spend"] == pytest.approx(plain.info["spend"], rel=1e-3, abs=1e-3)
    days = pd.to_datetime(["2025-04-10", "2025-09-10", "2025-10-30"])
    asked = days, [str(day) for day in days.tz_localize(zone)]
    counts = [
        model.features(dates).compute().filter(regex="^spend") for model, dates in zip(models, asked, strict=True)
    ]
    assert counts[1].sum().to_dict() == counts[0].sum().to_dict()


def test_a_split_is_random_even_in_each_stratum_and_repeatable(at_random):
    model, _, log = at_random
    listed = model.customers[:1003]
    split = model.holdout(listed, "28d")
    assert (list(split), split["customer"].tolist()) == (["customer", "group"], listed.tolist())
    assert split["group"].value_counts().to_dict() == {"treated": 802, "control": 201}
    assert model.holdout(listed[::-1], "28d")["group"].tolist() == split["group"].tolist()[::-1]
    held = np.array([model.holdout(listed, "90d", share=0.5, seed=seed)["group"] == "control" for seed in range(8)])
    assert np.abs(np.corrcoef(held) - np.eye(8)).max() < 0.12
    spend = log.groupby("customer")["amount"].sum()[listed].to_numpy()
    gaps = [spend[side].mean() - spend[~side].mean() for side in held]
    assert np.sqrt(np.mean(np.square(gaps))) < 0.6 * 2 * spend.std() / np.sqrt(len(spend))  # of a plain draw


def test_the_stated_lift_is_found_four_times_in_five():
    """The list is of the best of late, whose own past would flatter it. Each campaign gets its own draw and future."""
    rng = np.random.default_rng(0)
    pace = rng.gamma(1.5, 0.08, 3000)
    customer, day = np.nonzero(rng.poisson(pace[:, None], (3000, FIRST + 28)))
    log = shops.rows(customer, day % 2, day + 0.5).assign(amount=rng.gamma(4, 5, len(day)))
    estimator, past = DynamicFactorAnalysis(method="retail", rank=0, blocks=1), log[day < FIRST]
    listed = past[shops.day_of(past) > FIRST - 28].groupby("customer")["amount"].sum().nlargest(600).index
    split = estimator.fit(past, client="serial").holdout(listed, "28d", lift=0.2)
    assert 0.195 < split.attrs["detectable_lift"] <= 0.2
    # Everyone on the list is given a visit every day, and each campaign keeps some of those.
    customer, day = np.meshgrid(listed.str[1:].astype(int), np.arange(FIRST, FIRST + 28))
    every_day = shops.rows(customer.ravel(), 0, day.ravel() + 0.5).assign(amount=1.0)
    data = estimator.fit(pd.concat([past[past["customer"].isin(listed)], every_day]), client="serial")._data
    (part,), start = data.sources, data.shared.window.scale(data.shared.window.clock.to_numbers(DATES["start"]))
    rows = part.purchases
    chance, found = 1 - np.exp(-pace[[int(name[1:]) for name in part.customers]]), {0: [], 0.2: []}
    for lift in [*found] * 20:
        split = pd.DataFrame({"customer": part.customers, "group": rng.permutation(list(split["group"]))})
        treated = (split["group"] == "treated").to_numpy()
        kept = (rows.t < start) | (rng.random(len(rows.t)) < (chance * (1 + lift * treated))[rows.owner])
        bought = replace(rows, amount=np.where(rows.t < start, rows.amount, rng.gamma(4, 5, len(rows.t)))).where(kept)
        model = Model(replace(data, sources=[replace(part, purchases=bought)]))
        info = model.effect(split, **DATES).info
        assert not any("too narrow" in doubt for doubt in info["warnings"])  # the split was large enough
        spend = info["spend"]
        found[lift].append((spend["low"] * spend["high"] > 0, np.log((1 + spend["high"]) / (1 + spend["low"]))))
    (false_alarms, width), (power, _) = (np.mean(each, axis=0) for each in found.values())
    assert false_alarms <= 3 / 20
    assert power >= 12 / 20
    assert width / (2 * 1.96) == pytest.approx(np.log(1.2) / 2.8, rel=0.15)  # the standard error that gives 80%


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"share": 20}, "0.2 for 20%"),
        ({"lift": 5}, "0.05 for 5%"),
        ({"share": 0.2, "lift": 0.1}, "Give one of them"),
        ({"lift": 0.01}, r"takes about [\d,]+ customers"),
        ({"share": 0.001}, "10 on each side"),
        ({"horizon": "300d"}, "too short"),
        ({"seed": -1}, "whole number"),
        ({"customers": ["x", "y"]}, "such as 'x', is a customer"),
    ],
)
def test_a_split_that_cannot_be_made_names_its_cure(best, change, words):
    with pytest.raises(InputError, match=words):
        best[0].holdout(**({"customers": best[1][:500], "horizon": "28d"} | change))


def test_a_split_says_what_it_cannot_show(best):
    model, listed, _ = best
    with pytest.warns(DataWarning, match="smaller group has 20 customers"):
        model.holdout(listed[:100], "28d")
    with pytest.warns(DataWarning, match=r"lacks 2,0\d\d of the"):
        padded = model.holdout([*listed, *(f"new{n}" for n in range(2000))], "28d")
    whole, wine = (model.holdout(listed, "28d", category=name).attrs["detectable_lift"] for name in (None, "<b>Wine"))
    assert padded.attrs["detectable_lift"] == pytest.approx(whole, rel=0.01)
    assert wine > 1.1 * whole


def test_a_list_from_a_spreadsheet_goes_through_both_commands(at_random, tmp_path, monkeypatch, capsys):
    """It has semicolons and decimal commas, and its ids have lost their leading zeros."""
    monkeypatch.chdir(tmp_path)
    log = at_random[2].assign(customer=lambda rows: rows["customer"].str[1:].str.zfill(5))
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    model.save("model", report=False)
    ids = model.customers[:1000]
    scores = {"customer": ids.astype(int), "expected": 1.5, "probability": 0.25, "position": range(1, 1001)}
    pd.DataFrame(scores).to_csv("list.csv", sep=";", decimal=",", index=False, encoding="utf-8-sig")
    with pytest.raises(SystemExit, match=r"^0$"):
        main(
            ["holdout", "model", "--customers", "list.csv", "--horizon", "28d", "--share", "0.3", "--out", "split.csv"]
        )
    assert "would be detected 80% of the time" in capsys.readouterr().out
    assert pd.read_csv("split.csv", dtype=str)["customer"].tolist() == ids.tolist()
    pd.read_csv("split.csv").to_csv("saved.csv", sep=";", index=False)
    asked = ["--start", DATES["start"], "--end", DATES["end"], "--cost", "50", "--margin", "0.3", "--out", "lift.json"]
    for lists in (["split.csv"], ["saved.csv", "--control", "saved.csv"]):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(["effect", "model", "--treated", *lists, *asked])
        info = json.loads((tmp_path / "lift.json").read_text())
        assert (info["design"], info["recipients"], info["others"]) == ("randomised", 700, 300)
        assert not any(info["unknown"].values())
        assert "It did not pay" in capsys.readouterr().out
