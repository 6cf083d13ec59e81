"""What a model of a shop's tastes adds to a report: trends, tastes, segments, customers and the forecast."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from dfa_dask.analysis.changes import taste_changes
from dfa_dask.analysis.discoveries import discoveries
from dfa_dask.analysis.histories import sample_histories
from dfa_dask.analysis.lapses import lapses
from dfa_dask.analysis.leaders import leading_categories, leading_products, taste_weights
from dfa_dask.analysis.segments import SegmentTables, describe_segments
from dfa_dask.analysis.titles import SEPARATOR, Phrases, category_title
from dfa_dask.analysis.trends import TRENDS, BinnedSales, product_trends
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.purchases import Purchases
from dfa_dask.report.findings import Findings, display_names, labelled
from dfa_dask.report.outlook import Outlook, backtest_tables
from dfa_dask.store.side_tables import catalogue_of

# Each is a fraction of a second's work. A page with an outlook is not written every night, and tests the whole sample.
MOST_EVENTS, MOST_SHUFFLED_EVENTS = 2_000_000, 400_000


@dataclass(frozen=True)
class Count:
    """`hits` of the `tested` customers, in a random sample of `sampled` out of `population`."""

    hits: int
    tested: int
    sampled: int
    population: int

    @property
    def partial(self) -> bool:
        return self.sampled < self.population


@dataclass(frozen=True)
class ShopFindings:
    timeline: BinnedSales
    one_basket: Count
    busiest_tenth: float  # its share of the purchases
    lapsing: Count
    changed: Count
    segments: SegmentTables | None
    horizon: str | None = None  # this and the rest come from an outlook
    expected_visitors: float = 0.0
    expected_purchases: float = 0.0
    evaluation: dict[str, Any] | None = None


@dataclass(frozen=True)
class Studies:
    """The slow part of a shop's findings, which needs no side table."""

    sample: Purchases
    parts: int  # the model's first, which hold the sample
    trends: pd.DataFrame
    segments: SegmentTables | None
    changes: pd.DataFrame | None  # of those who could be tested
    changes_sampled: int


def study(model: ModelData, outlook: Outlook | None) -> Studies:
    (sample, parts), trends = sample_histories(model, MOST_EVENTS), product_trends(model.shared)
    shuffled, trending = sample if outlook else _first(sample, MOST_SHUFFLED_EVENTS), trends["trend"].isin(TRENDS)
    changes = taste_changes(shuffled, model.shared, trending.to_numpy()) if model.manifest.rank else None
    return Studies(sample, parts, trends, describe_segments(model), changes, shuffled.n_customers)


