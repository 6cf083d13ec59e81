"""How a customer's tastes move around their own mean.

Given how often a customer bought each product, *when* they bought it depends on neither their habits nor their mean
tastes. So drift is judged on their own products alone. To first order, a basket of n items scores

    z = Σ_items a - n E[a | the customer's products, weighted by this period's calendar]  ~  N(n C (d(t) + mood), n C)

where C is the covariance of the customer's items, d the drift, and the mood a shift that lasts one basket. Both
are spread like the mean tastes are across customers. On C's own axes that gives independent scalar series.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.retail.records import Array, Dynamics
from dfa_dask.methods.retail.tastes.pairs import Pairs
from dfa_dask.numerics.jit import kernel, plain
from dfa_dask.numerics.reverting_paths import Series
from dfa_dask.numerics.simd import broadcast, fma, load, minus, plus, splat, store, times

_LANES = 16
_PRIOR_ITEMS = 10  # a customer's own covariance counts fully only past this many items
_HALF_LIVES = (1 / 30, 2.0)  # in t: anything faster is a mood, and anything slower looks the same


@dataclass(frozen=True, eq=False)
class BasketScores:
    starts: NDArray[np.int64]  # of each customer's baskets
    t: Array
    size: Array
    score: Array  # z, baskets x rank
    scatter: Array  # customers x rank x rank: the items' summed outer products about their expected values

    @property
    def items(self) -> Array:
        return self._by_customer(self.size)

    @property
    def lumpiness(self) -> Array:
        """The share of a mood's variance that is left in a customer's mean: 1 over their effective baskets."""
        return self._by_customer(self.size**2) / np.maximum(self.items, 1) ** 2

    @property
    def item_covariance(self) -> Array:
        return self.scatter.sum(axis=0) / max(np.maximum(self.items - 1, 0).sum(), 1)

    def series(self, root: Array, item_covariance: Array) -> tuple[Series, Array]:
        """The scalar series, and the maps from their axes to tastes. `root` @ `root`.T is the tastes' covariance."""
        freedom = np.maximum(self.items - 1, 0) + _PRIOR_ITEMS
        own = root.T @ ((self.scatter + _PRIOR_ITEMS * item_covariance) / freedom[:, None, None]) @ root
        information, axes = np.linalg.eigh(own)
        information, to_tastes = np.maximum(information, 1e-7), (root @ axes).transpose(0, 2, 1)
        y = np.empty_like(self.score)
        _project(self.starts, self.score, plain(to_tastes / information[:, :, None]), y)
        return Series(self.starts, self.t, self.size, y / self.size[:, None], information), to_tastes

    def _by_customer(self, values: Array) -> Array:
        return np.diff(np.concatenate([[0], np.cumsum(values)])[self.starts])


def score_baskets(
    purchases: Purchases, period: NDArray[np.int32], pairs: Pairs, shares: NDArray[np.float32], loadings: Array
) -> BasketScores:
    """`pairs` are those of the same purchases, and `period` is each event's."""
    opens = purchases.basket_starts
    rank, starts = loadings.shape[1], np.searchsorted(opens, purchases.starts)
    table = np.pad(loadings.astype(np.float32), ((0, 0), (0, -rank % _LANES)))
    score = np.zeros((len(opens) - 1, table.shape[1]), np.float32)
    scatter = np.zeros((pairs.n_customers, rank, table.shape[1]), np.float32)
    items = np.empty((np.diff(purchases.starts).max(initial=0), table.shape[1]), np.float32)
    events = plain(purchases.product), plain(period)
    *own, _, exposure = pairs.arrays
    _score(starts, opens, *events, *own, exposure, plain(shares), plain(table), items, score, scatter)
    sums = (array[..., :rank].astype(np.float64) for array in (score, scatter))
    return BasketScores(starts, purchases.t[opens[:-1]], np.diff(opens).astype(np.float64), *sums)


