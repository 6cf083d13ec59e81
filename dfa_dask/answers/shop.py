"""What a model of a shop adds to a report: sales and outlook, customers, categories, tastes and segments."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from dfa_dask.answers.changes import taste_changes
from dfa_dask.answers.cohorts import Cohorts, has_cohorts
from dfa_dask.answers.customer_mix import CustomerMix
from dfa_dask.answers.customers import CustomerScores, LargeTables, ask_for_customers
from dfa_dask.answers.discoveries import FALSE_SHARE, discoveries
from dfa_dask.answers.findings import Findings, ask_for_findings, find, labelled
from dfa_dask.answers.outlook import outlook_tables
from dfa_dask.answers.sales_review import SalesReviewer
from dfa_dask.answers.segments import SegmentSurvey, SegmentTables
from dfa_dask.answers.shifts.stories import story_table
from dfa_dask.answers.shifts.table import ShiftSearch
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.tables import in_released_order
from dfa_dask.answers.totals import BacktestedForecast, backtest_tables, totals_table
from dfa_dask.answers.track_record import long_miss, track_record
from dfa_dask.answers.trends import TRENDS
from dfa_dask.core.manifest import Gain, Manifest
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Pass
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.horizon import in_prose, suitable_horizon
from dfa_dask.forecast.learners.learning import learn_outlook
from dfa_dask.forecast.scoring.customer_tables import Digest
from dfa_dask.forecast.scoring.customers import OutlookForecaster
from dfa_dask.forecast.till.outlook import TillOutlook
from dfa_dask.history.timeline import Timeline
from dfa_dask.runtime.progress import stage
from dfa_dask.store.folder import EXACT
from dfa_dask.views.samples import model_of, sample_histories

# Without an outlook, which has been through all customers, the page of a log beyond MOST_EVENTS takes a third of that.
MOST_EVENTS, MOST_SHUFFLED_EVENTS = 1_500_000, 400_000


def shop_findings(
    model: ModelData, outlook: BacktestedForecast | None, strict: bool, tables: LargeTables | None = None
) -> Findings:
    """In one pass, which also writes the large `tables` of an analysis."""
    single = Pass(model)
    ask_for_findings(single)
    single.ask("mix", CustomerMix)
    if model.shared.layout.segments and model.manifest.rank:
        single.ask("segments", SegmentSurvey)
    most = MOST_EVENTS if outlook is not None or model.manifest.n_events <= MOST_EVENTS else MOST_EVENTS // 3
    sample = sample_histories(model, most) if tables is None else None  # a night's page asks for no changes of taste
    if outlook is not None:
        studied, of_customers, horizon = model, single, outlook.forecast._horizon
    else:
        assert sample is not None
        studied = model_of(sample, model)
        of_customers, horizon = Pass(studied), suitable_horizon(studied)
    of_customers.ask("shifts", ShiftSearch, FALSE_SHARE, tables and tables.last_night)
    if outlook is None:
        of_customers.ask("customers", CustomerScores, forecaster := learn_outlook(studied, horizon))
    else:
        ask_for_customers(single, model, outlook, tables)
        forecaster = outlook.forecast._of_customers()
    single.ask("sales", SalesReviewer, horizon, forecaster.timeline, outlook is not None)
    if has_cohorts(model):
        single.ask("cohorts", Cohorts)
    with stage("Working out the answers") as progress, threadpool_limits(1):
        results = single.results(progress) | ({} if of_customers is single else of_customers.results())
    findings = find(model, results, strict)
    return _with_shop(model, findings, results, outlook, sample, studied.manifest.n_customers, horizon, forecaster)


def _with_shop(
    model: ModelData,
    findings: Findings,
    results: dict[str, Any],
    outlook: BacktestedForecast | None,
    sample: Purchases | None,
    studied: int,
    horizon: float,
    forecaster: OutlookForecaster,
) -> Findings:
    sales, shifts, segments = results["sales"], results["shifts"], results.get("segments")
    digest, lapses = results["customers"]
    tables = {
        "totals": _with_currency(totals_table(sales.totals, outlook, digest), model.manifest),
        "sales": sales.over_time,
        "product_trends": labelled(sales.products, findings.catalogue),
        **({} if lapses.table is None else {"lapsing": lapses.table}),
        "shifts": shifts.discoveries,
        **({} if sales.categories is None else {"categories": sales.categories}),
        **({} if segments is None else _taste_tables(findings, segments)),
        **({} if sales.bridge is None else {"bridge": sales.bridge}),
        **({} if results.get("cohorts") is None else {"cohorts": results["cohorts"]}),
    }
    alert = None
    if outlook is not None:
        till = TillOutlook(model, sales.till, forecaster, digest, horizon)
        tables |= backtest_tables(outlook.evaluation or {}) | outlook_tables(model, till, tables)
        tables["track_record"] = track_record(till, model.shared.window.times([1])[0], outlook.track_record)
        alert = long_miss(tables["track_record"], till.measures[-1], till)
        if model.shared.spend is not None and "segments" in tables:
            tables["segments"] = _with_expected_spend(tables["segments"], digest)
    tables = {name: in_released_order(table) for name, table in tables.items()}
    came_once, busiest_tenth = results["mix"]
    shop = ShopFindings(
        sales.timeline,
        sample,
        came_once,
        busiest_tenth,
        studied,
        lapses,
        shifts.customers,
        _by_size(story_table(tables["shifts"])),
        segments,
        sales.level,
        sales.members,
        in_prose(horizon, model.shared.window.clock),
        None if outlook is None else outlook.horizon,
        None if outlook is None else outlook.evaluation,
        sales.sudden_moves,
        alert,
        _closed_days(forecaster.timeline, horizon / model.shared.window.length),
        sales.by_period,
    )
    return replace(findings, tables=findings.tables | tables, shop=shop)


def answer_tables(findings: Findings) -> dict[str, pd.DataFrame]:
    """The small tables of an analysis, by the names of their files."""
    found = findings.tables
    own = {name: found.get(name) for name in EXACT if name != "lapsing"} | {
        "products": found.get("product_trends"),
        "tastes": found.get("factors"),
        "product_sales": findings.shop and findings.shop.product_sales,
    }
    own["taste_leaders"] = found.get("taste_categories", found.get("taste_products"))
    own["segment_favourites"] = found.get("segment_categories", found.get("segment_products"))
    return {name: table for name, table in own.items() if table is not None}


def with_taste_changes(findings: Findings) -> Findings:
    """Apart from the rest, since it is slow and the page does without it."""
    if findings.shop is None or findings.shop.sample is None or not findings.rank:
        return findings
    sample, trending = findings.shop.sample, findings.tables["product_trends"]["trend"].isin(TRENDS).to_numpy()
    if findings.shop.horizon is None:
        sample = sample.take(np.flatnonzero(sample.starts[:-1] < MOST_SHUFFLED_EVENTS))
    tested = taste_changes(sample, findings.shared, trending)
    changed = tested[tested["changed"]].drop(columns="changed")
    table = changed.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    return replace(findings, tables=findings.tables | {"taste_changes": table})


def fair_gains(manifest: Manifest) -> list[Gain]:
    """With tastes before habit. The fit has habit first, which then takes the credit for what both explain."""
    gains = {gain.term: gain for gain in manifest.gains}
    if not manifest.rank or not gains:
        return list(gains.values())
    popularity, calendar, habit, tastes, drift = gains.values()
    both = Gain("habit and tastes", habit.gain + tastes.gain, float(np.hypot(habit.se, tastes.se)))
    if (alone := manifest.learned.get("tastes_without_habit")) is None:  # an earlier release fitted it
        return [popularity, calendar, both, drift]
    tastes = Gain(tastes.term, min(alone, both.gain), manifest.learned["tastes_without_habit_se"])
    return [popularity, calendar, tastes, Gain(habit.term, both.gain - tastes.gain, both.se), drift]


def clear_effects(findings: Findings) -> pd.DataFrame:
    """The regression's terms that are discoveries among those of all factors, surest first, each as its `effect`."""
    terms = findings.tables["regression"].groupby("factor").tail(-1)
    terms = terms[discoveries(terms["p_value"].fillna(1).to_numpy())].sort_values("p_value", kind="stable")
    return terms.assign(effect=terms["estimate"] * terms["term_sd"].fillna(1))


