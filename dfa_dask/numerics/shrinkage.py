"""Counts over periods, smoothed by nested gamma-Poisson shrinkage.

Row r expects e[p] = level[r] * total_sales[p] events in period p, and has y[p]. Starting from ratio = 1, each level of
smoothing, with the two-sided exponential kernel K of its half-life and its pseudo-count κ, does

    ratio[p] *= (κ + Σ_q K(p - q) y[q]) / (κ + Σ_q K(p - q) e[q] ratio[q])

which is the posterior mean of a gamma multiplier with shape κ, given the counts nearby. So a best seller's ratio
follows a single week's promotion, while a rare product's stays near 1. The kernel is a recursion, run both ways.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.numerics.jit import kernel, plain
from dfa_dask.numerics.simd import fma, load, over, plus, splat, store, times

LANES = 32  # rows smoothed at once
_FLOOR = 1e-20  # keeps a sum that decays through a long gap out of the subnormal numbers, which are slow


def smoothed_ratios(
    counts: sparse.csr_array,
    level: NDArray[np.floating],
    total_sales: NDArray[np.floating],
    half_lives: Sequence[float],
    pseudo_counts: Sequence[float],
) -> NDArray[np.float32]:
    """Rows x periods."""
    decays = np.array([0.5 ** (1 / half_life) if half_life else 0.0 for half_life in half_lives])
    ratios = np.empty(counts.shape, np.float32)
    rows = plain(counts.indptr, np.int64), plain(counts.indices, np.int32), plain(counts.data, np.float32)
    _smooth(
        *rows, plain(level, np.float32), plain(total_sales, np.float32), decays, np.array(pseudo_counts, float), ratios
    )
    return ratios


@kernel
def _smooth(
    starts: NDArray,
    period: NDArray,
    count: NDArray,
    level: NDArray,
    total_sales: NDArray,
    decays: NDArray,
    pseudo_counts: NDArray,
    ratios: NDArray,
) -> None:
    n_rows, n_periods = ratios.shape
    observed, ratio = np.empty((n_periods, LANES), np.float32), np.empty((n_periods, LANES), np.float32)
    observed_before, expected_before = np.empty_like(ratio), np.empty_like(ratio)
    levels, floor = np.zeros(LANES, np.float32), splat(_FLOOR, LANES)
    for first in range(0, n_rows, LANES):
        lanes = min(LANES, n_rows - first)
        observed[:], ratio[:] = 0, 1
        for lane in range(lanes):
            levels[lane] = level[first + lane]
            for entry in range(starts[first + lane], starts[first + lane + 1]):
                observed[period[entry], lane] += count[entry]
        for step in range(len(decays)):
            decay, prior = splat(decays[step], LANES), splat(pseudo_counts[step], LANES)
            y = e = floor
            for p in range(n_periods):
                y, e = fma(y, decay, floor), fma(e, decay, floor)
                store(observed_before, p * LANES, plus(y, prior))
                store(expected_before, p * LANES, plus(e, prior))
                y = plus(y, load(observed, p * LANES, LANES))
                e = fma(times(load(levels, 0, LANES), splat(total_sales[p], LANES)), load(ratio, p * LANES, LANES), e)
            y = e = floor
            for p in range(n_periods - 1, -1, -1):
                old = load(ratio, p * LANES, LANES)
                y = plus(fma(y, decay, floor), load(observed, p * LANES, LANES))
                e = fma(times(load(levels, 0, LANES), splat(total_sales[p], LANES)), old, fma(e, decay, floor))
                above = plus(y, load(observed_before, p * LANES, LANES))
                store(ratio, p * LANES, times(old, over(above, plus(e, load(expected_before, p * LANES, LANES)))))
        for lane in range(lanes):
            for p in range(n_periods):
                ratios[first + lane, p] = ratio[p, lane]
