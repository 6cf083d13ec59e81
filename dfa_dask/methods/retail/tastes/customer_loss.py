"""One customer's loss, and its derivatives in z = (u, s, θ).

A pair's count n is negative binomial with shape k (a gamma habit, integrated out) and the mean

    m = E exp(u + b + θ·a + s q / 2 + v |θ|² / 2),        q = |a|² + rank v,

where E is its exposure, u the customer's level, b the product's intercept, and s and v the variances of each
coordinate of θ and of a. The chance of no purchase is exp(-Λ), with Λ = k log(1 + m / k). If π is the chance that an
unbought pair is drawn, then given the pairs that are in the sample, a customer's loss is

    Σ_pairs [Λ + log(1 + (1 / π - 1)(1 - exp(-Λ))) + n log(1 + m / k) - n (u + b + θ·a) - Σ_{t<n} log(1 + t / k)]
        + |θ|² / 2 + rank (s - log s - 1) / 2 + LEVEL_PRECISION u² / 2.

Weighting controls by 1 / π instead would claim to know more than the sample does, and overfit it badly.
The customer's products come as *channels* (1, q / 2, v / 2, a), one run of pairs each, so that every sum is over
whole vectors.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import inlined, kernel
from dfa_dask.numerics.simd import (
    broadcast,
    dot,
    exp2,
    fma,
    larger,
    load,
    log1p,
    minus,
    one_minus_exp,
    over,
    plus,
    splat,
    store,
    times,
)

LEVEL_PRECISION = 0.01  # u is near 0, and this only keeps the system definite
LANES, SHORT = 16, 8  # pairs at once; factors at once
FIRST = 3  # the channel of the first loading
BASE, SHAPE, COUNT, ODDS, GRADIENT, CURVATURE, BY_SHAPE, SCRATCH = range(8)  # rows of `work`
_STIFFENING = 1e-5  # keeps a Hessian definite where float32 sums cancel
LOG2_E = math.log2(math.e)


@kernel
def sum_purchases(listed: int, size: int, channels: NDArray, work: NDArray, bought: NDArray) -> float:
    """Fill `bought` with the channels' sums over purchases, and give the part of the loss that is free of z."""
    room, one = work.shape[1], splat(1.0, LANES)
    fixed = -_weighted_sum(channels, 0, work, COUNT, listed)  # the first channel still holds b
    for at in range(0, size, LANES):
        store(channels, at, one)
    for k in range(len(bought)):
        bought[k] = _weighted_sum(channels, k * room, work, COUNT, listed)
    for pair in range(listed):
        for t in range(1, int(work[COUNT, pair])):
            fixed -= math.log1p(t / work[SHAPE, pair])
    return fixed


@inlined
def _weighted_sum(channels: NDArray, first: int, work: NDArray, row: int, size: int) -> float:
    total = splat(0.0, LANES)
    for at in range(0, size, LANES):
        total = fma(load(channels, first + at, LANES), load(work, row * work.shape[1] + at, LANES), total)
    return np.float64(dot(total, splat(1.0, LANES)))


@kernel
def evaluate(
    z: NDArray,
    bought: NDArray,
    size: int,
    channels: NDArray,
    work: NDArray,
    weights: NDArray,
    by_channel: NDArray,
    gradient: NDArray,
) -> float:
    """The loss and its gradient. Each pair's two derivatives in log m are left in `work`."""
    rank, room, square = len(z) - 2, work.shape[1], 0.0
    loss = LEVEL_PRECISION * z[0] ** 2 / 2 - bought[0] * z[0] + rank * (z[1] - math.log(z[1]) - 1) / 2
    for k in range(rank):
        weights[FIRST + k] = z[2 + k] * LOG2_E
        square += z[2 + k] ** 2
        loss += z[2 + k] * (z[2 + k] / 2 - bought[FIRST + k])
    weights[0], weights[1], weights[2] = z[0] * LOG2_E, z[1] * LOG2_E, square * LOG2_E
    one = splat(1.0, LANES)
    for at in range(0, size, LANES):
        score = splat(0.0, LANES)
        for k in range(rank + FIRST):
            score = fma(load(channels, k * room + at, LANES), broadcast(weights, k, LANES), score)
        store(work, SCRATCH * room + at, score)
    for at in range(0, size, LANES):
        x = times(load(work, BASE * room + at, LANES), exp2(load(work, SCRATCH * room + at, LANES)))  # m / k
        rest = over(one, plus(one, x))
        store(work, GRADIENT * room + at, times(x, rest))
        store(work, CURVATURE * room + at, rest)
        store(work, BY_SHAPE * room + at, log1p(x))
    for at in range(0, size, LANES):
        shape, count = load(work, SHAPE * room + at, LANES), load(work, COUNT * room + at, LANES)
        odds, logarithm = load(work, ODDS * room + at, LANES), load(work, BY_SHAPE * room + at, LANES)
        part, rest = load(work, GRADIENT * room + at, LANES), load(work, CURVATURE * room + at, LANES)
        hazard = times(shape, logarithm)  # Λ
        excess = times(odds, one_minus_exp(hazard))
        weight = over(plus(one, odds), plus(one, excess))  # the loss's derivative in Λ
        slope = times(shape, part)  # Λ's in log m
        fitted = fma(weight, slope, times(count, part))
        curvature = minus(times(fitted, rest), times(times(weight, minus(weight, one)), times(slope, slope)))
        store(work, GRADIENT * room + at, fitted)
        store(work, CURVATURE * room + at, larger(curvature, splat(0.0, LANES)))  # a few controls' losses are concave
        store(work, BY_SHAPE * room + at, minus(times(weight, hazard), fitted))
        loss += dot(fma(count, logarithm, plus(hazard, log1p(excess))), one)
    for k in range(rank + FIRST):
        by_channel[k] = _weighted_sum(channels, k * room, work, GRADIENT, size)
    gradient[0] = by_channel[0] - bought[0] + LEVEL_PRECISION * z[0]
    gradient[1] = by_channel[1] + rank * (1 - 1 / z[1]) / 2 if rank else 0.0
    for k in range(rank):
        gradient[2 + k] = by_channel[FIRST + k] - bought[FIRST + k] + (1 + 2 * by_channel[2]) * z[2 + k]
    return loss


