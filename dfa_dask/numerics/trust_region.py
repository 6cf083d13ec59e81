"""The minimum of a small quadratic inside a ball."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import kernel, plain

RIDGE = 1e-7  # of the trace: float32 sums say nothing about smaller curvature


@kernel
def _step_in_ball(derivatives: NDArray, points: NDArray, radius: float, steps: NDArray, multipliers: NDArray) -> None:
    """For each row, the d that minimises g·d + d·H·d / 2 with |point + d| ≤ radius, and its multiplier.

    The multiplier λ solves |point - (H + λ)⁻¹ (g + λ point)| = radius, by Newton's method on the
    reciprocal of that length, which is nearly linear in λ (Moré and Sorensen, 1983).
    """
    rank = points.shape[1]
    lower = np.empty((rank, rank))  # Cholesky factor, with reciprocals on its diagonal
    work = np.empty(rank)
    for row in range(len(points)):
        trace = outward = gradient_size = square = 0.0
        for k in range(rank):
            trace += abs(derivatives[row, rank + (k + 1) * (k + 2) // 2])
            outward -= derivatives[row, 1 + k] * points[row, k]
            gradient_size += abs(derivatives[row, 1 + k])
            square += points[row, k] ** 2
        ridge = RIDGE * trace + 1e-12 * gradient_size + 1e-200
        multiplier = max(outward, 0.0) / square if square > 0.9999 * radius**2 else 0.0
        length = 0.0
        for _ in range(60):
            definite, at = True, 1 + rank
            for k in range(rank):
                for m in range(k + 1):
                    total = derivatives[row, at]
                    at += 1
                    for n in range(m):
                        total -= lower[k, n] * lower[m, n]
                    if m < k:
                        lower[k, m] = total * lower[m, m]
                    else:
                        total += ridge + multiplier
                        definite = definite and total > 0
                        lower[k, k] = 1 / math.sqrt(abs(total))
            if not definite:
                ridge *= 10
                continue
            for k in range(rank):
                total = -derivatives[row, 1 + k] - multiplier * points[row, k]
                for m in range(k):
                    total -= lower[k, m] * work[m]
                work[k] = total * lower[k, k]
            length = 0.0
            for k in range(rank - 1, -1, -1):
                total = work[k]
                for m in range(k + 1, rank):
                    total -= lower[m, k] * steps[row, m]
                steps[row, k] = total * lower[k, k]
                length += (points[row, k] + steps[row, k]) ** 2
            length = math.sqrt(length)
            if (multiplier == 0 and length <= radius) or abs(length - radius) < 1e-9 * radius:
                break
            sensitivity = 0.0
            for k in range(rank):
                total = points[row, k] + steps[row, k]
                for m in range(k):
                    total -= lower[k, m] * work[m]
                work[k] = total * lower[k, k]
                sensitivity += work[k] ** 2
            multiplier = max(multiplier + length**2 / sensitivity * (length - radius) / radius, 0.0)
        if length > radius:
            for k in range(rank):
                steps[row, k] = (points[row, k] + steps[row, k]) * radius / length - points[row, k]
        multipliers[row] = multiplier


def newton_steps(
    derivatives: NDArray[np.float64], points: NDArray[np.float64], radius: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    steps, multipliers = np.zeros(points.shape), np.empty(len(points))
    _step_in_ball(plain(derivatives), plain(points), radius, steps, multipliers)
    return steps, multipliers


def into_ball(points: NDArray, radius: float) -> NDArray:
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points))
    return points * (radius / np.maximum(lengths, radius))[:, None]


def responses(hessians: NDArray, multipliers: NDArray, points: NDArray, pushes: NDArray) -> NDArray[np.float64]:
    """How each row's step answers changes of its gradient, one in each row of `pushes`. On the ball it only slides."""
    changes = np.zeros(pushes.shape)
    _respond(plain(hessians), multipliers, plain(points), plain(pushes), changes)
    return changes


@kernel
def _respond(hessians: NDArray, multipliers: NDArray, points: NDArray, pushes: NDArray, changes: NDArray) -> None:
    rank = points.shape[1]
    inverse, normal = np.empty((rank, rank)), np.empty(rank)
    for row in range(len(points)):
        trace = 0.0
        for k in range(rank):
            trace += abs(hessians[row, k, k])
        for k in range(rank):
            for m in range(rank):
                inverse[k, m] = hessians[row, k, m] + (multipliers[row] + RIDGE * trace + 1e-100) * (k == m)
        for k in range(rank):  # Gauss-Jordan in place; a definite matrix needs no pivoting
            pivot, inverse[k, k] = 1 / inverse[k, k], 1.0
            for m in range(rank):
                inverse[k, m] *= pivot
            for other in range(rank):
                if other != k:
                    factor, inverse[other, k] = inverse[other, k], 0.0
                    for m in range(rank):
                        inverse[other, m] -= factor * inverse[k, m]
        if multipliers[row] > 0:
            scale = 0.0
            for k in range(rank):
                normal[k] = 0.0
                for m in range(rank):
                    normal[k] += inverse[k, m] * points[row, m]
                scale += normal[k] * points[row, k]
            for k in range(rank):
                for m in range(rank):
                    inverse[k, m] -= normal[k] * normal[m] / scale
        for push in range(len(pushes)):
            for k in range(rank):
                total = 0.0
                for m in range(rank):
                    total += inverse[k, m] * pushes[push, row * rank + m]
                changes[push, row * rank + k] = total
