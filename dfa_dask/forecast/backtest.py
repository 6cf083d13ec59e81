"""What was known of a sample of customers at an earlier origin, and what they did in the steps after it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.affinity import Affinity
from dfa_dask.forecast.history import HALF_LIVES, Array, History, Index, Timeline, lookup, run_starts, tiles
from dfa_dask.forecast.hurdle import Examples
from dfa_dask.forecast.ranking import best_columns
from dfa_dask.forecast.sales import Market, Sales
from dfa_dask.forecast.tastes import Tastes, fresh_loadings
from dfa_dask.forecast.terms import Frailty, PairTerms, ProductTerms, customer_terms

_LOG_STRENGTHS = (math.log(0.003), math.log(1000.0))  # from nearly all habit to nearly none
_MOST_CUSTOMERS, _MOST_EVENTS = 150_000, 150_000  # held out by all backtests together
_CONTROLS = 3.0  # pairs not bought that are sampled for each one bought, so that cost does not follow the catalogue
_LEAST_CONTROLS = 60_000  # among new products, in all backtests: a few with great weights would make a noisy rule
_INDEPENDENT_EVENTS = 40  # of one product at one origin, at most
_PROMISING = 50  # a customer's best candidates, which get half of the controls among new products


def shop_at(market: Market, history: History, loadings: Array | int) -> ProductTerms:
    """`history` is a sample's. Given a rank instead of loadings, they are found from that history."""
    bought = history.matrix()
    loadings = fresh_loadings(bought, loadings) if isinstance(loadings, int) else loadings
    affinity = Affinity.of(bought, market.buyers * market.share)
    return ProductTerms(market, affinity, Tastes.of(loadings, bought, market.buyers))


@dataclass(frozen=True)
class BacktestPlan:
    """The backtests do not overlap. Number 0 is the latest."""

    sample: Purchases
    sales: Sales
    timeline: Timeline
    length: int  # in steps
    origins: list[int]  # in steps before the window's end
    rank: int
    traffic: Array  # at each origin: see `traffic_offsets`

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


