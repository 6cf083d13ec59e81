"""A stand-in for the model as it would have been at an earlier origin.

The stored factors and loadings have seen the days that a backtest holds out. Weights learned from them would
trust the factors far too much, so both are fitted again to the sample's earlier events, by a few Newton steps.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import softmax

from dfa_dask.core.model_data import Shared
from dfa_dask.core.rates import CustomerTerms, rates
from dfa_dask.forecast.history import History, tiles

_MOST_RANK = 24  # a Newton step costs the square of this for each cell
_LONGEST_STEP = 4.0  # in any one log rate: there is no line search to catch an overshoot
_STEPS, _WARM_STEPS = 4, 2  # few, as each starts from the stored fit or the last one


class Rewound:
    """Shares are softmax(offset + factors @ loadings.T), in coordinates where the factors have unit variance."""

    def __init__(self, shared: Shared, factors: NDArray, history: History, then: NDArray, influence: float) -> None:
        """`then` is each product's share at the origin over its share at the end, and `influence` is the
        sample's part in the stored loadings: 1 if it is all the fitted customers."""
        centre = factors.mean(axis=0)
        offset = np.log(rates(shared, CustomerTerms(centre)) * then + 1e-300)
        left, spread, right = np.linalg.svd((factors - centre) / np.sqrt(len(factors)), full_matrices=False)
        loadings = shared.loadings @ right.T * spread
        loadings -= softmax(offset[None], axis=1) @ loadings
        axes = np.linalg.svd(loadings, full_matrices=False)[2][:_MOST_RANK].T
        loadings, start = loadings @ axes, left @ axes * np.sqrt(len(factors))
        counts = history.matrix()
        self._factors = _newton(start, counts, loadings, offset, 1.0, _STEPS)
        if influence:
            own, own_offset = _refit_products(self._factors, counts, loadings, offset)
            loadings, offset = loadings + influence * (own - loadings), offset + influence * (own_offset - offset)
        self._history, self._loadings, self._offset = history, loadings.astype(np.float32), offset.astype(np.float32)

    def shares(self, half_life: float, customer: NDArray, product: NDArray) -> NDArray[np.float32]:
        """At these pairs, for factors fitted to counts that fade with this half-life."""
        counts = self._history.matrix(half_life)
        factors = _newton(self._factors, counts, self._loadings, self._offset, 1.0, _WARM_STEPS)
        whole = _log_sums(factors, self._loadings, self._offset)
        score = sum(factors[customer, k] * self._loadings[product, k] for k in range(factors.shape[1]))
        return np.exp(score + self._offset[product] - whole[customer])


def _refit_products(
    factors: NDArray, counts: sparse.csr_array, loadings: NDArray, offset: NDArray
) -> tuple[NDArray, NDArray]:
    level = np.log(counts.sum(axis=1) + 1e-9) - _log_sums(factors, loadings, offset)
    precision = 1 / max(np.mean(loadings**2) if loadings.size else 1.0, 1e-6)
    own = _newton(loadings, counts.T.tocsr(), factors, level, precision, _STEPS)
    return own, np.log(counts.sum(axis=0) + 0.5) - _log_sums(own, factors, level)


def _log_sums(rows: NDArray, columns: NDArray, offset: NDArray) -> NDArray[np.float32]:
    """By hand, as `scipy.special.logsumexp` takes ten times as long on these tiles."""
    log_sums = np.empty(len(rows), np.float32)
    for run in tiles(len(rows), len(columns)):
        score = rows[run] @ columns.T + offset
        top = score.max(axis=1)
        log_sums[run] = top + np.log(np.exp(score - top[:, None]).sum(axis=1))
    return log_sums


def _newton(
    start: NDArray, counts: sparse.csr_array, columns: NDArray, offset: NDArray, precision: float, steps: int
) -> NDArray[np.float32]:
    """Toward each row's multinomial maximum under a centred Gaussian prior."""
    rows, columns, offset = (np.array(array, np.float32) for array in (start, columns, offset))
    rank = rows.shape[1]
    first, second = np.triu_indices(rank)
    squares, totals, observed = columns[:, first] * columns[:, second], counts.sum(axis=1), counts @ columns
    for run in tiles(len(rows), max(len(columns), rank**2)):
        for _ in range(steps):
            # The floor keeps subnormal numbers, which are many times slower, out of the products.
            share = np.maximum(softmax(rows[run] @ columns.T + offset, axis=1), 1e-20)
            mean, moments = share @ columns, np.empty((len(share), rank, rank))
            moments[:, first, second] = moments[:, second, first] = share @ squares
            information = (moments - mean[:, :, None] * mean[:, None]) * totals[run, None, None]
            gradient = observed[run] - totals[run, None] * mean - precision * rows[run]
            step = np.linalg.solve(information + precision * np.eye(rank), gradient[..., None])[..., 0].astype(
                np.float32
            )
            longest = np.abs(step @ columns.T).max(axis=1, keepdims=True)
            rows[run] += step * (_LONGEST_STEP / np.maximum(longest, _LONGEST_STEP))
    return rows
