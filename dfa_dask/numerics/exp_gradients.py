"""Σ_rows weight exp(θ·a) (1, θ) for each product: the sums of `exp_sums` without their costly Hessians."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import kernel, plain
from dfa_dask.numerics.simd import add_to_doubles, aligned_zeros, broadcast, exp2, fma, load, splat, store

Array = NDArray[np.float64]
LANES = 64  # products handled at once
TILE = 64  # rows handled at once: their exponentials stay in the first-level cache


def exp_sum_gradients(loadings: Array, points: Array, weights: Array) -> Array:
    count, rank = loadings.shape
    groups = -(-count // LANES)
    padded = np.zeros((groups * LANES, rank), dtype=np.float32)
    padded[:count] = loadings * math.log2(math.e)
    lanes = plain(padded.reshape(groups, LANES, rank).transpose(0, 2, 1))
    features = plain(np.column_stack([np.ones(len(points)), points]), np.float32)
    cells = aligned_zeros(TILE * LANES, np.float32)
    sums = np.zeros((groups, rank + 1, LANES))
    _sum_tiles(lanes, features, np.log2(weights + 1e-300).astype(np.float32), cells, sums)
    return sums.transpose(0, 2, 1).reshape(-1, rank + 1)[:count]


@kernel
def _sum_tiles(lanes: NDArray, features: NDArray, shifts: NDArray, cells: NDArray, sums: NDArray) -> None:
    groups, rank, _ = lanes.shape
    for group in range(groups):
        for first in range(0, len(features), TILE):
            size = min(TILE, len(features) - first)
            for j in range(size):
                score, row = broadcast(shifts, first + j, LANES), (first + j) * (rank + 1) + 1
                for k in range(rank):
                    loading = load(lanes, (group * rank + k) * LANES, LANES)
                    score = fma(loading, broadcast(features, row + k, LANES), score)
                store(cells, j * LANES, exp2(score))
            for k in range(rank + 1):
                total = splat(0.0, LANES)
                for j in range(size):
                    feature = broadcast(features, (first + j) * (rank + 1) + k, LANES)
                    total = fma(load(cells, j * LANES, LANES), feature, total)
                add_to_doubles(sums, (group * (rank + 1) + k) * LANES, total)
