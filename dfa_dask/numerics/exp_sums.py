"""Σ_j exp(p·o_j + b_j) with its gradient and Hessian in p, summed exactly, at any rank."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics import derivatives
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import add_to_doubles, aligned_zeros, broadcast, exp2, fma, load, plus, splat, store, times

LANES = 32  # points handled at once: enough independent work to hide the exponential's latency
HALF, FEATURES = 16, 5  # sums in flight: ten AVX2 registers of the sixteen
TILE = 128  # others handled at once: their exponentials stay in the first-level cache
CHUNK = 1024  # points that share one tile's products
_LOG2_E = math.log2(math.e)


def exp_sum_derivatives(
    points: NDArray[np.floating], others: NDArray[np.floating], offsets: NDArray[np.floating] | None = None
) -> NDArray[np.float64]:
    """The value, gradient and Hessian at each point. Cells are float32; sums across tiles are float64."""
    count, rank = points.shape
    width = 1 + -(-(derivatives.width(rank) - 1) // FEATURES) * FEATURES
    groups = -(-count // LANES)
    padded = np.zeros((groups * LANES, rank), dtype=np.float32)
    padded[:count] = points * _LOG2_E
    lanes = np.ascontiguousarray(padded.reshape(groups, LANES, rank).transpose(0, 2, 1))
    shifts = np.zeros(len(others), np.float32) if offsets is None else (offsets * _LOG2_E).astype(np.float32)
    sums = np.zeros((groups, width, LANES))
    cells = aligned_zeros(TILE * LANES, np.float32)
    features = np.zeros((width, TILE), dtype=np.float32)
    _sum_tiles(lanes, plain(others, np.float32), shifts, cells, features, sums)
    return (
        sums[:, : derivatives.width(rank)]
        .transpose(0, 2, 1)
        .copy()
        .reshape(groups * LANES, derivatives.width(rank))[:count]
    )


@kernel
def _sum_tiles(
    lanes: NDArray, others: NDArray, shifts: NDArray, cells: NDArray, features: NDArray, sums: NDArray
) -> None:
    groups, rank, _ = lanes.shape
    width = sums.shape[1]
    for first_group in range(0, groups, CHUNK // LANES):
        for first in range(0, len(others), TILE):
            size = min(TILE, len(others) - first)
            _fill_features(others, first, size, features)
            for group in range(first_group, min(groups, first_group + CHUNK // LANES)):
                for j in range(size):
                    score = broadcast(shifts, first + j, LANES)
                    for k in range(rank):
                        point = load(lanes, (group * rank + k) * LANES, LANES)
                        score = fma(point, broadcast(features, (1 + k) * TILE + j, LANES), score)
                    store(cells, j * LANES, score)
                value = splat(0.0, LANES)
                for j in range(size):
                    exponential = exp2(load(cells, j * LANES, LANES))
                    store(cells, j * LANES, exponential)
                    value = plus(value, exponential)
                add_to_doubles(sums, group * width * LANES, value)
                for feature in range(1, width, FEATURES):
                    for half in range(0, LANES, HALF):
                        a = b = c = d = e = splat(0.0, HALF)
                        for j in range(size):
                            cell, at = load(cells, j * LANES + half, HALF), feature * TILE + j
                            a = fma(cell, broadcast(features, at, HALF), a)
                            b = fma(cell, broadcast(features, at + TILE, HALF), b)
                            c = fma(cell, broadcast(features, at + 2 * TILE, HALF), c)
                            d = fma(cell, broadcast(features, at + 3 * TILE, HALF), d)
                            e = fma(cell, broadcast(features, at + 4 * TILE, HALF), e)
                        at = (group * width + feature) * LANES + half
                        add_to_doubles(sums, at, a)
                        add_to_doubles(sums, at + LANES, b)
                        add_to_doubles(sums, at + 2 * LANES, c)
                        add_to_doubles(sums, at + 3 * LANES, d)
                        add_to_doubles(sums, at + 4 * LANES, e)


@inlined
def _fill_features(others: NDArray, first: int, size: int, features: NDArray) -> None:
    rank = others.shape[1]
    for j in range(size):
        for k in range(rank):
            features[1 + k, j] = others[first + j, k]
    feature = 1 + rank
    for k in range(rank):
        for m in range(k + 1):
            for j in range(0, TILE, LANES):
                left, right = (
                    load(features, (1 + k) * TILE + j, LANES),
                    load(features, (1 + m) * TILE + j, LANES),
                )
                store(features, feature * TILE + j, times(left, right))
            feature += 1
