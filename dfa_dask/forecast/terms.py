"""What a forecast is told about each customer and each pair at an origin. Most terms are logarithms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.affinity import Affinity
from dfa_dask.forecast.history import HALF_LIVES, Array, History, Index, exposure, fading
from dfa_dask.forecast.sales import Market
from dfa_dask.forecast.tastes import Tastes

Terms = dict[str, Array]

# The plain rule: what the weights are shrunk to, and all that is used when there is too little to learn from.
PLAIN_VISITS = {"level": 1.0, "pace": 1.0}
PLAIN_PAIRS = {"rate": 1.0, "volume": 1.0, "season": 0.5}
_SPANS = ("week", "month", "season", "year", "ever")  # names for HALF_LIVES, where a step is a day
_LATELY = HALF_LIVES.index(28.0)
PACE_HALF_LIVES = (HALF_LIVES[-1], HALF_LIVES[_LATELY])
_TRIP_HALF_LIVES = (2.0, 8.0, 32.0)
_FLOOR = 0.3  # of a product's usual affinity, so that a score of zero has a logarithm
_OF_CUSTOMERS_IN_PAIRS = ("level", "pace", "trips", "absence", "tenure", "age", "basket")


@dataclass(frozen=True)
class ProductTerms:
    """All that is known of the products at an origin."""

    market: Market
    affinity: Affinity
    tastes: Tastes


@dataclass(frozen=True)
class Frailty:
    """A gamma frailty for each pair, of shape `strength`, whose evidence fades with one of HALF_LIVES."""

    half_life: float = 448.0
    strength: float = 1.0

    @property
    def row(self) -> int:
        return HALF_LIVES.index(self.half_life)

    def multiplier(self, count: Array | float, expected: Array) -> Array:
        return (self.strength + count) / (self.strength + expected)


def usual_trips(history: History, length: int) -> tuple[Array, Array]:
    """Each customer's trips in `length` steps: at their pace over the whole window, and halfway to that of late."""
    steady, lately = (
        history.trip_counts[HALF_LIVES.index(life)] * length / exposure(history.steps, life) for life in PACE_HALF_LIVES
    )
    return steady + 1e-9, (steady + lately) / 2 + 1e-9


def customer_terms(history: History, length: int) -> Terms:
    trips, (steady, coming) = np.maximum(history.trips, 1), usual_trips(history, length)
    age, later = history.trip_age, history.later_trips
    absence, before = history.by_customer(age * (later == 0)), history.by_customer(age * (later == 1))
    tenure = history.by_customer(age * (later == trips[history.trip_owner] - 1))
    gap = (tenure - absence + length) / trips
    novel = np.bincount(history.trip[history.first], minlength=len(age))
    lately = fading(later, _TRIP_HALF_LIVES[0])
    terms = {
        "level": np.log(steady),
        "damped_level": np.log(steady + 1),  # lets light shoppers be drawn to the mean more than heavy ones
        "pace": np.log(coming / steady),
        **{f"trips_{span}": np.log(history.trip_counts[at] + 0.1) for at, span in enumerate(_SPANS[:-1])},
        "trips": np.log(trips),
        "once": trips == 1,
        "absence": np.log1p(absence),
        "tenure": np.log((tenure + 1) / history.steps),
        "age": np.log1p(tenure),
        "frequency": np.log(trips / (tenure + length)),
        "overdue": np.log((absence + length / 2) / gap),
        "last_gap": np.log1p(np.maximum(before - absence, 0)),
        "basket": np.log(np.maximum(history.totals[-1], 1) / trips),
        "last_basket": np.log1p(history.by_customer(history.trip_size * (later == 0))),
        "variety": np.log((history.breadth + 1) / (history.totals[-1] + 1)),
        "recent_variety": np.log(
            (history.by_customer(lately * novel) + 1) / (history.by_customer(lately * history.trip_size) + 1)
        ),
        "baskets_a_trip": np.log(np.maximum(history.baskets, 1) / trips),
        "events_a_trip": np.log(np.maximum(history.events, 1) / trips),
        "trips_year_ago": np.log1p(history.by_customer(history.timeline.year_before(age, length))),
    }
    return {name: term.astype(np.float32) for name, term in terms.items()}


