"""What an update is asked to do, read and checked before any cluster starts."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.transform import read_alike
from dfa_dask.engine.update.delivery import EMPTY
from dfa_dask.errors import DataWarning, EmptyLog, InputError
from dfa_dask.ingest import Events, read_ids


@dataclass(frozen=True, eq=False)
class Request:
    keep: float | None  # in the clock's numbers
    forgotten: NDArray[np.object_]
    overwrite: bool
    quick: bool  # whether a small change may leave the loadings as they are


def check_updatable(model: ModelData) -> None:
    if not model.shared.layout.calendar:
        raise InputError(
            f"A model of the {model.manifest.method} method cannot be updated, as its paths are tied to its window. "
            "Fit the whole log again, or fit it once with --method retail, whose models can."
        )
    if model.manifest.transformed:
        raise InputError("This model came from transform, and has another log's calendar. Update the original.")


def read_request(
    model: ModelData, source: Any, keep: Any, forget: Any, overwrite: bool, quick: bool, reading: Mapping[str, Any]
) -> tuple[Events | None, Request]:
    check_updatable(model)
    if source is None and keep is None and forget is None:
        raise InputError("There is nothing to do. Give a log with the new rows, --keep or --forget.")
    span = None if keep is None else model.shared.window.clock.duration(keep)
    request = Request(span, _customers(forget, reading.get("encoding")), overwrite, quick)
    try:
        return None if source is None else read_alike(
            source, model.manifest.columns, model.manifest.rows, **reading
        ), request
    except EmptyLog:
        warnings.warn(EMPTY, DataWarning, stacklevel=3)
        return None, request


def _customers(forget: Any, encoding: str | None) -> NDArray[np.object_]:
    """From a file or a frame with a customer column, or from a list of ids."""
    if forget is None:
        return np.empty(0, object)
    try:
        return read_ids(forget, "customer", encoding=encoding)
    except EmptyLog:  # on most nights nobody has asked
        return np.empty(0, object)
