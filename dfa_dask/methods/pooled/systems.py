"""Each customer's small linear system, I + Σ_bins Zᵀ H Z, solved for sixteen customers at a time.

Effect n of a customer adds `curves[n, bin]` to one channel; channel k owns effects `edges[k]:edges[k + 1]`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import aligned_zeros, dot_slots, fma, load_slot, minus, splat64, store_slot, times

Array = NDArray[np.float64]
LANES = 16  # four AVX2 registers of float64: enough independent sums to hide a multiplication's latency


def packed_places(rank: int) -> NDArray[np.int64]:
    """Where each pair of channels lies in a packed matrix."""
    places = np.zeros((rank + 1, rank + 1), dtype=np.int64)
    places[:, 0] = np.arange(rank + 1)
    places[1:, 1:][np.tril_indices(rank)] = 1 + rank + np.arange(rank * (rank + 1) // 2)
    return np.maximum(places, places.T)


@dataclass(frozen=True)
class EffectsMap:
    """The map Z from a customer's whitened random effects to their rows."""

    activity: Array  # bins x components
    taste: Array  # bins x components, the same for every factor
    rank: int

    @cached_property
    def curves(self) -> Array:
        return np.ascontiguousarray(np.vstack([self.activity.T, *[self.taste.T] * self.rank]))

    @cached_property
    def edges(self) -> NDArray[np.int64]:
        return np.cumsum([0, self.activity.shape[1], *[self.taste.shape[1]] * self.rank])

    @cached_property
    def channel(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(self.rank + 1), np.diff(self.edges))

    @cached_property
    def places(self) -> NDArray[np.int64]:
        return packed_places(self.rank)

    @cached_property
    def matrix(self) -> Array:
        """Effects x (bins, channels)."""
        owned = self.channel[:, None] == np.arange(self.rank + 1)
        return (self.curves[:, :, None] * owned[:, None, :]).reshape(len(owned), -1)

    def rows(self, effects: Array) -> Array:
        return (effects @ self.matrix).reshape(len(effects), -1, self.rank + 1)

    def solve(self, curvature: Array, gradient: Array) -> Array:
        """Each customer's system, from packed matrices (customers x bins x width), solved for `gradient`."""
        solution = np.empty_like(gradient)
        size = len(self.channel)
        room = _room(curvature[0].size), _room(size * size), _room(size)
        _solve(curvature, gradient, *map(plain, (self.curves, self.channel, self.places)), *room, solution)
        return solution

    def invert(self, curvature: Array, read: "EffectsMap | None" = None) -> tuple[Array, float, Array]:
        """The rows' packed covariances, the systems' summed log determinant, and half its gradient in `curves`.

        With `read`, the covariances are those of its rows instead, and the gradient is left at 0.
        """
        curves, size = (read or self).curves, len(self.channel)
        covariance = np.empty((len(curvature), curves.shape[1], curvature.shape[2]))
        curve_gradient = _room(self.curves.size)
        room = _room(curvature[0].size), _room(size * size), _room(size * size), _room(covariance[0].size)
        arrays = map(plain, (self.curves, curves, self.channel, self.edges, self.places))
        log_determinant = _invert(curvature, *arrays, read is None, *room, covariance, curve_gradient)
        return covariance, log_determinant, curve_gradient.sum(axis=1).reshape(self.curves.shape)


def _room(slots: int) -> Array:
    return aligned_zeros(slots * LANES, np.float64).reshape(slots, LANES)


@kernel
def _factorise(
    curvature: NDArray, first: int, curves: NDArray, channel: NDArray, places: NDArray, rows: NDArray, lower: NDArray
) -> None:
    """Fill `rows` [place, bin] and the Cholesky factor `lower`, whose diagonal holds reciprocals."""
    count, bins, width = curvature.shape
    size = len(channel)
    for lane in range(LANES):
        for q in range(bins):
            for place in range(width):
                rows[place * bins + q, lane] = curvature[first + lane, q, place] if first + lane < count else 0.0
    for n in range(size):
        for m in range(n + 1):
            entry, at = splat64(1.0 if m == n else 0.0, LANES), places[channel[n], channel[m]] * bins
            for q in range(bins):
                entry = fma(splat64(curves[n, q] * curves[m, q], LANES), load_slot(rows, at + q, LANES), entry)
            entry = minus(entry, dot_slots(lower, n * size, lower, m * size, m, LANES))
            store_slot(lower, n * size + m, entry if m == n else times(entry, load_slot(lower, m * size + m, LANES)))
        for lane in range(LANES):  # the prior makes every true pivot at least 1
            lower[n * size + n, lane] = 1 / math.sqrt(max(abs(lower[n * size + n, lane]), 1.0))


