"""Customers by the month of their first purchase: how many come again, and what a new one is worth in a year."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.forecast.till.lines import till_lines
from dfa_dask.forecast.till.weeks import midnights
from dfa_dask.ledger.lines import Mask
from dfa_dask.numerics.arrays import Array, Index, run_starts

_FEWEST_DAYS = 56
_WHOLE = 0.9  # of a month's days
_LATEST_MONTHS = 3  # which show how often customers come back after a gap, and carry a cohort's spend on
_MOSTLY_NEW = 0.5  # a cohort with more earlier customers says little of new ones
_FIRST_YEAR = np.append(np.ones(12), 0.5)  # of each month: a customer arrives in the middle of the first


def has_cohorts(model: ModelData) -> bool:
    return model.shared.window.clock.dated and model.shared.window.days >= _FEWEST_DAYS


class Cohorts(Answer[Array, pd.DataFrame]):
    """A block gives customers and spend by cohort x month, and those who came back by month x the gap in months."""

    def __init__(self, model: ModelData) -> None:
        window, self._has_money = model.shared.window, model.shared.spend is not None
        first, last = window.times([0, 1]).tz_localize(None).to_period("M")
        starts = midnights(window, pd.period_range(first, last + 1).to_timestamp())
        self._months, self._edges = starts[:-1], window.scale(window.clock.to_numbers(starts)) - window.tolerance
        day = 1 / window.days
        self._covered = np.diff(self._edges.clip(-day / 2, 1 + day / 2)) / np.diff(self._edges)

    def reduce(self, block: OpenBlock) -> Array:
        till, size = till_lines(block), len(self._months)

        def month_of(t: Array) -> Index:
            return np.searchsorted(self._edges[1:-1], t, "right")

        def table(row: Index, column: Index, values: Array | None = None) -> NDArray:
            return np.bincount(row * size + column, values, size**2).reshape(size, size)

        visits = np.flatnonzero(till.measures["visits"] & ~till.of_guests)
        customer, month = np.divmod(
            np.unique(till.customer[visits].astype(int) * size + month_of(till.t[visits])), size
        )
        firsts, cohort = run_starts(customer), np.full(len(till.first_t), -1)
        cohort[customer[firsts]] = month[firsts]
        spend: NDArray = np.zeros((size, size))
        if self._has_money:
            own = cohort[till.customer]
            rows = np.flatnonzero(own >= 0)
            spend = table(own[rows], np.maximum(month_of(till.t[rows]), own[rows]), till.measures["spend"][rows])
        return np.array(
            [table(cohort[customer], month), spend, table(month[~firsts], np.diff(month)[~firsts[1:]])], float
        )

    def finish(self, total: Array) -> pd.DataFrame:
        active, spend, returns = total
        sizes, is_whole = active.diagonal(), self._covered >= _WHOLE
        cohort, month = np.nonzero(np.triu(np.ones_like(active)) * sizes[:, None])
        earlier = self._earlier_share(active, returns, is_whole)
        table = pd.DataFrame({"cohort": self._months[cohort], "time": self._months[month], "months": month - cohort})
        table["customers"], table["active"] = sizes[cohort].astype(int), active[cohort, month].astype(int)
        table = table.assign(retention=table["active"] / table["customers"], whole_month=is_whole[month])
        table["earlier_share"] = earlier[cohort]
        if self._has_money:
            table["spend"] = spend[cohort, month]
            table["spend_per_customer"] = spend.cumsum(axis=1)[cohort, month] / sizes[cohort]
            table["first_year_spend"] = _first_year(spend, sizes, (earlier < _MOSTLY_NEW) & (sizes > 0), is_whole)[
                cohort
            ]
        return table

    def _earlier_share(self, active: Array, returns: Array, is_whole: Mask) -> Array:
        """Of each cohort, the share that had been customers before the log began, and only came back.

        Such a customer of month m was away for more than m months. The latest months show how many come back after so
        long, and a shop that was smaller then had fewer.
        """
        latest, whole = np.flatnonzero(is_whole)[-_LATEST_MONTHS:], active.sum(axis=0)
        after_longer = np.cumsum(returns[latest].sum(axis=0)[::-1])[::-1]
        then = np.minimum(whole, whole[latest].mean() * self._covered) / max(whole[latest].sum(), 1)
        return (np.append(after_longer[1:], 0) * then / np.maximum(active.diagonal(), 1)).clip(0, 1)


def new_customer_worth(cohorts: pd.DataFrame) -> float:
    """The mean first year of the last twelve cohorts that have one. NaN if there is none."""
    firsts = cohorts[cohorts["months"] == 0].dropna(subset="first_year_spend").tail(12)
    return float(np.average(firsts["first_year_spend"], weights=firsts["customers"])) if len(firsts) else np.nan


def _first_year(spend: Array, sizes: Array, is_new: Mask, is_whole: Mask) -> Array:
    """For each cohort of new customers, by the chain ladder: a month to come is the share of a cohort's spend so far
    that it was for older cohorts. Where none is that old, the latest months go on."""
    by_age = np.full((len(sizes), len(_FIRST_YEAR)), np.nan)
    for cohort in np.flatnonzero(is_new & is_whole):
        own = np.where(is_whole, spend[cohort], np.nan)[cohort : cohort + len(_FIRST_YEAR)]
        by_age[cohort, : len(own)] = own
    if not np.nansum(by_age[np.isfinite(by_age[:, 1]), 0]) > 0:
        return np.full(len(sizes), np.nan)
    for age in range(1, len(_FIRST_YEAR)):
        seen, so_far = np.isfinite(by_age[:, age]), by_age[:, :age].sum(axis=1)
        if so_far[seen].sum() > 0:
            by_age[~seen, age] = so_far[~seen] * by_age[seen, age].sum() / so_far[seen].sum()
        else:
            by_age[:, age] = by_age[:, max(age - _LATEST_MONTHS, 1) : age].mean(axis=1)
    return by_age @ _FIRST_YEAR / np.maximum(sizes, 1)
