"""The layout of a function's value, gradient and Hessian in one row of numbers.

A row holds the value, r first derivatives, then the Hessian's lower triangle row by row.
"""

import numpy as np
from numpy.typing import NDArray


def width(rank: int) -> int:
    return 1 + rank + rank * (rank + 1) // 2


def products_of(points: NDArray[np.floating]) -> NDArray[np.floating]:
    """The lower triangle of each point's outer product."""
    first, second = np.tril_indices(points.shape[1])
    return points[:, first] * points[:, second]


def hessians(derivatives: NDArray[np.float64], rank: int) -> NDArray[np.float64]:
    """The full symmetric matrices, n x r x r."""
    index = np.zeros((rank, rank), dtype=np.intp)
    index[np.tril_indices(rank)] = np.arange(1 + rank, width(rank))
    return np.ascontiguousarray(derivatives[:, np.maximum(index, index.T)])
