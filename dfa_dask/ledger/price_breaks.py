"""Days on which a delivery's prices are of another order than the ledger's, as when pence are sent for pounds."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
from dfa_dask.ledger.lines import SALE, Lines, Mask

Array = NDArray[np.float64]

_LEAST_RATIO = 4.0  # beyond any sale across a whole shop, and short of most rates of exchange and all minor units
_FEWEST_LINES = 5  # fewer may be a few unusual orders
_DEVIATIONS = 3.0


def price_moments(lines: Lines, rows: Mask, product: NDArray[np.integer], n_products: int) -> Array:
    """3 x products: how many of these lines have a price, and the sums of its log and of that squared."""
    priced, log_price = _log_prices(lines, rows & (product >= 0))
    return np.array([np.bincount(product[priced], log_price**power, n_products) for power in range(3)], float)


@dataclass(frozen=True, eq=False)
class UsualPrices:
    """Of each product, and last of the whole shop, which stands in for a product without recent sales."""

    mean: Array  # of the log price of one
    variance: Array

    @staticmethod
    def of(moments: Array) -> "UsualPrices | None":
        count, first, second = np.column_stack([moments, moments.sum(axis=1)])
        if count[-1] < _FEWEST_LINES:
            return None
        sold = count > 0
        mean = np.where(sold, first / np.maximum(count, 1), first[-1] / count[-1])
        squares = np.maximum(second - count * mean**2, 0)
        within = squares[:-1].sum() / max(count[-1] - sold[:-1].sum(), 1)
        return UsualPrices(mean, np.where(np.append(sold[:-1], False), within, squares[-1] / count[-1]))

    def ratios(self, lines: Lines, rows: Mask, product: NDArray[np.integer], days: Periods) -> pd.DataFrame:
        """By day: these `lines`, and the sums of their `log_ratio` to the usual price and of its `variance`."""
        priced, log_price = _log_prices(lines, rows)
        columns = {"log_ratio": log_price - self.mean[product[priced]], "variance": self.variance[product[priced]]}
        return pd.DataFrame(columns).assign(lines=1).groupby(days.at(lines.time[priced])).sum()


def breaks(ratios: pd.DataFrame) -> pd.Series:
    """The ratio of prices on each day that breaks with the usual ones. Thin days are judged together."""
    thin = ratios["lines"] < _FEWEST_LINES
    if thin.any():
        ratios = ratios.groupby(np.where(thin, ratios.index[thin].min(), ratios.index)).sum()
    mean, error = ratios["log_ratio"] / ratios["lines"], np.sqrt(ratios["variance"]) / ratios["lines"]
    return np.exp(
        mean[(ratios["lines"] >= _FEWEST_LINES) & (mean.abs() > math.log(_LEAST_RATIO) + _DEVIATIONS * error)]
    )


def _log_prices(lines: Lines, rows: Mask) -> tuple[NDArray[np.intp], Array]:
    amount = np.zeros(len(lines)) if lines.amount is None else lines.amount
    priced = np.flatnonzero(rows & (lines.kind == SALE) & (amount > 0))
    units = 1.0 if lines.quantity is None else np.where(lines.quantity[priced] > 0, lines.quantity[priced], 1.0)
    return priced, np.log(amount[priced] / units)
