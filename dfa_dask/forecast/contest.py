"""The forecast, its parts and its baselines, scored on one block's held-out events."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Shared, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import on_purchases
from dfa_dask.forecast import terms
from dfa_dask.forecast.history import exposure
from dfa_dask.forecast.learning import Learned
from dfa_dask.forecast.rules import PaperRule, Rule, Tile, tiles_of
from dfa_dask.forecast.scores import Score

Scores = dict[tuple[str, str], Score]  # by forecast, and by "all" or "new" products
_NO_HABIT = 1e9


@dataclass(frozen=True)
class Contest:
    shared: Shared
    learned: Learned
    length: float  # of the held-out stretch, in t

    def rules(self) -> dict[str, Rule]:
        plain = replace(self.learned.rule, pair_weights=terms.PLAIN_PAIRS, affinity=None)
        return {
            "forecast": self.learned.rule,
            "factors_and_habit": plain,
            "factors_alone": replace(plain, strength=_NO_HABIT),
            "paper_rule": PaperRule(),
        }

    def baselines(self, tile: Tile) -> Iterator[tuple[str, NDArray, NDArray]]:
        """Names, rates and list orders."""
        counts, share = tile.history.matrix().toarray(), self.learned.rule.sales.share
        total, span = counts.sum(axis=1, keepdims=True), exposure(1.0, math.inf, self.learned.tick)
        shrunk = terms.with_habit(share, total, counts, self.learned.count_strength)
        yield "own_counts", shrunk * total / shrunk.sum(axis=1, keepdims=True) / span, counts + share
        yield "popularity", total * share / span, total * share


def score_block(block: tuple[Any, Any], contest: Contest) -> Scores:
    """`block` is a part of the model and the held-out events of the same buckets, or None if there are none."""
    source, held_out = block
    shared, scores = contest.shared, Scores()
    part = open_part(source, shared, history=True)
    customer, product = np.empty((2, 0), int)
    if held_out is not None:
        customer, product = on_purchases(held_out, None, _known_events, part.customers)
    raters = {name: rule.rater(shared) for name, rule in contest.rules().items()}
    for tile in tiles_of(part, shared):
        own = slice(*np.searchsorted(customer, [tile.rows.start, tile.rows.stop]))
        actual, seen = np.zeros(tile.history.shape, np.float32), np.zeros(tile.history.shape, bool)
        np.add.at(actual, (customer[own] - tile.rows.start, product[own]), 1)
        seen[tile.history.customer, tile.history.product] = True
        forecasts = [(name, rates, rates) for name, rater in raters.items() for rates in [rater(tile)]]
        for name, rates, order in [*forecasts, *contest.baselines(tile)]:
            for products, left_out in (("all", None), ("new", seen)):
                score = Score.of(rates * contest.length, order, actual, left_out)
                scores[name, products] = scores.get((name, products), Score()) + score
    return scores


def _known_events(purchases: Purchases, customers: NDArray[np.object_]) -> tuple[NDArray, NDArray]:
    """The part's row and the product of each event of its customers, in order of row."""
    row = pd.Index(customers, dtype=object).get_indexer(pd.Index(purchases.customers, dtype=object))[purchases.owner]
    order = np.argsort(row, kind="stable")[np.count_nonzero(row < 0) :]
    return row[order], purchases.product[order]
