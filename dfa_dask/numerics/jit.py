"""The one place that says how kernels are compiled and cached."""

import hashlib
import inspect
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from numbers import Number
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numpy.typing import DTypeLike, NDArray

from dfa_dask.numerics import precompiled

# Serial and nogil: Dask supplies the threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no writable folder for the cache: compile in each process instead
        compiled._cache = KernelCache(function)  # what `cache=True` sets; numba has no public way to choose it
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels. Inlining spares the reference counts that a call with arrays costs."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def plain(array: NDArray, dtype: DTypeLike | None = None) -> NDArray:
    """The array as kernels take it. A strided or read-only one would make numba compile them anew."""
    return np.require(array, dtype, ["C", "W"])


def precompile(compiled: Any, signature: Any, folder: Path) -> None:
    """Put a kernel in a folder of `precompiled.STORE`, for the processor that numba was told to compile for."""
    compiled.compile(signature)
    cache = compiled._cache
    (folder / cache.precompiled_name(signature)).write_bytes(dumps(cache._impl.reduce(compiled.overloads[signature])))


class KernelCache(FunctionCache):
    """numba's cache, keyed also on what a kernel takes from other files, and never the cause of a failure."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        packages = {name.partition(".")[0] for name in (__name__, function.__module__)}
        self.digest = hashlib.sha256(b"".join(_inputs(function.__module__, packages, set()))).hexdigest()

    def precompiled_name(self, sig: Any) -> str:
        return precompiled.file_name(self._py_func.__module__, self._py_func.__qualname__, str(sig), self.digest)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Unpickling a damaged file can raise anything.
        with suppress(Exception):
            if "NUMBA_CPU_NAME" not in os.environ and (stored := precompiled.read(self.precompiled_name(sig))):
                target_context.refresh()
                return self._impl.rebuild(target_context, pickle.loads(stored))
        try:
            return super().load_overload((sig, self.digest), target_context)
        except Exception:
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload((sig, self.digest), data)
        except Exception:  # the index is written first, so it may now name an older file
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            self.flush()


def _inputs(module: str, packages: set[str], seen: set[str]) -> Iterator[bytes]:
    """All that a module's kernels can compile in: its source and constants, and those of the functions it imports."""
    if module in seen or module.partition(".")[0] not in packages:
        return
    seen.add(module)
    names = vars(sys.modules[module])
    if path := names.get("__file__"):
        yield Path(path).read_bytes()
    for value in list(names.values()):
        if inspect.ismodule(value):
            if not hasattr(value, "__path__"):  # a package's names depend on what else has been imported
                yield from _inputs(value.__name__, packages, seen)
        elif callable(value):
            if inspect.isfunction(function := inspect.unwrap(value)):
                yield from _inputs(function.__module__, packages, seen)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield value.tobytes()
        elif all(isinstance(item, Number) for item in (value if isinstance(value, tuple) else [value])):
            yield repr(value).encode()
