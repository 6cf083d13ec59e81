"""Each customer's lasting tastes for given products, and what that tells about the products.

Newton's method finds the minimum of `customer_loss` in z = (u, s, θ), on a copy of the customer's own products.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.retail.records import PRODUCT_SUMS, TasteParameters
from dfa_dask.methods.retail.tastes.customer_loss import (
    BASE,
    BY_SHAPE,
    COUNT,
    CURVATURE,
    FIRST,
    GRADIENT,
    LANES,
    LOG2_E,
    ODDS,
    SCRATCH,
    SHAPE,
    SHORT,
    evaluate,
    factorise,
    sum_purchases,
    take_last_step,
)
from dfa_dask.methods.retail.tastes.pairs import Pairs
from dfa_dask.numerics.jit import inlined, kernel, plain
from dfa_dask.numerics.simd import (
    aligned_zeros,
    broadcast,
    dot,
    exp2,
    fma,
    larger,
    load,
    minus,
    over,
    plus,
    prefetch,
    splat,
    store,
    times,
    transpose_rows,
)

_BEFORE = 2  # columns of the table that come before the channels
_AHEAD = 16  # pairs: a large catalogue's rows are not in the cache
_MOST_STEPS = 100
_LONGEST_STEP = 2.0  # in u or in a taste: far from the minimum the loss is nearly linear
_ROUNDING = 3e-6  # of the loss, per event, as its terms are float32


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
    spread, first = np.einsum("jk,jk->j", loadings, loadings) + rank * variance, _BEFORE + FIRST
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
    bought, by_channel = np.empty(rank + FIRST), np.empty(rank + FIRST)
    products, lower = np.empty((rank + FIRST + 1, rank + FIRST + 3)), np.empty((rank + 2, rank + 2))
    weights, taste = np.empty(rank + FIRST, np.float32), np.zeros(by_product.shape[1] + 4 * SHORT, np.float32)
    total, unsolved = 0.0, 0
    for i in range(len(state)):
        own = slice(starts[i], starts[i + 1])
        size = -(-(starts[i + 1] - starts[i]) // LANES) * LANES
        _gather(product[own], count[own], chance[own], exposure[own], table, size, places, columns, work)
        fixed = sum_purchases(listed[i], size, channels, work, bought)
        for k in range(rank + 2):
            z[k] = base[k] = state[i, k]
        if not z[1] > 0:
            z[1] = base[1] = (rank + 1e-9) / (rank + 1e-9 + bought[1])
        lowest, last, loss, decrement, solved = np.inf, np.inf, 0.0, 0.0, False
        for _ in range(_MOST_STEPS):
            loss = evaluate(z, bought, size, channels, work, weights, by_channel, gradient)
            if not loss <= lowest + _ROUNDING * (bought[0] + abs(lowest)):
                for k in range(rank + 2):
                    z[k] = base[k] + 0.3 * (z[k] - base[k])
                last = np.inf
                continue
            # Near the minimum the last Hessian serves, for as long as the steps shrink fast.
            decrement = _newton_step(lower, gradient, step) if last < 1 else np.inf
            if not decrement < 0.03 * last:
                factorise(z, by_channel, size, channels, work, products, lower)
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
            factorise(z, by_channel, size, channels, work, products, lower)
            for k in range(rank):
                for m in range(k + 1):
                    entry = 0.0
                    for n in range(m + 1):
                        entry += lower[2 + k, 2 + n] * lower[2 + m, 2 + n]
                    precision[i, k, m] = precision[i, m, k] = entry
        else:
            if solved:
                take_last_step(z, step, size, channels, work, weights)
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
    exposures, counts, chances = work[BASE], work[COUNT], work[ODDS]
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
        scale = exp2(times(load(columns, at, LANES), splat(LOG2_E, LANES)))
        store(work, BASE * room + at, times(scale, load(work, BASE * room + at, LANES)))  # E exp(b) / k
        store(work, SHAPE * room + at, load(columns, room + at, LANES))
        store(work, ODDS * room + at, minus(over(one, load(work, ODDS * room + at, LANES)), one))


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
        for t in range(1, int(work[COUNT, pair])):
            work[BY_SHAPE, pair] += np.float32(t) / (work[SHAPE, pair] + np.float32(t))
    for at in range(0, len(product), LANES):
        count, curvature = load(work, COUNT * room + at, LANES), load(work, CURVATURE * room + at, LANES)
        by_shape, repeats = load(work, BY_SHAPE * room + at, LANES), minus(count, splat(1.0, LANES))
        beyond = larger(minus(curvature, larger(repeats, splat(0.0, LANES))), splat(0.0, LANES))
        store(work, SCRATCH * room + at, fma(by_shape, by_shape, minus(curvature, beyond)))
        store(work, COUNT * room + at, minus(load(work, GRADIENT * room + at, LANES), count))  # now the residual
        all_curvature = plus(all_curvature, curvature)
    for pair in range(len(product)):
        row, residual = product[pair] * width, broadcast(work, COUNT * room + pair, SHORT)
        _fetch_row(by_product, product[np.uint64(min(pair + _AHEAD, len(product) - 1))] * width)
        for k in range(0, sums, SHORT):
            store(by_product, row + k, fma(residual, load(weights, k, SHORT), load(by_product, row + k, SHORT)))
        added = times(residual, load(terms, 0, SHORT))
        added = fma(broadcast(work, GRADIENT * room + pair, SHORT), load(terms, SHORT, SHORT), added)
        added = fma(broadcast(work, CURVATURE * room + pair, SHORT), load(terms, 2 * SHORT, SHORT), added)
        added = fma(broadcast(work, BY_SHAPE * room + pair, SHORT), load(terms, 3 * SHORT, SHORT), added)
        added = fma(broadcast(work, SCRATCH * room + pair, SHORT), load(terms, 4 * SHORT, SHORT), added)
        store(by_product, row + sums, plus(added, load(by_product, row + sums, SHORT)))
    weight = dot(all_curvature, splat(1.0, LANES))
    for k in range(rank):
        for m in range(rank):
            second_moment[k, m] += weight * z[2 + k] * z[2 + m]
