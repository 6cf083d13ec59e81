"""What an update is asked to do, read and checked before any cluster starts."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.partition.log_summary import last_moment
from dfa_dask.engine.reading_alike import read_alike
from dfa_dask.errors import DataWarning, EmptyLog, InputError
from dfa_dask.ingest import Events, read_ids
from dfa_dask.methods import method_named
from dfa_dask.store.side_tables import Given, read_given

EMPTY = "The delivery has no purchases, so nothing is added. If it should have, check the export."


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """Times and spans are in the clock's numbers."""

    keep: float | None
    start: float | None
    end: float | None
    trust_dates: bool
    trust_prices: bool
    forgotten: NDArray[np.object_]
    given: Given  # a new table of products
    overwrite: bool
    quick: bool  # whether a small change may leave the loadings as they are


def check_updatable(model: ModelData) -> None:
    if not method_named(model.manifest.method).can_update:
        raise InputError(
            f"A model of the {model.manifest.method} method cannot be updated, as its paths are tied to its window. "
            "Fit the whole log again, or fit it once with --method retail, whose models can."
        )
    if model.manifest.transformed:
        raise InputError("This model came from transform, and has another log's calendar. Update the original.")


def read_request(
    model: ModelData,
    source: Any,
    reading: Mapping[str, Any],
    *,
    keep: Any,
    start: Any,
    end: Any,
    forget: Any,
    products: Any,
    **switches: bool,
) -> tuple[Events | None, Request]:
    check_updatable(model)
    if all(given is None for given in (source, keep, start, end, forget, products)):
        raise InputError("There is nothing to do. Give a log with the new rows, or --keep, --forget or the like.")
    clock = model.shared.window.clock
    request = Request(
        keep=None if keep is None else clock.duration(keep),
        start=None if start is None else float(clock.to_numbers(start)[0]),
        end=None if end is None else last_moment(end, clock),
        forgotten=_customers(forget, reading.get("encoding")),
        given=read_given(products, levels=model.manifest.settings.get("levels")),
        **switches,
    )
    try:
        manifest = model.manifest
        events = None if source is None else read_alike(source, manifest.columns, manifest.rows, **reading)
    except EmptyLog:
        warnings.warn(EMPTY, DataWarning, stacklevel=3)
        events = None
    return events, request


def _customers(forget: Any, encoding: str | None) -> NDArray[np.object_]:
    """From a file or a frame with a customer column, or from a list of ids."""
    if forget is None:
        return np.empty(0, object)
    try:
        return read_ids(forget, "customer", encoding=encoding)
    except EmptyLog:  # on most nights nobody has asked
        return np.empty(0, object)
