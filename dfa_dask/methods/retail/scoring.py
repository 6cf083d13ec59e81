"""The log probability of held-out products, given the customer and the period, and the habit that makes it highest.

A *row* is one customer's held-out purchases in one period. Its sum over the catalogue is exact for all that the
customer ever bought, and estimated from controls for the rest. Those are drawn afresh: tastes were fitted to
avoid the old ones.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.retail.calendar import count_table, popularity
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.lots import Purpose, held_out, lots_within, random_keys
from dfa_dask.methods.retail.pairs import Controls, Pairs, csr_arrays, draw_pairs
from dfa_dask.methods.retail.records import Array
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.numerics.jit import kernel, plain

# The log of an estimated sum is too low by half its relative variance, so there are more controls than in the fit.
CONTROLS = Controls(linear=0.5, root=64.0)
_MOST_CELLS = 5_000_000  # rows x their pairs: tells ranks apart to a few thousandths of a nat


@dataclass(frozen=True, eq=False)
class Score:
    """Held-out log-likelihoods and purchases, by customer."""

    loglik: Array
    purchases: Array

    @property
    def mean(self) -> float:
        return float(self.loglik.sum() / max(self.purchases.sum(), 1))

    def over(self, other: "Score") -> tuple[float, float]:
        """The gain for a purchase, and its standard error, with customers as the independent units."""
        gain, count = self.mean - other.mean, len(self.loglik)
        squares = np.sum((self.loglik - other.loglik - gain * self.purchases) ** 2)
        error = np.sqrt(squares * count / (count - 1)) / self.purchases.sum() if count > 1 else abs(gain)
        return gain, float(error)


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Rows in order of customer and time. A *cell* is a row with one of its customer's pairs."""

    kept: Purchases  # of the customers who have a row
    pairs: Pairs
    row_starts: NDArray[np.int64]  # of each customer's rows
    t: Array  # of each row
    period: NDArray[np.int32]
    sold: sparse.csr_array  # rows x products
    share: NDArray[np.float32]  # the calendar's, in each cell
    held: NDArray[np.float32]  # purchases in each cell
    half_life: float
    near_count: NDArray[np.float32]  # in each cell: kept purchases and exposure, fading with `half_life`
    near_exposure: NDArray[np.float32]

    @staticmethod
    def of(sample: Purchases, shop: Shop, half_life: float) -> "HeldOut":
        held = held_out(sample, shop.seed)
        scored = _scored_events(sample, held, shop)
        some = np.unique(sample.owner[scored])
        kept, out = sample.where(~held).take(some), sample.where(scored).take(some)
        n_periods, out_period = shop.calendar.periods.count, shop.period_of(out)
        keys, first, row = np.unique(out.owner * n_periods + out_period, return_index=True, return_inverse=True)
        # A held-out product is listed with no purchase, so that its own term is never left to chance.
        entries = np.append(np.ones(len(kept.t)), np.zeros(len(out.t)))
        places = np.append(kept.owner, out.owner), np.append(kept.product, out.product)
        listed = sparse.csr_array((entries, places), shape=(len(some), shop.n_products))
        drawn = random_keys(kept, Purpose.SCORING_CONTROLS, shop.seed)
        pairs = draw_pairs(listed, shop.visits(kept), shop.shares, popularity(shop.calendar.sales), drawn, CONTROLS)
        row_starts = np.searchsorted(keys, np.arange(len(some) + 1) * n_periods)
        sold = count_table(row, out.product, (len(keys), shop.n_products))
        cells = np.zeros((4, int(np.diff(pairs.starts) @ np.diff(row_starts))), np.float32)
        history = plain(kept.starts), plain(kept.product), shop.period_of(kept), *csr_arrays(shop.visits(kept))
        period, fading = out_period[first], Habit(half_life=half_life).fading(n_periods)
        _fill(pairs.starts, pairs.product, row_starts, period, *csr_arrays(sold), *history, shop.shares, fading, cells)
        return HeldOut(kept, pairs, row_starts, out.t[first], period, sold, cells[0], cells[1], half_life, *cells[2:])

    @property
    def row_customer(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(self.kept.n_customers), np.diff(self.row_starts))

    def plain_scores(self, shop: Shop) -> tuple[Score, Score, Score]:
        """Under equal shares, under overall popularity, and under the calendar. These sums are exact."""
        sold = self.sold.tocoo()
        shares = (
            1 / shop.n_products,
            popularity(shop.calendar.sales)[sold.col],
            shop.shares[sold.col, self.period[sold.row]],
        )
        even, popular, dated = (
            self._score(np.bincount(sold.row, sold.data * np.log(share), len(self.t))) for share in shares
        )
        return even, popular, dated

    def best_habit(
        self, loadings: Array, intercept: Array, log_shape: Array, means: Array, by_row: Array | None = None
    ) -> tuple[Habit, Score]:
        """The best habit and its score, for customers' mean tastes and, if they drift, each row's own."""
        pairs, loglik = self.pairs, np.zeros(len(self.t))
        terms = plain(pairs.product), plain(loadings, np.float32), plain(intercept, np.float32)
        layout = plain(pairs.starts), plain(self.row_starts)
        expected = pairs.exposure * _appeal(layout[0], np.arange(len(means) + 1), *terms, means)
        weight, count, sizes = pairs.weight, plain(pairs.count), np.diff(pairs.starts)
        owner = np.repeat(np.arange(len(means)), sizes)
        level = (np.diff(self.kept.starts) / np.bincount(owner, weight * expected, len(means))).astype(np.float32)
        expected *= level[owner]
        appeal = _appeal(*layout, *terms, means[self.row_customer] if by_row is None else by_row)
        cells = self.share * appeal, self.near_exposure * appeal, plain(self.near_count), plain(self.held)
        total = max(float(self.sold.sum()), 1.0)
        centre = float(self.sold.sum(axis=0) @ log_shape / total)

        def habit(x: Array) -> Habit:
            return Habit(x[0] + (1 - x[1]) * centre, x[1], x[2] - x[3] * centre, x[3], self.half_life)

        def loss(x: Array) -> tuple[float, Array]:
            shapes, gradient = np.column_stack([*habit(x).shapes(log_shape), log_shape - centre]), np.zeros(4)
            by_pair = terms[0], weight, count, expected
            _loglik(*layout, *by_pair, level, *cells, plain(shapes, np.float32), loglik, gradient)
            pull = (x - start) * precision
            return (pull @ (x - start) / 2 - loglik.sum()) / total, (pull - gradient) / total

        # A weak prior decides where a small log cannot.
        start, precision = np.array([0.0, 0.8, 0.5, 0.3]), np.array([0.2, 4.0, 0.2, 4.0])
        options = {"ftol": 1e-7, "gtol": 2e-4, "maxiter": 40}
        best = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
        loss(best)
        return habit(best.tolist()), self._score(loglik)

    def _score(self, by_row: Array) -> Score:
        count, customer = self.kept.n_customers, self.row_customer
        return Score(np.bincount(customer, by_row, count), np.bincount(customer, self.sold.sum(axis=1), count))


