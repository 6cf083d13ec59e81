"""The best few of many."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.errors import InputError


def checked_count(count: Any, flag: str) -> int:
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
        raise InputError(f"{flag} cannot be {count!r}. Give a whole number of 1 or more.")
    return int(count)


def checked_top(top: Any) -> int:
    return checked_count(top, "--top")


def best_columns(score: NDArray[np.floating], top: int) -> NDArray[np.intp]:
    """For each row, the columns of its `top` highest scores, best first."""
    top = min(top, score.shape[1])
    columns = np.sort(np.argpartition(score, -top, axis=1)[:, -top:], axis=1)
    order = np.argsort(-np.take_along_axis(score, columns, axis=1), axis=1, kind="stable")
    return np.take_along_axis(columns, order, axis=1)
