"""A log as it stood at a cut, and one way of scoring every list. A log has `customer`, `product` and `time`."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

DAY = pd.Timedelta(days=1)
TOP = 10


class Past:
    """The days before a cut, with one row for a pair and day, and what was bought in the `days` after it."""

    def __init__(self, log: pd.DataFrame, cut: pd.Timestamp, days: int) -> None:
        self.log, self.cut, self.days = log, cut, days
        rows = log[log["time"] < cut].assign(age=lambda rows: (cut - rows["time"].dt.floor("D")) / DAY)
        rows = rows.drop_duplicates(["customer", "product", "age"])
        self.i, self.customers = pd.factorize(rows["customer"])
        self.j, self.products = pd.factorize(rows["product"])
        self.age, self.shape = rows["age"].to_numpy(), (len(self.customers), len(self.products))
        self.visits = pd.DataFrame({"i": self.i, "age": self.age}).drop_duplicates()
        later = log[log["time"].between(cut, cut + days * DAY, "left")]
        i, j = self.customers.get_indexer(later["customer"]), self.products.get_indexer(later["product"])
        known = (i >= 0) & (j >= 0)
        self.came = self.customers.isin(later["customer"].unique())
        self.truth = sparse.csr_array((np.ones(known.sum(), "f4"), (i[known], j[known])), self.shape) > 0
        self.new_truth = self.truth > (self.pairs() > 0)

    def earlier(self, horizons: int = 1) -> "Past":
        return Past(self.log, self.cut - horizons * self.days * DAY, self.days)

    def has_room_for(self, horizons: int) -> bool:
        return self.cut - self.log["time"].min() >= (horizons + 2) * self.days * DAY

    def pairs(self, half_life: float = np.inf) -> sparse.csr_array:
        return sparse.csr_array((np.exp2(-self.age / half_life).astype("f4"), (self.i, self.j)), self.shape)

    def trips(self, half_life: float = np.inf) -> NDArray:
        return np.bincount(self.visits["i"], np.exp2(-self.visits["age"] / half_life), self.shape[0]).astype("f4")

    def lists_from(self, frame: pd.DataFrame) -> NDArray:
        """A forecast's lists as positions, with -1 for an empty place."""
        lists = np.full((self.shape[0], TOP), -1)
        rows = self.customers.get_indexer(frame["customer"])
        lists[rows, frame["position"] - 1] = self.products.get_indexer(frame["product"])
        return lists


def buyers(truth: sparse.csr_array, most: int | None = None) -> NDArray:
    rows = np.flatnonzero(truth.sum(axis=1))
    return rows if most is None else rows[:: len(rows) // most + 1]


def chunks(customers: NDArray) -> list[NDArray]:
    return np.array_split(customers, len(customers) // 500 + 1)


def top(scores: NDArray, count: int = TOP) -> NDArray:
    best = np.argpartition(-scores, count, axis=1)[:, :count]
    return np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1), 1), 1)


def hits(lists: NDArray, truth: sparse.csr_array, customers: NDArray) -> NDArray:
    return truth[np.repeat(customers, TOP), lists.clip(0).ravel()].reshape(-1, TOP) & (lists >= 0)


def ndcg(lists: NDArray, truth: sparse.csr_array, customers: NDArray) -> float:
    discount = 1 / np.log2(np.arange(2, TOP + 2))
    ideal = np.cumsum(discount)[np.minimum(truth.sum(axis=1)[customers], TOP) - 1]
    return float(np.mean(hits(lists, truth, customers) @ discount / ideal))


def auc(score: NDArray, outcome: NDArray) -> float:
    ranks = pd.Series(score).rank().to_numpy()
    return float((ranks[outcome].mean() - (outcome.sum() + 1) / 2) / (~outcome).sum())