def _scored_events(sample: Purchases, held: NDArray[np.bool_], shop: Shop) -> NDArray[np.bool_]:
    """The held-out events of a random set of rows that fits the budget, of customers who also have kept ones."""
    owner, period = sample.owner, shop.period_of(sample)
    breadth = np.diff(count_table(owner, sample.product, (sample.n_customers, shop.n_products)).indptr)
    cost = np.minimum(breadth + CONTROLS.draws(breadth, shop.n_products), shop.n_products)
    events = np.flatnonzero(held & (np.bincount(owner[~held], minlength=sample.n_customers) > 0)[owner])
    drawn = lots_within(sample, Purpose.SCORED_ROWS, shop.seed, owner[events], period[events])
    _, first, row = np.unique(drawn, return_index=True, return_inverse=True)
    scored = np.zeros(len(held), bool)
    scored[events[(np.cumsum(cost[owner[events[first]]]) <= _MOST_CELLS)[row]]] = True
    return scored


def _appeal(
    starts: NDArray, row_starts: NDArray, product: NDArray, loadings: NDArray, intercept: NDArray, tastes: Array
) -> NDArray[np.float32]:
    """exp(b + θ·a) in each cell."""
    scores = np.empty(int(np.diff(starts) @ np.diff(row_starts)), np.float32)
    _scores(starts, row_starts, product, loadings, intercept, plain(tastes, np.float32), scores)
    return np.exp(np.clip(scores, -30, 30, out=scores), out=scores)


