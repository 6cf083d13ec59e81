"""What the whole shop's sales say of each product at an origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.history.counts import HALF_LIVES, fading, gamma_multiplier, popularity
from dfa_dask.history.occasions import OccasionCounts
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.counting import row_ends

_TRENDS = {"slow_trend": 56.0, "trend": 14.0, "fast_trend": 4.0, "last_trend": 1.0}  # half-lives, in steps
MOMENTUM = (*_TRENDS, "surge")  # the features that say how a product's sales are moving
_PSEUDO_COUNT = 2.0  # added to both sides of a trend, so that a few sales make none


@dataclass(frozen=True)
class Market:
    """One value for each product, from the sales before an origin."""

    buyers: Array
    share: Array  # of the coming sales
    past_shares: Array  # half-lives x products
    gap: Array  # the usual steps between two occasions of a pair
    features: dict[str, Array]

    @cached_property
    def best_sellers(self) -> NDArray[np.intp]:
        return np.argsort(-self.share, kind="stable")

    @cached_property
    def reach(self) -> Array:
        """The share of all pairs that were ever bought."""
        return (self.buyers + 1) / (self.buyers + 1).sum()

    @staticmethod
    def at(sales: OccasionCounts, timeline: Timeline, origin: int, length: int) -> "Market":
        """For a forecast of `length` steps."""
        sold, firsts, seconds, gaps = (
            table[:, origin:] for table in (sales.occasions, sales.firsts, sales.seconds, sales.gaps)
        )
        age, total, buyers = np.arange(sold.shape[1]), sold.sum(axis=1), firsts.sum(axis=1)
        overall = popularity(total)
        shares, features = [overall], {}
        for name, half_life in _TRENDS.items():
            shares.append(_shrunk(sold @ fading(age, half_life), shares[-1]))
            features[name] = np.log(shares[-1] / shares[-2])
        share = (shares[2] + shares[3]) / 2
        total_sales, (newest, oldest) = sold.sum(axis=0), row_ends(sold)
        since = np.append(0, np.cumsum(total_sales))
        while_sold = total / np.maximum(since[oldest + 1] - since[newest], 1)
        # A fall in sales tends to last, but a rise over the product's own norm is often a promotion that ends.
        surge = np.maximum(np.log(share * (since[oldest + 1] + 1) / (total + 1)), 0)
        share = share * np.exp(-surge)
        share /= share.sum()
        repeats = total - buyers
        gap = (gaps.sum(axis=1) + 2 * (gaps.sum() + 1) / (repeats.sum() + 1)) / (repeats + 2)
        coincidences = overall**2 * (total_sales @ total_sales)
        features |= {
            "reach": np.log((buyers + 1) / (buyers + 1).mean()),
            "share": np.log(share * len(share)),
            "surge": surge,
            "loyalty": np.log((total + 2) / (buyers + 2)),
            "repeaters": np.log((seconds.sum(axis=1) + 0.5) / (buyers + 5)),
            "trial": np.log(_shrunk(firsts @ fading(age, _TRENDS["trend"]), shares[2]) / shares[2]),
            "missed_sales": np.log1p(while_sold * since[newest]),  # high for a product that was withdrawn
            "unsold_for": np.log1p(newest),
            "on_sale_for": np.log((oldest + 1) / len(age)),
            "bursts": np.log((sold.power(2).sum(axis=1) - total + 1) / (coincidences + 1)),
            "usual_gap": np.log(gap / gap.mean()),
            **_seasons(sold, timeline, length, overall, share),
        }
        past = np.array([_shrunk(sold @ fading(age, half_life), overall) for half_life in HALF_LIVES], np.float32)
        single = {name: feature.astype(np.float32) for name, feature in features.items()}
        return Market(buyers.astype(np.float32), share.astype(np.float32), past, gap.astype(np.float32), single)


def _shrunk(counts: Array, prior: Array) -> Array:
    shares = prior * gamma_multiplier(_PSEUDO_COUNT, counts, prior * counts.sum())
    return shares / shares.sum()


def _seasons(sold: sparse.csr_array, timeline: Timeline, length: int, overall: Array, now: Array) -> dict[str, Array]:
    """The coming steps a year ago: against the steps that led up to them, and against today. 0 without that year."""
    age = np.arange(sold.shape[1])
    if not 0 < timeline.year < len(age) or length > timeline.year / 2:
        return dict.fromkeys(("season", "year_ago"), np.zeros(len(now)))
    coming = sold @ timeline.year_before(age, length).astype(float)
    before = _shrunk(sold @ (fading(np.abs(age - timeline.year), _TRENDS["trend"]) * (age >= timeline.year)), overall)
    return {"season": np.log(_shrunk(coming, before) / before), "year_ago": np.log(_shrunk(coming, now) / now)}
