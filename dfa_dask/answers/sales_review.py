"""The shop's sales as the receipts have them: in all, over time, and by product and category."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.features import measures_of
from dfa_dask.answers.successors import successors
from dfa_dask.answers.trends import BinnedSales, product_trends
from dfa_dask.core.calendar import DAY, HOUR, Periods
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.money import dated_returns, returns_in
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.tables import numbered
from dfa_dask.views.categories import by_category, category_table
from dfa_dask.views.fees import fee_products
from dfa_dask.views.leaders import leading_taste, taste_weights

ONE_BUYER = "one buyer"
SPANS = ("past", "latest", "before", "year_before", "of_newcomers")
_MOVES = ("rising", "falling", "new", "gone")
_YEAR = 364 * DAY


@dataclass(frozen=True)
class SalesReview:
    totals: pd.DataFrame  # measures x SPANS; a span that the log does not cover is absent
    over_time: pd.DataFrame  # whole periods, with each taste's share of the purchases
    products: pd.DataFrame
    categories: pd.DataFrame | None
    timeline: BinnedSales


@dataclass(frozen=True, eq=False)
class _Plan:
    line: BinnedSales
    periods: Periods
    span: float  # of the latest days, in t
    taste: Index  # of each product, or -1
    movers: list[Index]  # for products and then each level: a product's row if that row is on the move, or else -1


Sums = dict[str, Array]


class SalesReviewer(Answer[tuple[Sums, Sums], SalesReview]):
    """`span` is the length of the latest stretch, which is set against the one before it and a year before."""

    def __init__(self, model: ModelData, span: float | None = None) -> None:
        shared, window, self._catalogue = model.shared, model.shared.window, catalogue_of(model)
        views = [by_category(model, column).shared for _, column in self._catalogue.levels.items()]
        groups: list[Index] = [np.arange(len(shared.products)), *(view.members[1] for view in views if view.members)]
        tables = [product_trends(view) for view in (shared, *views)]
        movers = [np.where(t["trend"].isin(_MOVES).to_numpy()[g], g, -1) for t, g in zip(tables, groups, strict=True)]
        if span is None:
            span = next(
                (days * DAY for days in (28, 7) if window.clock.dated and window.days >= 3 * days), window.length
            )
        taste = leading_taste(taste_weights(shared)[0])
        self._plan = _Plan(BinnedSales.of(shared), _periods(shared), span / window.length, taste, movers)
        self._model, self._groups, self._tables = model, groups, tables

    def reduce(self, block: OpenBlock) -> tuple[Sums, Sums]:
        return _of_block(block.purchases, block.shared, self._plan)

    def combine(self, earlier: tuple[Sums, Sums], later: tuple[Sums, Sums]) -> tuple[Sums, Sums]:
        sums: Sums = {name: values + later[0][name] for name, values in earlier[0].items()}
        return sums, {name: np.maximum(values, later[1][name]) for name, values in earlier[1].items()}

    def finish(self, total: tuple[Sums, Sums]) -> SalesReview:
        (sums, highest), model, plan = total, self._model, self._plan
        shared, tables = model.shared, [table.copy() for table in self._tables]
        for at, (table, group) in enumerate(zip(tables, self._groups, strict=True)):
            if not model.manifest.transformed:  # whose calendar is of another log
                _refine(table, group, highest["ends"], highest[f"gains {at}"], shared)
            for name, spend in zip(("earlier_spend", "recent_spend"), sums.get("spend by product", ()), strict=False):
                table[name] = np.bincount(group, spend, len(table))
        products = tables[0].assign(fee=fee_products(model))
        products = products.join(successors(products, self._catalogue, shared.window))
        if shared.spend is not None:
            products["past_spend"] = shared.spend
        categories = category_table(model, tables[1:]) if len(tables) > 1 else None
        return SalesReview(_totals(sums, plan, shared), _over_time(sums, plan, shared), products, categories, plan.line)


def _periods(shared: Shared) -> Periods:
    window, tick = shared.window, shared.require_calendar().tick
    if not window.clock.dated:
        length = tick * np.ceil(window.length / 50 / tick) if tick else window.length / 50
        return Periods(window.start, length, 0).over(window)
    if tick > 7.5 * DAY:
        return Periods(window.start - tick / 2, tick, 0).over(window)
    lengths = (28 * DAY, 1500), (7 * DAY, 56), (DAY, 4), (HOUR, 0)
    return Periods.aligned(window, max(next(length for length, days in lengths if window.days >= days), round(tick)))


def _of_block(purchases: Purchases, shared: Shared, plan: _Plan) -> tuple[Sums, Sums]:
    """What adds up over parts, and what is the largest in any."""
    window, size = shared.window, len(shared.products)
    t, product, owner = purchases.t, purchases.product, purchases.owner
    measures = measures_of(replace(purchases, returns=None), shared)
    period, (earlier, recent) = plan.periods.of(t, window), _compared(t, shared, plan)
    newcomer = (_age(t[purchases.starts[:-1]], window, plan) < 1)[owner]
    sums = _sums(measures, t, period, newcomer, window, plan)
    cells, rank = (plan.taste[product] + 1) * plan.periods.count + period, shared.loadings.shape[1]
    sums["tastes"] = np.bincount(cells, minlength=(rank + 1) * plan.periods.count).reshape(rank + 1, -1)[1:] * 1.0
    if "spend" in measures:
        # Returns count on their own days, as the latest sales have had no time to come back.
        (rows, _, paid, credit), made = dated_returns(purchases, window.length)
        back = _sums({"spend": paid}, made, plan.periods.of(made, window), newcomer[rows], window, plan)
        back["totals"][0, 0] = returns_in(purchases).paid.sum()  # the whole past has those with wrong dates too
        for name, (values,) in back.items():
            sums[name][-1] -= values
        own = paid - credit
        sold = [np.bincount(product, measures["spend"] * span, size) for span in (earlier, recent)]
        returned = [np.bincount(product[rows], own * span, size) for span in _compared(made, shared, plan)]
        sums["spend by product"] = np.subtract(sold, returned, dtype=float)
    highest: dict[str, Array] = {"ends": np.full((2, size), -np.inf)}
    for ends, signed in zip(highest["ends"], (-t, t), strict=True):
        np.maximum.at(ends, product, signed)
    days = np.maximum([plan.line.days @ span for span in plan.line.compared], 1e-9)
    gain = recent / days[1] - earlier / days[0]
    for at, mover in enumerate(plan.movers):
        moving = np.flatnonzero(mover[product] >= 0)
        keys, pair = np.unique(owner[moving] * size + mover[product[moving]], return_inverse=True)
        highest[f"gains {at}"] = gains = np.zeros((2, size))
        for row, sign in zip(gains, (1, -1), strict=True):
            np.maximum.at(row, keys % size, sign * np.bincount(pair, gain[moving], len(keys)))
    return sums, highest


def _sums(
    measures: dict[str, Array], t: Array, period: NDArray, newcomer: NDArray[np.bool_], window: Window, plan: _Plan
) -> dict[str, Array]:
    """By SPANS and by period, of measures that fall at the times `t`."""
    age = _age(t, window, plan)
    then = age - _YEAR / window.length / plan.span
    spans = t >= 0, age < 1, (age >= 1) & (age < 2), (then >= 0) & (then < 1), newcomer
    return {
        "totals": np.array([[values[span].sum() for span in spans] for values in measures.values()], float),
        "over time": np.array([np.bincount(period, values, plan.periods.count) for values in measures.values()], float),
    }


def _age(t: Array, window: Window, plan: _Plan) -> Array:
    """In lengths of the latest stretch."""
    return (1 - t + window.tolerance) / plan.span


def _compared(t: Array, shared: Shared, plan: _Plan) -> list[NDArray[np.bool_]]:
    """Whether each time is in the earlier span of the trends, and whether in the recent one."""
    in_bin = plan.line.bins_of(shared.require_calendar().periods.of(t, shared.window))
    return [span[in_bin] for span in plan.line.compared]


def _refine(table: pd.DataFrame, group: Index, ends: Array, gains: Array, shared: Shared) -> None:
    """The days of the first and last sales for their periods, and no trend that is mostly one customer's."""
    window, sold = shared.window, table["purchases"] > 0
    for name, sign, of_products in zip(("first_sold", "last_sold"), (-1, 1), ends, strict=True):
        t = sign * pd.Series(of_products).groupby(group).max().to_numpy()
        table[name] = window.clock.to_times(window.rounded(np.where(sold, t, 0))).where(sold)
    table["peak"] = table["peak"].clip(table["first_sold"], table["last_sold"])
    change = (table["recent_rate"] - table["earlier_rate"]).to_numpy()
    largest = np.where(change > 0, gains[0, : len(table)], gains[1, : len(table)])
    table["trend"] = table["trend"].mask(table["trend"].isin(_MOVES[:2]) & (largest >= np.abs(change) / 2), ONE_BUYER)


