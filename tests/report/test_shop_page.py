"""A retail model's page: what it says, against the log and the simulator's truth."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.answers.outlook import BacktestedForecast
from dfa_dask.report import build_report, model_card
from tests.report.pages import AWKWARD, Page

SECTIONS = ["findings", "sales", "lapsing", "shifts", "products", "tastes", "segments"]
SECTIONS += ["terms", "forecast", "summary", "rank", "fit"]  # the diagnostics


def read(report):
    """The page, after what holds for every one."""
    page = Page(re.sub(r"<script>.*?</script>", "", report.html, count=1, flags=re.DOTALL))
    assert not page.tags & {"script", "link", "img", "iframe", "image"}
    assert {link.removeprefix("#") for link in page.links} <= page.ids
    assert not re.search(r"\b(nan|NaT|inf)\b", page.text)
    assert all(" ".join(sentence.split()) in page.text for sentence in report.sentences)
    return page


def fitted(log, **options):
    with warnings.catch_warnings(action="ignore"):
        return DynamicFactorAnalysis(method="retail", **options).fit(log, client="serial")


def test_the_findings_are_those_of_the_log(shop, shop_model):
    (log, truth), report = shop, shop_model.report()
    page, said, tables = read(report), " ".join(report.sentences), report.tables
    assert re.findall(r'<section id="(\w+)"', report.html) == SECTIONS
    assert said.startswith(f"{log['customer'].nunique()} customers made {len(log):,} purchases")
    counts = tables["product_trends"]["trend"].value_counts()
    assert f"{counts['new']} products are new and {counts['gone']} are gone." in said
    states = tables["lapsing"].set_index("customer")["lapse_state"]
    assert states.index[states == "lapsed"].isin(truth.leavers().index).mean() > 0.85
    customers = shop_model.forecast(report._findings.shop.span).customers().compute().set_index("customer")
    assert states.to_dict() == customers["lapse_state"][customers["lapse_state"].isin(["slipping", "lapsed"])].to_dict()
    assert tables["taste_changes"]["customer"].isin(truth.jumps().index).mean() > 0.85
    assert "{slipping} customers are slipping and {lapsed} have lapsed".format(**states.value_counts()) in said
    assert "dfa-dask analyze adds a forecast" in page.text
    assert "random sample" not in said
    assert {"variability", "dominant_products", "factor_paths", "customer_paths", "gains"} <= set(tables)
    assert {"factor_2", "variability", "loadings_1_2", "customer_1", "fit_by_time"} <= set(report.figures)


def test_unstable_tastes_are_marked_and_not_advertised(shop_model):
    data = shop_model._data
    stability = tuple(replace(row, correlation=0.699, stable=False) for row in data.manifest.stability)
    report = build_report(replace(data, manifest=replace(data.manifest, stability=stability)))
    assert read(report).text.count("Unstable · 0.69") == 2
    assert "None is, so do not build on them" in read(report).text
    assert not re.search("taste|segment", " ".join(report.sentences))


def test_a_sample_is_named(shop_model, monkeypatch):
    monkeypatch.setattr("dfa_dask.answers.shop.MOST_EVENTS", 18000)
    monkeypatch.setattr("dfa_dask.answers.diagnostics.MOST_CUSTOMERS", 50)
    monkeypatch.setattr("dfa_dask.answers.segments._MOST_CUSTOMERS", 50)
    report = build_report(shop_model._data)
    from_samples = [said for said in report.sentences if re.search("lapsed|changed what|segments", said)]
    assert len(from_samples) >= 2
    assert all("random sample" in sentence for sentence in from_samples)
    assert read(report).text.count("in a random sample of") == 2


def test_users_text_stays_text(shop_model, awkward_names):
    people = pd.DataFrame({"customer": shop_model.customers})
    people["<b>kind"] = np.where(shop_model.factor_array[:, 15, 0].compute() > 0, AWKWARD[0], AWKWARD[-1])
    report = shop_model.report(products=awkward_names, customers=people)
    page = read(report)
    assert all(name in page.text for name in AWKWARD)
    assert re.search("“<b>kind: .*” goes with (more|less) of taste 1", report.sentences[-1])


@pytest.mark.parametrize(
    ("interval", "verdict"),
    [((0.01, 0.03), "beat"), ((-0.01, 0.03), "were not clearly different"), ((-0.03, -0.01), "lost to")],
)
def test_the_backtest_is_told_as_it_went(shop_model, interval, verdict):
    forecast = shop_model.forecast("28d")
    scores = {"forecast": 0.3, "popularity": 0.1, "own_counts": 0.28}
    lead = {"difference": sum(interval) / 2, "low": interval[0], "high": interval[1]}
    evaluation = {
        "scores": {name: {"ndcg_at_10": score, "recall_at_10": None} for name, score in scores.items()},
        "differences": {"own_counts": {"ndcg_at_10": lead}},
        "held_out": {"n_events": 90, "n_customers": 9, "share_of_customers": 0.25},
        "totals": {"purchases": {"expected": 90.0, "actual": 100.0}},
        "calibration": {"p_visit": [{"forecast": 0.2, "observed": 0.3}]},
    }
    report = build_report(shop_model._data, outlook=BacktestedForecast("28 days", forecast, evaluation))
    assert "this forecast was 10% too low" in report.sentences[2]
    assert verdict in report.sentences[-1]
    assert "what each customer bought most" in report.sentences[-1]
    page = read(report)
    assert "A visit" in page.drawn
    assert "a random sample of 25% of the customers" in page.text


def test_a_real_forecast_without_a_backtest(shop_model):
    report = build_report(shop_model._data, outlook=BacktestedForecast("28 days", shop_model.forecast("28d"), None))
    assert "could not be tested" in read(report).text
    assert report.tables["lapsing"]["p_visit"].median() < 0.5


def test_rank_24_is_still_short(shop, shop_model):
    report = fitted(shop[0][::5], rank=24, max_rounds=1, period="7d").report()
    assert {f"factor-{factor}" for factor in range(1, 25)} <= read(report).ids
    assert len(report.html) < 1.25 * len(shop_model.report().html)


@pytest.mark.parametrize(
    ("cut", "rank", "said"),
    [
        (lambda log: log[log["customer"] <= 20], 1, ["With so few customers"]),
        (
            lambda log: log[log["time"] < "2025-01-08"],
            1,
            ["too short to show trends", "often enough for a change to show"],
        ),
        (
            lambda log: log[:2000].assign(customer=log["basket"]),
            (0, 1),
            ["Nobody came twice", "Tastes that customers share foretold held-out baskets no better"],
        ),
        (lambda log: log[:3000].assign(time=np.arange(3000) // 30), 0, ["from 0 to 99", "fitted at rank 0"]),
        (lambda log: log[log["customer"] == 1].assign(product=1), 0, ["1 customer made", "purchases from"]),
    ],
    ids=["20 customers", "one week", "one-time buyers", "numeric times", "one pair"],
)
def test_where_the_data_shows_nothing_the_page_says_so(shop, cut, rank, said):
    text = read(fitted(cut(shop[0]), rank=rank).report()).text
    assert [words for words in said if words not in text] == []


def test_other_methods_have_sentences_and_a_card(retail_model):
    assert len(retail_model.report().sentences) == 1 + retail_model.rank
    data = retail_model._data
    card = Page(model_card(replace(data, manifest=replace(data.manifest, method=AWKWARD[0]))))
    assert f"{data.manifest.n_events:,}" in card.text
    assert "script" not in card.tags
