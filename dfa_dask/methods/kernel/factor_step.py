"""The factors given the loadings: many small convex problems at once, each inside a ball.

Each row's `point` θ minimises

    evaluate(θ) - linear[1:]·θ    subject to |θ| ≤ radius,

which for the exp link is Σ_j exp(θ·a_j) - (Σ_j y_j a_j)·θ. A step is Newton's, solved inside the ball, as a
clipped free step stalls on its edge. Where the value rises, the row backtracks along a parabola.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import kernel
from dfa_dask.numerics.trust_region import newton_steps

MAX_STEPS = 200  # a guard: a row that reaches it keeps the fit from counting as converged
_LONGEST_REACH = 8  # the most that one step may change a score: exp's quadratic model is worthless beyond
_NOISE = 2e-6  # relative rounding of a float32 row sum; a smaller rise does not count as one

Evaluate = Callable[[NDArray[np.int64], NDArray[np.float64]], NDArray[np.float64]]


def solve_rows(
    evaluate: Evaluate,
    points: NDArray[np.float64],
    rows: NDArray[np.int64],
    linear: NDArray[np.float64],
    *,
    radius: float,
    longest: float,
    tolerance: float,
) -> int:
    """Move `points[rows]` to the minimum of evaluate(rows, point) - linear[1:]·point, in place.

    `linear[:, 0]` is each row's total observed rate. A row is done when its step changes the scores by
    less than `tolerance`, as a root mean square weighted by rate; that last step is taken unchecked,
    so the error left is about its square. `longest` is the length of the longest loading.
    Returns how many rows were still moving after MAX_STEPS.
    """
    accepted = points.copy()
    state = np.full((len(points), 2), np.inf)  # value at the accepted point, slope towards the trial
    rows = rows.copy()
    trials = points[rows]
    for _ in range(MAX_STEPS):
        if not len(rows):
            break
        derivatives = evaluate(rows, trials)
        _subtract_data(derivatives, rows, trials, linear)
        steps, _ = newton_steps(derivatives, trials, radius)
        left = _advance(derivatives, steps, linear, longest, tolerance, rows, trials, points, accepted, state)
        rows, trials = rows[:left], trials[:left]
    points[rows] = accepted[rows]
    return len(rows)


@kernel
def _subtract_data(derivatives: NDArray, rows: NDArray, trials: NDArray, linear: NDArray) -> None:
    for at in range(len(rows)):
        for k in range(trials.shape[1]):
            derivatives[at, 0] -= linear[rows[at], 1 + k] * trials[at, k]
            derivatives[at, 1 + k] -= linear[rows[at], 1 + k]


@kernel
def _advance(
    derivatives: NDArray,
    steps: NDArray,
    linear: NDArray,
    longest: float,
    tolerance: float,
    rows: NDArray,
    trials: NDArray,
    points: NDArray,
    accepted: NDArray,
    state: NDArray,
) -> int:
    """Judge each trial and set the next. Rows still moving are packed to the front; gives their count."""
    rank = points.shape[1]
    left = 0
    for at in range(len(rows)):
        row, value = rows[at], derivatives[at, 0]
        mass = linear[row, 0] if linear[row, 0] > 0 else abs(value)
        rise = value - state[row, 0]
        if not rise <= _NOISE * (mass + abs(value)):
            slope = state[row, 1]
            share = -slope / (2 * (rise - slope))  # the minimum of the parabola through what is known
            share = min(share, 0.5) if share > 0.2 else 0.2
            state[row, 1] *= share
            done = not -slope > 1e-12 * mass
            for k in range(rank):
                points[row, k] = accepted[row, k] + (0.0 if done else share * (trials[at, k] - accepted[row, k]))
        else:
            slope = length = 0.0
            for k in range(rank):
                slope += derivatives[at, 1 + k] * steps[at, k]
                length += steps[at, k] ** 2
            reach = math.sqrt(length) * longest  # no score moves further than this
            done = -slope <= tolerance**2 * mass and reach < 1.5
            share = 1.0
            if -slope <= 1e-10 * mass and not done:  # a flat direction: nothing to gain along it
                done, share = True, 0.0
            elif reach > _LONGEST_REACH:
                share = _LONGEST_REACH / reach
            state[row, 0], state[row, 1] = value, share * slope
            for k in range(rank):
                accepted[row, k] = trials[at, k]
                points[row, k] = trials[at, k] + share * steps[at, k]
        if not done:
            rows[left] = row
            for k in range(rank):
                trials[left, k] = points[row, k]
            left += 1
    return left
