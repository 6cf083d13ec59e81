"""What a model of a shop adds to a report: sales and outlook, customers, categories, tastes and segments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from dfa_dask.analysis.changes import taste_changes
from dfa_dask.analysis.discoveries import discoveries
from dfa_dask.analysis.histories import model_of, sample_histories
from dfa_dask.analysis.leaders import leading_categories, leading_products, taste_categories
from dfa_dask.analysis.sales_review import SalesReview, review_sales
from dfa_dask.analysis.segments import SegmentTables, describe_segments
from dfa_dask.analysis.shifts.stories import story_table
from dfa_dask.analysis.shifts.table import Shifts, find_shifts
from dfa_dask.analysis.titles import category_title, product_title, taste_titles
from dfa_dask.analysis.trends import TRENDS, BinnedSales
from dfa_dask.core.manifest import Gain, Manifest
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.horizon import in_prose, suitable_horizon
from dfa_dask.forecast.learners.learning import learn_outlook
from dfa_dask.forecast.scoring.customer_tables import Digest, customers_and_spend
from dfa_dask.report.findings import Findings, labelled
from dfa_dask.report.outlook import Outlook, backtest_tables, totals_table
from dfa_dask.store.side_tables import catalogue_of

# Without an outlook, which has been through all customers, the page of a log beyond MOST_EVENTS takes a third of that.
MOST_EVENTS, MOST_SHUFFLED_EVENTS = 1_500_000, 400_000
_MOST_CATEGORIES = 500  # at the level that a page leads with


@dataclass(frozen=True)
class ShopFindings:
    timeline: BinnedSales
    sample: Purchases
    came_once: float  # the share of the sample
    busiest_tenth: float  # its share of the purchases
    studied: int  # customers, for lapses and shifts
    shift_tested: int
    stories: pd.DataFrame
    segments: SegmentTables | None
    level: str | None  # of the categories that the page leads with
    members: dict[str, NDArray[np.intp]]  # their products
    span: str  # of the latest days, and of the chance of a visit
    horizon: str | None  # this and the rest come from an outlook
    evaluation: dict[str, Any] | None


@dataclass(frozen=True)
class Studies:
    """The slow part of a shop's findings."""

    sample: Purchases
    studied: int
    span: str
    sales: SalesReview
    digest: Digest
    shifts: Shifts
    segments: SegmentTables | None


def study(model: ModelData, outlook: Outlook | None) -> Studies:
    most = MOST_EVENTS if outlook is not None or model.manifest.n_events <= MOST_EVENTS else MOST_EVENTS // 3
    sample, clock = sample_histories(model, most), model.shared.window.clock
    if outlook is None:
        studied, digest = model_of(sample, model), Digest()
        rule = learn_outlook(studied, horizon := suitable_horizon(studied))
        list(digest.reading(studied.map(customers_and_spend, rule, None, history=True)))
    else:
        studied, digest, horizon = model, outlook.forecast._digest, outlook.forecast._horizon
    span = in_prose(horizon, clock)
    sales, shifts = review_sales(model, horizon), find_shifts(studied)
    return Studies(sample, studied.manifest.n_customers, span, sales, digest, shifts, describe_segments(model))


