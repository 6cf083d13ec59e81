"""Small helpers for rows that are sorted, or too many to hold densely."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
Index = NDArray[np.integer]
_BATCH_CELLS = 2**20


def batches(n_rows: int, n_columns: int) -> Iterator[slice]:
    """Runs of rows that are small enough to hold densely."""
    step = max(1, _BATCH_CELLS // max(n_columns, 1))
    return (slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step))


def lookup(keys: Index, wanted: Index) -> tuple[Index, NDArray[np.bool_]]:
    """Where each of `wanted` is among the sorted keys, and whether it is there."""
    if not len(keys):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return place, keys[place] == wanted


def run_starts(*columns: NDArray) -> NDArray[np.bool_]:
    """Marks the rows that differ from the row before in any column."""
    opens = np.ones(len(columns[0]), bool)
    opens[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return opens
