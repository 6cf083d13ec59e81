"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

# Serial and nogil: Dask supplies the threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder for the cache: compile in each process instead
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels. Inlining spares the reference counts that a call with arrays costs."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def plain(array: NDArray, dtype: DTypeLike | None = None) -> NDArray:
    """The array as kernels take it. A strided or read-only one would make numba compile them anew."""
    return np.require(array, dtype, ["C", "W"])
