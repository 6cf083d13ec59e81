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
    transpose_rows,
)

LEVEL_PRECISION = 0.01  # u is near 0, and this only keeps the system definite
LANES, SHORT = 16, 8  # pairs at once; factors at once
_FIRST = 3  # the channel of the first loading
_BEFORE = 2  # columns of the table that come before the channels
_BASE, _SHAPE, _COUNT, _ODDS, _GRADIENT, _CURVATURE, _BY_SHAPE, _SCRATCH = range(8)  # rows of `work`
_AHEAD = 16  # pairs: a large catalogue's rows are not in the cache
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


@dataclass(frozen=True, eq=False)
class ProductTable:
    """A row for each product, as the kernel reads it: b - log k, k, b, q / 2, v / 2 and a, padded to whole vectors."""

    rows: NDArray[np.float32]
    rank: int


def product_table(parameters: TasteParameters) -> ProductTable:
    loadings, rank, variance = parameters.loadings, parameters.rank, np.exp(parameters.log_variance)
    spread, first = np.einsum("jk,jk->j", loadings, loadings) + rank * variance, _BEFORE + _FIRST
    rows = _aligned(len(loadings), _padded(first + rank))
    rows[:, 0], rows[:, 1] = parameters.intercept - parameters.log_shape, np.exp(parameters.log_shape)
    rows[:, 2], rows[:, 3], rows[:, 4] = parameters.intercept, spread / 2, variance / 2
    rows[:, first : first + rank] = loadings
    return ProductTable(rows, rank)


