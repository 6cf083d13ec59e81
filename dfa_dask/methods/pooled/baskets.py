"""How much noisier than Poisson a log is, because its purchases come in baskets."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.pooled.time_basis import TimeBasis

Array = NDArray[np.float64]


def basket_numbers(purchases: Purchases) -> NDArray[np.int64]:
    """For each event, its basket's number among those of all the customers."""
    sizes = np.diff(purchases.starts)
    visits = np.zeros(purchases.n_customers, dtype=np.int64)
    visits[sizes > 0] = np.maximum.reduceat(purchases.basket + 1, purchases.starts[:-1][sizes > 0], dtype=np.int64)
    return np.add(np.repeat(np.cumsum(visits) - visits, sizes), purchases.basket, dtype=np.int64)


def dispersions(sample: Purchases, time_basis: TimeBasis, loadings: Array) -> Array:
    """The variance, over Poisson's, of how much a customer buys and of where in taste the purchases lie."""
    owner, basket = sample.owner, basket_numbers(sample)
    sizes, events = np.bincount(basket), np.diff(sample.starts)
    if sizes.max(initial=0) <= 1:
        return np.ones(2)
    own = np.bincount(owner, sizes[basket], len(events)) / np.maximum(events, 1)  # the size of an event's basket
    typical = _typical(own[events > 0])
    volume = float(np.clip(_unevenness(sample, time_basis), 1, typical))
    return np.array([volume, np.clip(1 + _agreement(sample, loadings, basket, own) * (typical - 1), 1, volume)])


def _typical(values: Array) -> float:
    """The mean over customers, with the extreme ones reined in."""
    return float(np.minimum(values, np.quantile(values, 0.95, method="lower")).mean())


def _unevenness(sample: Purchases, time_basis: TimeBasis) -> float:
    """Pearson's dispersion of customers' totals by bin. Regular visits keep it under the baskets' size."""
    cell = sample.owner * time_basis.bins + time_basis.bin_of(sample.t)
    table = np.bincount(cell, minlength=sample.n_customers * time_basis.bins).reshape(-1, time_basis.bins)
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    expected = np.outer(table.sum(axis=1), (table / table.sum(axis=1, keepdims=True)).mean(axis=0))
    each = ((table - expected) ** 2 / expected).sum(axis=1) / max(table.shape[1] - 1, 1)
    return _typical(each)


def _agreement(sample: Purchases, loadings: Array, basket: NDArray[np.int64], own: Array) -> float:
    """The correlation of two items in a basket, beyond that of items in successive baskets."""
    owner, events = sample.owner, np.maximum(np.diff(sample.starts), 1)
    used, first, basket, sizes = np.unique(basket, return_index=True, return_inverse=True, return_counts=True)
    shopper = owner[first]
    # Customers of one basket tell nothing, and the heaviest or those with giant baskets must not tell all.
    weight = (np.bincount(shopper, minlength=len(events)) > 1) / np.maximum(own, 1)
    weight = (weight * np.minimum(1, np.quantile(events, 0.95) / events))[shopper]
    follows = weight[1:] * (shopper[1:] == shopper[:-1])
    pairs = np.array([weight @ sizes, weight @ (sizes * (sizes - 1.0)), follows @ (sizes[1:] * sizes[:-1])])
    products = np.zeros(3)
    for column in loadings.T:
        item = column[sample.product]
        item -= (np.bincount(owner, item, len(events)) / events)[owner]
        sums, squares = np.bincount(basket, item, len(used)), np.bincount(basket, item**2, len(used))
        products += weight @ squares, weight @ (sums**2 - squares), follows @ (sums[1:] * sums[:-1])
    if not pairs.all():
        return 0.0
    alone, within, between = products / pairs
    return float((within - between) / (alone - between)) if alone - between > 1e-9 else 0.0
