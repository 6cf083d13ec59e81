"""Rules that turn a part of a model into rates after its window, one dense tile of customers at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from dfa_dask.core.model_data import Part, Shared, mean_over_events
from dfa_dask.core.rates import CustomerTerms, rates
from dfa_dask.forecast import terms
from dfa_dask.forecast.affinity import Affinity, Scorer, ever_bought
from dfa_dask.forecast.history import History, Sales, tiles
from dfa_dask.methods import method_named


@dataclass(frozen=True)
class Tile:
    rows: slice  # of the part
    history: History
    part: Part


class Rule(Protocol):
    def rater(self, shared: Shared) -> Callable[[Tile], NDArray[np.floating]]:
        """A function from a tile to its customers' rates of every product, per unit of t."""


def tiles_of(part: Part, shared: Shared) -> Iterator[Tile]:
    size = len(shared.products)
    for rows in tiles(len(part.customers), max(size, part.factors[0].size)):
        some = part.take(np.arange(rows.start, rows.stop))
        assert some.purchases is not None
        yield Tile(rows, History(some.purchases, size), some)


class PaperRule:
    """The rate at the last grid point, held level."""

    def rater(self, shared: Shared) -> Callable[[Tile], NDArray[np.floating]]:
        rater = method_named(shared.method).rater(shared)
        return lambda tile: rater(tile.part, shared.grid[-1:])[:, 0]


@dataclass(frozen=True)
class HabitRule:
    """A customer's rate of events, split among products by a softmax of weighted terms."""

    sales: Sales
    half_life: float
    strength: float
    pair_weights: terms.Weights
    activity_weights: terms.Weights
    scale: float
    affinity: Affinity | None

    def rater(self, shared: Shared) -> Callable[[Tile], NDArray[np.floating]]:
        scorer = None if self.affinity is None else Scorer(self.affinity)
        return lambda tile: self._rates(tile, shared, scorer)

    def _rates(self, tile: Tile, shared: Shared, scorer: Scorer | None) -> NDArray[np.floating]:
        history, pairs = tile.history, (tile.history.customer, tile.history.product)
        tastes = rates(shared, CustomerTerms(recent_factors(history, tile.part.factors, shared.grid, self.half_life)))
        share = terms.blended(tastes / tastes.sum(axis=1, keepdims=True), self.sales.share)
        affinity = np.ones_like(share) if scorer is None else scorer.scores(ever_bought(history))
        make = terms.PairTerms(history, self.sales, self.half_life, self.strength)
        everyone: Any = np.arange(history.shape[0])[:, None]
        score = terms.weighted_sum(make.new(everyone, slice(None), share, affinity), self.pair_weights)
        score[pairs] = terms.weighted_sum(make.repeat(share[pairs], affinity[pairs]), self.pair_weights)
        total = self.scale * np.exp(terms.weighted_sum(terms.activity_terms(history), self.activity_weights))
        return softmax(score, axis=1) * total[:, None]


def recent_factors(history: History, paths: NDArray, grid: NDArray, half_life: float) -> NDArray[np.float64]:
    return mean_over_events(paths, grid, history.owner, history.t, history.weights(half_life))
