"""How often each pair of row and column occurs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


def count_table(row: NDArray, column: NDArray, shape: tuple[int, int]) -> sparse.csr_array:
    """Sorting one key is several times quicker than SciPy's own summing of duplicates."""
    kind: Any = np.int32 if max(shape[0] * shape[1], len(row)) < 2**31 else np.int64
    cells, counts = np.unique(row.astype(kind) * kind(shape[1]) + column.astype(kind), return_counts=True)
    starts = np.searchsorted(cells, np.arange(shape[0] + 1, dtype=kind) * kind(shape[1])).astype(kind)
    return sparse.csr_array((counts.astype(float), cells % kind(shape[1]), starts), shape=shape)


def membership(group: NDArray[np.integer]) -> sparse.csr_array:
    """Members x groups, with a 1 for each member."""
    return count_table(np.arange(len(group)), group, (len(group), int(group.max()) + 1))
