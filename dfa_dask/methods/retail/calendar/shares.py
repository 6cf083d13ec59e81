"""Each product's calendar: its share of the shop's sales in each period, and how much to smooth that."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Window
from dfa_dask.history.counts import UNSOLD, popularity
from dfa_dask.history.draws import held_out
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.shrinkage import smoothed_ratios

Array = NDArray[np.float64]
_JUDGED_PRODUCTS = 1500  # enough to settle four numbers
_COST_OF_A_PERIOD = 3e-5  # in nats a purchase: days must add about 0.01 to a year of weeks, as they are slower
_PSEUDO_COUNTS = (np.log(0.02), np.log(1e5))


@dataclass(frozen=True, eq=False)
class SplitCounts(Summable):
    """Rows x periods, in the baskets that are fitted and in those that are held out."""

    kept: sparse.csr_array
    held: sparse.csr_array

    @staticmethod
    def of(row: NDArray, period: NDArray, held: NDArray[np.bool_], shape: tuple[int, int]) -> "SplitCounts":
        return SplitCounts(*(count_table(row[mine], period[mine], shape) for mine in (~held, held)))

    def regrouped(self, finer: Periods, coarser: Periods) -> "SplitCounts":
        shape = (finer.count, coarser.count)
        grouping = count_table(np.arange(finer.count), coarser.at(finer.starts + finer.length / 2), shape)
        return SplitCounts(self.kept @ grouping, self.held @ grouping)


def count_sales(purchases: Purchases, window: Window, periods: Periods, n_products: int, seed: int) -> SplitCounts:
    """A block's sales. They add up across blocks."""
    period = periods.of(purchases.t, window)
    return SplitCounts.of(purchases.product, period, held_out(purchases, seed), (n_products, periods.count))


def total_sales(by_period: Array) -> Array:
    """The whole shop's purchases in each period."""
    return np.maximum(by_period, UNSOLD)


def shares(calendar: Calendar) -> NDArray[np.float32]:
    """Products x periods. Each period's shares add up to 1."""
    sales, smoothness = calendar.sales, calendar.smoothness
    overall, whole, table = (
        popularity(sales.by_product),
        total_sales(sales.by_period),
        np.empty(sales.shape, np.float32),
    )
    for rows, run in sales.runs():
        table[rows] = smoothed_ratios(run, overall[rows], whole, smoothness.half_lives, smoothness.pseudo_counts)
    table *= overall.astype(np.float32)[:, None]
    table /= table.sum(axis=0, dtype=np.float64).astype(np.float32)
    return table


def learn_calendars(sales: SplitCounts, candidates: Sequence[Periods], tick: float) -> tuple[Calendar, Calendar]:
    """The calendar of the kept baskets and that of all, in the period that best foretells held-out sales."""
    overall = popularity(sales.kept.sum(axis=1))
    judged, stands_for = _judged_products(overall)
    tried = []
    for periods in candidates:
        counts = sales.regrouped(candidates[0], periods)
        gain = held_out_gain(counts, overall, judged, stands_for)
        # A season's half-life, a quarter of it for a run of weeks, and one period alone for a promotion.
        tried.append((*best_smoothness(gain, periods.count, (1.0, 0.25, 0.0)), periods, counts))
    cost = _COST_OF_A_PERIOD * sales.held.sum()
    _, smoothness, periods, counts = max(tried, key=lambda trial: trial[0] - cost * trial[2].count)
    kept = Calendar(periods, SalesTable.of(counts.kept), smoothness, tick)
    return kept, replace(kept, sales=SalesTable.of(counts.kept + counts.held))


def held_out_gain(counts: SplitCounts, level: Array, rows: NDArray, stands_for: Array) -> Callable[[Smoothness], float]:
    """The Poisson log-likelihood of these rows' held-out counts under a smoothness, less that of level ratios."""
    kept, held = counts.kept[rows], counts.held[rows].tocoo()
    kept_total_sales, held_total_sales = total_sales(counts.kept.sum(axis=0)), counts.held.sum(axis=0)
    weights, expected = held.data * stands_for[held.row], stands_for * level[rows]

    def gain(smoothness: Smoothness) -> float:
        ratios = smoothed_ratios(kept, level[rows], kept_total_sales, smoothness.half_lives, smoothness.pseudo_counts)
        return float(weights @ np.log(ratios[held.row, held.col]) - expected @ ((ratios - 1) @ held_total_sales))

    return gain


def best_smoothness(
    gain: Callable[[Smoothness], float], n_periods: int, proportions: tuple[float, ...]
) -> tuple[float, Smoothness]:
    """The best gain, and its smoothness among those whose half-lives stand in these proportions."""

    def smoothness(logs: Array) -> Smoothness:
        half_life, *pseudo_counts = np.exp(logs).tolist()
        return Smoothness(tuple(half_life * proportion for proportion in proportions), tuple(pseudo_counts))

    start = np.log([max(n_periods / 16, 1), *(2.0 * 4**level for level in range(len(proportions)))])
    bounds = [(np.log(0.3), np.log(max(n_periods, 2))), *[_PSEUDO_COUNTS] * len(proportions)]
    scale = abs(gain(smoothness(start))) + 100

    def loss(logs: Array) -> float:  # a weak prior decides where a small log cannot
        return (np.sum((logs - start) ** 2) / 8 - gain(smoothness(logs))) / scale

    options = {"eps": 0.01, "ftol": 1e-5, "maxiter": 30}
    best = smoothness(minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options).x)
    return gain(best), best


def _judged_products(overall: Array) -> tuple[NDArray[np.intp], Array]:
    """A systematic sample that favours popular products, and how many products each stands for."""
    chance = np.minimum(_JUDGED_PRODUCTS * overall**0.75 / np.sum(overall**0.75), 1)
    if len(overall) <= _JUDGED_PRODUCTS:
        chance[:] = 1
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    return rows, 1 / chance[rows]


def calendar_of_groups(calendar: Calendar, group: NDArray[np.int32], smoothness: Smoothness) -> Calendar:
    return replace(calendar, sales=SalesTable.of(calendar.sales.by_group(group)), smoothness=smoothness)


def learn_group_calendars(kept: Calendar, whole: Calendar, group: NDArray[np.int32]) -> tuple[Calendar, Calendar]:
    """In the same periods. A group sells far more than its products, and so needs less smoothing."""
    of_kept, of_whole = kept.sales.by_group(group), whole.sales.by_group(group)
    return learn_calendars(SplitCounts(of_kept, of_whole - of_kept), [kept.periods], kept.tick)
