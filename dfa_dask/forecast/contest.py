"""The forecast, its parts and its baselines, scored on one block's held-out events."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.hashing import hash_text
from dfa_dask.core.model_data import Part, Shared, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import on_purchases
from dfa_dask.forecast.candidates import Scored, Shortlist, Survey, keys_of
from dfa_dask.forecast.history import Array, Index, exposure, fading, lookup, tiles
from dfa_dask.forecast.ranking import best_columns
from dfa_dask.forecast.rules import HabitRule, HabitTile, fitted_shares
from dfa_dask.forecast.scores import GROUPS, TOP, MeasureSums, Reliability
from dfa_dask.forecast.tables import has_probability
from dfa_dask.methods import method_named

Scores = dict[tuple[str, str], Any]  # sums, by forecast and by what is scored
AUDIENCES = 20  # the best sellers of late, whose audiences are scored
_DRAWS = 256  # of each customer's products, for the forecast's total
_RECENT = 4.0  # the half-life of `recent_counts`, in holdouts


@dataclass(frozen=True)
class Contest:
    shared: Shared
    rule: HabitRule
    length: float  # of the held-out stretch, in t
    n_customers: int
    baselines_only: bool = False  # without the rivals that need the model's factors


def added(first: Scores, second: Scores) -> Scores:
    return first | {key: first[key] + sums if key in first else sums for key, sums in second.items()}


def score_block(block: tuple[Any, Any], contest: Contest) -> Scores:
    """`block` is a part of the model and the held-out events of the same buckets, or None if there are none."""
    source, held_out = block
    shared, scores = contest.shared, Scores()
    part = open_part(source, shared, history=True)
    customer, product, opens = np.empty((3, 0), int)
    if held_out is not None:
        customer, product, opens = on_purchases(held_out, None, _known_events, part.customers)
    actual = sparse.csr_array((np.ones(len(product)), (customer, product)), (len(part.customers), len(shared.products)))
    visits, judge = np.bincount(customer, opens, len(part.customers)), _Judge(contest)
    for rows in tiles(len(part.customers), contest.rule.width(shared)):
        of_tile = judge.scores(part.take(np.arange(rows.start, rows.stop)), actual[rows], visits[rows])
        scores = added(scores, of_tile)
    return scores


class _Judge:
    def __init__(self, contest: Contest) -> None:
        self._shared, self._rule, self._length = contest.shared, contest.rule, contest.length
        share = contest.rule.shop.market.share
        self._shortlist = Shortlist(contest.rule, np.ones(len(share), bool), TOP, contest.n_customers)
        self._survey = Survey(share, _DRAWS)
        self._best_sellers = np.argsort(-share, kind="stable")[:AUDIENCES]
        self._rater = None if contest.baselines_only else method_named(contest.shared.method).rater(contest.shared)
        self._steps = contest.length / contest.rule.timeline.step

    def scores(self, part: Part, actual: sparse.csr_array, visits: NDArray) -> Scores:
        tile = HabitTile(self._rule, part, self._shared)
        group = (hash_text(pa.array(part.customers, pa.string())) % np.uint64(GROUPS)).astype(int)
        history, seen = tile.history, tile.history.matrix()
        weight = fading(history.trip_age, _RECENT * self._steps) * self._steps
        weight /= exposure(history.steps, _RECENT * self._steps)
        recent = history.matrix(history.by_pair(weight) * history.pair_events / history.occasions)
        truths = {"all": actual, "new": actual - actual.multiply(seen)}
        scores = self._lists(tile, part.customers, truths, group) | self._audiences(tile, actual, recent)
        for name, chance in (("forecast", tile.presence), ("recent_counts", -np.expm1(-history.by_customer(weight)))):
            scores[name, "visits"] = Reliability.of(chance.astype(float), visits > 0, group)
        scores["forecast", "volumes"] = np.array([tile.outlook[1].sum(), visits.sum(), tile.outlook[2].sum()])
        for rows in tiles(*history.shape):
            some, bought = {key: truth[rows].tocoo() for key, truth in truths.items()}, seen[rows].nonzero()
            for name, expected, order in self._rivals(part, tile, rows, recent[rows]):
                scores = added(scores, {(name, "all"): _dense_score(some["all"], expected, order, group[rows])})
                expected[bought], order[bought] = 0, -1
                scores = added(scores, {(name, "new"): _dense_score(some["new"], expected, order, group[rows])})
        return scores

    def _lists(self, tile: HabitTile, customers: NDArray, truths: dict[str, sparse.csr_array], group: Index) -> Scores:
        """The forecast's own lists, as `top_products` makes them."""
        own, (count, size), bought = tile.history.keys, tile.history.shape, keys_of(truths["all"])
        candidates = self._shortlist.keys(tile)
        keys, weight = self._survey.keys(customers, certain := np.union1d(candidates, bought))
        pairs, scores = Scored.of(tile, keys), Scores()
        for products, counted in (("all", np.ones(len(keys), bool)), ("new", ~lookup(own, keys)[1])):
            best, place = pairs.take(counted & lookup(candidates, keys)[1]).best(TOP, has_probability(self._shared))
            lists = np.full((count, TOP), -1)
            lists[best.customer, place] = best.product
            expected = pairs.expected[np.searchsorted(certain, keys_of(truths[products]))]
            totals = np.bincount(pairs.customer, counted * weight * pairs.expected, count)
            scores["forecast", products] = MeasureSums.of(truths[products].tocoo(), expected, totals, lists, group)
            if products == "all":
                hits = lookup(bought, best.customer * size + best.product)[1]
                scores["forecast", "listed"] = Reliability.of(best.probability, hits, 0 * place, 1)
        return scores

    def _audiences(self, tile: HabitTile, actual: sparse.csr_array, recent: sparse.csr_array) -> Scores:
        products, (count, size) = self._best_sellers, tile.history.shape
        forecast = Scored.of(tile, (np.arange(count)[:, None] * size + products).ravel()).probability
        share = self._rule.shop.market.share[products]
        counts = recent[:, products].toarray() + 0.1 * np.outer(recent.sum(axis=1), share)  # ties go to the busier
        bought, which = actual[:, products].toarray().ravel() > 0, np.tile(np.arange(len(products)), count)
        chances = {"forecast": forecast, "recent_counts": -np.expm1(-counts.ravel().astype(float))}
        return {
            (name, "audience"): Reliability.of(chance, bought, which, AUDIENCES) for name, chance in chances.items()
        }

    def _rivals(
        self, whole: Part, tile: HabitTile, rows: slice, recent: sparse.csr_array
    ) -> Iterator[tuple[str, Array, Array]]:
        """Names, then expected purchases and list orders of every pair. The caller may change both."""
        shared, history, habit = self._shared, tile.history, self._rule.habit
        part, popular = (
            whole.take(np.arange(rows.start, rows.stop)),
            (shared.counts + 0.5) / (shared.counts + 0.5).sum(),
        )

        def spread(share: Array, counts: sparse.csr_array, total: Array) -> Array:
            mass = share * habit.multiplier(counts.toarray(), share * counts.sum(axis=1)[:, None])
            return mass * (total / mass.sum(axis=1)).astype(np.float32)[:, None]

        if self._rater is not None:
            share, total = fitted_shares(part, shared, self._rule), tile.outlook[2][rows]
            expected = spread(share, history.matrix(history.pair_counts[habit.row])[rows], total)
            yield "factors_and_habit", expected, expected.copy()
            yield "factors_alone", share * total.astype(np.float32)[:, None], share
            expected = self._rater(part, shared.grid[-1:])[:, 0] * self._length
            yield "paper_rule", expected, expected.copy()
        counts, lately = history.matrix(history.pair_events)[rows], self._rule.shop.market.share
        total = counts.sum(axis=1) * self._length / self._rule.timeline.span
        yield "own_counts", spread(popular.astype(np.float32), counts, total), counts.toarray() + popular
        faded = recent * np.float32(exposure(history.steps, _RECENT * self._steps) / self._steps)
        yield "recent_counts", spread(lately, faded, recent.sum(axis=1)), faded.toarray() + 1e-3 * lately
        expected = np.outer(total, popular.astype(np.float32))
        yield "popularity", expected, expected.copy()


def _dense_score(actual: sparse.coo_array, expected: Array, order: Array, group: Index) -> MeasureSums:
    buyers, lists = np.unique(actual.coords[0]), np.full((len(order), min(TOP, order.shape[1])), -1)
    lists[buyers] = best_columns(order[buyers], TOP)
    return MeasureSums.of(actual, expected[actual.coords], expected.sum(axis=1).astype(float), lists, group)


def _known_events(purchases: Purchases, customers: NDArray[np.object_]) -> tuple[NDArray, NDArray, NDArray]:
    """For each event of the part's customers: their row, the product, and whether it opens a basket."""
    row = pd.Index(customers, dtype=object).get_indexer(pd.Index(purchases.customers, dtype=object))[purchases.owner]
    opens = np.isin(np.arange(len(row)), purchases.basket_starts)
    return row[row >= 0], purchases.product[row >= 0], opens[row >= 0]