def fit_customers(
    pairs: Pairs, table: ProductTable, start: NDArray[np.float32] | None, tolerance: float, *, for_products: bool
) -> CustomerFit:
    """Steps end when under `tolerance` an event is left to gain. Gives the products' sums, or else the precisions."""
    count, rank, rows = pairs.n_customers, table.rank, plain(table.rows)
    state = np.zeros((count, rank + 2), np.float32) if start is None else start.copy()
    # An odd number of vectors a row, so that the channels do not compete for the same cache sets.
    room = LANES * (-(-int(np.diff(pairs.starts).max(initial=0)) // LANES) | 1)
    columns, work = _aligned(rows.shape[1] + 3, room), _aligned(8, room)
    by_product = _aligned(for_products * len(rows), _padded(rank) + len(PRODUCT_SUMS))
    precision, second_moment = np.zeros((0 if for_products else count, rank, rank), np.float32), np.zeros((rank, rank))
    loss, unsolved = _fit(*pairs.arrays, rows, tolerance, state, columns, work, by_product, second_moment, precision)
    return CustomerFit(state, loss, unsolved, by_product, second_moment, precision)


def _padded(count: int) -> int:
    return -(-count // SHORT) * SHORT


def _aligned(rows: int, columns: int) -> NDArray[np.float32]:
    return aligned_zeros(rows * columns, np.float32).reshape(rows, columns)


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
    columns: NDArray,
    work: NDArray,
    by_product: NDArray,
    second_moment: NDArray,
    precision: NDArray,
) -> tuple[float, int]:
    rank, channels, places = state.shape[1] - 2, columns[_BEFORE:], np.zeros(work.shape[1] + _AHEAD, np.int64)
    z, base, step, gradient = np.empty(rank + 2), np.empty(rank + 2), np.empty(rank + 2), np.empty(rank + 2)
    bought, by_channel = np.empty(rank + _FIRST), np.empty(rank + _FIRST)
    products, lower = np.empty((rank + _FIRST + 1, rank + _FIRST + 3)), np.empty((rank + 2, rank + 2))
    weights, taste = np.empty(rank + _FIRST, np.float32), np.zeros(by_product.shape[1] + 4 * SHORT, np.float32)
    total, unsolved = 0.0, 0
    for i in range(len(state)):
        own = slice(starts[i], starts[i + 1])
        size = -(-(starts[i + 1] - starts[i]) // LANES) * LANES
        _gather(product[own], count[own], chance[own], exposure[own], table, size, places, columns, work)
        fixed = _sum_purchases(listed[i], size, channels, work, bought)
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
            if solved:
                _take_last_step(z, step, size, channels, work, weights)
            _scatter(product[own], listed[i], z, work, taste, by_product, second_moment)
    return total, unsolved


@inlined
def _fetch_row(table: NDArray, start: int) -> None:
    for column in range(0, table.shape[1] - 1, LANES):
        prefetch(table, start + column)
    prefetch(table, start + table.shape[1] - 1)


@kernel
def _gather(
    product: NDArray,
    count: NDArray,
    chance: NDArray,
    exposure: NDArray,
    table: NDArray,
    size: int,
    places: NDArray,
    columns: NDArray,
    work: NDArray,
) -> None:
    """Copy the pairs' rows of the table into `columns`, and fill the first four rows of `work`."""
    width, room, one = table.shape[1], work.shape[1], splat(1.0, LANES)
    exposures, counts, chances = work[_BASE], work[_COUNT], work[_ODDS]
    for pair in range(len(product)):
        places[pair] = product[pair] * width
        exposures[pair], counts[pair], chances[pair] = exposure[pair], count[pair], chance[pair]
    for pair in range(len(product), size):  # a pair without exposure adds nothing
        places[pair], exposures[pair], counts[pair], chances[pair] = places[0], 0.0, 0.0, 1.0
    for at in range(0, size, LANES):
        for pair in range(at + _AHEAD, at + _AHEAD + LANES):
            _fetch_row(table, places[np.uint64(pair)])
        for column in range(0, width, SHORT):
            transpose_rows(table, places, at, column, columns, column * room + at, room)
        scale = exp2(times(load(columns, at, LANES), splat(_LOG2_E, LANES)))
        store(work, _BASE * room + at, times(scale, load(work, _BASE * room + at, LANES)))  # E exp(b) / k
        store(work, _SHAPE * room + at, load(columns, room + at, LANES))
        store(work, _ODDS * room + at, minus(over(one, load(work, _ODDS * room + at, LANES)), one))


@kernel
def _sum_purchases(listed: int, size: int, channels: NDArray, work: NDArray, bought: NDArray) -> float:
    """Fill `bought` with the channels' sums over purchases, and give the part of the loss that is free of z."""
    room, one = work.shape[1], splat(1.0, LANES)
    fixed = -_weighted_sum(channels, 0, work, _COUNT, listed)  # the first channel still holds b
    for at in range(0, size, LANES):
        store(channels, at, one)
    for k in range(len(bought)):
        bought[k] = _weighted_sum(channels, k * room, work, _COUNT, listed)
    for pair in range(listed):
        for t in range(1, int(work[_COUNT, pair])):
            fixed -= math.log1p(t / work[_SHAPE, pair])
    return fixed


@inlined
def _weighted_sum(channels: NDArray, first: int, work: NDArray, row: int, size: int) -> float:
    total = splat(0.0, LANES)
    for at in range(0, size, LANES):
        total = fma(load(channels, first + at, LANES), load(work, row * work.shape[1] + at, LANES), total)
    return np.float64(dot(total, splat(1.0, LANES)))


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
        by_channel[k] = _weighted_sum(channels, k * room, work, _GRADIENT, size)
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
    for k in range(0, rank + _FIRST, 2):
        for m in range(0, k + 2, 4):  # tiles of 2 x 4 sums; `channels` has three spare rows for that
            a = b = c = d = e = f = g = h = splat(0.0, LANES)
            for at in range(0, size, LANES):
                curvature, across = load(work, _CURVATURE * room + at, LANES), m * room + at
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
def _take_last_step(z: NDArray, step: NDArray, size: int, channels: NDArray, work: NDArray, weights: NDArray) -> None:
    """Move z, and each pair's gradient to first order. Else the products' gradient would err by as much as the step."""
    rank, room = len(z) - 2, work.shape[1]
    weights[0], weights[1], weights[2] = step[0], step[1], 0.0
    for k in range(rank):
        weights[2] += 2 * z[2 + k] * step[2 + k]
        weights[_FIRST + k] = step[2 + k]
    for k in range(rank + 2):
        z[k] += step[k]
    for at in range(0, size, LANES):
        move = splat(0.0, LANES)
        for k in range(rank + _FIRST):
            move = fma(load(channels, k * room + at, LANES), broadcast(weights, k, LANES), move)
        gradient = fma(load(work, _CURVATURE * room + at, LANES), move, load(work, _GRADIENT * room + at, LANES))
        store(work, _GRADIENT * room + at, gradient)


@kernel
def _scatter(
    product: NDArray,
    listed: int,
    z: NDArray,
    work: NDArray,
    weights: NDArray,
    by_product: NDArray,
    second_moment: NDArray,
) -> None:
    """Add to the products' sums. `weights` gets θ, and then what five numbers of a pair each add to PRODUCT_SUMS."""
    rank, width, room, square = len(z) - 2, by_product.shape[1], work.shape[1], 0.0
    sums, all_curvature = width - len(PRODUCT_SUMS), splat(0.0, LANES)
    for k in range(rank):
        weights[k] = z[2 + k]
        square += z[2 + k] ** 2
    terms = weights[sums:].reshape(5, SHORT)
    terms[0, 0] = terms[1, 1] = terms[2, 4] = terms[3, 6] = terms[4, 7] = 1.0
    terms[1, 2], terms[1, 3], terms[2, 5] = z[1], square, square
    for pair in range(listed):
        for t in range(1, int(work[_COUNT, pair])):
            work[_BY_SHAPE, pair] += np.float32(t) / (work[_SHAPE, pair] + np.float32(t))
    for at in range(0, len(product), LANES):
        count, curvature = load(work, _COUNT * room + at, LANES), load(work, _CURVATURE * room + at, LANES)
        by_shape, repeats = load(work, _BY_SHAPE * room + at, LANES), minus(count, splat(1.0, LANES))
        beyond = larger(minus(curvature, larger(repeats, splat(0.0, LANES))), splat(0.0, LANES))
        store(work, _SCRATCH * room + at, fma(by_shape, by_shape, minus(curvature, beyond)))
        store(work, _COUNT * room + at, minus(load(work, _GRADIENT * room + at, LANES), count))  # now the residual
        all_curvature = plus(all_curvature, curvature)
    for pair in range(len(product)):
        row, residual = product[pair] * width, broadcast(work, _COUNT * room + pair, SHORT)
        _fetch_row(by_product, product[np.uint64(min(pair + _AHEAD, len(product) - 1))] * width)
        for k in range(0, sums, SHORT):
            store(by_product, row + k, fma(residual, load(weights, k, SHORT), load(by_product, row + k, SHORT)))
        added = times(residual, load(terms, 0, SHORT))
        added = fma(broadcast(work, _GRADIENT * room + pair, SHORT), load(terms, SHORT, SHORT), added)
        added = fma(broadcast(work, _CURVATURE * room + pair, SHORT), load(terms, 2 * SHORT, SHORT), added)
        added = fma(broadcast(work, _BY_SHAPE * room + pair, SHORT), load(terms, 3 * SHORT, SHORT), added)
        added = fma(broadcast(work, _SCRATCH * room + pair, SHORT), load(terms, 4 * SHORT, SHORT), added)
        store(by_product, row + sums, plus(added, load(by_product, row + sums, SHORT)))
    weight = dot(all_curvature, splat(1.0, LANES))
    for k in range(rank):
        for m in range(rank):
            second_moment[k, m] += weight * z[2 + k] * z[2 + m]
