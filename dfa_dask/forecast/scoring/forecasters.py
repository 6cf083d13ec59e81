"""Forecasters: they score any pair of a customer and a product, one batch of customers at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared, mean_over_events
from dfa_dask.core.rates import CustomerTerms, rates
from dfa_dask.core.window import Window
from dfa_dask.forecast.features.customers import Features
from dfa_dask.forecast.features.pairs import Frailty, PairFeatures, ProductFeatures
from dfa_dask.forecast.learners.hurdle import Hurdle
from dfa_dask.forecast.scoring.customers import CustomerBatch, OutlookForecaster
from dfa_dask.forecast.scoring.ranking import best_columns
from dfa_dask.history.counts import History, fading, popularity
from dfa_dask.history.timeline import Timeline
from dfa_dask.methods import method_named
from dfa_dask.numerics.arrays import Array, Index, lookup

_POOL = 2000
_POPULAR_SHARE = 0.02  # of a customer's purchases follow popularity, so that the factors rule nothing out
_LIKELIEST, _AMONG = 20, 400  # new products, among so many best sellers, that count towards a customer's purchases
_PAIRS_AT_ONCE = 2**13  # their features stay in the cache


class ForecastBatch(Protocol):
    """A forecaster applied to a few customers."""

    @property
    def history(self) -> History: ...

    @property
    def presence(self) -> Array:
        """Each customer's chance of coming at all, given which their products are taken to be independent."""

    def candidate_scores(self, products: Index) -> Array:
        """Customers x products: a cheap score to choose candidates by."""

    def given_presence(self, customer: Index, product: Index) -> tuple[Array, Array]:
        """For each pair, the chance of a purchase and the expected purchases."""


class Forecaster(Protocol):
    def batcher(self, shared: Shared) -> Any:
        """A function from a few customers' `Part` to their `ForecastBatch`."""

    def width(self, shared: Shared) -> int:
        """The numbers that a batch holds for each customer."""

    def pool(self, allowed: Index, wanted: int) -> Index:
        """The allowed products among which `wanted` candidates are sought."""


@dataclass(frozen=True)
class PaperForecaster:
    """The rate at the last grid point, held level."""

    length: float  # the horizon, in t

    def batcher(self, shared: Shared) -> Any:
        rater = method_named(shared.method).rater(shared)
        return lambda part: _PaperBatch(part, rater(part, shared.grid[-1:])[:, 0].astype(float) * self.length)

    def width(self, shared: Shared) -> int:
        return len(shared.products)

    def pool(self, allowed: Index, wanted: int) -> Index:
        return allowed


class _PaperBatch:
    def __init__(self, part: Part, expected: Array) -> None:
        assert part.purchases is not None
        self.history = History(part.purchases, expected.shape[1], Timeline(1.0, 0.0))
        self.presence, self._expected = np.ones(len(expected)), expected

    def candidate_scores(self, products: Index) -> Array:
        return self._expected.take(products, axis=1)

    def given_presence(self, customer: Index, product: Index) -> tuple[Array, Array]:
        expected = self._expected[customer, product]
        return -np.expm1(-expected), expected


@dataclass(frozen=True)
class HabitForecaster(OutlookForecaster):
    """Whether a customer comes, and if so whether and how often they buy each product."""

    of_products: ProductFeatures
    habit: Frailty
    repeat: Hurdle
    new: Hurdle
    training_folds: dict[str, int]
    borrows_shares: bool  # from the fit: a few transformed customers say less of the products than it does
    origin: dict[str, Any]  # of what it was learned from: see `origin_of`
    product_keys: NDArray[np.uint64]  # hashes of the ids of the products that it is for

    def batcher(self, shared: Shared) -> Any:
        return lambda part: HabitBatch(self, part, shared)

    def width(self, shared: Shared) -> int:
        return len(shared.products if self.borrows_shares else self.of_products.affinity.leading)

    def pool(self, allowed: Index, wanted: int) -> Index:
        best_selling = np.argsort(-self.of_products.market.share[allowed], kind="stable")
        return np.sort(allowed[best_selling[: max(_POOL, 2 * wanted)]])

    def facts(self, window: Window) -> dict[str, Any]:
        hurdles = {"repeat": self.repeat, "new": self.new, "activity": self.customers.visits.hurdle}
        half_life = self.habit.half_life * self.timeline.step * window.days
        return {
            "learned": bool(self.repeat.names or self.new.names),
            "half_life": None if half_life == math.inf else float(f"{half_life:.10g}"),
            "habit_strength": self.habit.strength,
            "weights": {f"{of}/{name}": value for of, one in hurdles.items() for name, value in one.weights.items()},
            "chosen": {of: hurdle.kind for of, hurdle in hurdles.items()},
            "rehearsal": self.training_folds
            | {"horizon": float(f"{self.length * self.timeline.step * window.days:.10g}")},
        }


