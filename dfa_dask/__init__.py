"""Dynamic factor analysis of very large retail logs, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfa_dask.errors import ClusterError, ConvergenceWarning, DataWarning, InputError
from dfa_dask.runtime import progress  # noqa: F401  (sets up the package's logger)
from dfa_dask.version import __version__

if TYPE_CHECKING:
    from dfa_dask.core.links import Link
    from dfa_dask.estimator import DynamicFactorAnalysis
    from dfa_dask.ingest import read_events
    from dfa_dask.model import Model, load_model
    from dfa_dask.transformer import CustomerFeatures
    from dfa_dask.workflow import analyze

__all__ = [
    "ClusterError",
    "ConvergenceWarning",
    "CustomerFeatures",
    "DataWarning",
    "DynamicFactorAnalysis",
    "InputError",
    "Link",
    "Model",
    "__version__",
    "analyze",
    "load_model",
    "read_events",
]

# Imported on first use, so that `dfa-dask --help` loads neither Dask nor numba.
_HOMES = {
    "CustomerFeatures": "transformer",
    "DynamicFactorAnalysis": "estimator",
    "Link": "core.links",
    "Model": "model",
    "analyze": "workflow",
    "load_model": "model",
    "read_events": "ingest",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dfa_dask' has no attribute {name!r}")
    return getattr(import_module(f"dfa_dask.{_HOMES[name]}"), name)
