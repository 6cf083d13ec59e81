"""What a forecast is told about each pair of customer and product at an origin. Most features are logarithms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.features.affinity import Affinity
from dfa_dask.forecast.features.customers import (
    LATELY,
    SPANS,
    TRIP_HALF_LIVES,
    Features,
    customer_features,
    usual_trips,
)
from dfa_dask.forecast.features.groups import GroupFeatures, GroupShares
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.features.tastes import Tastes
from dfa_dask.history.counts import HALF_LIVES, History, exposure, fading, gamma_multiplier
from dfa_dask.numerics.arrays import Array, Index

PLAIN_PAIRS = {"rate": 1.0, "volume": 1.0, "season": 0.5}  # the plain rule: see `Hurdle`
_FLOOR = 0.3  # of a product's usual affinity, so that a score of zero has a logarithm
_OF_CUSTOMERS_IN_PAIRS = ("level", "pace", "trips", "absence", "tenure", "age", "basket")


@dataclass(frozen=True)
class ProductFeatures:
    """All that is known of the products at an origin."""

    market: Market
    affinity: Affinity
    tastes: Tastes
    group: NDArray[np.int32] | None  # of each product, if the model has groups

    @cached_property
    def column(self) -> Index:
        """Each product's place among the leading ones, or -1."""
        column = np.full(len(self.market.share), -1)
        column[self.affinity.leading] = np.arange(len(self.affinity.leading))
        return column

    @cached_property
    def groups(self) -> GroupShares | None:
        return None if self.group is None else GroupShares(self.market, self.group)

    def of_others(self, rows: Index, group: NDArray[np.int32] | None) -> "ProductFeatures":
        """For products at these rows of its own. A new one, at -1, has no taste, and sells as a small, young one."""
        market, known = self.market, rows >= 0
        like = np.where(known, rows, np.argmin(market.features["on_sale_for"] + market.features["reach"]))
        features = {name: feature[like] for name, feature in market.features.items()}
        market = Market(
            market.buyers[like], market.share[like], market.past_shares[:, like], market.gap[like], features
        )
        leading = np.flatnonzero(known & (self.column[rows] >= 0))
        affinity = Affinity(leading, self.affinity.weights[np.ix_(*2 * [self.column[rows[leading]]])])
        return ProductFeatures(
            market, affinity, Tastes(self.tastes.loadings[like] * known[:, None], self.tastes.variance), group
        )

    @staticmethod
    def of(market: Market, history: History, loadings: Array | int, group: NDArray | None) -> "ProductFeatures":
        """`history` is a sample's. Given a rank instead of loadings, they are found from that history."""
        bought = history.matrix()
        affinity = Affinity.of(bought, market.buyers * market.share)
        return ProductFeatures(market, affinity, Tastes.found(bought, loadings, group, market.buyers), group)


@dataclass(frozen=True)
class Frailty:
    """A gamma frailty for each pair, of shape `strength`, whose evidence fades with one of HALF_LIVES."""

    half_life: float = 448.0
    strength: float = 1.0

    @property
    def row(self) -> int:
        return HALF_LIVES.index(self.half_life)

    def multiplier(self, count: Array | float, expected: Array) -> Array:
        return gamma_multiplier(self.strength, count, expected)


