"""The whole shop's occasions of buying, by product and step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.records import Summable
from dfa_dask.history.counts import History


@dataclass(frozen=True, eq=False)
class OccasionCounts(Summable):
    """Products x ages at the window's end. They are whole numbers, so their sum is the same in any order."""

    occasions: sparse.csr_array
    firsts: sparse.csr_array  # a pair's first occasions
    seconds: sparse.csr_array
    gaps: sparse.csr_array  # steps since the pair's occasion before

    @staticmethod
    def of(history: History) -> "OccasionCounts":
        product, age = history.product[history.pair], history.age
        number = np.arange(len(age)) - history.first[history.pair]

        def table(values: NDArray) -> sparse.csr_array:
            kept = values > 0
            cells = product[kept].astype(np.int32), age[kept]
            return sparse.csr_array((values[kept].astype(float), cells), (history.shape[1], history.steps))

        return OccasionCounts(
            *map(table, (number >= 0, number == 0, number == 1, (np.roll(age, 1) - age) * (number > 0)))
        )
