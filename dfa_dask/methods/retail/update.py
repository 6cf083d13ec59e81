"""A finished model, adjusted to more or fewer purchases.

The calendar is counted again, and a few rounds at the same rank start from the stored products. The smoothness,
habit, drift, rotation and segments stay. Each loading is tied to its old value, the tighter the less of its data has
changed. That keeps a factor the same from one night to the next, where each new draw of controls would shake it.
"""

from dataclasses import dataclass, replace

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
from dfa_dask.methods.retail.drift.paths import PRIOR_CUSTOMERS, learn_prior, mean_intercept, prior_sample
from dfa_dask.methods.retail.records import Array, RetailParameters, TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.solver import RetailSolver
from dfa_dask.methods.retail.tastes.search import Anchor
from dfa_dask.numerics.counting import count_table

_TOLERANCE = 1e-3  # of what one more step is expected to gain; the next update takes up the rest
_CATCHING_UP = 3.0  # a loading goes all the way to its optimum when one in this many of its purchases has changed


@dataclass(frozen=True, eq=False)
class _Sales(Summable):
    table: sparse.csr_array


def update_retail(
    options: Options, engine: Engine, old: Shared, old_rows: NDArray, changed: NDArray | None
) -> Solution:
    assert old.calendar is not None
    log, before = engine.log, RetailParameters.from_arrays(old.fitted_arrays)
    periods = old.calendar.periods.over(log.window)
    check_affordable(periods, len(old_rows), "Drop old history with --keep, or fit again with a longer --period")
    sales = engine.result(engine.submit(_packed, engine.total(_count, log.window, periods, len(old_rows))))
    shop = Shop(log.window, replace(old.calendar, periods=periods, sales=sales), options.seed)
    start, solver = _carried_over(before, old_rows, np.log(shop.popularity)), RetailSolver(shop, old.grid)
    before, rotation = _in_shop(before, shop, log.n_customers), old.arrays["rotation"]
    if changed is None:
        level = np.where(old_rows >= 0, before.mean_intercept[old_rows], _neutral_intercept(before))
        held = Optimum(replace(before, **start.as_arrays(), mean_intercept=level), (), True)
        return Solution(held, None, rotation, (), (), calendar=shop.calendar)
    news = np.maximum(changed / log.by_product, changed.sum() / log.n_events)
    anchor = Anchor(start.loadings, np.exp(-start.log_variance) * (1 / np.minimum(_CATCHING_UP * news, 1) - 1))
    customers, tolerance = engine.encode(solver, HashRange(), before.rank), max(options.tolerance, _TOLERANCE)
    problem = Problem(before.rank, "updated", replace(solver, anchor=anchor), customers, lambda: start, tolerance)
    sample = engine.sample(HashRange(0.0, min(PRIOR_CUSTOMERS / log.n_customers, 1.0)))
    optimum = engine.optimise("Adjusting the products", [problem])[0]
    finished = engine.submit(_finished, sample, engine.share(shop), optimum.parameters, before)
    optimum = replace(optimum, parameters=engine.result(finished))
    return Solution(optimum, customers, rotation, (), (), calendar=shop.calendar)


def _count(purchases: Purchases, window: Window, periods: Periods, n_products: int) -> _Sales:
    return _Sales(count_table(purchases.product, periods.of(purchases.t, window), (n_products, periods.count)))


def _packed(sales: _Sales) -> SalesTable:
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


def _finished(sample: Purchases, shop: Shop, parameters: TasteParameters, before: RetailParameters) -> RetailParameters:
    few = prior_sample(sample, shop.seed)
    prior, evidence = learn_prior(few, shop, parameters, before.path_prior(shop.window))
    return replace(
        before,
        **parameters.as_arrays(),
        mean_intercept=mean_intercept(parameters, evidence.state, np.diff(few.starts)),
        taste_covariance=prior.covariance,
        item_covariance=prior.item_covariance,
    )