def with_shop(model: ModelData, findings: Findings, studies: Studies, outlook: Outlook | None) -> Findings:
    shared, population = model.shared, model.manifest.n_customers
    catalogue, sample = findings.catalogue, studies.sample
    sizes, baskets = np.diff(sample.starts), np.diff(np.searchsorted(sample.basket_starts, sample.starts))
    regulars, segments = lapses(sample, shared), studies.segments
    lapsing = regulars[regulars["lapsing"]].drop(columns="lapsing")
    tables = {
        "product_trends": labelled(studies.trends, catalogue),
        "lapsing": lapsing.sort_values("purchases", ascending=False, kind="stable", ignore_index=True),
    }
    changed = Count(0, 0, population, population)
    if (tested := studies.changes) is not None:
        tables |= _taste_tables(findings, catalogue, _taste_categories(model))
        shifts = tested[tested["changed"]].drop(columns="changed")
        tables["taste_changes"] = shifts.sort_values("score", ascending=False, kind="stable", ignore_index=True)
        changed = Count(len(shifts), len(tested), studies.changes_sampled, population)
    if segments is not None:
        tables |= _segment_tables(segments, catalogue)
    shop = ShopFindings(
        BinnedSales.of(shared),
        Count(int((baskets == 1).sum()), len(sizes), len(sizes), population),
        float(np.sort(sizes)[::-1][: -(-len(sizes) // 10)].sum() / sizes.sum()),
        Count(len(lapsing), len(regulars), len(sizes), population),
        changed,
        segments,
    )
    if outlook is not None:
        ahead = outlook.forecast.customers().partitions[: studies.parts].compute()
        ahead = ahead.set_index("customer").loc[sample.customers]
        tables["lapsing"] = tables["lapsing"].join(ahead["p_visit"], on="customer")
        tables |= backtest_tables(outlook.evaluation or {})
        shop = replace(
            shop,
            horizon=outlook.horizon,
            expected_visitors=float(ahead["p_visit"].mean() * population),
            expected_purchases=float(ahead["expected_purchases"].mean() * population),
            evaluation=outlook.evaluation,
        )
    return replace(findings, tables=findings.tables | tables, shop=shop)


def clear_effects(findings: Findings) -> pd.DataFrame:
    """The regression's terms that are discoveries among those of all factors, surest first, each as its `effect`."""
    terms = findings.tables["regression"].groupby("factor").tail(-1)
    terms = terms[discoveries(terms["p_value"].fillna(1).to_numpy())].sort_values("p_value", kind="stable")
    return terms.assign(effect=terms["estimate"] * terms["term_sd"].fillna(1))


def clear_growth(segments: pd.DataFrame) -> NDArray[np.bool_]:
    """Whether each segment's growth, up or down, is a discovery. The ratio's log is the nearer to normal."""
    ratio, error = 1 + segments["growth"].to_numpy(), segments["growth_se"].to_numpy()
    return discoveries(2 * ndtr(-np.abs(np.log(ratio)) * ratio / np.maximum(error, 1e-12)))


def _first(sample: Purchases, most_events: int) -> Purchases:
    return sample.take(np.arange(min(int(np.searchsorted(sample.starts, most_events)), sample.n_customers)))


def _taste_categories(model: ModelData) -> pd.Series | None:
    """Those of the level that the tastes are for, or else those that pages show."""
    catalogue, level = catalogue_of(model), model.manifest.catalogue.get("level")
    return catalogue.levels[level] if level in catalogue.levels else catalogue.labels.get("category")


def _taste_tables(findings: Findings, catalogue: pd.DataFrame, categories: pd.Series | None) -> dict[str, pd.DataFrame]:
    """The paper's dominant products are mostly rare ones in a whole catalogue, so titles come from the leaders."""
    shared = findings.shared
    products = labelled(leading_products(shared), catalogue)
    tables = {"taste_products": products}
    titles = {key: _title(rows) for key, rows in products.groupby(["factor", "side"])}
    if categories is not None:
        tables["taste_categories"] = leading_categories(shared, categories)
        for key, rows in tables["taste_categories"].groupby(["factor", "side"]):
            titles[key] = category_title(rows.set_index("category")["weight"])
    if "name" in catalogue and (categories is None or categories.dropna().str.isdigit().all()):
        phrases, weights = Phrases(catalogue["name"], shared.counts), taste_weights(shared)[1]
        for factor, side in titles:
            signed = weights[:, factor - 1] * (1 if side == "high" else -1)
            titles[factor, side] = phrases.title(signed) or titles[factor, side]
    factors = findings.tables["factors"]
    high, low = (pd.Series([titles.get((k, side)) for k in factors["factor"]], dtype="str") for side in ("high", "low"))
    opposite = low.where(factors["opposite"].notna())
    return tables | {"factors": factors.assign(title=high.fillna(factors["title"]), opposite=opposite)}


def _segment_tables(segments: SegmentTables, catalogue: pd.DataFrame) -> dict[str, pd.DataFrame]:
    products, summary = labelled(segments.products, catalogue), segments.summary.copy()
    titles = {segment: _title(rows) for segment, rows in products.groupby("segment")}
    if "category" in catalogue:
        for segment, rows in products.dropna(subset="category").groupby("segment"):
            titles[segment] = category_title(rows["category"].value_counts())
    summary.insert(1, "title", [titles.get(segment, "No product stands out") for segment in summary["segment"]])
    return {
        "segments": summary,
        "segment_products": products,
        "segment_shares": segments.by_time,
        "segment_moves": segments.moves,
    }


def _title(products: pd.DataFrame) -> str:
    if "name" in products:
        return SEPARATOR.join(display_names(products).unique()[:3])
    return f"Products {', '.join(products['product'][:3])}"
