"""Who buys this also buys that: a ridge regression of "ever bought" each leading product on all the others.

This is Steck's EASE (2019), with customers weighted so that the heaviest do not decide everything.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from dfa_dask.forecast.history import History, Sales, tiles

MOST_PRODUCTS = 2000  # the regression inverts a dense matrix of this side, and every worker holds it
_FLOOR = 0.15  # of the leading products' mean score, so that a score of zero has a logarithm


@dataclass(frozen=True)
class Affinity:
    leading: NDArray[np.intp]  # the products with the most buyers
    weights: NDArray[np.float16]  # leading x leading; half precision, as it is sent to every worker
    reach: NDArray[np.float32]  # stands in for the regression beyond the leading products
    floor: NDArray[np.float32]


class Scorer:
    """An `Affinity` made ready for many tiles."""

    def __init__(self, affinity: Affinity) -> None:
        self._affinity, self._weights = affinity, affinity.weights.astype(np.float32)

    def scores(self, bought: sparse.csr_array) -> NDArray[np.float32]:
        """Positive scores of every product, for rows of `ever_bought`."""
        affinity = self._affinity
        scores = np.outer(bought.sum(axis=1), affinity.reach)
        scores[:, affinity.leading] = np.maximum(bought[:, affinity.leading] @ self._weights, 0)
        return scores + affinity.floor


def ever_bought(history: History) -> sparse.csr_array:
    ones = np.ones(len(history.keys), np.float32)
    return sparse.csr_array((ones, (history.customer, history.product)), history.shape)


class Together:
    """How often the leading products share a buyer, in a sample of customers."""

    def __init__(self, history: History, sales: Sales) -> None:
        self._leading = np.sort(np.argsort(-sales.buyers, kind="stable")[:MOST_PRODUCTS])
        bought, size = ever_bought(history)[:, self._leading], len(self._leading)
        self._gram = np.zeros((size, size), np.float32)
        for rows in tiles(history.shape[0], size):
            tile = bought[rows].toarray()
            tile /= np.sqrt(tile.sum(axis=1, keepdims=True) + 1)
            self._gram += tile.T @ tile
        self._customers = max(int(np.count_nonzero(history.breadth)), 1)
        self._reach = sales.reach.astype(np.float32)
        density = max(bought.nnz, 1) / (self._customers * size)
        self._floor = np.float32(_FLOOR * density) * np.minimum(self._reach / self._reach[self._leading].min(), 1)

    def affinity(self, noise: float) -> Affinity:
        """`noise` is the variance that the other products cannot explain, over the variance that they can."""
        ridge = noise * max(np.trace(self._gram), 1) / self._customers
        inverse = linalg.inv(self._gram + ridge * np.eye(len(self._gram), dtype=np.float32), check_finite=False)
        weights = -inverse / np.diag(inverse)
        np.fill_diagonal(weights, 0)
        return Affinity(self._leading, weights.astype(np.float16), self._reach, self._floor)