def clear_growth(segments: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether each segment's growth, up or down, is a discovery. The ratio's log is the nearer to normal."""
    ratio, error = 1 + segments["growth"].to_numpy(), segments["growth_se"].to_numpy()
    return discoveries(2 * ndtr(-np.abs(np.log(ratio)) * ratio / np.maximum(error, 1e-12)))


def _closed_days(timeline: Timeline, span: float) -> tuple[int, int]:
    spans_ago = np.array(timeline.closed) // max(round(span / timeline.step), 1)
    return int((spans_ago == 0).sum()), int((spans_ago == 1).sum())


def _with_currency(totals: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    currency = manifest.rows.get("money", {}).get("currency")
    return totals.assign(currency=totals["measure"].map({"spend": currency}).astype("str")) if currency else totals


def _by_size(stories: pd.DataFrame) -> pd.DataFrame:
    """Those without another cause come first, then those whose share at least doubled or halved, by their size."""
    low, high = np.sort(stories[["before", "after"]].to_numpy(float), axis=1).T
    size = stories.get("spend_change", (stories["after"] - stories["before"]) * stories["baskets_after"])
    return stories.iloc[np.lexsort((-size.abs(), high < 2 * low, stories["cause"] != ""))].reset_index(drop=True)


def _with_expected_spend(segments: pd.DataFrame, digest: Digest) -> pd.DataFrame:
    sums = digest.sums.groupby("segment")[["expected_spend", "spend_at_risk"]].sum()
    return segments.join(sums.reindex(segments["segment"], fill_value=0.0), on="segment")


def _taste_tables(findings: Findings, survey: SegmentTables) -> dict[str, pd.DataFrame]:
    """Those of tastes and of segments.

    The paper's dominant products are mostly rare ones in a whole catalogue, so titles come from the leaders.
    """
    factors, words, segments = (
        findings.tables["factors"],
        survey.taste_words,
        survey.summary.join(survey.words["sentence"]),
    )
    segments.insert(1, "title", survey.words["title"])
    tables = {"segment_opposites": survey.opposites}
    for owner, by_kind in (("taste", survey.taste_leaders), ("segment", survey.favourites)):
        tables |= {
            f"{owner}_{'products' if kind == 'product' else 'categories'}": table for kind, table in by_kind.items()
        }
    return {
        name: labelled(table, findings.catalogue) if "product" in table else table for name, table in tables.items()
    } | {
        "factors": factors.assign(
            title=words["title"].fillna(factors["title"]), opposite=words["opposite"], sentence=words["sentence"]
        ),
        "segments": segments,
        "segment_shares": survey.by_time,
        "segment_moves": survey.moves,
    }
