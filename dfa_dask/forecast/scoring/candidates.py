"""The few pairs of a batch that are scored: the likely ones for a list, and a weighted sample for a sum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.forecast.scoring.forecasters import ForecastBatch, Forecaster
from dfa_dask.forecast.scoring.ranking import best_columns
from dfa_dask.history.controls import controls_beside
from dfa_dask.history.draws import Purpose, random_keys
from dfa_dask.numerics.arrays import Array, Index, batches, run_starts

USUAL_TOP = 10  # the length of the stored lists. A shorter list has their candidates, and so is their head.
_SPARE = 70  # candidates beyond a list's length, since candidate scores are rough
# A small shop's customers get more, up to where no list gained: so many pairs take under a second to score.
_CHEAP_PAIRS, _AMPLE = 500_000, 500
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Scored:
    """Pairs of a batch. Keys are customer x the number of products + product."""

    customer: Index
    product: Index
    probability: Array
    expected: Array

    @staticmethod
    def of(batch: ForecastBatch, keys: Index) -> "Scored":
        customer, product = np.divmod(keys, batch.history.shape[1])
        chance, expected = batch.given_presence(customer, product)
        return Scored(customer, product, batch.presence[customer] * chance, batch.presence[customer] * expected)

    def take(self, rows: NDArray) -> "Scored":
        return Scored(*(column[rows] for column in vars(self).values()))

    def best(self, top: int, by_probability: bool) -> tuple["Scored", Index]:
        """Each customer's best pairs in order, and their places from 0. Ties go to the earlier pair."""
        score = self.probability if by_probability else self.expected
        # A quick sort that keeps no order among ties finds each list's last score, and spares most pairs the slow one.
        rough = np.argsort(-score)
        rough = rough[
            np.argsort(self.customer[rough].astype(np.min_scalar_type(self.customer.max(initial=0))), kind="stable")
        ]
        least = np.zeros(self.customer.max(initial=0) + 1)
        last = rough[_places(self.customer[rough]) == top - 1]
        least[self.customer[last]] = score[last]
        some = self.take(score >= least[self.customer])
        order = np.lexsort((-some.expected, -some.probability, some.customer)[:: 1 if by_probability else 2])
        place = _places(some.customer[order])
        return some.take(order[place < top]), place[place < top]


def _places(customer: Index) -> Index:
    """Each row's place within its run."""
    starts = np.flatnonzero(run_starts(customer))
    return np.arange(len(customer)) - np.repeat(starts, np.diff(starts, append=len(customer)))


def batches_of(
    part: Part, shared: Shared, forecaster: Forecaster, width: int = 0
) -> Iterator[tuple[slice, ForecastBatch]]:
    """`width` is the most pairs of one customer that the caller will hold."""
    batcher = forecaster.batcher(shared)
    for rows in batches(len(part.customers), max(forecaster.width(shared), width, part.factors[0].size)):
        yield rows, batcher(part.take(np.arange(rows.start, rows.stop)))


def keys_of(pairs: sparse.csr_array) -> Index:
    rows, columns = pairs.nonzero()
    return np.sort(rows.astype(np.int64) * pairs.shape[1] + columns)


class Shortlist:
    """Chooses a customer's own products, and the likeliest of the others."""

    def __init__(self, forecaster: Forecaster, allowed: NDArray[np.bool_], top: int, n_customers: int) -> None:
        """`n_customers` is the whole model's, so that no list depends on the blocks."""
        self._allowed, self._top = allowed, top
        self._wanted = max(max(top, USUAL_TOP) + max(_SPARE, top), min(_CHEAP_PAIRS // n_customers, _AMPLE))
        self.pool = forecaster.pool(np.flatnonzero(allowed), self._wanted)
        self._column = np.full(len(allowed), -1)
        self._column[self.pool] = np.arange(len(self.pool))

    def keys(self, batch: ForecastBatch, barred: Index = _NONE) -> Index:
        """In order, without the `barred` keys. They leave a list short only if the catalogue is used up."""
        history, size = batch.history, len(self._allowed)
        if not len(self.pool):
            return _NONE
        own = np.setdiff1d(history.keys[self._allowed[history.product]], barred, assume_unique=True)
        taken = np.concatenate([history.keys, barred])
        row, column = taken // size, self._column[taken % size]
        scores = batch.candidate_scores(self.pool)
        scores[row[column >= 0], column[column >= 0]] = -np.inf
        best = best_columns(scores, self._wanted)
        free = np.take_along_axis(scores, best, axis=1) > -np.inf
        keys = [own, (np.arange(len(best))[:, None] * size + self.pool[best])[free]]
        beyond = np.flatnonzero(self._allowed & (self._column < 0))
        for customer in np.flatnonzero(free.sum(axis=1) < self._top) if len(beyond) else ():
            keys.append(np.setdiff1d(customer * size + beyond, taken[row == customer]))
        return np.sort(np.concatenate(keys))


def survey(customers: NDArray[np.object_], certain: Index, share: Array, draws: int) -> tuple[Index, Array]:
    """A Horvitz-Thompson sample for sums over the catalogue: the `certain` keys and then drawn ones, with weights."""
    drawn, weight = controls_beside(certain, draws, np.sqrt(share), random_keys(customers, Purpose.TOTALS, 0))
    return np.append(certain, drawn), np.append(np.ones(len(certain)), weight)
