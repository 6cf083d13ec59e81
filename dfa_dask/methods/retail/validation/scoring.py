"""The log probability of held-out products, given the customer and the period, and the habit that makes it highest.

A *row* is one customer's held-out purchases in one period. Its sum over the catalogue is exact for all that the
customer ever bought, and estimated from controls for the rest. Those are drawn afresh: tastes were fitted to
avoid the old ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import minimize

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.controls import csr_arrays
from dfa_dask.history.draws import Purpose, held_out, uniform_draws_within
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.records import Array
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.tastes.pairs import Controls, Pairs
from dfa_dask.methods.retail.validation.scoring_kernels import LANES, cell_scores, fill_cells, rates_and_gradient
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.jit import plain

# The log of an estimated sum is too low by half its relative variance, so there are more controls than in the fit.
CONTROLS = Controls(linear=0.0, root=64.0)
MOST_CELLS = 8_000_000  # rows x their pairs: tells ranks apart to a few thousandths of a nat
_NO_HABIT = np.array([12.0, 0.0, 12.0, 0.0])  # the largest shapes that are tried
_LARGEST_SHARE = 0.02  # of a score's weight that one customer may have, or three times the mean in a small shop


@dataclass(frozen=True, eq=False)
class Score:
    """Held-out log-likelihoods and purchases, by customer."""

    loglik: Array
    purchases: Array

    @cached_property
    def weight(self) -> Array:
        """1, but less for a customer who would otherwise dominate, such as a till's card for guests."""
        sizes = np.sort(self.purchases)
        share = max(_LARGEST_SHARE, 3 / max(len(sizes), 1))
        totals = np.cumsum(sizes) + sizes * np.arange(len(sizes))[::-1]  # if everyone were capped at each size
        cap = sizes[sizes <= share * totals].max(initial=1)
        return np.minimum(cap / np.maximum(self.purchases, 1), 1)

    @property
    def mean(self) -> float:
        return float(self.weight @ self.loglik / max(self.weight @ self.purchases, 1))

    def over(self, other: "Score") -> tuple[float, float]:
        """The gain for a purchase, and its standard error, with customers as the independent units."""
        gain, count = self.mean - other.mean, len(self.loglik)
        if count < 2:
            return gain, abs(gain)
        residuals = self.weight * (self.loglik - other.loglik - gain * self.purchases)
        return gain, float(np.sqrt(residuals @ residuals * count / (count - 1)) / (self.weight @ self.purchases))


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Rows in order of customer and time. A *cell* is a row with one of its customer's pairs."""

    kept: Purchases  # of the customers who have a row
    fitted_pairs: Pairs  # theirs as the fit draws them
    pairs: Pairs
    row_starts: NDArray[np.int64]  # of each customer's rows
    t: Array  # of each row
    period: NDArray[np.int32]
    sold: sparse.csr_array  # rows x products
    half_life: float
    cells: NDArray[np.float32]  # as `fill_cells` leaves them, with habits that fade by `half_life`
    weight: NDArray[np.float32]  # of the pairs

    @staticmethod
    def of(sample: Purchases, shop: Shop, half_life: float, most_cells: int = MOST_CELLS) -> "HeldOut":
        held = held_out(sample, shop.seed)
        scored = _scored_events(sample, held, shop, most_cells)
        some = np.unique(sample.owner[scored])
        kept, out = sample.where(~held).take(some), sample.where(scored).take(some)
        n_periods, out_period = shop.calendar.periods.count, shop.period_of(out)
        keys, first, row = np.unique(out.owner * n_periods + out_period, return_index=True, return_inverse=True)
        # A held-out product is listed with no purchase, so that its own term is never left to chance.
        entries = np.append(np.ones(len(kept.t)), np.zeros(len(out.t)))
        places = np.append(kept.owner, out.owner), np.append(kept.product, out.product)
        listed = sparse.csr_array((entries, places), shape=(len(some), shop.n_products))
        pairs = shop.pairs_beside(listed, kept, Purpose.SCORING_CONTROLS, CONTROLS)
        row_starts = np.searchsorted(keys, np.arange(len(some) + 1) * n_periods)
        sold = count_table(row, out.product, (len(keys), shop.n_products))
        cells = np.zeros((4, int(np.diff(pairs.starts) @ np.diff(row_starts)) + LANES), np.float32)
        history = plain(kept.starts), plain(kept.product), shop.period_of(kept), *csr_arrays(shop.visits(kept))
        period, fading = out_period[first], Habit(half_life=half_life).fading(n_periods)
        fill_cells(
            pairs.starts, pairs.product, row_starts, period, *csr_arrays(sold), *history, shop.shares, fading, cells
        )
        rows = row_starts, out.t[first], period, sold
        return HeldOut(kept, shop.pairs(kept), pairs, *rows, half_life, cells, pairs.weight)

    def __sizeof__(self) -> int:
        return self.fitted_pairs.nbytes + self.pairs.nbytes + self.cells.nbytes + self.weight.nbytes

    @property
    def row_customer(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(self.kept.n_customers), np.diff(self.row_starts))

    def plain_scores(self, shop: Shop) -> tuple[Score, Score, Score]:
        """Under equal shares, under overall popularity, and under the calendar. These sums are exact."""
        sold = self.sold.tocoo()
        shares = (
            1 / shop.n_products,
            shop.popularity[sold.col],
            shop.shares[sold.col, self.period[sold.row]],
        )
        even, popular, dated = (
            self._score(np.bincount(sold.row, sold.data * np.log(share), len(self.t))) for share in shares
        )
        return even, popular, dated

    def best_habit(
        self,
        loadings: Array,
        intercept: Array,
        log_shape: Array,
        means: Array,
        by_row: Array | None = None,
        none: bool = False,
    ) -> tuple[Habit, Score]:
        """The best habit and its score, for customers' mean tastes and, if they drift, each row's own.

        With `none`, it is the score of having no habit.
        """
        pairs, purchases, count = self.pairs, self.sold.sum(axis=1).astype(np.float64), len(means)
        weight, sizes = self.weight, np.diff(pairs.starts)
        expected = pairs.exposure * _appeal(pairs, np.arange(count + 1), loadings, intercept, means)[:-LANES]
        level = np.diff(self.kept.starts) / np.add.reduceat(weight * expected, pairs.starts[:-1], dtype=np.float64)
        expected *= np.repeat(level.astype(np.float32), sizes)
        tastes = means[self.row_customer] if by_row is None else by_row
        appeal, total = _appeal(pairs, self.row_starts, loadings, intercept, tastes), max(purchases.sum(), 1.0)
        centre = float(self.sold.sum(axis=0) @ log_shape / total)
        by_pair = _stacked(weight, pairs.count, expected, (log_shape - centre).astype(np.float32)[pairs.product])
        by_cell, held = (plain(self.cells), appeal), self.cells[1]
        rates, totals, sold = np.empty_like(appeal), np.empty(len(self.t)), np.flatnonzero(held != 0)
        row, layout = np.repeat(np.arange(len(self.t)), np.diff(self.sold.indptr)), (pairs.starts, self.row_starts)

        def loglik(x: Array) -> tuple[Array, Array]:
            gradient = np.zeros(4)
            rates_and_gradient(*map(plain, layout), purchases, level, by_pair, *by_cell, x, rates, totals, gradient)
            logs = held[sold] * np.log(rates[sold] / totals[row] + 1e-300)
            return np.bincount(row, logs, len(totals)), gradient

        def loss(x: Array) -> tuple[float, Array]:
            (of_rows, gradient), pull = loglik(x), (x - start) * precision
            return (pull @ (x - start) / 2 - of_rows.sum()) / total, (pull - gradient) / total

        # A weak prior decides where a small log cannot.
        start, precision = np.array([centre, 0.8, 0.5, 0.3]), np.array([0.2, 4.0, 0.2, 4.0])
        options, bounds = {"ftol": 1e-8, "gtol": 1e-4, "maxiter": 40}, [(-12, 12), (-1, 2)] * 2
        x = _NO_HABIT if none else minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        lasting, power, passing, passing_power = x.tolist()
        habit = Habit(lasting - power * centre, power, passing - passing_power * centre, passing_power, self.half_life)
        return habit, self._score(loglik(x)[0])

    def _score(self, by_row: Array) -> Score:
        count, customer = self.kept.n_customers, self.row_customer
        return Score(np.bincount(customer, by_row, count), np.bincount(customer, self.sold.sum(axis=1), count))