@kernel
def _scores(
    starts: NDArray,
    row_starts: NDArray,
    product: NDArray,
    loadings: NDArray,
    intercept: NDArray,
    tastes: NDArray,
    scores: NDArray,
) -> None:
    cell = 0
    for i in range(len(starts) - 1):
        for row in range(row_starts[i], row_starts[i + 1]):
            for pair in range(starts[i], starts[i + 1]):
                j = np.uint64(product[pair])
                score = intercept[j]
                for k in range(loadings.shape[1]):
                    score += tastes[row, k] * loadings[j, k]
                scores[cell] = score
                cell += 1


@kernel
def _fill(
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
    place, weights, first = np.zeros(len(shares), np.int64), np.empty(shares.shape[1], np.float32), 0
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
            for pair in range(len(own)):
                j, near = np.uint64(own[pair]), np.float32(0)
                for visit in range(len(visits)):
                    near += weights[visit] * shares[j, np.uint64(visits[visit])]
                cells[0, first + pair], cells[3, first + pair] = shares[j, now], near
            first += len(own)


@kernel
def _loglik(
    starts: NDArray,
    row_starts: NDArray,
    product: NDArray,
    weight: NDArray,
    count: NDArray,
    expected: NDArray,
    level: NDArray,
    base: NDArray,
    near_expected: NDArray,
    near_count: NDArray,
    held: NDArray,
    shapes: NDArray,
    loglik: NDArray,
    gradient: NDArray,
) -> None:
    """Each row's log-likelihood, and the gradient of their sum in the habit's four numbers."""
    cell, one = np.uint64(0), np.float32(1)
    for i in range(len(starts) - 1):
        for row in range(row_starts[i], row_starts[i + 1]):
            total = purchases = value = a = b = c = d = 0.0
            for pair in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                j = np.uint64(product[pair])
                lasting, passing, feature = shapes[j, 0], shapes[j, 1], shapes[j, 2]
                per_expected = one / (lasting + expected[pair])
                habit = (lasting + count[pair]) * per_expected
                per_near = one / (passing + habit * level[i] * near_expected[cell])
                rate = base[cell] * habit * (passing + near_count[cell]) * per_near
                by_lasting = (lasting / (lasting + count[pair]) - lasting * per_expected) * passing * per_near
                by_passing = passing / (passing + near_count[cell]) - passing * per_near
                mass = weight[pair] * rate
                total += mass
                a, b = a + mass * by_lasting, b + mass * by_lasting * feature
                c, d = c + mass * by_passing, d + mass * by_passing * feature
                if held[cell]:
                    purchases += held[cell]
                    value += held[cell] * np.log(np.float64(rate) + 1e-300)
                    gradient[0] += held[cell] * by_lasting
                    gradient[1] += held[cell] * by_lasting * feature
                    gradient[2] += held[cell] * by_passing
                    gradient[3] += held[cell] * by_passing * feature
                cell += np.uint64(1)
            loglik[row] = value - purchases * np.log(total)
            for k, summed in enumerate((a, b, c, d)):
                gradient[k] -= purchases * summed / total