class PairFeatures:
    """For one batch of customers. `customer` and `product` are positions, one for each pair."""

    def __init__(
        self, history: History, of_products: ProductFeatures, length: int, fitted: Array | None = None
    ) -> None:
        """`fitted` is customers x products of shares, to use instead of the shop's sales and tastes."""
        self.history, self.of_products, self._length, self._fitted = history, of_products, length, fitted
        self.of_customers = customer_features(history, length)
        self._groups = None if of_products.groups is None else GroupFeatures(history, of_products.groups)
        self._column, self._reach = of_products.column, of_products.market.reach

    def shares(self, customer: Index, product: Index, taste: Array, row: int) -> tuple[Array, Array]:
        """Before habit: a pair's coming share of its customer's purchases, and its expected faded count so far."""
        if self._fitted is not None:
            share = self._fitted[customer, product]
            return share, share * self.history.totals[row, customer]
        market, lift = self.of_products.market, np.exp(taste)
        past = market.past_shares[row, product] * self.history.totals[row, customer]
        return market.share[product] * lift, past * lift

    def taste(self, customer: Index, product: Index, own: Index | None = None) -> Array:
        """The log of the pair's lift. Pairs bought before, at the places `own`, do not vouch for themselves."""
        (tastes, weight), loadings = self._tastes, self.of_products.tastes.loadings[product]
        theirs = tastes[customer]
        if own is not None:
            theirs -= weight[customer] * loadings
        excess = np.einsum("pr,pr->p", theirs, loadings)
        return np.copysign(np.log1p(np.abs(excess)), excess)

    def candidate_scores(self, products: Index) -> Array:
        """Customers x products: a cheap stand-in for the chance of a first purchase, to choose candidates by."""
        if self._fitted is not None:
            return self._fitted[:, products]
        column, market = self._column[products], self.of_products.market
        lift = self._tastes[0] @ self.of_products.tastes.loadings[products].T
        np.maximum(lift, -0.7, out=lift)
        lift += 1
        scores = self._affinities[0].take(column, axis=1)
        np.maximum(scores, 0, out=scores)
        scores *= 2 * ((column >= 0) / self._reach[products])
        scores /= np.maximum(self.history.breadth, 1).astype(np.float32)[:, None]
        scores += lift
        if self._groups is not None:
            scores *= np.sqrt(self._groups.lifts(products))
        scores *= market.share[products] * np.exp(market.features["trial"][products])
        return scores

    def new(self, customer: Index, product: Index, habit: Frailty) -> Features:
        """For pairs with no purchase yet."""
        features = self._common(customer, product, None, habit)
        return features | {
            "affinity_root": np.exp((features["affinity"] + features["reach"]) / 2),  # the strongest count for more
            "breadth": np.log1p(self.history.breadth).astype(np.float32)[customer],
        }

    def repeat(self, own: Index, habit: Frailty) -> Features:
        """For the history's pairs at these places."""
        features = self._common(self.history.customer[own], self.history.product[own], own, habit)
        return features | {name: feature[own] for name, feature in self._of_own_pairs.items()}

    def _common(self, customer: Index, product: Index, own: Index | None, habit: Frailty) -> Features:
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
            **({} if self._groups is None else self._groups.of(customer, product, own)),
            "leading": (column >= 0).astype(np.float32),
            **{name: feature[product] for name, feature in self.of_products.market.features.items()},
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
        return self.of_products.tastes.of_customers(self.history.matrix())

    @cached_property
    def _affinities(self) -> tuple[Array, Array]:
        """From all that a customer bought, and from their last few trips weighted up to as much."""
        history, scores = self.history, self.of_products.affinity.scores
        weight = fading(history.later_trips[history.trip[history.last]], TRIP_HALF_LIVES[0])
        scale = history.breadth / np.maximum(np.bincount(history.customer, weight, history.shape[0]), 1e-9)
        return scores(history.matrix()), scores(history.matrix(weight * scale[history.customer]))

    @cached_property
    def _of_own_pairs(self) -> Features:
        history, length = self.history, self._length
        customer, count, counts = history.customer, history.occasions, history.pair_counts
        since, first = history.age[history.last], history.age[history.first]
        passed, trips_since_first = (history.later_trips[history.trip[end]] for end in (history.last, history.first))
        gap = (first - since + self.of_products.market.gap[history.product]) / count
        steady = count * exposure(history.steps, HALF_LIVES[LATELY]) / history.steps
        features = {
            "once": count == 1,
            "count": np.log(count),
            "pace": np.log((counts[LATELY] + 1) / (steady + 1)),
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
        for at, span in enumerate(SPANS):
            features[f"share_{span}"] = np.log(counts[at] / (history.trip_counts[at, customer] + 0.5) + 0.01)
        for half_life in TRIP_HALF_LIVES:
            weight = fading(history.later_trips, half_life)
            share = history.by_pair(weight) / (history.by_customer(weight)[customer] + 0.5)
            features[f"share_{half_life:.0f}_trips"] = np.log(share + 0.01)
        return {name: feature.astype(np.float32) for name, feature in features.items()}
