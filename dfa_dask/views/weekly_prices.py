"""Each product's price in each week, from what was paid for one. A week without a sale has no price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.calendar import DAY, Periods
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.numerics.arrays import Array, Index, batches
from dfa_dask.runtime.progress import stage

_FEWEST_WEEKS, _FEWEST_LINES = 8, 30
_USUAL_WEEKS, _USUAL_QUANTILE = 13, 0.75  # the median would take a run of cuts for the usual price
_LEAST_MOVE = 0.02  # the standard deviation of a log price that moves
_RELIABLE = 0.5  # of a weekly price's variance, that must be beyond the scatter of that week's lines
_BY_QUANTITY = 0.25  # of a price's variance, that the quantity may explain within weeks


@dataclass(frozen=True, eq=False)
class _PriceSums(Summable):
    """With p the log price of one and q the log quantity. The tables are products x weeks."""

    lines: sparse.csr_array
    p: sparse.csr_array
    q: sparse.csr_array
    moments: Array  # by product: of p², p q and q²
    total_sales: Array  # all purchases, by week


@dataclass(frozen=True, eq=False)
class WeeklyPrices:
    """The prices of the products that sold often enough. The tables are those products x weeks."""

    products: Index
    lines: Array
    price: Array  # the mean log price; NaN without a line
    usual: Array
    moves: NDArray[np.bool_]  # from week to week, and by more than the lines of one week differ
    follows_quantity: NDArray[np.bool_]
    total_sales: Array  # the shop's purchases in each week

    @staticmethod
    def of(model: ModelData) -> "WeeklyPrices":
        often = model.shared.counts >= _FEWEST_LINES
        with stage("Reading the prices"):
            parts = model.histories.map(_sums, often, history=True)
            sums = sum(parts, next(parts))
        products = np.flatnonzero(np.diff(sums.lines.indptr) >= _FEWEST_WEEKS)
        lines, p, q = (table[products].toarray() for table in (sums.lines, sums.p, sums.q))
        sold, count = lines > 0, np.maximum(lines, 1)
        pp, pq, qq = sums.moments[:, products] - (np.array([p * p, p * q, q * q]) / count).sum(axis=2)  # within weeks
        price = np.where(sold, p / count, np.nan)
        usual, median = _rolling_quantiles(price, (_USUAL_QUANTILE, 0.5))
        between = np.nansum(lines * (price - median) ** 2, axis=1)
        noise = pp * sold.sum(axis=1) / np.maximum((lines - sold).sum(axis=1), 1)
        moves = between - noise >= np.maximum(_RELIABLE * between, _LEAST_MOVE**2 * lines.sum(axis=1))
        by_quantity = pq**2 / np.maximum(qq, 1e-9) > np.maximum(_BY_QUANTITY * (pp + between), 1e-6)
        return WeeklyPrices(products, lines.astype(np.float32), price, usual, moves, by_quantity, sums.total_sales)

    @property
    def usable(self) -> NDArray[np.bool_]:
        return self.moves & ~self.follows_quantity


def weeks_of(shared: Shared) -> Periods:
    """The window's weeks, or in a numeric log the calendar's periods."""
    return Periods.aligned(shared.window, 7 * DAY) if shared.window.clock.dated else shared.require_calendar().periods


def priced(purchases: Purchases, wanted: NDArray[np.bool_]) -> tuple[Purchases, Array, Array]:
    """Those of the wanted products for which something was paid, with the logs of their unit prices and quantities."""
    paid = np.zeros(len(purchases.t), bool) if purchases.amount is None else purchases.amount > 0
    some = purchases.where(paid & wanted[purchases.product])
    units = np.ones(len(some.t)) if some.quantity is None else np.where(some.quantity > 0, some.quantity, 1.0)
    return some, np.log((units if some.amount is None else some.amount) / units), np.log(units, dtype=float)


def _rolling_quantiles(price: Array, shares: tuple[float, ...]) -> Array:
    """Quantiles of each product's known prices in the weeks around each week. pandas takes seconds for a large shop."""
    found, reach = np.empty((len(shares), *price.shape)), _USUAL_WEEKS // 2
    for rows in batches(len(price), price.shape[1] * _USUAL_WEEKS):
        padded = np.pad(price[rows], ((0, 0), (reach, reach)), constant_values=np.nan)
        ordered = np.sort(sliding_window_view(padded, _USUAL_WEEKS, axis=1))  # NaN comes last
        last = np.maximum(np.sum(~np.isnan(ordered), axis=2, keepdims=True) - 1, 0)
        for quantiles, share in zip(found, shares, strict=True):
            place = share * last
            low, high = (np.take_along_axis(ordered, side(place).astype(int), 2) for side in (np.floor, np.ceil))
            quantiles[rows] = (low + (high - low) * (place % 1))[..., 0]
    return found


def _sums(part: Part, shared: Shared, wanted: NDArray[np.bool_]) -> _PriceSums:
    assert part.purchases is not None
    (some, p, q), weeks = priced(part.purchases, wanted), weeks_of(shared)
    cells: Any = some.product, weeks.of(some.t, shared.window)
    lines, of_p, of_q = (sparse.csr_array((x, cells), (len(wanted), weeks.count)) for x in (np.ones(len(p)), p, q))
    moments = np.array([np.bincount(some.product, x, len(wanted)) for x in (p * p, p * q, q * q)], float)
    total_sales = np.bincount(weeks.of(part.purchases.t, shared.window), minlength=weeks.count)
    return _PriceSums(lines, of_p, of_q, moments, total_sales.astype(float))