class PairTerms:
    """For one tile of customers. `customer` and `product` are positions, one for each pair."""

    def __init__(self, history: History, shop: ProductTerms, length: int, fitted: Array | None = None) -> None:
        """`fitted` is customers x products of shares, to use instead of the shop's sales and tastes."""
        self.history, self.shop, self._length, self._fitted = history, shop, length, fitted
        self.of_customers = customer_terms(history, length)
        self._column = np.full(history.shape[1], -1)
        self._column[shop.affinity.leading] = np.arange(len(shop.affinity.leading))
        self._reach = (shop.market.buyers + 1) / (shop.market.buyers + 1).sum()

    def shares(self, customer: Index, product: Index, taste: Array, row: int) -> tuple[Array, Array]:
        """Before habit: a pair's coming share of its customer's purchases, and its expected faded count so far."""
        if self._fitted is not None:
            share = self._fitted[customer, product]
            return share, share * self.history.totals[row, customer]
        market, lift = self.shop.market, np.exp(taste)
        past = market.past_shares[row, product] * self.history.totals[row, customer]
        return market.share[product] * lift, past * lift

    def taste(self, customer: Index, product: Index, own: Index | None = None) -> Array:
        """The log of the pair's lift. Pairs bought before, at the places `own`, do not vouch for themselves."""
        (tastes, weight), loadings = self._tastes, self.shop.tastes.loadings[product]
        theirs = tastes[customer]
        if own is not None:
            theirs -= weight[customer] * loadings
        excess = np.einsum("pr,pr->p", theirs, loadings)
        return np.copysign(np.log1p(np.abs(excess)), excess)

    def promise(self, products: Index) -> Array:
        """Customers x products: a cheap stand-in for the chance of a first purchase, to choose candidates by."""
        if self._fitted is not None:
            return self._fitted[:, products]
        column, market = self._column[products], self.shop.market
        lift = self._tastes[0] @ self.shop.tastes.loadings[products].T
        np.maximum(lift, -0.7, out=lift)
        lift += 1
        promise = self._affinities[0].take(column, axis=1)
        np.maximum(promise, 0, out=promise)
        promise *= 2 * ((column >= 0) / self._reach[products])
        promise /= np.maximum(self.history.breadth, 1).astype(np.float32)[:, None]
        promise += lift
        promise *= (market.share * np.exp(market.terms["trial"]))[products]
        return promise

    def new(self, customer: Index, product: Index, habit: Frailty) -> Terms:
        """For pairs with no purchase yet."""
        terms = self._common(customer, product, None, habit)
        return terms | {
            "affinity_root": np.exp((terms["affinity"] + terms["reach"]) / 2),  # the strongest count for more
            "breadth": np.log1p(self.history.breadth).astype(np.float32)[customer],
        }

    def repeat(self, own: Index, habit: Frailty) -> Terms:
        """For the history's pairs at these places."""
        terms = self._common(self.history.customer[own], self.history.product[own], own, habit)
        return terms | {name: term[own] for name, term in self._of_own_pairs.items()}

    def _common(self, customer: Index, product: Index, own: Index | None, habit: Frailty) -> Terms:
        taste = self.taste(customer, product, own)
        share, expected = self.shares(customer, product, taste, habit.row)
        count = 0.0 if own is None else self.history.pair_counts[habit.row, own]
        column = self._column[product]
        usual = self._reach[product] * np.maximum(self.history.breadth, 1).astype(np.float32)[customer]
        ever, lately = (
            np.log(np.maximum(scores[customer, column], 0) / usual + _FLOOR) * (column >= 0)
            for scores in self._affinities
        )
        return {
            "rate": np.log(share * habit.multiplier(count, expected)),
            "volume": self._volume[customer],
            "taste": taste,
            "affinity": ever,
            "recent_affinity": lately,
            "leading": (column >= 0).astype(np.float32),
            **{name: term[product] for name, term in self.shop.market.terms.items()},
            **{f"customer_{name}": self.of_customers[name][customer] for name in _OF_CUSTOMERS_IN_PAIRS},
            **{name: self.of_customers[name][customer] for name in ("variety", "recent_variety")},
        }

    @cached_property
    def _volume(self) -> NDArray[np.float32]:
        """The log of each customer's events in the horizon, if they come at all."""
        trips = 1 + usual_trips(self.history, self._length)[1]
        return (np.log(trips) + self.of_customers["events_a_trip"]).astype(np.float32)

    @cached_property
    def _tastes(self) -> tuple[Array, Array]:
        return self.shop.tastes.of_customers(self.history.matrix())

    @cached_property
    def _affinities(self) -> tuple[Array, Array]:
        """From all that a customer bought, and from their last few trips weighted up to as much."""
        history, scores = self.history, self.shop.affinity.scores
        weight = fading(history.later_trips[history.trip[history.last]], _TRIP_HALF_LIVES[0])
        scale = history.breadth / np.maximum(np.bincount(history.customer, weight, history.shape[0]), 1e-9)
        return scores(history.matrix()), scores(history.matrix(weight * scale[history.customer]))

    @cached_property
    def _of_own_pairs(self) -> Terms:
        history, length = self.history, self._length
        customer, count, counts = history.customer, history.occasions, history.pair_counts
        since, first = history.age[history.last], history.age[history.first]
        passed, trips_since_first = (history.later_trips[history.trip[end]] for end in (history.last, history.first))
        gap = (first - since + self.shop.market.gap[history.product]) / count
        steady = count * exposure(history.steps, HALF_LIVES[_LATELY]) / history.steps
        terms = {
            "once": count == 1,
            "count": np.log(count),
            "pace": np.log((counts[_LATELY] + 1) / (steady + 1)),
            "since": np.log1p(since),
            "first": np.log1p(first),
            "gap": np.log(gap),
            "last_gap": np.log1p(history.age[np.maximum(history.last - 1, history.first)] - since),
            "due": np.log((since + length / 2) / gap),
            "trips_passed": np.log1p(passed),
            "share_since_first": np.log(count / (trips_since_first + 2)),
            "events_an_occasion": np.log(history.pair_events / count),
            "bought_year_ago": np.log1p(history.by_pair(history.timeline.year_before(history.trip_age, length))),
        }
        for at, span in enumerate(_SPANS):
            terms[f"share_{span}"] = np.log(counts[at] / (history.trip_counts[at, customer] + 0.5) + 0.01)
        for half_life in _TRIP_HALF_LIVES:
            weight = fading(history.later_trips, half_life)
            share = history.by_pair(weight) / (history.by_customer(weight)[customer] + 0.5)
            terms[f"share_{half_life:.0f}_trips"] = np.log(share + 0.01)
        return {name: term.astype(np.float32) for name, term in terms.items()}
