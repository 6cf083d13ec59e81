"""Each customer's most probable path, by Newton's method.

A row's Poisson likelihood is that of how much was bought times that of which products. Baskets make both
noisier than Poisson, so each is divided by a dispersion of its own. With S = Σ_j exp(b_j + θ·a_j), n events,
and the weights `volume` and `mix` (one over the dispersions), a row's loss is convex:

    volume (exp(u) S / bins - n u) + (mix - volume) n log S - mix Σ_j y_j (b_j + θ·a_j)
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.product_sums import Catalogue
from dfa_dask.methods.pooled.systems import Design
from dfa_dask.numerics.jit import kernel

Array = NDArray[np.float64]
_MOST_STEPS = 200
_LONGEST_STEP = 2.0  # in any channel of any row
_STIFFENING = 2e-5  # keeps a Hessian definite when a giant buys one product, and float32 sums cancel
_HEAVIEST = 50_000  # events; a customer with more weighs as much as this, so that no giant bends the model
_LARGEST_SUM = 1e25  # float32 sums level off not far above, which would make a wild path look good
_ROUNDING = 2e-6  # of the loss, per event: the sums over products are float32


@dataclass(frozen=True)
class Population:
    """All that customers share in one round."""

    catalogue: Catalogue
    design: Design
    mean: Array  # bins x channels
    volume: float
    mix: float

    def rows(self, unknowns: Array) -> Array:
        return self.design.rows(unknowns) + self.mean

    def sums(self, rows: Array) -> Array:
        points = np.ascontiguousarray(rows[:, :, 1:]).reshape(-1, self.design.rank)
        return self.catalogue.over_products(points).reshape(*rows.shape[:2], -1)

    def weights(self, bought: Array) -> Array:
        """Each customer's `volume` and `mix`."""
        return np.outer(_HEAVIEST / np.maximum(bought[:, :, 0].sum(axis=1), _HEAVIEST), [self.volume, self.mix])

    def losses(self, rows: Array, sums: Array, bought: Array) -> tuple[Array, Array, Array]:
        """Each customer's loss less its intercepts' term, and each row's gradient and packed Hessian."""
        loss, gradient, curvature = np.zeros(len(rows)), np.empty_like(rows), np.empty_like(sums)
        _losses(rows, sums, bought, self.weights(bought), loss, gradient, curvature)
        return loss, gradient, curvature


@dataclass(frozen=True)
class Modes:
    unknowns: Array
    rows: Array
    sums: Array  # S at each row, with its gradient and Hessian
    unsolved: int


def first_guess(population: Population, bought: Array) -> Array:
    """The mean path, with the activity raised or lowered towards each customer's total."""
    design, totals = population.design, bought[:, :, 0].sum(axis=1)
    expected = np.mean(population.sums(population.mean[None])[0, :, 0] * np.exp(population.mean[:, 0]))
    level = design.activity.mean(axis=0)
    unknowns = np.zeros((len(bought), len(design.channel)))
    unknowns[:, : len(level)] = np.outer(np.log((totals + 1) / (expected + 1)), level / (level @ level + 0.1))
    return unknowns


