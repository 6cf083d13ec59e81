"""Campaigns with a planted lift, whose recipients are chosen as marketers choose them."""

import json

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError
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
    odds = {"best": 0.1 + 0.6 * lately, "random": 0.5, "all the best": lately > 0.6}[choice]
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


def test_with_a_holdout_the_features_narrow_the_interval_and_strangers_count():
    model, treated, log = campaign("random", 0.1)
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
