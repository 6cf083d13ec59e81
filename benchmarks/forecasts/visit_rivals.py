"""Rivals for the chance that a customer returns: BG/NBD, and LightGBM on recency and frequency."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import betaln, expit, gammaln

from benchmarks.forecasts.list_rivals import BOOSTING
from benchmarks.forecasts.past import Past


def bg_nbd(past: Past) -> NDArray:
    """Fader, Hardie and Lee (2005), by maximum likelihood within bounds, so that it always converges."""
    absent, tenure = _absence_and_tenure(past)
    repeats = past.trips().astype(float) - 1

    def paths(logs: NDArray) -> tuple[NDArray, NDArray]:
        """The log-likelihoods of being still a customer, and of having left at the last visit."""
        r, alpha, a, b = np.exp(logs)
        common = gammaln(r + repeats) - gammaln(r) + r * np.log(alpha) - betaln(a, b)
        stayed = betaln(a, b + repeats) - (r + repeats) * np.log(alpha + tenure)
        left = betaln(a + 1, b + np.maximum(repeats - 1, 0)) - (r + repeats) * np.log(alpha + tenure - absent)
        return common + stayed, np.where(repeats > 0, common + left, -np.inf)

    logs = minimize(lambda logs: -np.logaddexp(*paths(logs)).mean(), [0, 3, -1, 1], bounds=[(-9, 9)] * 4).x
    (r, alpha), (stayed, left) = np.exp(logs[:2]), paths(logs)
    return expit(stayed - left) * (1 - ((alpha + tenure) / (alpha + tenure + past.days)) ** (r + repeats))


def boosted(past: Past) -> NDArray:
    import lightgbm

    earlier = [past.earlier(back) for back in range(1, 13) if past.has_room_for(back)]
    rows = lightgbm.Dataset(np.vstack([*map(_features, earlier)]), np.concatenate([one.came for one in earlier]))
    options = BOOSTING | {"num_leaves": 15, "min_data_in_leaf": 50}
    return lightgbm.train(options, rows, 100).predict(_features(past), num_threads=1)


def _absence_and_tenure(past: Past) -> list[NDArray]:
    return [past.visits.groupby("i")["age"].agg(end).to_numpy() for end in ("min", "max")]


def _features(past: Past) -> NDArray:
    (absent, tenure), trips = _absence_and_tenure(past), [past.trips(life) for life in (np.inf, 120, 30, 7)]
    gap = (tenure - absent) / np.maximum(trips[0] - 1, 1)
    size = np.bincount(past.i) / trips[0]
    return np.column_stack([*trips, absent, tenure, gap, absent / (gap + 1), trips[0] / tenure, size])
