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


def row_ends(table: sparse.csr_array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and the last column in which each row has a cell. An empty row gets the table's last for both."""
    table.sort_indices()
    columns, is_empty = np.append(table.indices, 0), np.diff(table.indptr) == 0
    first, last = (
        np.where(is_empty, table.shape[1] - 1, columns[at]) for at in (table.indptr[:-1], table.indptr[1:] - 1)
    )
    return first, last
