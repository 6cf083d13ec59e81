"""The leading singular vectors of a matrix A that is known only by its products."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def randomized_svd(
    matmat: Callable[[Array], Array],
    rmatmat: Callable[[Array], Array],
    n_columns: int,
    rank: int,
    *,
    rng: np.random.Generator,
    power_steps: int,
    oversamples: int = 8,
) -> tuple[Array, Array]:
    """The `rank` largest singular values, and the right singular vectors as columns.

    `matmat(X)` is A·X and `rmatmat(X)` is Aᵀ·X, as a SciPy `LinearOperator` names them. This is subspace
    iteration on AᵀA from a Gaussian start, whose spare columns speed it up. The left vectors are
    `matmat(vectors) / values`. With fewer than `rank` columns there are only that many results.
    """
    if power_steps < 1:
        raise ValueError("power_steps must be at least 1.")
    basis = rng.standard_normal((n_columns, min(rank + oversamples, n_columns)))
    for _ in range(power_steps):
        basis = rmatmat(matmat(np.linalg.qr(basis)[0]))
    vectors, squares, _ = np.linalg.svd(basis, full_matrices=False)
    return np.sqrt(squares[:rank]), vectors[:, :rank]