def _scored_events(sample: Purchases, held: NDArray[np.bool_], shop: Shop, most_cells: int) -> NDArray[np.bool_]:
    """The held-out events of a random set of rows that fits the budget, of customers who also have kept ones."""
    owner, period = sample.owner, shop.period_of(sample)
    bought = shop.bought(sample)
    breadth, choices = np.diff(bought.indptr), np.diff(shop.choices(bought))[:, 0]
    cost = np.where(
        2 * CONTROLS.draws(breadth) < choices, np.minimum(breadth + CONTROLS.draws(breadth), choices), choices
    )
    events = np.flatnonzero(held & (np.bincount(owner[~held], minlength=sample.n_customers) > 0)[owner])
    _, first, row = np.unique(
        owner[events] * shop.calendar.periods.count + period[events], return_index=True, return_inverse=True
    )
    owner, period = owner[events[first]], period[events[first]]
    order = np.argsort(uniform_draws_within(sample, Purpose.SCORED_ROWS, shop.seed, owner, period), kind="stable")
    scored = np.zeros(len(held), bool)
    scored[events[np.isin(row, order[np.cumsum(cost[owner[order]]) <= most_cells])]] = True
    return scored


def _appeal(pairs: Pairs, row_starts: NDArray, loadings: Array, intercept: Array, tastes: Array) -> NDArray[np.float32]:
    """exp(b + θ·a) in each cell, and LANES numbers more."""
    spare = ((0, 0), (0, -(loadings.shape[1] + 1) % 8))
    sides = np.column_stack([intercept, loadings]), np.column_stack([np.ones(len(tastes)), tastes])
    scores = np.zeros(int(np.diff(pairs.starts) @ np.diff(row_starts)) + LANES, np.float32)
    layout = plain(pairs.starts), plain(row_starts), plain(pairs.product)
    cell_scores(*layout, *(plain(np.pad(side, spare), np.float32) for side in sides), scores)
    return np.exp(np.clip(scores, -30, 30, out=scores), out=scores)


def _stacked(*rows: NDArray) -> NDArray[np.float32]:
    stack = np.zeros((len(rows), len(rows[0]) + LANES), np.float32)
    for target, row in zip(stack, rows, strict=True):
        target[:-LANES] = row
    return stack
