"""How well forecasts match held-out purchases, as sums that add up over any split of the customers.

Sums are kept for each of a few random groups of customers. Leaving out one group at a time gives a jackknife interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import logit, stdtrit

from dfa_dask.core.records import Summable
from dfa_dask.numerics.arrays import Array, Index, lookup

TOP, GROUPS = 10, 64
Measures = dict[str, float | None]  # None where there is nothing to measure
_DISCOUNT = 1 / np.log2(np.arange(2, TOP + 2))
_LEAST_EXPECTED = 1e-30
_BINS, _MOST_LOG_ODDS = 1024, 16.0


@dataclass(frozen=True, eq=False)
class MeasureSums(Summable):
    """Groups x (deviance, expected events, actual events, NDCG, recall, customers who bought)."""

    sums: Array = field(default_factory=lambda: np.zeros((GROUPS, 6)))

    @staticmethod
    def of(actual: sparse.coo_array, expected: Array, totals: NDArray, lists: Index, group: Index) -> "MeasureSums":
        """`actual` is customers x products, in order, and `expected` is for its entries.

        The others have a row for each customer: their expected events, and their list, with -1 for an empty place.
        """
        (count, size), (row, column) = actual.shape, actual.coords
        features = actual.data * (np.log(actual.data / np.maximum(expected.astype(float), _LEAST_EXPECTED)) - 1)
        wanted = np.bincount(row, minlength=count)
        listed = (np.arange(count)[:, None] * size + lists).ravel()
        hits = lookup(row.astype(np.int64) * size + column, listed)[1].reshape(lists.shape) & (lists >= 0)
        ndcg = hits @ _DISCOUNT[: hits.shape[1]] / np.cumsum(_DISCOUNT)[wanted.clip(1, TOP) - 1]
        deviance, events = 2 * (np.bincount(row, features, count) + totals), np.bincount(row, actual.data, count)
        columns = deviance, totals, events, ndcg, hits.sum(axis=1) / np.maximum(wanted, 1), wanted > 0
        return MeasureSums(np.column_stack([np.bincount(group, column, GROUPS) for column in columns]))

    @property
    def events(self) -> int:
        return round(self.sums[:, 2].sum())

    @property
    def buyers(self) -> int:
        return round(self.sums[:, 5].sum())

    def measures(self) -> Measures:
        deviance, expected, events, ndcg, recall, buyers = self.sums.sum(axis=0).tolist()
        return _ratios(
            deviance=(deviance, events),
            ndcg_at_10=(ndcg, buyers),
            recall_at_10=(recall, buyers),
            expected_over_actual=(expected, events),
        )


@dataclass(frozen=True, eq=False)
class Reliability(Summable):
    """Groups x (rows, sum of chances, outcomes, squared errors) x narrow bins of the chance."""

    sums: Array

    @staticmethod
    def of(chance: Array, outcome: NDArray[np.bool_], group: Index, groups: int = GROUPS) -> "Reliability":
        place = (logit(chance) / _MOST_LOG_ODDS + 1) / 2 * _BINS
        cell = group * _BINS + place.clip(0, _BINS - 1).astype(int)
        columns = np.ones(len(chance)), chance, outcome, (chance - outcome) ** 2
        sums = [np.bincount(cell, column, groups * _BINS).reshape(groups, _BINS) for column in columns]
        return Reliability(np.stack(sums, axis=1).astype(float))

    def measures(self) -> Measures:
        rows, chances, outcomes, errors = self.sums.sum(axis=0)
        others = rows - outcomes
        return _ratios(
            auc=(outcomes @ (np.cumsum(others) - others / 2), outcomes.sum() * others.sum()),
            brier=(errors.sum(), rows.sum()),
            expected_over_actual=(chances.sum(), outcomes.sum()),
        )

    def deciles(self) -> list[dict[str, float]]:
        """For each tenth of the rows, from the least likely: the mean chance, and the share that came true."""
        chances, outcomes = _by_tenth(self.sums.sum(axis=0)) / max(self.sums[:, 0].sum() / 10, 1e-9)
        return [{"forecast": a, "observed": b} for a, b in zip(chances.tolist(), outcomes.tolist(), strict=True)]

    def in_top_tenth(self) -> float | None:
        """The share of outcomes that fall in the likeliest tenth of their own group."""
        return _ratios(share=(sum(_by_tenth(sums)[1, -1] for sums in self.sums), self.sums[:, 2].sum()))["share"]


def differences(
    ours: Array, theirs: Array, measures: Callable[[Array], Measures]
) -> dict[str, dict[str, float | None]]:
    """Each measure of our sums less that of theirs, with a 95% interval."""

    def difference(mine: Array, other: Array) -> Array:
        return np.array([*measures(mine[None]).values()], float) - np.array([*measures(other[None]).values()], float)

    totals, filled = (ours.sum(axis=0), theirs.sum(axis=0)), [at for at in range(len(ours)) if ours[at].any()]
    centre, half = difference(*totals), np.nan
    if (count := len(filled)) > 1:
        without = np.array([difference(totals[0] - ours[at], totals[1] - theirs[at]) for at in filled])
        half = stdtrit(count - 1, 0.975) * np.sqrt((count - 1) * without.var(axis=0))
    table = np.column_stack([centre, centre - half, centre + half]).tolist()
    return {
        name: {
            key: None if np.isnan(value) else value
            for key, value in zip(("difference", "low", "high"), row, strict=True)
        }
        for name, row in zip(measures(ours), table, strict=True)
    }


def _by_tenth(sums: Array) -> Array:
    """The chances and the outcomes in each tenth of the rows. A bin on a boundary is shared out."""
    rows, *others = np.cumsum(np.pad(sums[:3], ((0, 0), (1, 0))), axis=1)
    return np.diff([np.interp(np.linspace(0, rows[-1], 11), rows, other) for other in others])


def _ratios(**pairs: tuple[float, float]) -> Measures:
    return {name: float(above / below) if below else None for name, (above, below) in pairs.items()}
