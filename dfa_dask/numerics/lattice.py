"""Σ_j exp(θ·a_j) from a table, at a cost per row that does not depend on the number of products.

Up to a tiny ripple, exp(θa) is a sum of B-splines in θ whose coefficient at node u is exp(ua) / c(a),
and the same holds with θ and a swapped. So products are spread on one lattice and rows on another, and
a small matrix product per axis carries sums from either to the other, much as in a non-uniform FFT.
Every term is positive, so the relative error (under 2e-5 per dimension at the bound, far less inside
it) holds for the sums too.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics import derivatives
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import add_to_doubles, broadcast, dot, fma, load, splat, store, times

MAX_RANK = 3
MAX_EXPONENT = 40.0  # of radius x longest loading: beyond it the nodes overflow float32
TAPS = 8  # nodes per dimension under one point: the spline's order, and one AVX2 register
_STRIDE = 1.5  # node spacing times the longest loading; sets the ripple


@cache
def _spline() -> NDArray[np.float32]:
    """[derivative, power, tap]: each tap's weight as a polynomial in the offset from mid-cell."""
    from scipy.interpolate import BSpline  # slow to import, and small logs use no table

    spline, middles = BSpline.basis_element(np.arange(TAPS + 1)), np.arange(TAPS)[::-1] + 0.5
    table = np.zeros((3, TAPS, TAPS), dtype=np.float32)
    for order in range(3):
        for power in range(TAPS - order):  # Taylor's series, which ends
            table[order, power] = spline(middles, order + power) / math.factorial(power)
    return table


