"""Case-control samples of pairs of customer and product: all that are listed, and a draw from the rest.

The draws are stratified: one from each of K equally likely runs of the catalogue. They must not be systematic, with
one offset for all runs. Who is whose control would then be a pattern of rank 2, which factors learn as a taste.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.jit import kernel, plain

# An unbought pair's loss grows more slowly than the product's popularity, and rare products need controls too.
POPULARITY_POWER = 0.75
_GUIDE_CELLS = 2  # for each product, so that a search from the guide takes a step or none


def draw_controls(
    listed: sparse.csr_array, draws: NDArray[np.int64], sizes: Array, keys: NDArray[np.uint64], spans: NDArray[np.int64]
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float32], NDArray[np.float32]]:
    """Where each customer's pairs start, and each pair's product, listed value and chance of being drawn.

    A customer's listed pairs come first. Products are drawn in proportion to `sizes`, by the customer's random key.
    A customer's row of `spans` has the first product that they may draw, and the end. If the draws are over half of
    those, sampling would save too little, and all are taken.
    """
    n_products = len(sizes)
    edges, cells = np.append(0, np.cumsum(sizes, dtype=float) / sizes.sum(dtype=float)), _GUIDE_CELLS * n_products
    guide = (np.searchsorted(edges, np.arange(cells + 1) / cells).clip(1, n_products) - 1).astype(np.int32)
    widths = spans[:, 1] - spans[:, 0]
    draws = np.where(2 * draws < widths, draws, widths * (draws > 0))
    room = int(np.minimum(np.diff(listed.indptr) + draws, widths).sum())
    starts, product = np.zeros(len(draws) + 1, np.int64), np.empty(room, np.int32)
    count, chance = np.zeros((2, room), np.float32)
    _draw(*csr_arrays(listed), draws, plain(spans), plain(keys), edges, guide, starts, product, count, chance)
    return starts, product[: starts[-1]], count[: starts[-1]], chance[: starts[-1]]


def controls_beside(listed: Index, draws: int, sizes: Array, keys: NDArray[np.uint64]) -> tuple[Index, Array]:
    """Pairs that are not listed, and how many each stands for. A pair is customer x n_products + product."""
    shape = len(keys), len(sizes)
    table, spans = count_table(*np.divmod(listed, shape[1]), shape), np.tile([0, len(sizes)], (len(keys), 1))
    starts, product, count, chance = draw_controls(table, np.full(len(keys), draws), sizes, keys, spans)
    drawn = (count == 0) & (sizes[product] > 0)
    return (np.repeat(np.arange(len(keys)) * shape[1], np.diff(starts)) + product)[drawn], 1 / chance[drawn]


def csr_arrays(table: sparse.csr_array) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.float32]]:
    return plain(table.indptr, np.int64), plain(table.indices, np.int32), plain(table.data, np.float32)


@kernel
def _draw(
    own_starts: NDArray,
    own: NDArray,
    purchases: NDArray,
    draws: NDArray,
    spans: NDArray,
    keys: NDArray,
    edges: NDArray,
    guide: NDArray,
    starts: NDArray,
    product: NDArray,
    count: NDArray,
    chance: NDArray,
) -> None:
    """Product j covers `edges[j]` to `edges[j + 1]` of the unit interval, and a point is drawn in each of its runs.

    `guide` has the product at the start of each of many equal cells: an indexed search starts there.
    """
    n_products, filled = len(edges) - 1, 0
    taken_by = np.full(n_products, -1, np.int32)
    for i in range(len(draws)):
        for entry in range(own_starts[i], own_starts[i + 1]):
            taken_by[own[entry]], product[filled], count[filled] = i, own[entry], purchases[entry]
            filled += 1
        every, state = draws[i] == spans[i, 1] - spans[i, 0], keys[i]
        lowest, highest = edges[spans[i, 0]], edges[spans[i, 1]]
        density = draws[i] / (highest - lowest)
        for draw in range(draws[i]):
            j = np.uint64(spans[i, 0] + draw)
            if not every:
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                point = min(lowest + (draw + np.int64(state >> np.uint64(11)) / 2.0**53) / density, highest - 1e-15)
                j = np.uint64(guide[np.uint64(np.int64(point * (len(guide) - 1)))])
                j += np.uint64(edges[j + np.uint64(1)] <= point)  # the usual step, without a branch
                while edges[j + np.uint64(1)] <= point:
                    j += np.uint64(1)
            if taken_by[j] != i:
                taken_by[j], product[np.uint64(filled)] = i, j
                filled += 1
        starts[i + 1] = filled
        for pair in range(np.uint64(starts[i]), np.uint64(filled)):
            j = np.uint64(product[pair])
            low, high = density * (edges[j] - lowest), density * (edges[j + np.uint64(1)] - lowest)
            first_end = np.floor(low) + 1
            missed = (1 - min(high, first_end) + low) * (1 - min(max(high - first_end, 0.0), 1.0))
            chance[pair] = 1.0 if every else 1 - missed
