"""Categories, or else products, whose sales have halved or doubled within the last weeks, by a sum that matters."""

import numpy as np
import pandas as pd

from dfa_dask.core.sales_table import DailySales
from dfa_dask.forecast.till.weeks import Weeks
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.counting import membership

LATEST_WEEKS, _USUAL_WEEKS, _FEWEST_WEEKS = 4, 13, 6
_LEAST_FACTOR, _LEAST_STAKE = 2.0, 0.02  # of the change; and its share of the till in those weeks
_DEVIATIONS = 5.0  # of the group's own scatter between weeks


def sudden_moves(sales: DailySales, weeks: Weeks, subjects: pd.Index) -> pd.DataFrame:
    """The `subject`, its `usual` and its `latest` spend, or else purchases, in LATEST_WEEKS. Falls come first.

    `subjects` has one for each row of the sales. A move that the same weeks had a year before is a season, and
    is left out.
    """
    table = pd.DataFrame({"subject": pd.array([], "str"), "usual": np.empty(0), "latest": np.empty(0)})
    if not weeks.are_of_days or weeks.count <= LATEST_WEEKS + _FEWEST_WEEKS:
        return table
    group, names = pd.factorize(subjects, sort=True)
    members = membership(group).T.tocsr()
    tables = {name: sales.binned(name, weeks.width) for name in sales.tables.keys() & {"purchases", "spend"}}
    ages = np.arange(min(LATEST_WEEKS + _USUAL_WEEKS, weeks.count - 1))  # the oldest week may be a part of one
    sold, worth = (
        members @ each[:, : len(ages)] for each in (tables["purchases"], tables.get("spend", tables["purchases"]))
    )
    latest, usual = (
        worth @ (ages < LATEST_WEEKS),
        worth @ (ages >= LATEST_WEEKS) * LATEST_WEEKS / (len(ages) - LATEST_WEEKS),
    )
    is_large = np.maximum(latest, usual) >= _LEAST_FACTOR * np.minimum(latest, usual)
    rows = np.flatnonzero(is_large & (np.abs(latest - usual) >= _LEAST_STAKE * abs(usual.sum())) & (names != ""))
    change, deviations = _change_of_share(sold[rows].toarray(), sold.sum(axis=0))
    is_move = (deviations >= _DEVIATIONS) & (change * np.sign(latest - usual)[rows] >= np.log(_LEAST_FACTOR) / 2)
    if len(then := (ages + round(weeks.year))[ages + round(weeks.year) < weeks.count]) > LATEST_WEEKS:
        sold = members @ tables["purchases"][:, then]
        is_move &= _change_of_share(sold[rows].toarray(), sold.sum(axis=0))[0] * change < change**2 / 2
    rows = rows[is_move][np.argsort((latest - usual)[rows[is_move]], kind="stable")]
    return pd.DataFrame({"subject": names[rows], "usual": usual[rows], "latest": latest[rows]})


def _change_of_share(sold: Array, shop: Array) -> tuple[Array, Array]:
    """The log of the latest weeks' share over the earlier ones', and its size in quasi-Poisson standard errors."""
    (now, then), (shop_now, shop_then) = np.split(sold, [LATEST_WEEKS], axis=1), np.split(shop, [LATEST_WEEKS])
    usual = (then.sum(axis=1) + 0.5) / (shop_then.sum() + 1)
    expected, came = usual * (shop_now.sum() + 1), now.sum(axis=1) + 0.5
    fitted = np.outer(usual, shop_then)
    scatter = np.maximum(((then - fitted) ** 2 / np.maximum(fitted, 1)).mean(axis=1), 1)
    return np.log(came / expected), 2 * np.abs(np.sqrt(came) - np.sqrt(expected)) / np.sqrt(
        scatter * (1 + LATEST_WEEKS / then.shape[1])
    )