@dataclass(frozen=True)
class Lattice:
    """Nodes that cover all points within `radius`, fine enough for loadings no longer than `longest`."""

    rank: int
    radius: float
    longest: float

    @property
    def spacing(self) -> float:
        return _STRIDE / self.longest

    @cached_property
    def nodes(self) -> NDArray[np.float64]:
        half = math.ceil(self.radius / self.spacing * 1.001) + TAPS // 2 - 1
        return np.linspace(-half * self.spacing, half * self.spacing, 2 * half + 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """Always three axes; a lower rank leaves the first ones at length 1."""
        return (1,) * (MAX_RANK - self.rank) + (len(self.nodes),) * self.rank

    def pays(self, rows: int, n_products: int) -> bool:
        """Whether a round over this many rows is cheaper by table than cell by cell."""
        if self.rank > MAX_RANK or self.radius * self.longest > MAX_EXPONENT:
            return False
        # Costs in cells of the exact kernel: for each point placed on a lattice, and for each node.
        per_point, per_node = 200 + TAPS**self.rank, 120
        return (rows + 3 * n_products) * per_point + math.prod(self.shape) * per_node < 2 * rows * n_products

    def tabulate(self, loadings: NDArray[np.float64], offsets: NDArray | None = None) -> NDArray[np.float32]:
        """The spline coefficients of Σ_j exp(θ·a_j + offset_j)."""
        log_weights = -self._log_c(loadings).sum(axis=1) + (0 if offsets is None else offsets)
        return _carry(self._dual.spread(loadings, np.exp(log_weights)), self._bridge)

    def evaluate(self, table: NDArray[np.float32], points: NDArray[np.floating]) -> NDArray[np.float64]:
        """The tabulated sum, with its gradient and Hessian, at each point."""
        sums = np.empty((len(points), derivatives.width(self.rank)))
        table = plain(table, np.float32)
        _read(table, _spline(), plain(points, np.float64), self.spacing, sums)
        return sums

    def spread(self, points: NDArray[np.floating], weights: NDArray[np.floating]) -> NDArray[np.float64]:
        """Weighted points as masses on the nodes. Masses of different blocks add up."""
        masses = np.zeros(self.shape)
        points, weights = plain(points, np.float64), plain(weights, np.float64)
        _spread(masses, _spline(), points, self.spacing, weights)
        return masses

    def gather(self, masses: NDArray[np.float64], loadings: NDArray[np.float64]) -> NDArray[np.float64]:
        """Σ weight exp(θ·a_j) over the spread points, with its gradient and Hessian in each a_j."""
        sums = self._dual.evaluate(_carry(masses, self._bridge.T), loadings)
        # The product rule, for the factor 1 / c(a).
        first, (k, m) = self._log_c(loadings, 1), np.tril_indices(self.rank)
        value, gradient, hessian = np.split(sums, [1, 1 + self.rank], axis=1)
        hessian += value * (first[:, k] * first[:, m] - (k == m) * self._log_c(loadings, 2)[:, k])
        hessian -= gradient[:, k] * first[:, m] + gradient[:, m] * first[:, k]
        gradient -= value * first
        return sums * np.exp(-self._log_c(loadings).sum(axis=1, keepdims=True))

    @cached_property
    def _dual(self) -> "Lattice":
        """The lattice of the loadings."""
        return Lattice(self.rank, self.longest, float(self.nodes[-1]))

    @cached_property
    def _bridge(self) -> NDArray[np.float64]:
        """[own node, dual node]: exp(u·a) as a spline in a."""
        return np.exp(np.outer(self.nodes, self._dual.nodes) - self._dual._log_c(self.nodes)[:, None])

    def _log_c(self, a: NDArray[np.float64], derivative: int = 0) -> NDArray[np.float64]:
        """log c(a) = TAPS log(sinh(z) / z) at z = a spacing / 2, by its series: |z| is at most 3/4."""
        half = self.spacing / 2
        return np.asarray(np.polynomial.polynomial.polyval(a * half, _LOG_SINHC[derivative]) * half**derivative, float)


def _carry(masses: NDArray[np.float64], bridge: NDArray[np.float64]) -> NDArray[np.float32]:
    """Apply the bridge along each axis in use, leaving out the lattice's empty margins."""
    in_use = [size > 1 for size in masses.shape]
    held = [np.flatnonzero(masses.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
    spans = [slice(at[0], at[-1] + 1) if len(at) else slice(0, 1) for at in held]
    carried = masses[tuple(spans)]
    for used, span in zip(in_use, spans, strict=True):  # each turn moves the first axis to the end
        carried = np.tensordot(carried, bridge[:, span] if used else np.ones((1, 1)), (0, 1))
    # Corners far outside the ball can leave float32's range, but no point reads them.
    return np.clip(carried, 1e-36, 1e36, out=carried).astype(np.float32)


_SERIES = TAPS * np.array([0, 0, 1 / 6, 0, -1 / 180, 0, 1 / 2835, 0, -1 / 37800, 0, 1 / 467775, 0, -691 / 3831077250])
_LOG_SINHC = [np.polynomial.polynomial.polyder(_SERIES, order) for order in range(3)]


@inlined
def _place(shape: tuple, spline: NDArray, points: NDArray, row: int, spacing: float, taps: NDArray) -> int:
    """Fill `taps` [axis, derivative, tap] for one point, and give the flat position of its first node."""
    rank, size = points.shape[1], shape[2]
    corner = 0
    for k in range(rank):
        position = points[row, k] / spacing + (size - 1) / 2
        cell = min(max(int(position), TAPS // 2 - 1), size - TAPS // 2 - 1)
        corner = corner * size + cell - (TAPS // 2 - 1)
        offset = splat(position - cell - 0.5, TAPS)
        for order in range(3):
            weight = load(spline, (order * TAPS + TAPS - 1) * TAPS, TAPS)
            for power in range(TAPS - 2, -1, -1):
                weight = fma(weight, offset, load(spline, (order * TAPS + power) * TAPS, TAPS))
            store(taps, ((MAX_RANK - rank + k) * 3 + order) * TAPS, weight)
    return corner


@kernel
def _read(table: NDArray, spline: NDArray, points: NDArray, spacing: float, sums: NDArray) -> None:
    rank, size = points.shape[1], table.shape[2]
    taps = np.zeros((MAX_RANK, 3, TAPS), dtype=np.float32)
    taps[0, 0, 0] = taps[1, 0, 0] = 1.0
    per, per2 = 1 / spacing, 1 / spacing**2
    for row in range(len(points)):
        corner = _place(table.shape, spline, points, row, spacing, taps)
        f = fx = fy = fxx = fxy = fyy = splat(0.0, TAPS)
        for u in range(TAPS if rank > 2 else 1):
            g = gy = gyy = splat(0.0, TAPS)
            for v in range(TAPS if rank > 1 else 1):
                line = load(table, corner + (u * size + v) * size, TAPS)
                g = fma(line, broadcast(taps, 3 * TAPS + v, TAPS), g)
                gy = fma(line, broadcast(taps, 4 * TAPS + v, TAPS), gy)
                gyy = fma(line, broadcast(taps, 5 * TAPS + v, TAPS), gyy)
            x, dx = broadcast(taps, u, TAPS), broadcast(taps, TAPS + u, TAPS)
            f, fy, fyy = fma(g, x, f), fma(gy, x, fy), fma(gyy, x, fyy)
            fx, fxy, fxx = fma(g, dx, fx), fma(gy, dx, fxy), fma(g, broadcast(taps, 2 * TAPS + u, TAPS), fxx)
        z, dz, dzz = load(taps, 6 * TAPS, TAPS), load(taps, 7 * TAPS, TAPS), load(taps, 8 * TAPS, TAPS)
        last = sums.shape[1] - 1
        sums[row, 0] = dot(f, z)
        sums[row, rank] = dot(f, dz) * per
        sums[row, last] = dot(f, dzz) * per2
        if rank > 1:
            sums[row, rank - 1] = dot(fy, z) * per
            sums[row, last - 1] = dot(fy, dz) * per2
            sums[row, last - rank] = dot(fyy, z) * per2
        if rank > 2:
            sums[row, 1] = dot(fx, z) * per
            sums[row, 4] = dot(fxx, z) * per2
            sums[row, 5] = dot(fxy, z) * per2
            sums[row, 7] = dot(fx, dz) * per2


@kernel
def _spread(masses: NDArray, spline: NDArray, points: NDArray, spacing: float, weights: NDArray) -> None:
    rank, size = points.shape[1], masses.shape[2]
    taps = np.zeros((MAX_RANK, 3, TAPS), dtype=np.float32)
    taps[0, 0, 0] = taps[1, 0, 0] = 1.0
    for row in range(len(points)):
        corner = _place(masses.shape, spline, points, row, spacing, taps)
        line = times(load(taps, 6 * TAPS, TAPS), splat(weights[row], TAPS))
        for u in range(TAPS if rank > 2 else 1):
            scaled = times(line, broadcast(taps, u, TAPS))
            for v in range(TAPS if rank > 1 else 1):
                share = broadcast(taps, 3 * TAPS + v, TAPS)
                add_to_doubles(masses, corner + (u * size + v) * size, times(scaled, share))
