"""A finished model, adjusted to more or fewer purchases.

The calendar is counted again, and a few rounds at the same rank start from the stored products. The smoothness,
habit, drift, rotation and segments stay. Each loading is tied to its old value, the tighter the less of its data has
changed. That keeps a factor the same from one night to the next, where each new draw of controls would shake it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.calendar import Periods
from dfa_dask.core.hashing import HashRange
from dfa_dask.core.model_data import Shared
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Window
from dfa_dask.methods.engine_interface import Engine, Optimum, Problem, Solution
from dfa_dask.methods.retail.calendar.periods import check_affordable
from dfa_dask.methods.retail.calendar.shares import calendar_of_groups
from dfa_dask.methods.retail.drift.paths import PRIOR_CUSTOMERS, learn_prior, mean_intercept, prior_sample
from dfa_dask.methods.retail.groups.nesting import groups_now, nested
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.records import (
    Array,
    NestedParameters,
    RetailParameters,
    TasteParameters,
    stored_parameters,
)
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.solver import RetailSolver
from dfa_dask.methods.retail.tastes.search import Anchor
from dfa_dask.numerics.counting import count_table

_TOLERANCE = 1e-3  # of what one more step is expected to gain; the next update takes up the rest
_CATCHING_UP = 3.0  # a loading goes all the way to its optimum when one in this many of its purchases has changed


@dataclass(frozen=True, eq=False)
class _PeriodCounts(Summable):
    table: sparse.csr_array


def update_retail(
    options: Options, engine: Engine, old: Shared, old_rows: NDArray, changed: NDArray | None
) -> Solution:
    log, stored, calendar = engine.log, stored_parameters(old.fitted_arrays), old.require_calendar()
    periods = calendar.periods.over(log.window)
    check_affordable(periods, len(old_rows), "Drop old history with --keep, or fit again with a longer --period")
    sales = engine.result(engine.submit(_packed, engine.total(_count, log.window, periods, len(old_rows))))
    calendar = replace(calendar, periods=periods, sales=sales)
    shop, group = Shop(log.window, calendar, options.seed), None
    if isinstance(stored, NestedParameters):  # from here on, each group is one product
        group, old_rows = groups_now(log, np.where(old_rows >= 0, stored.groups[old_rows], -1))
        shop = replace(shop, calendar=calendar_of_groups(calendar, group, stored.smoothness_of_groups))
        changed = None if changed is None else np.bincount(group, changed)
    solver = RetailSolver(shop, old.grid, group=group)
    optimum, customers = _adjusted(options, engine, solver, stored, old_rows, changed)
    if isinstance(stored, NestedParameters) and group is not None:
        habit = Habit(*stored.within_habit.tolist())
        parameters = nested(engine, optimum.parameters, group, stored.smoothness_of_groups, habit)
        optimum = replace(optimum, parameters=parameters)
    return Solution(optimum, customers, old.arrays["rotation"], (), (), calendar=calendar)


def _adjusted(
    options: Options,
    engine: Engine,
    solver: RetailSolver,
    before: RetailParameters,
    old_rows: NDArray,
    changed: NDArray | None,
) -> tuple[Optimum, Any]:
    """And the encoded customers, unless the loadings wait."""
    log, shop = engine.log, solver.shop
    start, before = _carried_over(before, old_rows, np.log(shop.popularity)), _in_shop(before, shop, log.n_customers)
    if changed is None:
        level = np.where(old_rows >= 0, before.mean_intercept[old_rows], _neutral_intercept(before))
        return Optimum(replace(before, **start.as_arrays(), mean_intercept=level), (), True), None
    news = np.maximum(changed / shop.calendar.sales.by_product, max(changed.sum(), 1) / log.n_events)
    anchor = Anchor(start.loadings, np.exp(-start.log_variance) * (1 / np.minimum(_CATCHING_UP * news, 1) - 1))
    customers, tolerance = engine.encode(solver, HashRange(), before.rank), max(options.tolerance, _TOLERANCE)
    problem = Problem(before.rank, "updated", replace(solver, anchor=anchor), customers, lambda: start, tolerance)
    sample = engine.sample(HashRange(0.0, min(PRIOR_CUSTOMERS / log.n_customers, 1.0)))
    optimum = engine.optimise("Adjusting the products", [problem])[0]
    finished = engine.submit(_finished, sample, solver.group, engine.share(shop), optimum.parameters, before)
    return replace(optimum, parameters=engine.result(finished)), customers


def _count(purchases: Purchases, window: Window, periods: Periods, n_products: int) -> _PeriodCounts:
    return _PeriodCounts(count_table(purchases.product, periods.of(purchases.t, window), (n_products, periods.count)))


def _packed(sales: _PeriodCounts) -> SalesTable:
    return SalesTable.of(sales.table)


def _carried_over(before: RetailParameters, old_rows: NDArray, log_popularity: Array) -> TasteParameters:
    """A new product starts with no taste, and with the habit of old ones that sell as much."""
    known, by_popularity = old_rows >= 0, np.argsort(before.log_popularity, kind="stable")
    groups = np.array_split(by_popularity, min(10, len(by_popularity)))
    sizes, shapes = ([values[group].mean() for group in groups] for values in (before.log_popularity, before.log_shape))
    return TasteParameters(
        np.where(known[:, None], before.loadings[old_rows], 0.0),
        np.where(known, before.intercept[old_rows], 0.0),
        np.where(known, before.log_variance[old_rows], before.log_variance.max()),
        np.where(known, before.log_shape[old_rows], np.interp(log_popularity, sizes, shapes)),
    )


def _in_shop(before: RetailParameters, shop: Shop, n_customers: int) -> RetailParameters:
    return replace(before, log_popularity=np.log(shop.popularity), volume=np.append(1 / n_customers, before.volume[1:]))


def _neutral_intercept(before: RetailParameters) -> float:
    """With which a product that has no taste sells as its calendar says."""
    spread = np.einsum("jk,km,jm->j", before.loadings, before.taste_covariance, before.loadings)
    return float(np.median(before.mean_intercept + spread / 2))


def _finished(
    sample: Purchases, group: NDArray | None, shop: Shop, parameters: TasteParameters, before: RetailParameters
) -> RetailParameters:
    few = prior_sample(sample, shop.seed).regrouped(group)
    prior, evidence = learn_prior(few, shop, parameters, before.path_prior(shop.window))
    return replace(
        before,
        **parameters.as_arrays(),
        mean_intercept=mean_intercept(parameters, evidence.state, np.diff(few.starts)),
        taste_covariance=prior.covariance,
        item_covariance=prior.item_covariance,
    )
