"""Rules that forecast any pair of a part's customers and the products, one tile of customers at a time."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from dfa_dask.core.model_data import Part, Shared, mean_over_events
from dfa_dask.core.rates import CustomerTerms, rates
from dfa_dask.core.window import Window
from dfa_dask.forecast.features.pairs import Frailty, PairFeatures, ProductFeatures
from dfa_dask.forecast.learners.hurdle import Hurdle
from dfa_dask.history.counts import History, fading, popularity
from dfa_dask.history.timeline import Timeline
from dfa_dask.methods import method_named
from dfa_dask.numerics.arrays import Array, Index, lookup

_POOL = 2000
_POPULAR_SHARE = 0.02  # of a customer's purchases follow popularity, so that the factors rule nothing out
_PAIRS_AT_ONCE = 2**13  # their features stay in the cache


class Tile(Protocol):
    """A rule applied to a few customers."""

    @property
    def history(self) -> History: ...

    @property
    def presence(self) -> Array:
        """Each customer's chance of coming at all, given which their products are taken to be independent."""

    def candidate_scores(self, products: Index) -> Array:
        """Customers x products: a cheap score to choose candidates by."""

    def given_presence(self, customer: Index, product: Index) -> tuple[Array, Array]:
        """For each pair, the chance of a purchase and the expected purchases."""


class Rule(Protocol):
    def tiler(self, shared: Shared) -> Any:
        """A function from a few customers' `Part` to their `Tile`."""

    def width(self, shared: Shared) -> int:
        """The numbers that a tile holds for each customer."""

    def pool(self, allowed: Index, wanted: int) -> Index:
        """The allowed products among which `wanted` candidates are sought."""


@dataclass(frozen=True)
class PaperRule:
    """The rate at the last grid point, held level."""

    length: float  # the horizon, in t

    def tiler(self, shared: Shared) -> Any:
        rater = method_named(shared.method).rater(shared)
        return lambda part: _PaperTile(part, rater(part, shared.grid[-1:])[:, 0].astype(float) * self.length)

    def width(self, shared: Shared) -> int:
        return len(shared.products)

    def pool(self, allowed: Index, wanted: int) -> Index:
        return allowed


class _PaperTile:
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
class HabitRule:
    """Whether a customer comes, and if so whether and how often they buy each product."""

    timeline: Timeline
    length: int  # of the training sets, in steps
    stretch: float  # the horizon over that length
    of_products: ProductFeatures
    habit: Frailty
    visits: Hurdle
    repeat: Hurdle
    new: Hurdle
    rehearsal: dict[str, int]
    borrows_shares: bool  # from the fit: a few transformed customers say less of the products than it does

    def tiler(self, shared: Shared) -> Any:
        return lambda part: HabitTile(self, part, shared)

    def width(self, shared: Shared) -> int:
        return len(shared.products if self.borrows_shares else self.of_products.affinity.leading)

    def pool(self, allowed: Index, wanted: int) -> Index:
        best_selling = np.argsort(-self.of_products.market.share[allowed], kind="stable")
        return np.sort(allowed[best_selling[: max(_POOL, 2 * wanted)]])

    def facts(self, window: Window) -> dict[str, Any]:
        hurdles = {"repeat": self.repeat, "new": self.new, "activity": self.visits}
        half_life = self.habit.half_life * self.timeline.step * window.days
        return {
            "learned": bool(self.repeat.names or self.new.names),
            "half_life": None if half_life == math.inf else float(f"{half_life:.10g}"),
            "habit_strength": self.habit.strength,
            "weights": {f"{of}/{name}": value for of, one in hurdles.items() for name, value in one.weights.items()},
            "chosen": {of: hurdle.kind for of, hurdle in hurdles.items()},
            "rehearsal": self.rehearsal | {"horizon": float(f"{self.length * self.timeline.step * window.days:.10g}")},
        }


def fitted_shares(part: Part, shared: Shared, rule: HabitRule) -> Array:
    """Customers x products, at the stored factors of each one's recent purchases."""
    assert part.purchases is not None
    weight = fading(rule.timeline.age(part.purchases.t), rule.habit.half_life)
    factors = mean_over_events(part.factors, shared.grid, part.purchases.owner, part.purchases.t, weight)
    tastes, popular = rates(shared, CustomerTerms(factors)), popularity(shared.counts)
    tastes *= (1 - _POPULAR_SHARE) / tastes.sum(axis=1, keepdims=True)
    return (tastes + _POPULAR_SHARE * popular).astype(np.float32)


class HabitTile:
    def __init__(self, rule: HabitRule, part: Part, shared: Shared) -> None:
        assert part.purchases is not None
        self.history = History(part.purchases, len(rule.of_products.market.share), rule.timeline)
        fitted = fitted_shares(part, shared, rule) if rule.borrows_shares else None
        self._rule, self._features = rule, PairFeatures(self.history, rule.of_products, rule.length, fitted)

    @cached_property
    def outlook(self) -> tuple[Array, Array, Array]:
        """Each customer's chance of a visit, expected visits and expected purchases."""
        features = self._features.of_customers
        chance, means = self._rule.visits.predict(features, self._rule.stretch)
        if not self._rule.visits.names:  # the plain rule counts trips
            means = means * np.exp(np.column_stack([features["baskets_a_trip"], features["events_a_trip"]]))
        return chance, chance * means[:, 0], chance * means.max(axis=1)

    @property
    def presence(self) -> Array:
        return self.outlook[0]

    def candidate_scores(self, products: Index) -> Array:
        return self._features.candidate_scores(products)

    def given_presence(self, customer: Index, product: Index, as_new: bool = False) -> tuple[Array, Array]:
        """With `as_new`, it is for a product just like each of these, which nobody has bought yet."""
        rule, features = self._rule, self._features
        place, own = lookup(self.history.keys, customer * self.history.shape[1] + product)
        own &= not as_new
        # Those who come in a longer horizon are not only more: they also come more often.
        stretch = rule.stretch * rule.visits.predict(features.of_customers)[0] / self.presence
        chance, expected = np.empty((2, len(customer)))
        for repeats, rows in ((True, np.flatnonzero(own)), (False, np.flatnonzero(~own))):
            for first in range(0, len(rows), _PAIRS_AT_ONCE):
                some = rows[first : first + _PAIRS_AT_ONCE]
                if repeats:
                    hurdle, columns = rule.repeat, features.repeat(place[some], rule.habit)
                else:
                    hurdle, columns = rule.new, features.new(customer[some], product[some], rule.habit)
                chance[some], means = hurdle.predict(columns, stretch[customer[some]])
                expected[some] = chance[some] * means[:, 0]
        return chance, expected
