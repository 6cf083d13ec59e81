"""Compiled sums over the cells of `scoring`: each of a customer's rows with each of their pairs, in that order."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.methods.retail.tastes.pairs import expose
from dfa_dask.numerics.jit import kernel
from dfa_dask.numerics.simd import dot, exp2, fma, load, minus, over, plus, prefetch, splat, store, times

LANES = 16  # the arrays that `rates_and_gradient` reads have this many spare numbers at their ends
_LOG2_E = math.log2(math.e)


@kernel
def cell_scores(
    starts: NDArray, row_starts: NDArray, product: NDArray, products: NDArray, tastes: NDArray, scores: NDArray
) -> None:
    """Each row of `tastes` times its pairs' rows of `products`. Their width is a multiple of 8."""
    cell, width, one = 0, products.shape[1], splat(1.0, 8)
    for i in range(len(starts) - 1):
        for row in range(row_starts[i], row_starts[i + 1]):
            for pair in range(starts[i], starts[i + 1]):
                prefetch(products, product[min(pair + 16, len(product) - 1)] * width)
                total = splat(0.0, 8)
                for k in range(0, width, 8):
                    total = fma(load(tastes, row * width + k, 8), load(products, product[pair] * width + k, 8), total)
                scores[cell] = dot(total, one)
                cell += 1


@kernel
def fill_cells(
    starts: NDArray,
    product: NDArray,
    row_starts: NDArray,
    period: NDArray,
    sold_starts: NDArray,
    sold: NDArray,
    sold_count: NDArray,
    event_starts: NDArray,
    event_product: NDArray,
    event_period: NDArray,
    visit_starts: NDArray,
    visit_period: NDArray,
    visit_count: NDArray,
    shares: NDArray,
    fading: NDArray,
    cells: NDArray,
) -> None:
    """The four rows of `cells`: the calendar's share, held-out purchases, and nearby purchases and exposure."""
    place, first = np.zeros(len(shares), np.int64), 0
    weights, dense = np.empty(shares.shape[1], np.float32), np.zeros(shares.shape[1], np.float32)
    for i in range(len(starts) - 1):
        own, visits = product[starts[i] : starts[i + 1]], visit_period[visit_starts[i] : visit_starts[i + 1]]
        for pair in range(len(own)):
            place[own[pair]] = pair
        for row in range(row_starts[i], row_starts[i + 1]):
            now = period[row]
            for entry in range(sold_starts[row], sold_starts[row + 1]):
                cells[1, first + place[sold[entry]]] = sold_count[entry]
            for event in range(event_starts[i], event_starts[i + 1]):
                cells[2, first + place[event_product[event]]] += fading[abs(event_period[event] - now)]
            for visit in range(len(visits)):
                weights[visit] = visit_count[visit_starts[i] + visit] * fading[abs(visits[visit] - now)]
            expose(own, visits, weights, shares, dense, cells[3, first : first + len(own)])
            for pair in range(len(own)):
                cells[0, first + pair] = shares[own[pair], now]
            first += len(own)


@kernel
def rates_and_gradient(
    starts: NDArray,
    row_starts: NDArray,
    purchases: NDArray,
    level: NDArray,
    by_pair: NDArray,
    by_cell: NDArray,
    appeal: NDArray,
    habit: NDArray,
    rates: NDArray,
    totals: NDArray,
    gradient: NDArray,
) -> None:
    """Each cell's rate, each row's total, and the log-likelihood's gradient in the habit's four numbers.

    `by_pair` has the weight, n, m and the feature f, with log k = habit[0] + habit[1] f and log k' likewise.
    `by_cell` is what `fill_cells` gives. Its shares and exposures are yet to be multiplied by `appeal`.
    """
    pairs, cells, first = by_pair.shape[1], by_cell.shape[1], 0
    inside = (np.arange(2 * LANES) < LANES).astype(np.float32)
    one, zero = splat(1.0, LANES), splat(0.0, LANES)
    for i in range(len(starts) - 1):
        size = starts[i + 1] - starts[i]
        for row in range(row_starts[i], row_starts[i + 1]):
            total = a = b = c = d = held_a = held_b = held_c = held_d = zero
            for at in range(0, size, LANES):
                pair, cell, mask = starts[i] + at, first + at, load(inside, max(LANES - size + at, 0), LANES)
                feature = load(by_pair, 3 * pairs + pair, LANES)
                lasting = exp2(fma(feature, splat(habit[1] * _LOG2_E, LANES), splat(habit[0] * _LOG2_E, LANES)))
                passing = exp2(fma(feature, splat(habit[3] * _LOG2_E, LANES), splat(habit[2] * _LOG2_E, LANES)))
                seen = plus(lasting, load(by_pair, pairs + pair, LANES))
                per_expected = over(one, plus(lasting, load(by_pair, 2 * pairs + pair, LANES)))
                lasting_habit = times(seen, per_expected)
                liked = load(appeal, cell, LANES)
                near = times(times(load(by_cell, 3 * cells + cell, LANES), liked), splat(level[i], LANES))
                seen_near = plus(passing, load(by_cell, 2 * cells + cell, LANES))
                per_near = over(one, fma(lasting_habit, near, passing))
                rate = times(times(load(by_cell, cell, LANES), liked), times(lasting_habit, times(seen_near, per_near)))
                store(rates, cell, rate)
                by_lasting = times(times(lasting, minus(over(one, seen), per_expected)), times(passing, per_near))
                by_passing = times(passing, minus(over(one, seen_near), per_near))
                mass = times(times(mask, load(by_pair, pair, LANES)), rate)
                held = times(mask, load(by_cell, cells + cell, LANES))
                total = plus(total, mass)
                a, held_a = fma(mass, by_lasting, a), fma(held, by_lasting, held_a)
                c, held_c = fma(mass, by_passing, c), fma(held, by_passing, held_c)
                mass, held = times(mass, feature), times(held, feature)
                b, held_b = fma(mass, by_lasting, b), fma(held, by_lasting, held_b)
                d, held_d = fma(mass, by_passing, d), fma(held, by_passing, held_d)
            totals[row] = dot(total, one)
            scale = splat(purchases[row] / totals[row], LANES)
            gradient[0] += dot(held_a, one) - dot(a, scale)
            gradient[1] += dot(held_b, one) - dot(b, scale)
            gradient[2] += dot(held_c, one) - dot(c, scale)
            gradient[3] += dot(held_d, one) - dot(d, scale)
            first += size