@kernel
def _solve(
    curvature: NDArray,
    gradient: NDArray,
    curves: NDArray,
    channel: NDArray,
    places: NDArray,
    rows: NDArray,
    lower: NDArray,
    side: NDArray,
    solution: NDArray,
) -> None:
    count, size = gradient.shape
    for first in range(0, count, LANES):
        _factorise(curvature, first, curves, channel, places, rows, lower)
        for lane in range(LANES):
            for n in range(size):
                side[n, lane] = gradient[min(first + lane, count - 1), n]
        for n in range(size):
            store_slot(
                side,
                n,
                times(
                    minus(load_slot(side, n, LANES), dot_slots(lower, n * size, side, 0, n, LANES)),
                    load_slot(lower, n * size + n, LANES),
                ),
            )
        for n in range(size - 1, -1, -1):
            known = splat64(0.0, LANES)
            for m in range(n + 1, size):
                known = fma(load_slot(lower, m * size + n, LANES), load_slot(side, m, LANES), known)
            store_slot(side, n, times(minus(load_slot(side, n, LANES), known), load_slot(lower, n * size + n, LANES)))
        for lane in range(min(LANES, count - first)):
            for n in range(size):
                solution[first + lane, n] = side[n, lane]


@inlined
def _to_inverse(lower: NDArray, upper: NDArray, size: int) -> None:
    """Overwrite a Cholesky factor with the whole inverse of its matrix."""
    for m in range(size):
        store_slot(upper, m * size + m, load_slot(lower, m * size + m, LANES))
        for n in range(m + 1, size):
            known = minus(splat64(0.0, LANES), dot_slots(lower, n * size + m, upper, m * size + m, n - m, LANES))
            store_slot(upper, m * size + n, times(known, load_slot(lower, n * size + n, LANES)))
    for n in range(size):
        for m in range(n + 1):
            entry = dot_slots(upper, n * size + n, upper, m * size + n, size - n, LANES)
            store_slot(lower, n * size + m, entry)
            store_slot(lower, m * size + n, entry)


@kernel
def _invert(
    curvature: NDArray,
    curves: NDArray,
    read: NDArray,
    channel: NDArray,
    edges: NDArray,
    places: NDArray,
    with_gradient: bool,
    rows: NDArray,
    matrix: NDArray,
    upper: NDArray,
    spread: NDArray,
    covariance: NDArray,
    curve_gradient: NDArray,
) -> float:
    count, points, width = covariance.shape
    size, log_determinant = len(channel), 0.0
    for first in range(0, count, LANES):
        _factorise(curvature, first, curves, channel, places, rows, matrix)
        for n in range(size):
            product = 1.0
            for lane in range(LANES):
                product *= matrix[n * size + n, lane]
            log_determinant -= 2 * math.log(product)
        _to_inverse(matrix, upper, size)
        for slot in range(len(spread)):
            store_slot(spread, slot, splat64(0.0, LANES))
        for n in range(size):
            for k in range(len(places)):
                for q in range(points):
                    cross, at = splat64(0.0, LANES), places[channel[n], k] * points + q
                    for m in range(edges[k], edges[k + 1]):
                        cross = fma(splat64(read[m, q], LANES), load_slot(matrix, n * size + m, LANES), cross)
                    if k <= channel[n]:
                        store_slot(spread, at, fma(splat64(read[n, q], LANES), cross, load_slot(spread, at, LANES)))
                    if with_gradient:
                        store_slot(
                            curve_gradient,
                            n * points + q,
                            fma(load_slot(rows, at, LANES), cross, load_slot(curve_gradient, n * points + q, LANES)),
                        )
        for lane in range(min(LANES, count - first)):
            for q in range(points):
                for place in range(width):
                    covariance[first + lane, q, place] = spread[place * points + q, lane]
    return log_determinant