def learn_dynamics(series: Series, near: Dynamics | None = None) -> Dynamics:
    """By restricted maximum likelihood."""
    null = series.loglik(0.0, 1.0, 0.0)
    # About the information on a variance, so that the loss has a curvature near 1.
    scale = 1 + np.sum(np.minimum(np.repeat(series.information, np.diff(series.starts), 0) * series.size[:, None], 1))

    def dynamics(x: Array) -> Dynamics:
        half_life = float(np.exp(x[1]))
        return Dynamics(float(x[0] / Dynamics(1.0, half_life).within_window) ** 2, half_life, float(x[2]) ** 2)

    def loss(x: Array) -> float:
        return (null - series.loglik(**_prior(dynamics(x)))) / scale

    bounds = [(0, 3), tuple(np.log(_HALF_LIVES)), (0, 3)]
    options = {"eps": 1e-6, "ftol": 1e-11, "gtol": 1e-6, "maxiter": 40}
    start = [0.3, np.log(0.25), 0.3]
    if near is not None and near.variance and near.mood:  # at zero the loss is flat
        start = [near.within_window, np.log(near.half_life), near.mood**0.5]
    best = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options=options)
    return dynamics(best.x) if best.fun * scale < -1 else Dynamics()  # a smaller gain is what chance gives


def departures(series: Series, dynamics: Dynamics, starts: NDArray[np.int64], t: Array) -> tuple[Array, Array]:
    return series.departures(**_prior(dynamics), starts=starts, t=t)


def _prior(dynamics: Dynamics) -> dict[str, float]:
    return {"variance": dynamics.variance, "half_life": dynamics.half_life, "nugget": dynamics.mood}


def project(starts: NDArray[np.int64], rows: Array, maps: Array) -> Array:
    """Each row times its own group's matrix."""
    projected = np.empty_like(rows)
    _project(plain(starts, np.int64), plain(rows), plain(maps.transpose(0, 2, 1)), projected)
    return projected


@kernel
def _project(starts: NDArray, rows: NDArray, maps: NDArray, projected: NDArray) -> None:
    for i in range(len(maps)):
        for row in range(starts[i], starts[i + 1]):
            for k in range(rows.shape[1]):
                total = 0.0
                for m in range(rows.shape[1]):
                    total += maps[i, k, m] * rows[row, m]
                projected[row, k] = total


@kernel
def _score(
    starts: NDArray,
    opens: NDArray,
    product: NDArray,
    period: NDArray,
    pair_starts: NDArray,
    listed: NDArray,
    own: NDArray,
    purchases: NDArray,
    exposure: NDArray,
    shares: NDArray,
    loadings: NDArray,
    items: NDArray,
    score: NDArray,
    scatter: NDArray,
) -> None:
    """`loadings` is padded to whole vectors. `items` is scratch space: one customer's, less their means."""
    rank, width = scatter.shape[1], loadings.shape[1]
    expected, weights = np.empty(width, np.float32), np.empty(len(items), np.float32)
    for i in range(len(scatter)):
        current, first, bought = -1, opens[starts[i]], slice(pair_starts[i], pair_starts[i] + listed[i])
        products, counts, exposures = own[bought], purchases[bought], exposure[bought]
        for basket in range(starts[i], starts[i + 1]):
            for event in range(opens[basket], opens[basket + 1]):
                if period[event] != current:
                    current, total = period[event], 0.0
                    for pair in range(len(products)):
                        share = shares[np.uint64(products[pair]), np.uint64(current)]
                        weights[pair] = counts[pair] * share / exposures[pair]
                        total += weights[pair]
                    for k in range(0, width, _LANES):
                        mean = splat(0.0, _LANES)
                        for pair in range(len(products)):
                            loading = load(loadings, products[pair] * width + k, _LANES)
                            mean = fma(broadcast(weights, pair, _LANES), loading, mean)
                        store(expected, k, times(mean, splat(1 / total, _LANES)))
                for k in range(0, width, _LANES):
                    item = minus(load(loadings, product[event] * width + k, _LANES), load(expected, k, _LANES))
                    store(items, (event - first) * width + k, item)
                    store(score, basket * width + k, plus(item, load(score, basket * width + k, _LANES)))
        for m in range(rank):
            for k in range(0, width, _LANES):
                outer = splat(0.0, _LANES)
                for at in range(0, (opens[starts[i + 1]] - first) * width, width):
                    outer = fma(broadcast(items, at + m, _LANES), load(items, at + k, _LANES), outer)
                store(scatter, (i * rank + m) * width + k, outer)
