"""The forecast, its parts and its baselines, scored on one block's held-out events."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.money import net_amounts
from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.evaluation.measures import GROUPS, TOP, MeasureSums, Reliability
from dfa_dask.forecast.evaluation.spend import SpendOutcomes
from dfa_dask.forecast.scoring.candidates import Scored, Shortlist, keys_of, survey
from dfa_dask.forecast.scoring.customers import CustomerBatch
from dfa_dask.forecast.scoring.forecasters import HabitBatch, HabitForecaster, fitted_shares
from dfa_dask.forecast.scoring.ranking import best_columns
from dfa_dask.forecast.scoring.tables import has_probability
from dfa_dask.history.counts import exposure, fading, popularity
from dfa_dask.methods import method_named
from dfa_dask.methods.interface import Rater
from dfa_dask.numerics.arrays import Array, Index, batches, lookup
from dfa_dask.numerics.counting import count_table

Scores = dict[tuple[str, str], Any]  # sums, by forecast and by what is scored
AUDIENCES = 20  # the best sellers of late, whose audiences are scored
_CUSTOMERS_AT_ONCE = 5000
_DRAWS = 256  # of each customer's products, for the forecast's total
_RECENT = 4.0  # the half-life of `recent_counts`, in holdouts
_RECENT_SPEND = 56.0  # the half-life of `recent_spend`, in steps


def added(first: Scores, second: Scores) -> Scores:
    return first | {key: first[key] + sums if key in first else sums for key, sums in second.items()}


class Scorer:
    def __init__(
        self, shared: Shared, forecaster: HabitForecaster, length: float, n_customers: int, fitted: bool
    ) -> None:
        """`length` is that of the held-out stretch, in t. Unless `fitted`, rivals that need factors are left out."""
        self.shared, self._forecaster, self._length, self._fitted = shared, forecaster, length, fitted
        self._share = forecaster.of_products.market.share
        self._shortlist = Shortlist(forecaster, np.ones(len(self._share), bool), TOP, n_customers)
        self._best_sellers = np.argsort(-self._share, kind="stable")[:AUDIENCES]
        self._steps = length / forecaster.timeline.step

    def score(
        self, part: Part, sampled: NDArray[np.bool_], later: Purchases | None, returns: Purchases | None
    ) -> Scores:
        """`later` has the held-out events of the part's buckets. Those of newer products count in the totals alone.

        `returns` are the further, negative amounts of those days. The totals are of all the part's customers, and
        the other scores of the `sampled`.
        """
        assert part.purchases is not None
        count, size = len(part.customers), len(self._share)
        customer, product, opens, amount = _known_events(later, part.customers)
        known = (product >= 0) & (product < size)
        actual, scores = count_table(customer[known], product[known], (count, size)), Scores()
        line = spend.mean_line if (spend := self._forecaster.customers.spend) else 0.0
        of_events = opens, None, np.where(np.isnan(amount), line, amount)
        came = np.column_stack([np.bincount(customer, values, count) for values in of_events]).astype(float)
        customer, *_, amount = _known_events(returns, part.customers)
        came[:, 2] += np.bincount(customer, amount, count)
        rater = method_named(self.shared.method).rater(self.shared) if self._fitted else None
        for rows in np.array_split(np.arange(count), count // _CUSTOMERS_AT_ONCE + 1) if count else ():
            batch = CustomerBatch(self._forecaster, part.purchases.take(rows), size)
            totals = *batch.outlook[1:], batch.money.get("expected_spend", np.zeros(1))
            sums = np.array([[column.sum() for column in totals], came[rows].sum(axis=0)])
            scores = added(scores, {("forecast", "totals"): sums})
        chosen = np.flatnonzero(sampled)
        for rows in (chosen[run] for run in batches(len(chosen), self._forecaster.width(self.shared))):
            scores = added(scores, self._batch(part.take(rows), actual[rows], came[rows], rater))
        return scores

    def _batch(self, part: Part, actual: sparse.csr_array, came: Array, rater: Rater | None) -> Scores:
        """`came` has each customer's visits, purchases and spend."""
        batch, hashes = (
            HabitBatch(self._forecaster, part, self.shared),
            hash_text(pa.array(part.customers, pa.string())),
        )
        group = (hashes % np.uint64(GROUPS)).astype(int)
        history, seen = batch.history, batch.history.matrix()
        weight = fading(history.trip_age, _RECENT * self._steps) * self._steps
        weight /= exposure(history.steps, _RECENT * self._steps)
        recent = history.matrix(history.by_pair(weight) * history.pair_events / history.occasions)
        truths = {"all": actual, "new": actual - actual.multiply(seen)}
        scores = self._lists(batch, part.customers, truths, group) | self._audiences(batch, actual, recent)
        for name, chance in (("forecast", batch.presence), ("recent_counts", -np.expm1(-history.by_customer(weight)))):
            scores[name, "visits"] = Reliability.of(chance.astype(float), came[:, 0] > 0, group)
        if batch.money:
            scores["forecast", "spend"] = self._spend(batch, came[:, 2], hashes)
        for rows in batches(*history.shape):
            some, bought = {key: truth[rows].tocoo() for key, truth in truths.items()}, seen[rows].nonzero()
            for name, expected, order in self._rivals(part, batch, rows, recent[rows], rater):
                scores = added(scores, {(name, "all"): _dense_score(some["all"], expected, order, group[rows])})
                expected[bought], order[bought] = 0, -1
                scores = added(scores, {(name, "new"): _dense_score(some["new"], expected, order, group[rows])})
        return scores

    def _spend(self, batch: HabitBatch, actual: Array, hashes: NDArray) -> SpendOutcomes:
        steps, money = batch.history.steps, batch.money
        columns = {
            "forecast": money["expected_spend"],
            "past_spend": batch.spending.faded(np.inf) * self._steps / steps,
            "recent_spend": batch.spending.faded(_RECENT_SPEND) * self._steps / exposure(steps, _RECENT_SPEND),
            "low": money["spend_low"],
            "high": money["spend_high"],
            "usual": batch.usual.value,
            "at_risk": money["spend_at_risk"],
            "absence": batch.history.absence,
        }
        return SpendOutcomes(pd.DataFrame(columns | {"actual": actual, "hash": hashes}))

    def _lists(
        self, batch: HabitBatch, customers: NDArray, truths: dict[str, sparse.csr_array], group: Index
    ) -> Scores:
        """The forecast's own lists, as `top_products` makes them."""
        own, (count, size), bought = batch.history.keys, batch.history.shape, keys_of(truths["all"])
        candidates = self._shortlist.keys(batch)
        keys, weight = survey(customers, certain := np.union1d(candidates, bought), self._share, _DRAWS)
        pairs, scores = Scored.of(batch, keys), Scores()
        for products, counted in (("all", np.ones(len(keys), bool)), ("new", ~lookup(own, keys)[1])):
            best, place = pairs.take(counted & lookup(candidates, keys)[1]).best(TOP, has_probability(self.shared))
            lists = np.full((count, TOP), -1)
            lists[best.customer, place] = best.product
            expected = pairs.expected[np.searchsorted(certain, keys_of(truths[products]))]
            totals = np.bincount(pairs.customer, counted * weight * pairs.expected, count)
            scores["forecast", products] = MeasureSums.of(truths[products].tocoo(), expected, totals, lists, group)
            if products == "all":
                hits = lookup(bought, best.customer * size + best.product)[1]
                scores["forecast", "listed"] = Reliability.of(best.probability, hits, 0 * place, 1)
        return scores

    def _audiences(self, batch: HabitBatch, actual: sparse.csr_array, recent: sparse.csr_array) -> Scores:
        products, (count, size) = self._best_sellers, batch.history.shape
        forecast = Scored.of(batch, (np.arange(count)[:, None] * size + products).ravel()).probability
        share = self._share[products]
        counts = recent[:, products].toarray() + 0.1 * np.outer(recent.sum(axis=1), share)  # ties go to the busier
        bought, which = actual[:, products].toarray().ravel() > 0, np.tile(np.arange(len(products)), count)
        chances = {"forecast": forecast, "recent_counts": -np.expm1(-counts.ravel().astype(float))}
        return {
            (name, "audience"): Reliability.of(chance, bought, which, AUDIENCES) for name, chance in chances.items()
        }

    def _rivals(
        self, whole: Part, batch: HabitBatch, rows: slice, recent: sparse.csr_array, rater: Rater | None
    ) -> Iterator[tuple[str, Array, Array]]:
        """Names, then expected purchases and list orders of every pair. The caller may change both."""
        shared, history, habit = self.shared, batch.history, self._forecaster.habit
        part, popular = whole.take(np.arange(rows.start, rows.stop)), popularity(shared.counts)

        def spread(share: Array, counts: sparse.csr_array, total: Array) -> Array:
            mass = share * habit.multiplier(counts.toarray(), share * counts.sum(axis=1)[:, None])
            return mass * (total / mass.sum(axis=1)).astype(np.float32)[:, None]

        if rater is not None:
            share, total = fitted_shares(part, shared, self._forecaster), batch.outlook[2][rows]
            expected = spread(share, history.matrix(history.pair_counts[habit.row])[rows], total)
            yield "factors_and_habit", expected, expected.copy()
            yield "factors_alone", share * total.astype(np.float32)[:, None], share
            expected = rater(part, shared.grid[-1:])[:, 0] * self._length
            yield "paper_rule", expected, expected.copy()
        counts, lately = history.matrix(history.pair_events)[rows], self._share
        total = counts.sum(axis=1) * self._length / self._forecaster.timeline.span
        yield "own_counts", spread(popular.astype(np.float32), counts, total), counts.toarray() + popular
        faded = recent * np.float32(exposure(history.steps, _RECENT * self._steps) / self._steps)
        yield "recent_counts", spread(lately, faded, recent.sum(axis=1)), faded.toarray() + 1e-3 * lately
        expected = np.outer(total, popular.astype(np.float32))
        yield "popularity", expected, expected.copy()


def _dense_score(actual: sparse.coo_array, expected: Array, order: Array, group: Index) -> MeasureSums:
    buyers, lists = np.unique(actual.coords[0]), np.full((len(order), min(TOP, order.shape[1])), -1)
    lists[buyers] = best_columns(order[buyers], TOP)
    return MeasureSums.of(actual, expected[actual.coords], expected.sum(axis=1).astype(float), lists, group)


def _known_events(purchases: Purchases | None, customers: NDArray[np.object_]) -> list[NDArray]:
    """For each event of the part's customers: their row, the product, whether it opens a basket, and the amount."""
    if purchases is None:
        return [np.empty(0, int)] * 4
    row = pd.Index(customers, dtype=object).get_indexer(pd.Index(purchases.customers, dtype=object))[purchases.owner]
    opens = np.isin(np.arange(len(row)), purchases.basket_starts)
    return [column[row >= 0] for column in (row, purchases.product, opens, net_amounts(purchases))]
