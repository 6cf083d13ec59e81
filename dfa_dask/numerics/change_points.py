"""The most likely moment at which a customer's taste shifted, and a permutation test of it."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import inlined, kernel

MOST_SHUFFLES = 1999  # so the least p is 1 / 2000
_ENOUGH = 30  # shuffles that beat the real order, after which p is known well enough (Besag and Clifford, 1991)


@inlined
def _best_cut(
    order: NDArray, sizes: NDArray, gradients: NDArray, spread: NDArray, total: float, sums: NDArray
) -> tuple:
    best, at, before = -1.0, 0, 0.0
    sums[:] = 0
    for place in range(len(order) - 1):
        basket = order[place]
        before += sizes[basket]
        weight = before * (total - before) / total
        score = 0.0
        for k in range(len(sums)):
            sums[k] += gradients[basket, k]
            score += sums[k] ** 2 / (weight * spread[k] + 1)
        if score > best:
            best, at = score, place + 1
    return best, at


@kernel
def scan(
    starts: NDArray, sizes: NDArray, gradients: NDArray, spreads: NDArray, seeds: NDArray, results: NDArray
) -> None:
    """For each customer's baskets, fill `results` with: score, p, baskets before the cut, then the shift.

    `gradients` are baskets' summed, centred loadings, on axes where one item has the variances `spreads`.
    The shift is one Newton step of the product shares, under a standard normal prior; the score is its gain in 2L.
    """
    sums = np.zeros(gradients.shape[1])
    for customer in range(len(results)):
        order = np.arange(starts[customer], starts[customer + 1])
        if len(order) < 2:
            results[customer, 1] = 1.0
            continue
        total, spread = sizes[starts[customer] : starts[customer + 1]].sum(), spreads[customer]
        score, cut = _best_cut(order, sizes, gradients, spread, total, sums)
        before = 0.0
        for basket in order[:cut]:
            before += sizes[basket]
        for k in range(len(sums)):
            for basket in order[cut:]:
                results[customer, 3 + k] += gradients[basket, k] / (before * (total - before) / total * spread[k] + 1)
        state, shuffles, beaten = seeds[customer], 0, 0
        while shuffles < MOST_SHUFFLES and beaten < _ENOUGH:
            for place in range(len(order) - 1, 0, -1):
                state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                other = np.int64(((state >> np.uint64(32)) * np.uint64(place + 1)) >> np.uint64(32))
                order[place], order[other] = order[other], order[place]
            shuffles += 1
            beaten += _best_cut(order, sizes, gradients, spread, total, sums)[0] >= score * (1 - 1e-9) - 1e-12
        results[customer, 0], results[customer, 2] = score, cut
        results[customer, 1] = beaten / shuffles if beaten == _ENOUGH else (beaten + 1) / (shuffles + 1)
