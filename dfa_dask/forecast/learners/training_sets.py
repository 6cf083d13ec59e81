"""What was known of a sample of customers at an earlier origin, and what they did in the steps after it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.features.customers import customer_features, usual_trips
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.features.pairs import Frailty, PairFeatures, ProductFeatures
from dfa_dask.forecast.learners.habit import Choices
from dfa_dask.forecast.learners.hurdle import Examples
from dfa_dask.forecast.learners.visits import traffic_offset
from dfa_dask.forecast.scoring.ranking import best_columns
from dfa_dask.history.controls import POPULARITY_POWER, controls_beside
from dfa_dask.history.counts import HALF_LIVES, History
from dfa_dask.history.draws import Purpose, random_keys
from dfa_dask.history.occasions import OccasionCounts
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, Index, batches, lookup

_MOST_CUSTOMERS, _MOST_EVENTS = 150_000, 150_000  # after all origins together
_CONTROLS = 3.0  # pairs not bought that are sampled for each one bought, so that cost does not follow the catalogue
_LEAST_CONTROLS = 60_000  # among new products, at all origins: a few with great weights would make a noisy forecaster
_INDEPENDENT_EVENTS = 40  # of one product at one origin, at most
_CANDIDATES = 50  # a customer's best candidates, which get half of the controls among new products


@dataclass(frozen=True)
class TrainingPlan:
    """The stretches after the origins do not overlap. Number 0 is the latest."""

    sample: Purchases
    sales: OccasionCounts
    timeline: Timeline
    length: int  # in steps
    origins: list[int]  # in steps before the window's end
    rank: int
    group: NDArray[np.int32] | None

    @property
    def count(self) -> int:
        return len(self.origins)


@dataclass(frozen=True)
class _Pairs:
    """A case-control sample: all pairs that were bought after the origin, and some of the rest."""

    customer: Index
    product: Index
    events: Array
    weight: Array


class TrainingOrigin:
    """Customers and products with no event before the origin are left out, as a real forecast has none."""

    def __init__(self, plan: TrainingPlan, number: int) -> None:
        self._plan, self._number, self._random = plan, number, np.random.default_rng(number)
        sample, timeline, length = plan.sample, plan.timeline, plan.length
        origin, size = plan.origins[number], plan.sales.occasions.shape[0]
        history, market = History(sample, size, timeline, origin), Market.at(plan.sales, timeline, origin, length)
        held = _held_out(sample, history, origin, length)
        self.visits = visit_examples(sample, history, length, plan.origins, number, self._random)

        later = sample.where(held & (market.buyers > 0)[sample.product])
        events = np.diff(later.starts)
        # Those who bought only products launched since are visitors too.
        visitors = self._random.permutation(np.unique(sample.owner[held]))
        visitors = visitors[np.cumsum(events[visitors]) - events[visitors] < _MOST_EVENTS / plan.count]
        self.n_events = int(events[visitors].sum())
        of_products = ProductFeatures.of(market, history, plan.rank, plan.group)
        least_controls = _LEAST_CONTROLS / plan.count / max(len(visitors), 1)
        self._batches = []
        for run in list(batches(len(visitors), len(of_products.affinity.leading))) or [slice(0)]:
            features = PairFeatures(History(sample.take(visitors[run]), size, timeline, origin), of_products, length)
            after = History(later.take(visitors[run]), size, timeline)
            keys = random_keys(sample.customers[visitors[run]], Purpose.TRAINING_CONTROLS, number)
            first_purchases = self._first_purchases(features, after, least_controls, keys)
            self._batches.append((features, self._repeats(features, after), first_purchases))

    def examples(self, habit: Frailty) -> tuple[Examples, Examples]:
        """Of pairs bought before the origin, and of the others."""
        market = self._batches[0][0].of_products.market
        # A promotion moves all pairs of a product together, so a best seller's many rows tell less than their number.
        design_effect = 1 + market.share * np.exp(market.features["surge"]) * self.n_events / _INDEPENDENT_EVENTS
        repeat, new = list[Examples](), list[Examples]()
        for features, own, other in self._batches:
            for examples, pairs, columns in (
                (repeat, own, features.repeat(_places(features, own), habit)),
                (new, other, features.new(other.customer, other.product, habit)),
            ):
                origin = np.full(len(pairs.events), self._number)
                # Every customer gets one list, so the heaviest must not decide everything.
                emphasis = np.exp(-columns["volume"] / 2) / design_effect[pairs.product]
                rows = origin, pairs.weight, emphasis, pairs.product, np.zeros_like(pairs.weight)
                examples.append(Examples(columns, pairs.events[:, None], *rows))
        return Examples.join(repeat), Examples.join(new)

    def choices(self) -> Choices:
        groups, first = [], 0
        for features, own, other in self._batches:
            for pairs, places in ((own, _places(features, own)), (other, None)):
                customer, product, history = pairs.customer, pairs.product, features.history
                taste = features.taste(customer, product, places)
                shares, expected = zip(
                    *(features.shares(customer, product, taste, row) for row in range(len(HALF_LIVES))), strict=True
                )
                counts = np.zeros_like(expected) if places is None else history.pair_counts[:, places]
                groups.append((first + customer, pairs.events, pairs.weight, shares[0], np.array(expected), counts))
            first += features.history.shape[0]
        return Choices(*(np.concatenate(column, axis=-1) for column in zip(*groups, strict=True)))

    def _repeats(self, features: PairFeatures, after: History) -> _Pairs:
        history = features.history
        events = _events_of(after, history.keys)
        likely = np.sqrt(history.pair_counts[2] / history.totals[2, history.customer] + 1e-6)
        wanted = _CONTROLS * max(int(np.count_nonzero(events)), history.shape[0])
        chance = np.where(events > 0, 1, np.minimum(likely * wanted / max(likely.sum(), 1e-9), 1))
        kept = self._random.random(len(chance)) < chance
        return _Pairs(history.customer[kept], history.product[kept], events[kept], 1 / chance[kept].astype(np.float32))

    def _first_purchases(self, features: PairFeatures, after: History, least_controls: float, keys: NDArray) -> _Pairs:
        """`least_controls` is for each customer."""
        history, market, leading = features.history, features.of_products.market, features.of_products.affinity.leading
        (count, size), cases = history.shape, np.setdiff1d(after.keys, history.keys, assume_unique=True)
        draws = math.ceil(max(_CONTROLS * max(len(cases) / max(count, 1), 2), least_controls) / 2)
        # The best candidates are a stratum of their own, with as many draws as all other products.
        best = np.arange(count)[:, None] * size + leading[best_columns(features.candidate_scores(leading), _CANDIDATES)]
        taken, chance = np.concatenate([history.keys, cases]), min(draws / best.shape[1], 1)
        likely = np.setdiff1d(best[market.buyers[best % size] > 0], taken, assume_unique=True)
        sizes = market.share**POPULARITY_POWER * (market.buyers > 0)
        others, stand_for = controls_beside(np.append(taken, likely), draws, sizes, keys)
        likely = likely[self._random.random(len(likely)) < chance]
        keys = np.concatenate([cases, likely, others])
        weight = np.concatenate([np.ones(len(cases)), np.full(len(likely), 1 / chance), stand_for])
        return _Pairs(keys // size, keys % size, _events_of(after, keys), weight.astype(np.float32))


def visit_examples(
    sample: Purchases, history: History, length: int, origins: list[int], number: int, random: np.random.Generator
) -> Examples:
    """`history` is the sample's at the origin with this number."""
    after = History(
        sample.where(_held_out(sample, history, origins[number], length)), history.shape[1], history.timeline
    )
    known = random.permutation(np.flatnonzero(history.trips))[: _MOST_CUSTOMERS // len(origins)]
    features = {name: feature[known] for name, feature in customer_features(history, length).items()}
    counts = np.column_stack([after.baskets, after.events])[known].astype(np.float32)
    ones = np.ones(len(known), np.float32)
    exposure = ones * traffic_offset(after.trips.sum(), usual_trips(history, length)[1].sum())
    return Examples(features, counts, np.full(len(known), number), ones, ones, np.zeros(len(known), int), exposure)


def _held_out(sample: Purchases, history: History, origin: int, length: int) -> NDArray[np.bool_]:
    age = history.timeline.age(sample.t)
    return (age < origin) & (age >= origin - length) & (history.trips > 0)[sample.owner]


def _places(features: PairFeatures, pairs: _Pairs) -> Index:
    return np.searchsorted(features.history.keys, pairs.customer * features.history.shape[1] + pairs.product)


def _events_of(history: History, keys: Index) -> Array:
    place, there = lookup(history.keys, keys)
    return (np.append(history.pair_events, 0)[place] * there).astype(np.float32)
