"""The pairs of customer and product that a fit looks at: all that were bought, and a sample of the rest.

As in a case-control study, the likelihood is conditional on a pair being among them, for which each carries the
chance that it would be drawn if unbought. A customer's draws are fixed by their id. So the objective is the same in
every round and for any blocks, and its cost follows the events.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.history.controls import POPULARITY_POWER, csr_arrays, draw_controls
from dfa_dask.numerics.jit import kernel, plain
from dfa_dask.numerics.simd import dot, fma, load, prefetch, splat

_LANES = 16


@dataclass(frozen=True)
class Controls:
    """A customer who bought d products gets `linear` d + `root` √d draws.

    A few controls a case have most of the information. Light customers get more, as all their tastes rest on them.
    """

    linear: float = 2.0
    root: float = 24.0

    def draws(self, bought: NDArray[np.integer]) -> NDArray[np.int64]:
        return (self.linear * bought + self.root * np.sqrt(bought)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Customer i's pairs are `starts[i]:starts[i + 1]`. The first `listed[i]` are certain, and the rest controls."""

    starts: NDArray[np.int64]
    listed: NDArray[np.int32]
    product: NDArray[np.int32]
    count: NDArray[np.float32]  # purchases
    chance: NDArray[np.float32]  # of being drawn as a control
    exposure: NDArray[np.float32]  # the purchases to expect from the calendar and the customer's visits alone

    @property
    def n_customers(self) -> int:
        return len(self.listed)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in vars(self).values())

    @property
    def arrays(self) -> list[NDArray]:
        """The fields, as kernels take them."""
        return [plain(array) for array in vars(self).values()]

    @property
    def weight(self) -> NDArray[np.float32]:
        """How many pairs each stands for, which makes a sum over them unbiased."""
        control = np.arange(len(self.product)) >= np.repeat(self.starts[:-1] + self.listed, np.diff(self.starts))
        return np.where(control, 1 / self.chance, np.float32(1))

    def customers(self, rows: slice) -> "Pairs":
        first, last, _ = rows.indices(self.n_customers)
        return Pairs(
            self.starts[first : last + 1], self.listed[rows], self.product, self.count, self.chance, self.exposure
        )


def draw_pairs(
    bought: sparse.csr_array,
    visits: sparse.csr_array,
    shares: NDArray[np.float32],
    popularity: NDArray[np.float64],
    keys: NDArray[np.uint64],
    controls: Controls,
    spans: NDArray[np.int64],
) -> Pairs:
    """`bought` is customers x products, and lists its stored entries. `visits` is purchases by customer and period."""
    listed = np.diff(bought.indptr).astype(np.int32)
    draws = controls.draws(listed)
    starts, product, count, chance = draw_controls(bought, draws, popularity**POPULARITY_POWER, keys, spans)
    exposure = np.empty(len(product), np.float32)
    _expose(starts, product, *csr_arrays(visits), plain(shares), exposure)
    return Pairs(starts, listed, product, count, chance, exposure)


@kernel
def _expose(
    starts: NDArray,
    product: NDArray,
    visit_starts: NDArray,
    period: NDArray,
    purchases: NDArray,
    shares: NDArray,
    exposure: NDArray,
) -> None:
    dense = np.zeros(shares.shape[1], np.float32)
    for i in range(len(starts) - 1):
        own, visits = slice(starts[i], starts[i + 1]), slice(visit_starts[i], visit_starts[i + 1])
        expose(product[own], period[visits], purchases[visits], shares, dense, exposure[own])


@kernel
def expose(product: NDArray, period: NDArray, weight: NDArray, shares: NDArray, dense: NDArray, sums: NDArray) -> None:
    """Σ_visits weight × shares[product, period], for one customer. `dense` is scratch space, all zero."""
    width, one = shares.shape[1], splat(1.0, _LANES)
    # A regular's visits are summed as whole vectors, but for the few periods that do not fill one.
    whole = width // _LANES * _LANES if width < 8 * len(period) else 0
    first_left = np.searchsorted(period, whole)
    for visit in range(first_left):
        dense[period[visit]] = weight[visit]
    for pair in range(len(product)):
        j, ahead = np.uint64(product[pair]), product[min(pair + 8, len(product) - 1)] * width
        vector, total = splat(0.0, _LANES), np.float32(0)
        for at in range(0, whole, _LANES):
            prefetch(shares, ahead + at)
            vector = fma(load(dense, at, _LANES), load(shares, product[pair] * width + at, _LANES), vector)
        for visit in range(first_left, len(period)):
            prefetch(shares, ahead + period[visit])
            total += weight[visit] * shares[j, np.uint64(period[visit])]
        sums[pair] = total + dot(vector, one)
    for visit in range(first_left):
        dense[period[visit]] = 0