def _measures(shared: Shared) -> list[str]:
    return ["visits", "purchases", "spend"][: 2 if shared.spend is None else 3]


def _totals(sums: dict[str, Array], plan: _Plan, shared: Shared) -> pd.DataFrame:
    table, year = pd.DataFrame(sums["totals"], _measures(shared), SPANS), _YEAR / shared.window.length
    has_year = shared.window.clock.dated and plan.span <= year <= 1 - plan.span
    covered = True, plan.span <= 0.5, plan.span <= 0.5, has_year, plan.span <= 0.5
    return table.loc[:, list(covered)].rename_axis("measure")


def _over_time(sums: dict[str, Array], plan: _Plan, shared: Shared) -> pd.DataFrame:
    window, periods = shared.window, plan.periods
    table = pd.DataFrame(
        {"time": periods.labels(window.clock)} | dict(zip(_measures(shared), sums["over time"], strict=True))
    )
    table[numbered("taste", len(sums["tastes"]))] = (sums["tastes"] / np.maximum(table["purchases"].to_numpy(), 1)).T
    # A period that the log covers only in part would look like a slump.
    tick = shared.require_calendar().tick
    covered = np.minimum(periods.starts + periods.length, window.end + tick) - np.maximum(periods.starts, window.start)
    whole = (covered >= 0.9 * periods.length) | (tick >= 0.9 * periods.length)
    return table[whole].astype({"visits": int, "purchases": int}).reset_index(drop=True)
