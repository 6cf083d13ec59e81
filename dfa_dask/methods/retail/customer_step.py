"""Each customer's lasting tastes for given products, and what that tells about the products.

A pair's count n is negative binomial with shape k (a gamma habit, integrated out) and the mean

    m = E exp(u + b + θ·a + s q / 2 + v |θ|² / 2),        q = |a|² + rank v,

where E is its exposure, u the customer's level, b the product's intercept, and s and v the variances of each
coordinate of θ and of a. The chance of no purchase is exp(-Λ), with Λ = k log(1 + m / k). If π is the chance that an
unbought pair is drawn, then given the pairs that are in the sample, a customer's loss is

    Σ_pairs [Λ + log(1 + (1 / π - 1)(1 - exp(-Λ))) + n log(1 + m / k) - n (u + b + θ·a) - Σ_{t<n} log(1 + t / k)]
        + |θ|² / 2 + rank (s - log s - 1) / 2 + LEVEL_PRECISION u² / 2.

Weighting controls by 1 / π instead would claim to know more than the sample does, and overfit it badly.
Newton's method finds the minimum in z = (u, s, θ). The customer's products are first copied into *channels*
(1, q / 2, v / 2, a), one run of pairs each, so that every later sum is over whole vectors.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.retail.pairs import Pairs
from dfa_dask.methods.retail.records import PRODUCT_SUMS, TasteParameters
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import (
    aligned_zeros,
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
    prefetch,
    splat,
    store,
    times,
)

LEVEL_PRECISION = 0.01  # u is near 0, and this only keeps the system definite
LANES, SHORT = 16, 8  # pairs at once; factors at once
_FIRST = 3  # the channel of the first loading
_BASE, _SHAPE, _COUNT, _ODDS, _GRADIENT, _CURVATURE, _BY_SHAPE, _SCRATCH = range(8)  # rows of `work`
_AHEAD = 12  # pairs: a large catalogue's rows are not in the cache
_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in u or in a taste: far from the minimum the loss is nearly linear
_ROUNDING = 3e-6  # of the loss, per event, as its terms are float32
_STIFFENING = 1e-5  # keeps a Hessian definite where float32 sums cancel
_LOG2_E = math.log2(math.e)


@dataclass(frozen=True, eq=False)
class CustomerFit:
    state: NDArray[np.float32]  # customers x (u, s, θ)
    loss: float
    unsolved: int
    by_product: NDArray[np.float32]  # the gradient in a, padded, and then PRODUCT_SUMS; empty unless asked for
    second_moment: NDArray[np.float64]  # of θ, weighted by curvature
    precision: NDArray[np.float32]  # of θ with u and s profiled out, prior included; empty unless asked for


def product_table(parameters: TasteParameters) -> NDArray[np.float32]:
    """A row for each product, as the kernel reads it: b - log k, k, b, q / 2, v / 2 and a."""
    loadings, variance = parameters.loadings, np.exp(parameters.log_variance)
    spread = np.einsum("jk,jk->j", loadings, loadings) + parameters.rank * variance
    table = np.empty((len(loadings), 5 + parameters.rank), np.float32)
    table[:, 0], table[:, 1] = parameters.intercept - parameters.log_shape, np.exp(parameters.log_shape)
    table[:, 2], table[:, 3], table[:, 4], table[:, 5:] = parameters.intercept, spread / 2, variance / 2, loadings
    return table


def fit_customers(
    pairs: Pairs, table: NDArray[np.float32], start: NDArray[np.float32] | None, tolerance: float, *, for_products: bool
) -> CustomerFit:
    """Steps end when under `tolerance` an event is left to gain. Gives the products' sums, or else the precisions."""
    count, rank = pairs.n_customers, table.shape[1] - 5
    state = np.zeros((count, rank + 2), np.float32) if start is None else start.copy()
    # An odd number of vectors a row, so that the channels do not compete for the same cache sets.
    room = LANES * (-(-int(np.diff(pairs.starts).max(initial=0)) // LANES) | 1)
    channels = aligned_zeros((rank + _FIRST + 3) * room, np.float32).reshape(-1, room)
    work = aligned_zeros(8 * room, np.float32).reshape(-1, room)
    width = -(-rank // SHORT) * SHORT + len(PRODUCT_SUMS)
    by_product = aligned_zeros(for_products * len(table) * width, np.float32).reshape(-1, width)
    precision, second_moment = np.zeros((0 if for_products else count, rank, rank), np.float32), np.zeros((rank, rank))
    loss, unsolved = _fit(
        *pairs.arrays, plain(table), tolerance, state, channels, work, by_product, second_moment, precision
    )
    return CustomerFit(state, loss, unsolved, by_product, second_moment, precision)


@kernel
def _fit(
    starts: NDArray,
    listed: NDArray,
    product: NDArray,
    count: NDArray,
    chance: NDArray,
    exposure: NDArray,
    table: NDArray,
    tolerance: float,
    state: NDArray,
    channels: NDArray,
    work: NDArray,
    by_product: NDArray,
    second_moment: NDArray,
    precision: NDArray,
) -> tuple[float, int]:
    rank = state.shape[1] - 2
    z, base, step, gradient = np.empty(rank + 2), np.empty(rank + 2), np.empty(rank + 2), np.empty(rank + 2)
    bought, by_channel = np.empty(rank + _FIRST), np.empty(rank + _FIRST)
    products, lower = np.empty((rank + _FIRST, rank + _FIRST + 3)), np.empty((rank + 2, rank + 2))
    weights, taste = np.empty(rank + _FIRST, np.float32), np.zeros(by_product.shape[1], np.float32)
    total, unsolved = 0.0, 0
    for i in range(len(state)):
        own = slice(starts[i], starts[i + 1])
        size = -(-(starts[i + 1] - starts[i]) // LANES) * LANES
        fixed = _gather(product[own], count[own], chance[own], exposure[own], table, size, channels, work, bought)
        for k in range(rank + 2):
            z[k] = base[k] = state[i, k]
        if not z[1] > 0:
            z[1] = base[1] = (rank + 1e-9) / (rank + 1e-9 + bought[1])
        lowest, last, loss, decrement, solved = np.inf, np.inf, 0.0, 0.0, False
        for _ in range(_MOST_STEPS):
            loss = _evaluate(z, bought, size, channels, work, weights, by_channel, gradient)
            if not loss <= lowest + _ROUNDING * (bought[0] + abs(lowest)):
                for k in range(rank + 2):
                    z[k] = base[k] + 0.3 * (z[k] - base[k])
                last = np.inf
                continue
            # Near the minimum the last Hessian serves, for as long as the steps shrink fast.
            decrement = _newton_step(lower, gradient, step) if last < 1 else np.inf
            if not decrement < 0.03 * last:
                _factorise(z, by_channel, size, channels, work, products, lower)
                decrement = _newton_step(lower, gradient, step)
            if decrement <= tolerance * (bought[0] + 1):
                solved = True
                break
            reach = max(1.0, -step[1] / (0.8 * z[1]))  # s stays positive
            for k in range(rank + 2):
                reach = max(reach, abs(step[k]) / _LONGEST_STEP)
            for k in range(rank + 2):
                base[k], z[k] = z[k], z[k] + step[k] / reach
            lowest, last = loss, decrement
        total += loss + fixed - (decrement / 2 if solved else 0.0)
        unsolved += not solved
        for k in range(rank + 2):
            state[i, k] = z[k] + (step[k] if solved and z[1] + step[1] > 0 else 0.0)
        if len(precision):
            _factorise(z, by_channel, size, channels, work, products, lower)
            for k in range(rank):
                for m in range(k + 1):
                    entry = 0.0
                    for n in range(m + 1):
                        entry += lower[2 + k, 2 + n] * lower[2 + m, 2 + n]
                    precision[i, k, m] = precision[i, m, k] = entry
        else:
            _scatter(product[own], z, work, taste, by_product, second_moment)
    return total, unsolved


@inlined
def _fetch_row(table: NDArray, row: int) -> None:
    for column in range(0, table.shape[1] + 15, 16):
        prefetch(table, row * table.shape[1] + column)


@kernel
def _gather(
    product: NDArray,
    count: NDArray,
    chance: NDArray,
    exposure: NDArray,
    table: NDArray,
    size: int,
    channels: NDArray,
    work: NDArray,
    bought: NDArray,
) -> float:
    """Fill the channels, and `bought` with their sums over purchases. Gives the part of the loss that is free of z."""
    rank, fixed = table.shape[1] - 5, 0.0
    bought[:] = 0
    for pair in range(len(product)):
        j = np.uint64(product[pair])
        _fetch_row(table, product[min(pair + _AHEAD, len(product) - 1)])
        channels[0, pair], work[_SCRATCH, pair], work[_BASE, pair] = 1.0, exposure[pair], table[j, 0]
        work[_SHAPE, pair], work[_COUNT, pair], work[_ODDS, pair] = table[j, 1], count[pair], chance[pair]
        for k in range(1, rank + _FIRST):
            channels[k, pair] = table[j, 2 + k]
        if count[pair]:
            bought[0] += count[pair]
            for k in range(1, rank + _FIRST):
                bought[k] += count[pair] * table[j, 2 + k]
            fixed -= count[pair] * table[j, 2]
            for t in range(1, int(count[pair])):
                fixed -= math.log1p(t / table[j, 1])
    for pair in range(len(product), size):
        work[_SHAPE, pair] = work[_COUNT, pair] = work[_SCRATCH, pair] = work[_BASE, pair] = 0.0
        work[_ODDS, pair] = 1.0
    room, one = work.shape[1], splat(1.0, LANES)
    for at in range(0, size, LANES):  # E exp(b) / k, and 1 / π - 1
        scale = exp2(times(load(work, _BASE * room + at, LANES), splat(_LOG2_E, LANES)))
        store(work, _BASE * room + at, times(scale, load(work, _SCRATCH * room + at, LANES)))
        store(work, _ODDS * room + at, minus(over(one, load(work, _ODDS * room + at, LANES)), one))
    return fixed


@kernel
def _evaluate(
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
        weights[_FIRST + k] = z[2 + k] * _LOG2_E
        square += z[2 + k] ** 2
        loss += z[2 + k] * (z[2 + k] / 2 - bought[_FIRST + k])
    weights[0], weights[1], weights[2] = z[0] * _LOG2_E, z[1] * _LOG2_E, square * _LOG2_E
    one = splat(1.0, LANES)
    for at in range(0, size, LANES):
        score = splat(0.0, LANES)
        for k in range(rank + _FIRST):
            score = fma(load(channels, k * room + at, LANES), broadcast(weights, k, LANES), score)
        store(work, _SCRATCH * room + at, score)
    for at in range(0, size, LANES):
        x = times(load(work, _BASE * room + at, LANES), exp2(load(work, _SCRATCH * room + at, LANES)))  # m / k
        rest = over(one, plus(one, x))
        store(work, _GRADIENT * room + at, times(x, rest))
        store(work, _CURVATURE * room + at, rest)
        store(work, _BY_SHAPE * room + at, log1p(x))
    for at in range(0, size, LANES):
        shape, count = load(work, _SHAPE * room + at, LANES), load(work, _COUNT * room + at, LANES)
        odds, logarithm = load(work, _ODDS * room + at, LANES), load(work, _BY_SHAPE * room + at, LANES)
        part, rest = load(work, _GRADIENT * room + at, LANES), load(work, _CURVATURE * room + at, LANES)
        hazard = times(shape, logarithm)  # Λ
        excess = times(odds, one_minus_exp(hazard))
        weight = over(plus(one, odds), plus(one, excess))  # the loss's derivative in Λ
        slope = times(shape, part)  # Λ's in log m
        fitted = fma(weight, slope, times(count, part))
        curvature = minus(times(fitted, rest), times(times(weight, minus(weight, one)), times(slope, slope)))
        store(work, _GRADIENT * room + at, fitted)
        store(work, _CURVATURE * room + at, larger(curvature, splat(0.0, LANES)))  # a few controls' losses are concave
        store(work, _BY_SHAPE * room + at, minus(times(weight, hazard), fitted))
        loss += dot(fma(count, logarithm, plus(hazard, log1p(excess))), one)
    for k in range(rank + _FIRST):
        total = splat(0.0, LANES)
        for at in range(0, size, LANES):
            total = fma(load(channels, k * room + at, LANES), load(work, _GRADIENT * room + at, LANES), total)
        by_channel[k] = dot(total, one)
    gradient[0] = by_channel[0] - bought[0] + LEVEL_PRECISION * z[0]
    gradient[1] = by_channel[1] + rank * (1 - 1 / z[1]) / 2 if rank else 0.0
    for k in range(rank):
        gradient[2 + k] = by_channel[_FIRST + k] - bought[_FIRST + k] + (1 + 2 * by_channel[2]) * z[2 + k]
    return loss


@kernel
def _factorise(
    z: NDArray, by_channel: NDArray, size: int, channels: NDArray, work: NDArray, products: NDArray, lower: NDArray
) -> None:
    """The Cholesky factor of the Hessian in z, from the channels' products weighted by curvature."""
    rank, room, one = len(z) - 2, work.shape[1], splat(1.0, LANES)
    for k in range(rank + _FIRST):
        for at in range(0, size, LANES):
            weighted = times(load(channels, k * room + at, LANES), load(work, _CURVATURE * room + at, LANES))
            store(work, _SCRATCH * room + at, weighted)
        for m in range(0, k + 1, 4):  # four sums in flight; `channels` has three spare rows for that
            a = b = c = d = splat(0.0, LANES)
            for at in range(m * room, m * room + size, LANES):
                weighted = load(work, (_SCRATCH - m) * room + at, LANES)
                a = fma(weighted, load(channels, at, LANES), a)
                b = fma(weighted, load(channels, at + room, LANES), b)
                c = fma(weighted, load(channels, at + 2 * room, LANES), c)
                d = fma(weighted, load(channels, at + 3 * room, LANES), d)
            products[k, m], products[k, m + 1] = dot(a, one), dot(b, one)
            products[k, m + 2], products[k, m + 3] = dot(c, one), dot(d, one)
    lower[0, 0], lower[1, 0] = products[0, 0] + LEVEL_PRECISION, products[1, 0]
    # The barrier's curvature is taken between s and where s would settle alone, so that one step gets there.
    lower[1, 1] = products[1, 1] + (rank / 2 + by_channel[1]) / z[1] if rank else products[1, 1] + 1.0
    for k in range(rank):
        twice, channel = 2 * z[2 + k], _FIRST + k
        for m in range(2):
            lower[2 + k, m] = products[channel, m] + twice * products[2, m]
        across = products[channel, 2] + twice * products[2, 2]
        for m in range(k + 1):
            lower[2 + k, 2 + m] = (
                products[channel, _FIRST + m] + twice * products[_FIRST + m, 2] + 2 * z[2 + m] * across
            )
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
def _newton_step(lower: NDArray, gradient: NDArray, step: NDArray) -> float:
    """Fill `step`, and give the Newton decrement: twice the gain to expect of it."""
    decrement = 0.0
    for k in range(len(step)):
        entry = -gradient[k]
        for m in range(k):
            entry -= lower[k, m] * step[m]
        step[k] = entry / lower[k, k]
        decrement += step[k] ** 2
    for k in range(len(step) - 1, -1, -1):
        step[k] /= lower[k, k]
        for m in range(k):
            step[m] -= lower[k, m] * step[k]
    return decrement


@kernel
def _scatter(
    product: NDArray,
    z: NDArray,
    work: NDArray,
    taste: NDArray,
    by_product: NDArray,
    second_moment: NDArray,
) -> None:
    rank, width, square, all_curvature = len(z) - 2, by_product.shape[1], 0.0, 0.0
    sums = width - len(PRODUCT_SUMS)
    for k in range(rank):
        taste[k] = z[2 + k]
        square += z[2 + k] ** 2
    for pair in range(len(product)):
        j, fitted, curvature = product[pair], work[_GRADIENT, pair], work[_CURVATURE, pair]
        _fetch_row(by_product, product[min(pair + _AHEAD, len(product) - 1)])
        residual, by_shape = fitted - work[_COUNT, pair], work[_BY_SHAPE, pair]
        for t in range(1, int(work[_COUNT, pair])):
            by_shape += np.float32(t) / (work[_SHAPE, pair] + np.float32(t))
        for k in range(0, sums, SHORT):
            moved = fma(splat(residual, SHORT), load(taste, k, SHORT), load(by_product, j * width + k, SHORT))
            store(by_product, j * width + k, moved)
        by_product[j, sums] += residual
        by_product[j, sums + 1] += fitted
        by_product[j, sums + 2] += fitted * z[1]
        by_product[j, sums + 3] += fitted * square
        by_product[j, sums + 4] += curvature
        by_product[j, sums + 5] += curvature * square
        by_product[j, sums + 6] += by_shape
        by_product[j, sums + 7] += by_shape * by_shape + min(curvature, max(work[_COUNT, pair] - 1, 0))
        all_curvature += curvature
    for k in range(rank):
        for m in range(rank):
            second_moment[k, m] += all_curvature * z[2 + k] * z[2 + m]
