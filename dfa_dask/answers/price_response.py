"""How the products of a category share its purchases as their prices change.

Each category is a Poisson regression of weekly purchases on the log price, with a constant for each product and for
each week. The weeks' constants take up the category's own ups and downs, so the slope is that of a conditional logit.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.errors import InputError
from dfa_dask.numerics.arrays import Array
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.weekly_prices import WeeklyPrices

_ALL = "All products"
_STEADY = 0.75  # of the weeks in which a product must have sold: a week without a sale has no price, and is left out
_FEWEST_PRODUCTS = 5  # errors are clustered by product
_MOST_STEPS, _TOLERANCE = 100, 1e-9
_FIGURES = ("response", "se", "placebo", "placebo_se")


def price_response(model: ModelData, level: str | None) -> pd.DataFrame:
    if model.shared.spend is None:
        raise InputError("The model has no money. Fit the retail method to a log with --amount or --price.")
    catalogue, prices = catalogue_of(model), WeeklyPrices.of(model)
    if level is None and catalogue.levels.shape[1]:
        level = catalogue.levels.columns[-1]
        level = model.manifest.catalogue.get("level") or level
    categories = pd.Series(_ALL, range(len(model.shared.products))) if level is None else catalogue.level(level)
    sold = prices.lines > 0
    on_sale = sold.shape[1] - sold.argmax(axis=1) - sold[:, ::-1].argmax(axis=1)
    steady = np.flatnonzero(sold.sum(axis=1) >= _STEADY * on_sale)
    members = pd.Series(steady).groupby(categories.to_numpy()[prices.products[steady]]).indices
    sizes = pd.Series(model.shared.counts).groupby(categories).sum().sort_values(ascending=False, kind="stable")
    rows = [_of_category(prices, steady[members.get(name, [])]) for name in sizes.index]
    table = pd.DataFrame(rows, columns=[*_FIGURES, "products", "note"]).astype(dict.fromkeys(_FIGURES, float))
    return table.set_axis(sizes.index.rename("category")).assign(purchases=sizes).reset_index()


def _of_category(prices: WeeklyPrices, steady: NDArray[np.intp]) -> dict[str, object]:
    usable, by_quantity = steady[prices.usable[steady]], prices.follows_quantity[steady]
    if len(steady) < _FEWEST_PRODUCTS:
        return {"products": 0, "note": "too few products sell in most weeks"}
    if by_quantity.sum() > max(len(usable) / 2, _FEWEST_PRODUCTS - 1):
        return {"products": 0, "note": "prices follow the quantity bought"}
    if len(usable) < _FEWEST_PRODUCTS:
        return {"products": 0, "note": "prices hardly move"}
    # Products whose price stands still are what the others gain from, so they take part.
    still = steady[~prices.moves[steady] & ~by_quantity]
    level = np.where(prices.lines[still] > 0, 0.0, np.nan)
    lines, price = prices.lines[np.append(usable, still)].astype(float), np.vstack([prices.price[usable], level])
    now = two_way_poisson(lines, price[None])
    ahead = two_way_poisson(lines[:, :-1], np.array([price[:, :-1], price[:, 1:]]))
    if now is None or ahead is None:
        return {"products": 0, "note": "prices move only together"}
    figures = dict(zip(_FIGURES, (*now[:, 0], *ahead[:, 1]), strict=True))
    fails = abs(ahead[0, 1]) > max(3 * ahead[1, 1], abs(now[0, 0]) / 2)
    return figures | {"products": len(usable), "note": "the placebo fails" * bool(fails)}


def two_way_poisson(counts: Array, x: Array) -> Array | None:
    """The slopes on `x`, which is terms x rows x columns, above their errors clustered by row. NaN cells are left out.

    Each step is weighted least squares, with the rows' and columns' constants partialled out. None if those
    constants leave nothing of `x`, or the steps do not settle.
    """
    seen = np.asarray(np.isfinite(x).all(axis=0))
    rows, columns = np.ix_(seen.any(axis=1), seen.any(axis=0))
    seen, counts, x = seen[rows, columns], counts[rows, columns], np.nan_to_num(x[:, rows, columns])
    log_mean = np.log(counts + 0.5)
    for _ in range(_MOST_STEPS if len(seen) > 1 else 0):
        mean = np.exp(log_mean) * seen
        working = log_mean + counts * np.exp(-log_mean) - 1
        left = _partialled_out(np.concatenate([working[None], x]), mean)
        information = np.einsum("kij,lij,ij->kl", left[1:], left[1:], mean)
        if np.linalg.eigvalsh(information)[0] < 1e-6 * mean.sum():
            return None
        slopes = np.linalg.solve(information, np.einsum("kij,ij->k", left[1:], mean * left[0]))
        step = (working - left[0] + np.tensordot(slopes, left[1:], 1) - log_mean) * seen
        log_mean += step
        if np.abs(step).max() < _TOLERANCE**0.5:
            scores = np.linalg.solve(information, np.einsum("kij,ij->ki", left[1:], counts * seen - mean))
            return np.array([slopes, np.sqrt((scores**2).sum(axis=1) * len(seen) / (len(seen) - 1))])
    return None


def _partialled_out(tables: Array, weight: Array) -> Array:
    by_row = weight / weight.sum(axis=1, keepdims=True)
    within = tables - (tables * by_row).sum(axis=2, keepdims=True)
    system = np.diag(weight.sum(axis=0)) - weight.T @ by_row
    of_columns = np.linalg.lstsq(system, (within * weight).sum(axis=1).T, rcond=1e-10)[0].T
    return within - of_columns[:, None, :] + (of_columns @ by_row.T)[:, :, None]
