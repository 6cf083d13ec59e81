"""Σ_j exp(θ·a_j) from a table, at a cost per row that does not depend on the number of products.

Up to a tiny ripple, exp(θa) is a sum of B-splines in θ whose coefficient at node u is exp(ua) / c(a).
Such coefficients multiply across dimensions, so one matrix product tabulates the sum over all
products. Spreading the rows on the same nodes gives, in turn, each product's sum over all rows.
Every term is positive, so the relative error (under 2e-5 per dimension for a loading at the bound,
far less inside it) holds for the sums too.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics import moments
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import add_to_doubles, broadcast, dot, fma, load, splat, store, times

MAX_RANK = 3
MAX_EXPONENT = 40.0  # of radius x longest loading: beyond it the nodes overflow float32
TAPS = 8  # nodes per dimension under one point: the spline's order, and one AVX2 register
_STRIDE = 1.5  # node spacing times the longest loading; sets the ripple
_PRODUCTS_AT_ONCE = 1024
_NEGLIGIBLE = 1e-16


def _spline_coefficients() -> NDArray[np.float32]:
    """[derivative, power, tap]: each tap's weight as a polynomial in the offset from mid-cell."""
    table = np.zeros((3, TAPS, TAPS))
    for tap in range(TAPS):
        piece = TAPS - 1 - tap
        weight = np.polynomial.Polynomial([0.0])
        for k in range(piece + 1):
            weight += (-1) ** k * math.comb(TAPS, k) * np.polynomial.Polynomial([piece - k + 0.5, 1]) ** (TAPS - 1)
        for order in range(3):
            table[order, : TAPS - order, tap] = (weight.deriv(order) / math.factorial(TAPS - 1)).coef
    return table.astype(np.float32)


_SPLINE = _spline_coefficients()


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
        # Costs in cells of the exact kernel: building and gathering per product, then per row.
        per_product = 2000 + math.prod(self.shape) / 5
        per_row = 100 + TAPS**self.rank / 2
        return n_products * per_product + rows * per_row < 2 * rows * n_products

    def tabulate(self, loadings: NDArray[np.float64], offsets: NDArray | None = None) -> NDArray[np.float32]:
        """The spline coefficients of Σ_j exp(θ·a_j + offset_j)."""
        table = np.zeros((self.shape[0] * self.shape[1], self.shape[2]))
        for at in range(0, len(loadings), _PRODUCTS_AT_ONCE):
            chosen = slice(at, at + _PRODUCTS_AT_ONCE)
            first, second, third = (axis[0] for axis in self._axes(loadings[chosen], 1))
            if offsets is not None:
                third = third * np.exp(offsets[chosen, None], dtype=np.float32)
            table += (first[:, :, None] * second[:, None, :]).reshape(len(third), -1).T @ third
        return table.astype(np.float32).reshape(self.shape)

    def moments(self, table: NDArray[np.float32], points: NDArray[np.floating]) -> NDArray[np.float64]:
        """The tabulated sum, with its gradient and Hessian, at each point."""
        found = np.empty((len(points), moments.width(self.rank)))
        table = plain(table, np.float32)
        _read(table, _SPLINE, plain(points, np.float64), self.spacing, found)
        return found

    def spread(self, points: NDArray[np.floating], weights: NDArray[np.floating]) -> NDArray[np.float64]:
        """Weighted points as masses on the nodes. Masses of different blocks add up."""
        masses = np.zeros(self.shape)
        points, weights = plain(points, np.float64), plain(weights, np.float64)
        _spread(masses, _SPLINE, points, self.spacing, weights)
        return masses

    def gather(self, masses: NDArray[np.float64], loadings: NDArray[np.float64]) -> NDArray[np.float64]:
        """Σ weight exp(θ·a_j) over the spread points, with its gradient and Hessian in each a_j."""
        unit = np.eye(MAX_RANK, dtype=np.intp)[MAX_RANK - self.rank :]
        first, second = np.tril_indices(self.rank)
        u, v, w = np.vstack([0 * unit[:1], unit, unit[first] + unit[second]]).T
        # Points rarely fill the lattice: leave out its empty margins.
        used = [masses.any(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        core = masses[np.ix_(*used)].astype(np.float32)
        core[core < _NEGLIGIBLE] = 0  # denormal products would be slow
        found = np.zeros((len(loadings), len(u)))
        step = _PRODUCTS_AT_ONCE // 4
        for at in range(0, len(loadings) if core.size else 0, step):
            axes = self._axes(loadings[at : at + step], 3)
            x, y, z = (axis[:, :, mask].transpose(1, 0, 2) for axis, mask in zip(axes, used, strict=True))
            planes = x.reshape(-1, len(core)) @ core.reshape(len(core), -1)
            lines = planes.reshape(len(x), -1, core.shape[2]) @ z.transpose(0, 2, 1)
            sums = y[:, None] @ lines.reshape(len(x), 3, -1, 3)
            found[at : at + step] = sums[:, u, v, w]
        return found

    def _axes(self, loadings: NDArray[np.float64], orders: int) -> list[NDArray[np.float32]]:
        """For each axis, [derivative in a, product, node] of exp(node a) / c(a)."""
        flat = np.zeros((orders, len(loadings), 1), dtype=np.float32)
        flat[0] = 1
        axes = [flat] * (MAX_RANK - self.rank)
        for column in loadings.T:
            # log c(a) = TAPS log(sinh(z) / z) at z = a spacing / 2, by its series: |z| is at most 3/4.
            z = column[:, None] * self.spacing / 2
            log_c, slope, curve = (np.polynomial.polynomial.polyval(z, terms) for terms in _LOG_SINHC)
            value = np.exp(column[:, None] * self.nodes - log_c)
            if orders == 1:
                axes.append(value[None].astype(np.float32))
                continue
            centred = self.nodes - slope * self.spacing / 2
            second = centred**2 - curve * self.spacing**2 / 4
            axes.append(np.stack([value, centred * value, second * value], dtype=np.float32))
        return axes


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
def _read(table: NDArray, spline: NDArray, points: NDArray, spacing: float, found: NDArray) -> None:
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
        last = found.shape[1] - 1
        found[row, 0] = dot(f, z)
        found[row, rank] = dot(f, dz) * per
        found[row, last] = dot(f, dzz) * per2
        if rank > 1:
            found[row, rank - 1] = dot(fy, z) * per
            found[row, last - 1] = dot(fy, dz) * per2
            found[row, last - rank] = dot(fyy, z) * per2
        if rank > 2:
            found[row, 1] = dot(fx, z) * per
            found[row, 4] = dot(fxx, z) * per2
            found[row, 5] = dot(fxy, z) * per2
            found[row, 7] = dot(fx, dz) * per2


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
