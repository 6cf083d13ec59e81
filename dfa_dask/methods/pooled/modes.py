"""Each customer's most probable path, by Newton's method.

A row's Poisson likelihood is that of how much was bought times that of which products. Baskets make both
noisier than Poisson, so each is divided by a dispersion of its own. With S = Σ_j exp(b_j + θ·a_j), n events,
and the weights `volume` and `mix` (one over the dispersions), a row's loss is convex:

    volume (exp(u) S / bins - n u) + (mix - volume) n log S - mix Σ_j y_j (b_j + θ·a_j)

Here b is the intercept, u the activity and θ the factors. A customer's `rows` (u, θ) are `mean` + Z z, and their
`effects` z minimise the sum of their rows' losses plus |z|² / 2. A step that does not lower it is shortened.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.pooled.product_sums import ProductSums
from dfa_dask.methods.pooled.systems import EffectsMap
from dfa_dask.numerics.jit import kernel

Array = NDArray[np.float64]
_MOST_STEPS = 200  # a guard: a customer who reaches it keeps the fit from counting as converged
_LONGEST_STEP = 2.0  # in any channel of any row: exp's quadratic model is poor further out
_STIFFENING = 2e-5  # keeps a Hessian definite when a giant buys one product, and float32 sums cancel
_HEAVIEST = 50_000  # events; a customer with more weighs as much as this, so that no giant bends the model
_LARGEST_SUM = 1e25  # float32 sums level off not far above, which would make a wild path look good
_ROUNDING = 2e-6  # of the loss, per event: the sums over products are float32


@dataclass(frozen=True)
class PathModel:
    """All that customers share in one round."""

    product_sums: ProductSums
    effects_map: EffectsMap
    mean: Array  # bins x channels
    volume: float
    mix: float

    def rows(self, effects: Array) -> Array:
        return self.effects_map.rows(effects) + self.mean

    def sums(self, rows: Array) -> Array:
        points = np.ascontiguousarray(rows[:, :, 1:]).reshape(-1, self.effects_map.rank)
        return self.product_sums.over_products(points).reshape(*rows.shape[:2], -1)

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
    effects: Array
    rows: Array
    sums: Array  # S at each row, with its gradient and Hessian
    unsolved: int


def first_guess(model: PathModel, bought: Array) -> Array:
    """The mean path, with the activity raised or lowered towards each customer's total."""
    effects_map, totals = model.effects_map, bought[:, :, 0].sum(axis=1)
    expected = np.mean(model.sums(model.mean[None])[0, :, 0] * np.exp(model.mean[:, 0]))
    level = effects_map.activity.mean(axis=0)
    effects = np.zeros((len(bought), len(effects_map.channel)))
    effects[:, : len(level)] = np.outer(np.log((totals + 1) / (expected + 1)), level / (level @ level + 0.1))
    return effects


@np.errstate(over="ignore", invalid="ignore")
def find_modes(model: PathModel, bought: Array, start: Array, precision: float = 1.0) -> Modes:
    """`bought` is Y·[1, a, ...] as customers x bins x columns. A smaller `precision` asks for more digits."""
    effects_map, (count, bins) = model.effects_map, bought.shape[:2]
    bought = np.ascontiguousarray(bought[:, :, : effects_map.rank + 1])
    events = np.minimum(bought[:, :, 0].sum(axis=1) + 1, _HEAVIEST)
    enough = precision * np.minimum(1e-3 * events, 0.3) + 1e-7 * events  # for the Newton decrement
    # A start whose loss is not finite backs off towards the mean path.
    base, trial, lowest = np.zeros_like(start), np.nan_to_num(start), np.full(count, np.inf)
    mode_rows = np.empty((count, bins, effects_map.rank + 1))
    mode_sums = np.empty((count, bins, model.product_sums.width))
    left, unsolved = np.arange(count), 0
    for attempt in range(_MOST_STEPS + 1):
        effects = trial[left] if attempt < _MOST_STEPS else base[left]
        rows = model.rows(effects)
        sums = model.sums(rows)
        loss, row_gradient, curvature = model.losses(rows, sums, bought[left])
        loss += np.einsum("nd,nd->n", effects, effects) / 2
        gradient = row_gradient.reshape(len(left), -1) @ effects_map.matrix.T + effects
        step = -effects_map.solve(curvature, gradient)
        decrement = -np.einsum("nd,nd->n", step, gradient)
        better = (loss < lowest[left] + _ROUNDING * events[left]) & np.isfinite(decrement)
        done = better & (decrement < enough[left])
        if attempt == _MOST_STEPS:
            step[:], done[:], unsolved = 0, True, len(left)
        step[~better] = 0
        move = effects_map.rows(step)
        # So short a step needs no new sums: they follow from the old ones' derivatives.
        _settle(rows, sums, move, np.flatnonzero(done), left, mode_rows, mode_sums)
        trial[left[done]] = effects[done] + step[done]
        going, back = better & ~done, left[~better & ~done]
        reach = np.abs(move[going]).max(axis=(1, 2), initial=_LONGEST_STEP) / _LONGEST_STEP
        base[left[going]], lowest[left[going]] = effects[going], loss[going]
        trial[left[going]] = effects[going] + step[going] / reach[:, None]
        trial[back] = base[back] + 0.3 * (trial[back] - base[back])
        left = left[~done]
        if not len(left):
            break
    return Modes(trial, mode_rows, mode_sums, unsolved)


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
    mode_rows: NDArray,
    mode_sums: NDArray,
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
                    mode_sums[to, q, place] = covariance
                    shift[k] += covariance * move[i, q, m]
                    if m < k:
                        shift[m] += covariance * move[i, q, k]
                    place += 1
            rise = 0.0
            for k in range(1, channels):
                rise += (sums[i, q, k] * per + shift[k] / 2) * move[i, q, k]
                shift[k] += sums[i, q, k] * per
            total, place = sums[i, q, 0] * math.exp(rise), channels
            mode_rows[to, q, 0], mode_sums[to, q, 0] = rows[i, q, 0] + move[i, q, 0], total
            for k in range(1, channels):
                mode_rows[to, q, k], mode_sums[to, q, k] = rows[i, q, k] + move[i, q, k], total * shift[k]
                for m in range(1, k + 1):
                    mode_sums[to, q, place] = total * (mode_sums[to, q, place] + shift[k] * shift[m])
                    place += 1
