"""The paper's Algorithm 1 in dense float64 NumPy: a yardstick for tests and benchmarks, not for real work.

It shares nothing with the fast solver but the link. It holds customers x grid x products numbers.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.links import LINKS, Link

Array = NDArray[np.float64]

KERNEL_SHAPES: dict[str, Callable[[Array], Array]] = {
    "epanechnikov": lambda u: 3 / 4 * np.maximum(1 - u**2, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
    "gaussian": lambda u: np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi),
}
CELLS_AT_ONCE = 2**18
MOST_HALVINGS = 40
SUFFICIENT = 0.25  # share of the gain that the gradient predicts which a step must deliver


@dataclass(frozen=True)
class DenseProblem:
    """Maximise L = Σ_l weights_l Σ_ij observed_ij (y_ilj log f(x_ilj) − f(x_ilj)), rows within √bound."""

    y: Array  # customers x grid x products
    grid: Array
    weights: Array
    link: Link
    bound: float
    observed: NDArray[np.bool_] | None  # customers x products

    def loglik(self, factors: Array, loadings: Array) -> float:
        total = 0.0
        for point, weight in enumerate(self.weights):
            cells = _cell_values(self.link, self.y[:, point], factors[:, point] @ loadings.T)
            total += weight * float(cells.sum(where=True if self.observed is None else self.observed))
        return total


@dataclass(frozen=True)
class DenseFit:
    factors: Array  # customers x grid x rank
    loadings: Array
    logliks: list[float]  # after each iteration
    seconds: list[float]  # since the start, after each iteration
    stopped_by: str  # tolerance, target, seconds or iterations


def dense_problem(
    customer: NDArray[np.integer],
    product: NDArray[np.integer],
    t: Array,
    *,
    bandwidth: float | None,
    kernel: str = "epanechnikov",
    grid: int = 31,
    link: Link = LINKS["exp"],
    bound: float = 36.0,
    missing: NDArray[np.bool_] | None = None,
) -> DenseProblem:
    """Smooth events whose ids count from 0. With no bandwidth, count them: that is the static model."""
    shape = missing.shape if missing is not None else (int(customer.max()) + 1, int(product.max()) + 1)
    observed = None if missing is None else ~missing
    if bandwidth is None:
        counts = np.zeros(shape)
        np.add.at(counts, (customer, product), 1)
        return DenseProblem(counts[:, None], np.array([0.5]), np.ones(1), link, bound, observed)

    edge = bandwidth**0.9 if kernel == "gaussian" else bandwidth
    points = np.linspace(edge, 1 - edge, grid)
    everywhere = np.linspace(0, 1, 100_001)
    y = np.zeros((shape[0], grid, shape[1]))
    for index, point in enumerate(points):
        mass = np.trapezoid(KERNEL_SHAPES[kernel]((point - everywhere) / bandwidth), everywhere)
        np.add.at(y[:, index], (customer, product), KERNEL_SHAPES[kernel]((point - t) / bandwidth) / mass)
    weights = np.asarray(np.trapezoid(np.eye(grid), points))
    return DenseProblem(y, points, weights, link, bound, observed)


def projected_gradient(
    problem: DenseProblem,
    rank: int,
    *,
    start: tuple[Array, Array] | None = None,
    tolerance: float = 1e-9,
    iterations: int = 100_000,
    seconds: float = math.inf,
    target: float = math.inf,
) -> DenseFit:
    """Alternate gradient steps of the factors and the loadings, from `start` = (factors, loadings).

    Stops when an iteration gains at most `tolerance` of |L|, when L reaches `target`, or at a cap.
    """
    began = time.perf_counter()
    customers, grid, products = problem.y.shape
    radius = math.sqrt(problem.bound)
    first_factors, first_loadings = start or _svd_start(problem, rank)
    factors = _Rows(first_factors.reshape(-1, rank), radius, problem.link)
    loadings = _Rows(first_loadings, radius, problem.link)
    y, weights = problem.y.reshape(-1, products), np.tile(problem.weights, customers)
    observed = None if problem.observed is None else np.repeat(problem.observed, grid, axis=0)
    y_by_product = np.ascontiguousarray(y.T)

    logliks: list[float] = []
    elapsed: list[float] = []
    while True:
        factors.step(loadings.values, y, np.ones(products), observed)
        loglik = loadings.step(factors.values, y_by_product, weights, None if observed is None else observed.T)
        stops = {
            "target": loglik >= target,
            "tolerance": bool(logliks) and loglik - logliks[-1] <= tolerance * abs(loglik),
            "seconds": time.perf_counter() - began >= seconds,
            "iterations": len(logliks) + 1 >= iterations,
        }
        logliks.append(loglik)
        elapsed.append(time.perf_counter() - began)
        if reason := next((name for name, met in stops.items() if met), None):
            return DenseFit(factors.values.reshape(customers, grid, rank), loadings.values, logliks, elapsed, reason)


class _Rows:
    """One side of the factorisation. With the other held, L is a sum over rows: each has its own step size."""

    def __init__(self, values: Array, radius: float, link: Link) -> None:
        self.values, self.radius, self.link = _project(values, radius), radius, link
        self.sizes = np.ones(len(values))

    def step(self, others: Array, y: Array, weights: Array, observed: NDArray[np.bool_] | None) -> float:
        """Take one projected gradient step in every row, with backtracking. Gives the sum of the rows' L."""
        total, count = 0.0, max(1, CELLS_AT_ONCE // len(others))
        for first in range(0, len(self.values), count):
            rows = slice(first, first + count)
            counted = weights if observed is None else weights * observed[rows]
            total += self._step_rows(rows, others, y[rows], np.broadcast_to(counted, y[rows].shape))
        return total

    def _step_rows(self, rows: slice, others: Array, y: Array, weights: Array) -> float:
        points, sizes = self.values[rows], self.sizes[rows]
        score = points @ others.T
        (rate, first, _), (log_rate, log_first, _) = self.link.rate(score), self.link.log_rate(score)
        value = np.einsum("ij,ij->i", weights, y * log_rate - rate)
        gradient = (weights * (y * log_first - first)) @ others

        np.minimum(2 * sizes, 1e6, out=sizes)
        waiting = np.arange(len(points))
        for _ in range(MOST_HALVINGS):
            trial = _project(points[waiting] + sizes[waiting, None] * gradient[waiting], self.radius)
            reached = np.einsum("ij,ij->i", weights[waiting], _cell_values(self.link, y[waiting], trial @ others.T))
            predicted = np.sum(gradient[waiting] * (trial - points[waiting]), axis=1)
            good = reached >= value[waiting] + SUFFICIENT * np.maximum(predicted, 0)
            points[waiting[good]], value[waiting[good]] = trial[good], reached[good]
            # A row whose predicted gain is lost in rounding is at its optimum, and keeps its step size.
            waiting = waiting[~good & (predicted > 1e-14 * np.abs(value[waiting]))]
            if not len(waiting):
                break
            sizes[waiting] /= 2
        return float(value.sum())


def _cell_values(link: Link, y: Array, score: Array) -> Array:
    return y * link.log_rate(score)[0] - link.rate(score)[0]


def _project(rows: Array, radius: float) -> Array:
    return rows * (radius / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), radius))


def _svd_start(problem: DenseProblem, rank: int) -> tuple[Array, Array]:
    """Constant paths from the leading singular vectors of the log mean rates."""
    rates = problem.y.mean(axis=1)
    logs = np.log(rates + min(0.5, rates.mean()))
    if problem.observed is not None:
        logs[~problem.observed] = logs[problem.observed].mean()
    left, sizes, right = np.linalg.svd(logs, full_matrices=False)
    balance = (len(logs) / logs.shape[1]) ** 0.25
    factors = left[:, :rank] * np.sqrt(sizes[:rank]) * balance
    loadings = right[:rank].T * np.sqrt(sizes[:rank]) / balance
    return np.repeat(factors[:, None], len(problem.grid), axis=1), loadings