@np.errstate(over="ignore", invalid="ignore")
def find_modes(population: Population, bought: Array, start: Array, precision: float = 1.0) -> Modes:
    """`bought` is Y·[1, a, ...] as customers x bins x columns. A smaller `precision` asks for more digits."""
    design, (count, bins) = population.design, bought.shape[:2]
    bought = np.ascontiguousarray(bought[:, :, : design.rank + 1])
    events = np.minimum(bought[:, :, 0].sum(axis=1) + 1, _HEAVIEST)
    enough = precision * np.minimum(1e-3 * events, 0.3) + 1e-7 * events  # for the Newton decrement
    # A start whose loss is not finite backs off towards the mean path.
    base, trial, lowest = np.zeros_like(start), np.nan_to_num(start), np.full(count, np.inf)
    found_rows = np.empty((count, bins, design.rank + 1))
    found_sums = np.empty((count, bins, population.catalogue.width))
    left, unsolved = np.arange(count), 0
    for attempt in range(_MOST_STEPS + 1):
        unknowns = trial[left] if attempt < _MOST_STEPS else base[left]
        rows = population.rows(unknowns)
        sums = population.sums(rows)
        loss, row_gradient, curvature = population.losses(rows, sums, bought[left])
        loss += np.einsum("nd,nd->n", unknowns, unknowns) / 2
        gradient = row_gradient.reshape(len(left), -1) @ design.matrix.T + unknowns
        step = -design.solve(curvature, gradient)
        decrement = -np.einsum("nd,nd->n", step, gradient)
        better = (loss < lowest[left] + _ROUNDING * events[left]) & np.isfinite(decrement)
        done = better & (decrement < enough[left])
        if attempt == _MOST_STEPS:
            step[:], done[:], unsolved = 0, True, len(left)
        step[~better] = 0
        move = design.rows(step)
        # So short a step needs no new sums: they follow from the old ones' derivatives.
        _settle(rows, sums, move, np.flatnonzero(done), left, found_rows, found_sums)
        trial[left[done]] = unknowns[done] + step[done]
        going, back = better & ~done, left[~better & ~done]
        reach = np.abs(move[going]).max(axis=(1, 2), initial=_LONGEST_STEP) / _LONGEST_STEP
        base[left[going]], lowest[left[going]] = unknowns[going], loss[going]
        trial[left[going]] = unknowns[going] + step[going] / reach[:, None]
        trial[back] = base[back] + 0.3 * (trial[back] - base[back])
        left = left[~done]
        if not len(left):
            break
    return Modes(trial, found_rows, found_sums, unsolved)


@kernel
def _losses(
    rows: NDArray,
    sums: NDArray,
    bought: NDArray,
    weights: NDArray,
    loss: NDArray,
    gradient: NDArray,
    curvature: NDArray,
) -> None:
    count, bins, channels = rows.shape
    for i in range(count):
        volume, mix = weights[i, 0], weights[i, 1]
        for q in range(bins):
            events, per = bought[i, q, 0], 1 / sums[i, q, 0]
            fitted, extra = volume * math.exp(rows[i, q, 0]) * sums[i, q, 0] / bins, (mix - volume) * events
            value = fitted - volume * events * rows[i, q, 0] - (extra * math.log(per) if extra else 0.0)
            gradient[i, q, 0], curvature[i, q, 0] = fitted - volume * events, fitted
            place = channels
            for k in range(1, channels):
                mean = sums[i, q, k] * per
                value -= mix * rows[i, q, k] * bought[i, q, k]
                gradient[i, q, k] = (fitted + extra) * mean - mix * bought[i, q, k]
                curvature[i, q, k] = fitted * mean
                for m in range(1, k + 1):
                    curvature[i, q, place] = ((fitted + extra) * sums[i, q, place] - extra * mean * sums[i, q, m]) * per
                    place += 1
                curvature[i, q, place - 1] += _STIFFENING * (fitted + extra) * sums[i, q, place - 1] * per
            loss[i] += value if sums[i, q, 0] < _LARGEST_SUM else math.inf


@kernel
def _settle(
    rows: NDArray,
    sums: NDArray,
    move: NDArray,
    done: NDArray,
    owners: NDArray,
    found_rows: NDArray,
    found_sums: NDArray,
) -> None:
    """Store the moved rows, and their sums by a second-order expansion of log S."""
    _, bins, channels = rows.shape
    shift = np.empty(channels)
    for i in done:
        to = owners[i]
        for q in range(bins):
            per, place = 1 / sums[i, q, 0], channels
            for k in range(1, channels):
                shift[k] = 0.0
                for m in range(1, k + 1):
                    covariance = (sums[i, q, place] - sums[i, q, k] * sums[i, q, m] * per) * per
                    found_sums[to, q, place] = covariance
                    shift[k] += covariance * move[i, q, m]
                    if m < k:
                        shift[m] += covariance * move[i, q, k]
                    place += 1
            rise = 0.0
            for k in range(1, channels):
                rise += (sums[i, q, k] * per + shift[k] / 2) * move[i, q, k]
                shift[k] += sums[i, q, k] * per
            total, place = sums[i, q, 0] * math.exp(rise), channels
            found_rows[to, q, 0], found_sums[to, q, 0] = rows[i, q, 0] + move[i, q, 0], total
            for k in range(1, channels):
                found_rows[to, q, k], found_sums[to, q, k] = rows[i, q, k] + move[i, q, k], total * shift[k]
                for m in range(1, k + 1):
                    found_sums[to, q, place] = total * (found_sums[to, q, place] + shift[k] * shift[m])
                    place += 1
