"""Who buys this also buys that: a ridge regression of "ever bought" each leading product on all the others.

This is Steck's EASE (2019), with customers weighted so that the heaviest do not decide everything.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from dfa_dask.history.controls import csr_arrays
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.numerics.jit import kernel, plain

MOST_PRODUCTS = 2000  # the regression inverts a dense matrix of this side, and every worker holds it
_NOISE = 20.0  # the variance that the other products cannot explain, over the variance that they can


@dataclass(frozen=True)
class Affinity:
    leading: Index
    weights: NDArray[np.floating]  # leading x leading

    @staticmethod
    def of(bought: sparse.csr_array, importance: Array) -> "Affinity":
        """`bought` is 1 for a sample's pairs. The most important products lead."""
        leading = np.sort(np.argsort(-importance, kind="stable")[:MOST_PRODUCTS])
        rows = bought[:, leading]
        rows = rows[np.diff(rows.indptr) > 0]
        rows = sparse.csr_array(rows * (1 / np.sqrt(rows.sum(axis=1) + 1))[:, None], dtype=np.float32)
        ridge = _NOISE * max(float(rows.data @ rows.data), 1) / max(rows.shape[0], 1)
        if rows.shape[0] < len(leading) / 2:  # Woodbury's identity, up to a factor that cancels below
            dense = rows.toarray()
            inverse = -dense.T @ np.linalg.solve(dense @ dense.T + ridge * np.eye(len(dense), dtype=np.float32), dense)
            inverse[np.diag_indices(len(leading))] += 1
        else:
            gram = np.zeros((len(leading), len(leading)), np.float32)
            _add_gram(*csr_arrays(rows.sorted_indices()), gram)
            gram[np.diag_indices(len(leading))] += ridge
            factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
            lower = linalg.lapack.spotri(factor, lower=True, overwrite_c=True)[0]
            inverse = np.add(lower.T, lower, order="C")
            np.fill_diagonal(inverse, np.diag(lower))
        weights = inverse / -np.diag(inverse)
        np.fill_diagonal(weights, 0)
        return Affinity(leading, weights)

    def compact(self) -> "Affinity":
        """In half precision, to be stored and sent to every worker."""
        return Affinity(self.leading, self.weights.astype(np.float16))

    @cached_property
    def _weights(self) -> NDArray[np.float32]:
        return np.asarray(self.weights, np.float32)

    def scores(self, bought: sparse.csr_array) -> NDArray[np.float32]:
        """Customers x leading products."""
        scores = np.zeros((bought.shape[0], len(self.leading)), np.float32)
        _add_product(*csr_arrays(bought[:, self.leading]), plain(self._weights), scores)
        return scores


# SciPy's own products take several times as long: one builds a sparse result, and the other has no wide vectors.
@kernel
def _add_gram(starts: NDArray, column: NDArray, value: NDArray, gram: NDArray) -> None:
    """Its upper triangle."""
    for row in range(len(starts) - 1):
        for first in range(starts[row], starts[row + 1]):
            sums, weight = gram[column[first]], value[first]
            for second in range(np.uint64(first), np.uint64(starts[row + 1])):
                sums[np.uint64(column[second])] += weight * value[second]


@kernel
def _add_product(starts: NDArray, column: NDArray, value: NDArray, dense: NDArray, product: NDArray) -> None:
    for row in range(len(product)):
        sums = product[row]
        for entry in range(starts[row], starts[row + 1]):
            terms, weight = dense[column[entry]], value[entry]
            for at in range(len(sums)):
                sums[at] += weight * terms[at]
