"""The fitting methods, by name. Each is imported on first use, so that `dfa-dask --help` stays quick."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfa_dask.errors import InputError

if TYPE_CHECKING:
    from dfa_dask.methods.interface import Method

# The folder whose method.py holds each, and its class there.
_REGISTRY = {
    "kernel": ("kernel", "KernelMethod"),
    "static": ("kernel", "StaticMethod"),
    "pooled": ("pooled", "PooledMethod"),
    "retail": ("retail", "RetailMethod"),
}
METHODS = tuple(_REGISTRY)


def method_named(name: str) -> "Method[Any]":
    if name not in METHODS:
        raise InputError(f"--method cannot be {name!r}. Choose one of: {', '.join(METHODS)}.")
    folder, class_name = _REGISTRY[name]
    return getattr(import_module(f"{__name__}.{folder}.method"), class_name)()