@kernel
def factorise(
    z: NDArray, by_channel: NDArray, size: int, channels: NDArray, work: NDArray, products: NDArray, lower: NDArray
) -> None:
    """The Cholesky factor of the Hessian in z, from the channels' products weighted by curvature."""
    rank, room, one = len(z) - 2, work.shape[1], splat(1.0, LANES)
    for k in range(0, rank + FIRST, 2):
        for m in range(0, k + 2, 4):  # tiles of 2 x 4 sums; `channels` has three spare rows for that
            a = b = c = d = e = f = g = h = splat(0.0, LANES)
            for at in range(0, size, LANES):
                curvature, across = load(work, CURVATURE * room + at, LANES), m * room + at
                upper = times(load(channels, k * room + at, LANES), curvature)
                under = times(load(channels, (k + 1) * room + at, LANES), curvature)
                other = load(channels, across, LANES)
                a, e = fma(upper, other, a), fma(under, other, e)
                other = load(channels, across + room, LANES)
                b, f = fma(upper, other, b), fma(under, other, f)
                other = load(channels, across + 2 * room, LANES)
                c, g = fma(upper, other, c), fma(under, other, g)
                other = load(channels, across + 3 * room, LANES)
                d, h = fma(upper, other, d), fma(under, other, h)
            products[k, m], products[k + 1, m] = dot(a, one), dot(e, one)
            products[k, m + 1], products[k + 1, m + 1] = dot(b, one), dot(f, one)
            products[k, m + 2], products[k + 1, m + 2] = dot(c, one), dot(g, one)
            products[k, m + 3], products[k + 1, m + 3] = dot(d, one), dot(h, one)
    lower[0, 0], lower[1, 0] = products[0, 0] + LEVEL_PRECISION, products[1, 0]
    # The barrier's curvature is taken between s and where s would settle alone, so that one step gets there.
    lower[1, 1] = products[1, 1] + (rank / 2 + by_channel[1]) / z[1] if rank else products[1, 1] + 1.0
    for k in range(rank):
        twice, channel = 2 * z[2 + k], FIRST + k
        for m in range(2):
            lower[2 + k, m] = products[channel, m] + twice * products[2, m]
        across = products[channel, 2] + twice * products[2, 2]
        for m in range(k + 1):
            lower[2 + k, 2 + m] = products[channel, FIRST + m] + twice * products[FIRST + m, 2] + 2 * z[2 + m] * across
        lower[2 + k, 2 + k] += 1 + 2 * by_channel[2]
    _cholesky(lower)


@inlined
def _cholesky(lower: NDArray) -> None:
    for m in range(len(lower)):
        pivot = lower[m, m] * (1 + _STIFFENING)
        for n in range(m):
            pivot -= lower[m, n] ** 2
        lower[m, m] = math.sqrt(max(pivot, _STIFFENING * lower[m, m]))
        per = 1 / lower[m, m]
        for k in range(m + 1, len(lower)):
            entry = lower[k, m]
            for n in range(m):
                entry -= lower[k, n] * lower[m, n]
            lower[k, m] = entry * per


@kernel
def take_last_step(z: NDArray, step: NDArray, size: int, channels: NDArray, work: NDArray, weights: NDArray) -> None:
    """Move z, and each pair's gradient to first order. Else the products' gradient would err by as much as the step."""
    rank, room = len(z) - 2, work.shape[1]
    weights[0], weights[1], weights[2] = step[0], step[1], 0.0
    for k in range(rank):
        weights[2] += 2 * z[2 + k] * step[2 + k]
        weights[FIRST + k] = step[2 + k]
    for k in range(rank + 2):
        z[k] += step[k]
    for at in range(0, size, LANES):
        move = splat(0.0, LANES)
        for k in range(rank + FIRST):
            move = fma(load(channels, k * room + at, LANES), broadcast(weights, k, LANES), move)
        gradient = fma(load(work, CURVATURE * room + at, LANES), move, load(work, GRADIENT * room + at, LANES))
        store(work, GRADIENT * room + at, gradient)
