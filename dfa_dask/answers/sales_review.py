"""The shop's sales as the receipts have them: in all, over time, and by product and category.

All that is by product is finished from one table of the till's sales. Only what needs customers is counted beside it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers import bridge
from dfa_dask.answers.features import measures_of
from dfa_dask.answers.product_sales import largest_gains, sales_by_period, sales_tables
from dfa_dask.answers.spans import Spans
from dfa_dask.answers.sudden_moves import sudden_moves
from dfa_dask.answers.trends import BinnedSales, Bins
from dfa_dask.core.calendar import DAY, HOUR, Periods
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.money import dated_returns, returns_in
from dfa_dask.core.one_pass import Answer, OpenBlock, answered
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.sales_table import DailySales
from dfa_dask.forecast.recommender import SAMPLE_EVENTS, usual_horizon
from dfa_dask.forecast.till.counting import PRODUCT, SalesCounter, TillSales, group_names, trade_of
from dfa_dask.forecast.till.lines import TillLines, till_lines, till_measures
from dfa_dask.forecast.till.shop import TradeSums
from dfa_dask.forecast.till.weeks import Weeks
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.tables import numbered
from dfa_dask.views.categories import leading_level, row_categories
from dfa_dask.views.leaders import leading_taste, taste_weights
from dfa_dask.views.samples import sample_histories

SPANS = ("past", "latest", "before", "year_before", "of_newcomers")
Sums = dict[str, Array]


@dataclass(frozen=True)
class SalesReview:
    totals: pd.DataFrame  # measures x SPANS; a span that the log does not cover is absent
    over_time: pd.DataFrame  # whole periods, with each taste's share of the purchases
    products: pd.DataFrame
    categories: pd.DataFrame | None
    by_period: pd.DataFrame  # of each product, for its chart
    bridge: pd.DataFrame | None
    timeline: BinnedSales
    level: str | None  # of the categories that a page leads with
    members: dict[str, Index]  # their rows of the timeline
    sudden_moves: pd.DataFrame  # at that level, or else of products
    till: TillSales | None  # for an outlook


@dataclass(frozen=True, eq=False)
class _Plan:
    periods: Periods
    spans: Spans
    taste: Index  # of each product, or -1


@dataclass(frozen=True, eq=False)
class _Counts:
    daily: DailySales
    sums: Sums
    ends: Array  # minus the t of each product's first sale, and the t of its last
    other_ends: pd.DataFrame  # the same for products that the model lacks, by id
    gains: Array  # see `largest_gains`
    bridge: bridge.Sums
    trade: TradeSums | None

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts(
            self.daily + other.daily,
            {name: values + other.sums[name] for name, values in self.sums.items()},
            np.maximum(self.ends, other.ends),
            pd.concat([self.other_ends, other.other_ends]).groupby(level=0).max(),
            np.maximum(self.gains, other.gains),
            {key: table.add(other.bridge[key], fill_value=0.0) for key, table in self.bridge.items()},
            self.trade and other.trade and self.trade + other.trade,
        )


def review_sales(model: ModelData, span: float | None = None) -> SalesReview:
    """In a pass of its own. The `span` is by default the model's usual horizon."""
    timeline = Timeline.of(model.shared.window, sample_histories(model, SAMPLE_EVENTS // 10).t)
    return answered(model, SalesReviewer, span or usual_horizon(model), timeline, False)


class SalesReviewer(Answer[_Counts, SalesReview]):
    """`span` is the length of the latest stretch, which is set against the one before it and a year before."""

    def __init__(self, model: ModelData, span: float, timeline: Timeline, for_outlook: bool) -> None:
        shared, spans = model.shared, Spans.of(model.shared.window, span)
        self._model, self._timeline, self._for_outlook = model, timeline, for_outlook
        self._plan = _Plan(_periods(shared), spans, leading_taste(taste_weights(shared)[0]))
        self._counter = SalesCounter(model, timeline, ["purchases", till_measures(shared)[-1]], spans.cuts)
        self._bins, self._bridge = Bins.back_from_end(shared.window, timeline), bridge.Bridge(model, spans)
        categories = catalogue_of(model).categories
        self._groups = [np.arange(len(shared.products)), *(pd.factorize(categories[level])[0] for level in categories)]

    def reduce(self, block: OpenBlock) -> _Counts:
        till, size = till_lines(block), len(block.shared.products)
        (product, others), sold = till.products, np.flatnonzero(till.measures["purchases"])
        ends = np.full((2, size + len(others)), -np.inf)
        for row, sign in zip(ends, (-1, 1), strict=True):
            np.maximum.at(row, product[sold], sign * till.t[sold])
        gains = largest_gains(block.purchases, self._groups, self._bins, self._timeline)
        return _Counts(
            self._counter.count(till),
            _of_customers(block.purchases, block.shared, self._plan) | _of_till(till, self._plan),
            ends[:, :size],
            pd.DataFrame(ends[:, size:].T, others),
            gains,
            self._bridge.count(till),
            trade_of(till, self._timeline) if self._for_outlook else None,
        )

    def finish(self, total: _Counts) -> SalesReview:
        model, plan, daily, weeks = self._model, self._plan, total.daily, Weeks.of(self._timeline)
        categories, level = row_categories(model, daily.others), leading_level(catalogue_of(model).levels.nunique())
        subjects = group_names(model, PRODUCT, daily.others) if level is None else pd.Index(categories[level])
        line = self._bins.with_sales(daily.binned("purchases", self._bins.width)[:, ::-1])
        ends = np.hstack([total.ends, total.other_ends.reindex(daily.others).to_numpy().T])
        of_outlook = replace(daily, tables={name: each for name, each in daily.tables.items() if name != "units"})
        return SalesReview(
            _totals(total.sums, plan, model.shared),
            _over_time(total.sums, plan, model.shared),
            *sales_tables(model, daily, categories, self._bins, line, plan.spans, ends, total.gains),
            sales_by_period(model, daily, self._timeline),
            self._bridge.table(total.bridge, daily, categories),
            line,
            level,
            {} if level is None else categories.groupby(level).indices,
            sudden_moves(daily, weeks, subjects),
            None if total.trade is None else TillSales.of(total.trade, of_outlook, weeks),
        )


def _periods(shared: Shared) -> Periods:
    window, tick = shared.window, shared.require_calendar().tick
    if not window.clock.dated:
        length = tick * np.ceil(window.length / 50 / tick) if tick else window.length / 50
        return Periods(window.start, length, 0).over(window)
    if tick > 7.5 * DAY:
        return Periods(window.start - tick / 2, tick, 0).over(window)
    lengths = (28 * DAY, 1500), (7 * DAY, 56), (DAY, 4), (HOUR, 0)
    return Periods.aligned(window, max(next(length for length, days in lengths if window.days >= days), round(tick)))


def _of_customers(purchases: Purchases, shared: Shared, plan: _Plan) -> Sums:
    window = shared.window
    t, product, owner = purchases.t, purchases.product, purchases.owner
    measures = measures_of(replace(purchases, returns=None), shared)
    period = plan.periods.of(t, window)
    newcomer = plan.spans.is_after(t[purchases.starts[:-1]], "before")[owner]
    sums = _sums(measures, t, period, newcomer, plan)
    cells, rank = (plan.taste[product] + 1) * plan.periods.count + period, shared.loadings.shape[1]
    sums["tastes"] = np.bincount(cells, minlength=(rank + 1) * plan.periods.count).reshape(rank + 1, -1)[1:] * 1.0
    if "spend" in measures:
        # Returns count on their own days, as the latest sales have had no time to come back.
        (rows, _, paid, _), made = dated_returns(purchases, window.length)
        back = _sums({"spend": paid}, made, plan.periods.of(made, window), newcomer[rows], plan)
        back["totals"][0, 0] = returns_in(purchases).paid.sum()  # the whole past has those with wrong dates too
        for name, (values,) in back.items():
            sums[name][-1] -= values
    return sums


def _sums(
    measures: dict[str, Array], t: Array, period: NDArray, newcomer: NDArray[np.bool_], plan: _Plan
) -> dict[str, Array]:
    """By SPANS and by period, of measures that fall at the times `t`."""
    spans = [np.flatnonzero(rows) for rows in (*plan.spans.within(t).values(), newcomer)]
    return {
        "totals": np.array(
            [[values.sum(), *(values[span].sum() for span in spans)] for values in measures.values()], float
        ),
        "over time": np.array([np.bincount(period, values, plan.periods.count) for values in measures.values()], float),
    }


def _of_till(till: TillLines, plan: _Plan) -> Sums:
    """The same sums of all lines, with the guests'."""
    measures, period = (
        {name: till.measures[name] for name in _measures(till.shared)},
        plan.periods.of(till.t, till.shared.window),
    )
    sums = _sums(measures, till.t, period, np.zeros(0, bool), plan)
    sums["totals"][-1, 0] += till.undated
    return {f"till {name}": values for name, values in sums.items()}


def _measures(shared: Shared) -> list[str]:
    return ["visits", "purchases", "spend"][: 2 if shared.spend is None else 3]


def _totals(sums: dict[str, Array], plan: _Plan, shared: Shared) -> pd.DataFrame:
    ours, till = (pd.DataFrame(sums[name], _measures(shared), SPANS) for name in ("totals", "till totals"))
    covered = ["past", *plan.spans.covered]
    table = ours[covered + ["of_newcomers"] * ("latest" in covered)].join(till[covered].add_prefix("till_"))
    return table.rename_axis("measure")


def _over_time(sums: dict[str, Array], plan: _Plan, shared: Shared) -> pd.DataFrame:
    window, periods = shared.window, plan.periods
    table = pd.DataFrame(
        {"time": periods.labels(window.clock)} | dict(zip(_measures(shared), sums["over time"], strict=True))
    )
    table[numbered("taste", len(sums["tastes"]))] = (sums["tastes"] / np.maximum(table["purchases"].to_numpy(), 1)).T
    table[f"till_{_measures(shared)[-1]}"] = sums["till over time"][-1]
    # A period that the log covers only in part would look like a slump.
    tick = shared.require_calendar().tick
    covered = np.minimum(periods.starts + periods.length, window.end + tick) - np.maximum(periods.starts, window.start)
    whole = (covered >= 0.9 * periods.length) | (tick >= 0.9 * periods.length)
    return table[whole].astype({"visits": int, "purchases": int}).reset_index(drop=True)
