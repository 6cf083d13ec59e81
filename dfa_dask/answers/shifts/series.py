"""Each customer's baskets as a series for each subject that they bought, and the test of those series."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import betaln, xlogy

from dfa_dask.answers.shifts.subjects import Subjects
from dfa_dask.core.model_data import Shared
from dfa_dask.core.money import net_amounts
from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.arrays import Array, Index, run_starts
from dfa_dask.numerics.jit import plain
from dfa_dask.numerics.presence_scan import scan_presence

LISTED_P = 0.05
_ATTAINABLE_P = 1e-3  # a series that no order could bring this low would only raise the bar for the others (Tarone)
_TOLD_SHARE, _MOST_TOLD = 0.8, 5  # of a taste's shift, that the categories which stand for it must make up


class BasketSeries:
    """A *holding* is a basket that holds a subject. Holdings are in order of customer, subject and basket."""

    def __init__(self, purchases: Purchases, shared: Shared, subjects: Subjects) -> None:
        self.purchases, self.subjects = purchases, subjects
        opens = purchases.basket_starts
        self.t, self._size = purchases.t[opens[:-1]], np.diff(opens)
        self.bin = subjects.sales.bins_of(shared.require_calendar().periods.of(self.t, shared.window))
        self.basket_of_event = np.repeat(np.arange(len(self.t)), self._size)
        subject = subjects.of_products[:, purchases.product]
        way, event = np.nonzero(subject >= 0)
        key = purchases.owner[event] * subjects.shares.shape[0] + subject[way, event]
        order = np.argsort(key, kind="stable")
        key, self.events = key[order], event[order]
        self.holdings = np.append(np.flatnonzero(run_starts(key, self.basket_of_event[self.events])), len(key))
        self.basket, key = self.basket_of_event[self.events[self.holdings[:-1]]], key[self.holdings[:-1]]
        self.starts = np.flatnonzero(run_starts(key))  # of each series, among the holdings
        self.k = np.diff(self.starts, append=len(key))
        self.owner, self.subject = np.divmod(key[self.starts], subjects.shares.shape[0])
        firsts = np.searchsorted(opens, purchases.starts)
        self.first, self.n = firsts[self.owner], np.diff(firsts)[self.owner]

    def tested(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Every test's `owner` and `p_value`; and the categories' `series`, `cut` and `p_value`, where p is small."""
        log_orders = -np.log(self.n + 1) - betaln(self.k + 1, self.n - self.k + 1)
        some = np.flatnonzero(log_orders >= np.log(2 / _ATTAINABLE_P))
        cuts, p_values, shares = np.zeros(len(some), np.int64), np.ones(len(some)), self.subjects.shares
        if len(some):
            counts = np.arange(self.n.max() + 1.0)
            scan_presence(
                (plain(self.t), *_whole(self._size, self.bin)),
                _whole(*(column[some] for column in (self.first, self.n, self.starts, self.k, self.subject))),
                _whole(self.basket, np.diff(self.holdings)),
                (*_whole(shares.indptr, shares.indices), plain(shares.data)),
                xlogy(counts, counts),
                cuts,
                p_values,
            )
        found = pd.DataFrame({"series": some, "cut": cuts, "p_value": p_values})[p_values < LISTED_P]
        of_tastes = self.subject[found["series"]] >= len(self.subjects.pool)
        rows = pd.concat([found[~of_tastes], self._told_by_categories(found[of_tastes])])
        rows = rows.sort_values("p_value", kind="stable").drop_duplicates("series").reset_index(drop=True)
        return pd.DataFrame({"owner": self.owner[some], "p_value": p_values}), rows

    def held_before(self, series: Index, cut: Index) -> Index:
        keys = np.repeat(np.arange(len(self.k)), self.k) * len(self.t) + self.basket
        return np.searchsorted(keys, series * len(self.t) + cut) - self.starts[series]

    def shares(self, series: Index, cut: Index) -> tuple[Array, Array]:
        """Of the baskets before the cut, and of those from it on, that hold the subject."""
        held, before = self.held_before(series, cut), cut - self.first[series]
        return held / before, (self.k[series] - held) / (self.n[series] - before)

    def events_of(self, series: Index) -> tuple[Index, Index]:
        """Their purchases: each one's place in `series`, and its event."""
        row, place = spans(self.holdings[self.starts[series]], self.holdings[self.starts[series] + self.k[series]])
        return row, self.events[place]

    def spend_change(self, series: Index, cut: Index) -> Array:
        """The spend from the cut on, less what those baskets would have brought at the earlier spend a basket.

        A loss is at most the earlier spend, or a few early baskets would be carried on for years.
        """
        (row, event), baskets = self.events_of(series), cut - self.first[series]
        amount, later = np.nan_to_num(net_amounts(self.purchases)[event]), self.basket_of_event[event] >= cut[row]
        before, after = (np.bincount(row, amount * side, len(series)).astype(float) for side in (~later, later))
        return np.maximum(after - before * (self.n[series] / baskets - 1), -np.abs(before))

    def _told_by_categories(self, of_tastes: pd.DataFrame) -> pd.DataFrame:
        """In place of a taste, the categories that made up most of its shift, with its cut and p-value."""
        series, cut, pool = of_tastes["series"].to_numpy(), of_tastes["cut"].to_numpy(), self.subjects.pool
        rise = np.sign(-np.subtract(*self.shares(series, cut)))
        tastes = of_tastes.drop(columns="series").assign(owner=self.owner[series], pool=self.subject[series], rise=rise)
        own = np.flatnonzero(self.subject < len(pool))
        rows = tastes.merge(pd.DataFrame({"series": own, "owner": self.owner[own], "pool": pool[self.subject[own]]}))
        rows["step"] = -rows["rise"] * np.subtract(*self.shares(rows["series"].to_numpy(), rows["cut"].to_numpy()))
        rows = rows[rows["step"] > 0].sort_values("step", ascending=False, kind="stable")
        steps = rows.groupby(["owner", "pool"])["step"]
        needed = (steps.cumsum() - rows["step"] < _TOLD_SHARE * steps.transform("sum")) & (
            steps.cumcount() < _MOST_TOLD
        )
        return rows.loc[needed, ["series", "cut", "p_value"]]


def spans(first: Index, end: Index) -> tuple[Index, Index]:
    """All places in these ranges, after the number of each one's range."""
    sizes = end - first
    row = np.repeat(np.arange(len(sizes)), sizes)
    return row, np.arange(len(row)) + (first - np.cumsum(sizes) + sizes)[row]


def _whole(*columns: NDArray) -> tuple[NDArray[np.int64], ...]:
    return tuple(plain(column, np.int64) for column in columns)