def fitted_shares(part: Part, shared: Shared, forecaster: HabitForecaster) -> Array:
    """Customers x products, at the stored factors of each one's recent purchases."""
    assert part.purchases is not None
    weight = fading(forecaster.timeline.age(part.purchases.t), forecaster.habit.half_life)
    factors = mean_over_events(part.factors, shared.grid, part.purchases.owner, part.purchases.t, weight)
    tastes, popular = rates(shared, CustomerTerms(factors)), popularity(shared.counts)
    tastes *= (1 - _POPULAR_SHARE) / tastes.sum(axis=1, keepdims=True)
    return (tastes + _POPULAR_SHARE * popular).astype(np.float32)


class HabitBatch(CustomerBatch):
    _forecaster: HabitForecaster

    def __init__(self, forecaster: HabitForecaster, part: Part, shared: Shared) -> None:
        assert part.purchases is not None
        super().__init__(forecaster, part.purchases, len(forecaster.of_products.market.share))
        fitted = fitted_shares(part, shared, forecaster) if forecaster.borrows_shares else None
        self._features = PairFeatures(self.history, forecaster.of_products, forecaster.length, fitted)

        self.of_customers = self._features.of_customers

    @property
    def presence(self) -> Array:
        return self.outlook[0]

    def candidate_scores(self, products: Index) -> Array:
        return self._features.candidate_scores(products)

    def given_presence(self, customer: Index, product: Index, as_new: bool = False) -> tuple[Array, Array]:
        """With `as_new`, it is for a product just like each of these, which nobody has bought yet."""
        place, own = lookup(self.history.keys, customer * self.history.shape[1] + product)
        own &= not as_new
        scores = np.empty((2, len(customer)))
        scores[:, own], scores[:, ~own] = self._repeats[:, place[own]], self._new(customer[~own], product[~own])
        cut = self._coherence[customer]
        expected = cut * scores[1]
        return np.minimum(-np.expm1(cut * np.log1p(-np.minimum(scores[0], 1 - 1e-16))), expected), expected

    def features_of(self, keys: Index) -> Iterator[tuple[bool, Index, Index, Features]]:
        """For the repeat pairs, and then the new ones: their rows, places in the history, and features."""
        place, own = lookup(self.history.keys, keys)
        if len(rows := np.flatnonzero(own)):
            yield True, rows, place[rows], self._features.repeat(place[rows], self._forecaster.habit)
        if len(rows := np.flatnonzero(~own)):
            customer, product = np.divmod(keys[rows], self.history.shape[1])
            yield False, rows, place[rows], self._features.new(customer, product, self._forecaster.habit)

    @cached_property
    def _coherence(self) -> Array:
        """The factor, up to 1, that keeps a customer's likeliest products within their expected purchases."""
        history, pool = self.history, self._forecaster.of_products.market.best_sellers[:_AMONG]
        scores = np.where(history.matrix()[:, pool].toarray() > 0, -np.inf, self.candidate_scores(pool))
        best = best_columns(scores, _LIKELIEST)
        customer, place = np.nonzero(np.take_along_axis(scores, best, axis=1) > -np.inf)
        expected = np.append(self._repeats[1], self._new(customer, pool[best[customer, place]])[1])
        listed = np.bincount(np.append(history.customer, customer), expected, history.shape[0])
        return np.minimum(self.outlook[2] / self.presence / np.maximum(listed, 1e-300), 1)

    @cached_property
    def _repeats(self) -> Array:
        forecaster, places = self._forecaster, np.arange(len(self.history.keys))
        return self._predict(
            forecaster.repeat, self.history.customer, lambda rows: self._features.repeat(places[rows], forecaster.habit)
        )

    def _new(self, customer: Index, product: Index) -> Array:
        forecaster = self._forecaster
        return self._predict(
            forecaster.new, customer, lambda rows: self._features.new(customer[rows], product[rows], forecaster.habit)
        )

    def _predict(self, hurdle: Hurdle, customer: Index, features: Callable[[slice], Features]) -> Array:
        """The chances and the expected purchases of these customers' pairs."""
        scores = np.empty((2, len(customer)))
        for first in range(0, len(customer), _PAIRS_AT_ONCE):
            rows = slice(first, first + _PAIRS_AT_ONCE)
            chance, means = hurdle.predict(features(rows), self._stretch[customer[rows]])
            scores[:, rows] = chance, chance * means[:, 0]
        return scores

    @cached_property
    def _stretch(self) -> Array:
        """Those who come in a longer horizon are not only more: they also come more often."""
        hurdle, stretch = self._forecaster.customers.visits.hurdle, self._forecaster.stretch
        return stretch * hurdle.predict(self.of_customers)[0] / hurdle.predict(self.of_customers, stretch)[0]
