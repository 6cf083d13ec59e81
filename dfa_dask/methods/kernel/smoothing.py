"""Kernel-smoothed event rates on a time grid, as one sparse row for each customer and grid point."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.sparse_rows import Rates, product_dtype

GAUSSIAN = -1
# The compact kernels are (1 - u²) to these powers; power 0 counts events, for the static method.
POWERS = {"epanechnikov": 1, "biweight": 2, "triweight": 3, "gaussian": GAUSSIAN}
_GAUSSIAN_REACH = 5.0  # standard deviations; the mass beyond is under float32 rounding
_GAUSSIAN_EPSILON = 0.1  # the ε of the paper's interval for kernels without compact support


@dataclass(frozen=True)
class Smoother:
    """A kernel and the grid that it is read on. `weights` is the trapezoid rule on that grid."""

    power: int
    bandwidth: float
    grid: NDArray[np.float64]
    weights: NDArray[np.float64]

    @staticmethod
    def named(name: str, bandwidth: float, points: int) -> "Smoother":
        return Smoother(POWERS[name], bandwidth, *trapezoid(margin(name, bandwidth), points))

    @staticmethod
    def totals() -> "Smoother":
        """Plain counts over the whole window."""
        return Smoother(0, 0.5, np.array([0.5]), np.ones(1))

    def thinned(self) -> "Smoother":
        """The same kernel on the fewest points that still see nearly every event."""
        # A kernel is 2 bandwidths wide, so at 1.75 apart neighbours still overlap.
        points = math.ceil((1 - 2 * self.grid[0]) / (1.75 * self.bandwidth)) + 1
        if points >= len(self.grid):
            return self
        return Smoother(self.power, self.bandwidth, *trapezoid(self.grid[0], max(points, 2)))

    @property
    def reach(self) -> float:
        return self.bandwidth * (_GAUSSIAN_REACH if self.power == GAUSSIAN else 1)

    @property
    def points_per_event(self) -> float:
        return min(len(self.grid), 2 * self.reach / self.weights.max())

    @property
    def stretches(self) -> float:
        """How many independent stretches of time the grid spans: its length times the integral of K²."""
        u = np.linspace(-1, 1, 2001) * self.reach / self.bandwidth
        heights = np.array([height.py_func(self.power, value) for value in u])
        return float(self.weights.sum() * np.mean(heights**2) / np.mean(heights) ** 2 / (2 * self.reach))

    def masses(self) -> NDArray[np.float64]:
        """The integral over [0, 1] of the unscaled kernel around each grid point."""
        low = np.maximum(-self.grid, -self.reach) / self.bandwidth
        high = np.minimum(1 - self.grid, self.reach) / self.bandwidth
        if self.power == GAUSSIAN:
            erf = np.vectorize(math.erf)
            return self.bandwidth * math.sqrt(math.pi / 2) * (erf(high / 2**0.5) - erf(low / 2**0.5))
        area = (np.polynomial.Polynomial([1, 0, -1]) ** self.power).integ()
        return self.bandwidth * (area(high) - area(low))

    def smooth(self, purchases: Purchases, n_products: int) -> Rates:
        room = len(purchases.t) * min(len(self.grid), int(self.points_per_event) + 2)
        starts = np.zeros(purchases.n_customers * len(self.grid) + 1, dtype=np.int64)
        product = np.empty(room, dtype=product_dtype(n_products))
        value = np.empty(room, dtype=np.float32)
        events = (plain(a) for a in (purchases.starts, purchases.product, purchases.t))
        shape = (self.power, self.bandwidth, self.reach)
        slots = np.full(n_products, -1, dtype=np.int64)
        _smooth(*events, self.grid.copy(), 1 / self.masses(), shape, slots, starts, product, value)
        return Rates(starts, product[: starts[-1]].copy(), value[: starts[-1]].copy())


def trapezoid(edge: float, points: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Even points on [edge, 1 - edge], and their weights in an integral."""
    weights = np.full(points, (1 - 2 * edge) / (points - 1))
    weights[[0, -1]] /= 2
    return np.linspace(edge, 1 - edge, points), weights


def margin(name: str, bandwidth: float) -> float:
    """How far the grid keeps from the ends of [0, 1]."""
    return bandwidth ** (1 - _GAUSSIAN_EPSILON) if POWERS[name] == GAUSSIAN else bandwidth


@inlined
def height(power: int, u: float) -> float:
    """The unscaled kernel, within its reach."""
    if power == GAUSSIAN:
        return math.exp(-u * u / 2)
    value = 1.0
    for _ in range(power):
        value *= 1 - u * u
    return value


@kernel
def _smooth(
    events: NDArray,
    bought: NDArray,
    t: NDArray,
    grid: NDArray,
    scales: NDArray,
    shape: tuple,
    slots: NDArray,
    starts: NDArray,
    product: NDArray,
    value: NDArray,
) -> None:
    power, bandwidth, reach = shape
    sums = np.zeros(len(slots))  # float64, or a heavy pair's float32 total would stop growing
    filled = 0
    for customer in range(len(events) - 1):
        first, end = events[customer], events[customer + 1]
        for point in range(len(grid)):
            row = filled
            while first < end and t[first] < grid[point] - reach:
                first += 1
            for event in range(first, end):
                if t[event] > grid[point] + reach:
                    break
                weight = height(power, (t[event] - grid[point]) / bandwidth)
                if weight > 0:
                    j = bought[event]
                    if slots[j] < row:
                        slots[j], product[filled], sums[j] = filled, j, 0.0
                        filled += 1
                    sums[j] += weight
            for entry in range(row, filled):
                value[entry] = sums[product[entry]] * scales[point]
            starts[customer * len(grid) + point + 1] = filled