def with_shop(model: ModelData, findings: Findings, studies: Studies, outlook: Outlook | None) -> Findings:
    sample, sales, segments, catalogue = studies.sample, studies.sales, studies.segments, findings.catalogue
    sizes, baskets = np.diff(sample.starts), np.diff(np.searchsorted(sample.basket_starts, sample.starts))
    tables = {
        "totals": _with_currency(totals_table(sales.totals, outlook), model.manifest),
        "sales": sales.over_time,
        "product_trends": labelled(sales.products, catalogue),
        "lapsing": studies.digest.lapsing,
        "shifts": studies.shifts.discoveries,
        **({} if sales.categories is None else {"categories": sales.categories}),
        **(_taste_tables(findings, model) if findings.rank else {}),
        **({} if segments is None else _segment_tables(segments, catalogue)),
    }
    if outlook is not None:
        tables |= backtest_tables(outlook.evaluation or {})
        tables |= _with_expected_spend(tables, model, studies.digest)
    shop = ShopFindings(
        BinnedSales.of(model.shared),
        sample,
        float((baskets == 1).mean()),
        float(np.sort(sizes)[::-1][: -(-len(sizes) // 10)].sum() / sizes.sum()),
        studies.studied,
        studies.shifts.customers,
        _by_size(story_table(tables["shifts"])),
        segments,
        level := leading_level(sales.categories),
        {} if level is None else catalogue_of(model).levels.groupby(level).indices,
        studies.span,
        None if outlook is None else outlook.horizon,
        None if outlook is None else outlook.evaluation,
    )
    return replace(findings, tables=findings.tables | tables, shop=shop)


def with_taste_changes(findings: Findings) -> Findings:
    """Apart from the rest, since it is slow and the page does without it."""
    if findings.shop is None or not findings.rank:
        return findings
    sample, trending = findings.shop.sample, findings.tables["product_trends"]["trend"].isin(TRENDS).to_numpy()
    if findings.shop.horizon is None:
        sample = sample.take(np.flatnonzero(sample.starts[:-1] < MOST_SHUFFLED_EVENTS))
    tested = taste_changes(sample, findings.shared, trending)
    changed = tested[tested["changed"]].drop(columns="changed")
    table = changed.sort_values("score", ascending=False, kind="stable", ignore_index=True)
    return replace(findings, tables=findings.tables | {"taste_changes": table})


def leading_level(categories: pd.DataFrame | None) -> str | None:
    """The finest that a person can take in, or else the coarsest."""
    if categories is None:
        return None
    sizes = categories.groupby("level", sort=False).size()
    return sizes.index[max(np.flatnonzero(sizes <= _MOST_CATEGORIES), default=0)]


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


def _with_currency(totals: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    currency = manifest.rows.get("money", {}).get("currency")
    return totals.assign(currency=totals["measure"].map({"spend": currency}).astype("str")) if currency else totals


def _by_size(stories: pd.DataFrame) -> pd.DataFrame:
    """Those without another cause come first, then those whose share at least doubled or halved, by their size."""
    low, high = np.sort(stories[["before", "after"]].to_numpy(float), axis=1).T
    size = stories.get("spend_change", (stories["after"] - stories["before"]) * stories["baskets_after"])
    return stories.iloc[np.lexsort((-size.abs(), high < 2 * low, stories["cause"] != ""))].reset_index(drop=True)


def _with_expected_spend(tables: dict[str, pd.DataFrame], model: ModelData, digest: Digest) -> dict[str, pd.DataFrame]:
    if model.shared.spend is None:
        return {}
    spend = pd.Series(digest.spend_by_product)
    changed = {"product_trends": tables["product_trends"].assign(expected_spend=spend)}
    if (table := tables.get("categories")) is not None:
        sums = pd.concat({level: spend.groupby(column).sum() for level, column in catalogue_of(model).levels.items()})
        changed["categories"] = table.join(sums.rename("expected_spend"), on=["level", "category"])
    if (table := tables.get("segments")) is not None:
        sums = digest.sums.groupby("segment")[["expected_spend", "spend_at_risk"]].sum()
        changed["segments"] = table.join(sums.reindex(table["segment"], fill_value=0.0), on="segment")
    return changed


def _taste_tables(findings: Findings, model: ModelData) -> dict[str, pd.DataFrame]:
    """The paper's dominant products are mostly rare ones in a whole catalogue, so titles come from the leaders."""
    shared, titles, factors = findings.shared, taste_titles(model), findings.tables["factors"]
    tables = {"taste_products": labelled(leading_products(shared), findings.catalogue)}
    if (categories := taste_categories(model)) is not None:
        tables["taste_categories"] = leading_categories(shared, categories)
    high, low = (pd.Series([titles.get((k, side)) for k in factors["factor"]], dtype="str") for side in ("high", "low"))
    opposite = low.where(factors["opposite"].notna())
    return tables | {"factors": factors.assign(title=high.fillna(factors["title"]), opposite=opposite)}


def _segment_tables(segments: SegmentTables, catalogue: pd.DataFrame) -> dict[str, pd.DataFrame]:
    products, summary = labelled(segments.products, catalogue), segments.summary.copy()
    tables = {"segment_products": products, "segment_shares": segments.by_time, "segment_moves": segments.moves}
    titles = {segment: product_title(rows) for segment, rows in products.groupby("segment")}
    if segments.categories is not None:
        tables["segment_categories"] = segments.categories
        leaders = segments.categories.groupby("segment")["category"]
        titles = {segment: category_title(pd.Series(1.0, names)) for segment, names in leaders}
    summary.insert(1, "title", [titles.get(segment, "Nothing stands out") for segment in summary["segment"]])
    return tables | {"segments": summary}