class Backtest:
    """Customers and products with no event before the origin are left out, as a real forecast has none."""

    def __init__(self, plan: BacktestPlan, number: int) -> None:
        self._plan, self._number, self._random = plan, number, np.random.default_rng(number)
        sample, timeline, length = plan.sample, plan.timeline, plan.length
        origin, size = plan.origins[number], plan.sales.occasions.shape[0]
        history, market = History(sample, size, timeline, origin), Market.at(plan.sales, timeline, origin, length)
        age = timeline.age(sample.t)
        held = (age < origin) & (age >= origin - length) & (history.trips > 0)[sample.owner]
        self.visits = self._visits(history, History(sample.where(held), size, timeline))

        later = sample.where(held & (market.buyers > 0)[sample.product])
        events = np.diff(later.starts)
        # Those who bought only products launched since are visitors too.
        visitors = self._random.permutation(np.unique(sample.owner[held]))
        visitors = visitors[np.cumsum(events[visitors]) - events[visitors] < _MOST_EVENTS / plan.count]
        self.n_events, shop = int(events[visitors].sum()), shop_at(market, history, plan.rank)
        least_controls = _LEAST_CONTROLS / plan.count / max(len(visitors), 1)
        self._tiles = []
        for run in list(tiles(len(visitors), len(shop.affinity.leading))) or [slice(0)]:
            terms = PairTerms(History(sample.take(visitors[run]), size, timeline, origin), shop, length)
            after = History(later.take(visitors[run]), size, timeline)
            self._tiles.append(
                (terms, self._repeats(terms, after), self._first_purchases(terms, after, least_controls))
            )

    def examples(self, habit: Frailty) -> tuple[Examples, Examples]:
        """Of pairs bought before the origin, and of the others."""
        market = self._tiles[0][0].shop.market
        # A promotion moves all pairs of a product together, so a best seller's many rows tell less than their number.
        design_effect = 1 + market.share * np.exp(market.terms["surge"]) * self.n_events / _INDEPENDENT_EVENTS
        repeat, new = list[Examples](), list[Examples]()
        for terms, own, other in self._tiles:
            for examples, pairs, columns in (
                (repeat, own, terms.repeat(_places(terms, own), habit)),
                (new, other, terms.new(other.customer, other.product, habit)),
            ):
                origin = np.full(len(pairs.events), self._number)
                # Every customer gets one list, so the heaviest must not decide everything.
                emphasis = np.exp(-columns["volume"] / 2) / design_effect[pairs.product]
                rows = origin, pairs.weight, emphasis, pairs.product, np.zeros_like(pairs.weight)
                examples.append(Examples(columns, pairs.events[:, None], *rows))
        return Examples.join(repeat), Examples.join(new)

    def choices(self) -> "Choices":
        groups, first = [], 0
        for terms, own, other in self._tiles:
            for pairs, places in ((own, _places(terms, own)), (other, None)):
                customer, product, history = pairs.customer, pairs.product, terms.history
                taste = terms.taste(customer, product, places)
                shares, expected = zip(
                    *(terms.shares(customer, product, taste, row) for row in range(len(HALF_LIVES))), strict=True
                )
                counts = np.zeros_like(expected) if places is None else history.pair_counts[:, places]
                groups.append((first + customer, pairs.events, pairs.weight, shares[0], np.array(expected), counts))
            first += terms.history.shape[0]
        return Choices(*(np.concatenate(column, axis=-1) for column in zip(*groups, strict=True)))

    def _visits(self, history: History, after: History) -> Examples:
        known = self._random.permutation(np.flatnonzero(history.trips))[: _MOST_CUSTOMERS // self._plan.count]
        terms = {name: term[known] for name, term in customer_terms(history, self._plan.length).items()}
        counts = np.column_stack([after.baskets, after.events])[known].astype(np.float32)
        ones = np.ones(len(known), np.float32)
        origin, exposure = np.full(len(known), self._number), ones * float(self._plan.traffic[self._number])
        return Examples(terms, counts, origin, ones, ones, np.zeros(len(known), int), exposure)

    def _repeats(self, terms: PairTerms, after: History) -> _Pairs:
        history = terms.history
        events = _events_of(after, history.keys)
        likely = np.sqrt(history.pair_counts[2] / history.totals[2, history.customer] + 1e-6)
        wanted = _CONTROLS * max(int(np.count_nonzero(events)), history.shape[0])
        chance = np.where(events > 0, 1, np.minimum(likely * wanted / max(likely.sum(), 1e-9), 1))
        kept = self._random.random(len(chance)) < chance
        return _Pairs(history.customer[kept], history.product[kept], events[kept], 1 / chance[kept].astype(np.float32))

    def _first_purchases(self, terms: PairTerms, after: History, least_controls: float) -> _Pairs:
        """`least_controls` is for each customer."""
        history, market, leading = terms.history, terms.shop.market, terms.shop.affinity.leading
        (count, size), cases = history.shape, np.setdiff1d(after.keys, history.keys, assume_unique=True)
        draws = math.ceil(max(_CONTROLS * max(len(cases) / max(count, 1), 2), least_controls) / 2)
        popular = market.share.astype(float) ** 0.75 * (market.buyers > 0)
        popular /= popular.sum()
        best = np.sort(leading[best_columns(terms.promise(leading), _PROMISING)], axis=1)
        among_best = np.take_along_axis(best, self._random.integers(best.shape[1], size=(count, draws)), axis=1)
        drawn = np.hstack([self._random.choice(size, (count, draws), p=popular), among_best])
        rows = np.arange(count)[:, None] * size
        controls = np.sort(rows + drawn, axis=1).ravel()
        taken = lookup(history.keys, controls)[1] | lookup(cases, controls)[1]
        controls = controls[run_starts(controls) & ~taken & (market.buyers[controls % size] > 0)]
        promising = lookup((rows + best).ravel(), controls)[1]
        chance = 1 - ((1 - popular[controls % size]) * (1 - promising / best.shape[1])) ** draws
        keys, weight = np.concatenate([cases, controls]), np.concatenate([np.ones(len(cases)), 1 / chance])
        return _Pairs(keys // size, keys % size, _events_of(after, keys), weight.astype(np.float32))


@dataclass(frozen=True)
class Choices:
    """How held-out events fell among each customer's pairs, and what a habit needs to explain that."""

    customer: Index
    events: Array
    weight: Array
    share: Array
    expected: Array  # half-lives x pairs
    counts: Array

    def loglik(self, habit: Frailty) -> float:
        """Given each customer's total."""
        rate = self.share * habit.multiplier(self.counts[habit.row], self.expected[habit.row])
        totals, sums = (np.bincount(self.customer, values) for values in (self.events, self.weight * rate))
        return float((self.events * np.log(rate)).sum(dtype=float) - totals @ np.log(sums + 1e-300))


def best_habit(choices: list[Choices]) -> Frailty:
    def best_with(half_life: float) -> tuple[float, Frailty]:
        def loss(log_strength: float) -> float:
            return -sum(some.loglik(Frailty(half_life, math.exp(log_strength))) for some in choices)

        optimum = minimize_scalar(loss, bounds=_LOG_STRENGTHS, method="bounded", options={"xatol": 0.05})
        return float(optimum.fun), Frailty(half_life, math.exp(optimum.x))

    least, habit = best_with(HALF_LIVES[-1])
    for half_life in HALF_LIVES[-2::-1]:
        if (tried := best_with(half_life))[0] < least - 1:  # a smaller gain is noise
            least, habit = tried
    return habit


def _places(terms: PairTerms, pairs: _Pairs) -> Index:
    return np.searchsorted(terms.history.keys, pairs.customer * terms.history.shape[1] + pairs.product)


def _events_of(history: History, keys: Index) -> Array:
    place, there = lookup(history.keys, keys)
    return (np.append(history.pair_events, 0)[place] * there).astype(np.float32)
