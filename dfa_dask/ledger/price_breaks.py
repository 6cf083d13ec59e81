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
_FAR_RATIO, _LEAST_PART = 30.0, 0.05  # of a day's lines, if only those break: short of minor units, with room to spare


def price_moments(lines: Lines, rows: Mask, product: NDArray[np.integer], n_products: int) -> Array:
    """3 x products: how many of these lines have a price, and the sums of its log and of that squared."""
    priced, log_price = _log_prices(lines, rows & (product >= 0))
    return np.array([np.bincount(product[priced], log_price**power, n_products) for power in range(3)], float)


@dataclass(frozen=True, eq=False)
class UsualPrices:
    """Of each product, and last of the whole shop, which stands in for a product without recent sales."""

    mean: Array  # of the log price of one
    variance: Array
    is_own: Mask  # whether they are the product's own

    @staticmethod
    def of(moments: Array) -> "UsualPrices | None":
        count, first, second = np.column_stack([moments, moments.sum(axis=1)])
        if count[-1] < _FEWEST_LINES:
            return None
        sold = count > 0
        mean = np.where(sold, first / np.maximum(count, 1), first[-1] / count[-1])
        squares = np.maximum(second - count * mean**2, 0)
        within = squares[:-1].sum() / max(count[-1] - sold[:-1].sum(), 1)
        is_own = np.append(sold[:-1], False)
        return UsualPrices(mean, np.where(is_own, within, squares[-1] / count[-1]), is_own)

    def ratios(self, lines: Lines, rows: Mask, product: NDArray[np.integer], days: Periods) -> pd.DataFrame:
        """Sums of these `lines`, of their `log_ratio` to the usual price and of its `variance`, by day and, for the
        lines that are far from their product's own usual price, by product."""
        priced, log_price = _log_prices(lines, rows)
        product, log_ratio = product[priced], log_price - self.mean[product[priced]]
        is_far = self.is_own[product] & (np.abs(log_ratio) > math.log(_FAR_RATIO))
        columns = {"day": days.at(lines.time[priced]), "far": np.where(is_far, product, -1), "lines": 1}
        frame = pd.DataFrame(columns | {"log_ratio": log_ratio, "variance": self.variance[product]})
        return frame.groupby(["day", "far"]).sum()


def breaks(ratios: pd.DataFrame) -> pd.Series:
    """The ratio of prices on each day that breaks with the usual ones, as a whole or in a part, such as one store."""
    days = ratios.groupby("day").sum()
    far = ratios.query("far >= 0").groupby(["day", "far"]).sum().assign(products=1)
    far = far.groupby(["day", far["log_ratio"] > 0]).sum().droplevel(1)
    far = far[(far["products"] >= _FEWEST_LINES) & (far["lines"] >= _LEAST_PART * days["lines"][far.index])]
    if (thin := days["lines"] < _FEWEST_LINES).any():  # they are judged together
        days = days.groupby(np.where(thin, days.index[thin].min(), days.index)).sum()
    mean, error = days["log_ratio"] / days["lines"], np.sqrt(days["variance"]) / days["lines"]
    whole = mean[(days["lines"] >= _FEWEST_LINES) & (mean.abs() > math.log(_LEAST_RATIO) + _DEVIATIONS * error)]
    return np.exp(pd.concat([far["log_ratio"] / far["lines"], whole]).groupby(level=0).first())


def _log_prices(lines: Lines, rows: Mask) -> tuple[NDArray[np.intp], Array]:
    amount = np.zeros(len(lines)) if lines.amount is None else np.abs(lines.amount)
    priced = np.flatnonzero(rows & (amount > 0) & ((lines.kind == SALE) | lines.has("quantity")))
    units = np.ones(len(priced)) if lines.quantity is None else np.abs(lines.quantity[priced])
    return priced, np.log(amount[priced] / np.where(units > 0, units, 1.0))
