"""The terms of the habit rule. Their weighted sum is the log of a product's share of a customer's purchases.

`customer` and `product` are positions, either one for each pair or a column and a row that span a tile.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.history import RECENT, History, Sales, exposure

Terms = dict[str, Any]
Weights = dict[str, float]

# What the weights are shrunk to, and all that is used when there is too little to learn from.
PLAIN_PAIRS: Weights = {"repeat/rate": 1.0, "new/rate": 1.0}
PLAIN_ACTIVITY: Weights = {"level": 1.0, "pace": 0.5}
_POPULAR_SHARE = 0.02  # of a customer's purchases follow popularity, so that the factors rule nothing out


def blended(share: NDArray, popularity: NDArray) -> NDArray[np.float32]:
    return ((1 - _POPULAR_SHARE) * share + _POPULAR_SHARE * popularity.astype(np.float32)).astype(np.float32)


def with_habit(share: NDArray, total: NDArray, count: Any, strength: float) -> NDArray:
    """The model's share times (k + n) / (k + m): its mean given the count, under a gamma frailty for each pair."""
    return share * (strength + count) / (strength + share * total)


def weighted_sum(terms: Terms, weights: Weights) -> Any:
    """Small terms first, so that few additions are of a whole tile."""
    used = sorted((name for name in terms if weights.get(name)), key=lambda name: np.size(terms[name]))
    return sum(weights[name] * np.asarray(terms[name], np.float32) for name in used)


def activity_terms(history: History) -> Terms:
    events = history.by_customer()
    steady = events * exposure(history.origin, RECENT) / history.origin
    return {
        "level": np.log(events + 1),
        "damped_level": np.log(events + 100),  # lets light shoppers be drawn to the mean more than heavy ones
        "pace": np.log((history.by_customer(RECENT) + 2) / (steady + 2)),
    }


@dataclass(frozen=True)
class PairTerms:
    history: History
    sales: Sales
    half_life: float
    strength: float

    def repeat(self, share: NDArray, affinity: NDArray) -> Terms:
        """For the history's own pairs."""
        history, sales, product = self.history, self.sales, self.history.product
        count, total = history.by_pair(self.half_life), history.by_customer(self.half_life)[history.customer]
        steady = history.by_pair() * exposure(history.origin, RECENT) / history.origin
        return {
            "repeat/rate": np.log(with_habit(share, total, count, self.strength)),
            "repeat/taste": np.log(share / sales.share[product]),
            "repeat/pace": np.log((history.by_pair(RECENT) + 1) / (steady + 1)),
            "repeat/once": history.by_pair() == 1,
            "repeat/loyalty": np.log(sales.share / sales.reach)[product],
            "repeat/affinity": np.log(affinity / (history.breadth[history.customer] * sales.reach[product])),
            "repeat/reach": np.log(sales.reach * len(sales.reach))[product],
            "repeat/trend": sales.trend[product],
        }

    def new(self, customer: Any, product: Any, share: NDArray, affinity: NDArray) -> Terms:
        """For pairs with no purchase yet."""
        history, sales = self.history, self.sales
        total = history.by_customer(self.half_life).astype(np.float32)[customer]
        breadth, size = history.breadth + 1, len(sales.reach)
        return {
            "new/rate": np.log(with_habit(share, total, 0, self.strength)),
            "new/affinity": np.log(affinity * (size / breadth).astype(np.float32)[customer]),
            "new/affinity_root": np.sqrt(affinity),  # lets the strongest affinities count for more
            "new/loyalty": np.log(sales.share / sales.reach)[product],
            "new/reach": np.log(sales.reach * size)[product],
            "new/trend": sales.trend[product],
            "new/constant": np.ones(len(breadth))[customer],
            "new/variety": np.log(breadth / (history.by_customer() + 1))[customer],
            "new/breadth": np.log(breadth / history.origin)[customer],
        }
