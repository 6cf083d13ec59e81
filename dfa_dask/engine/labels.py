"""The names and categories that a job takes from its log, before it fits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.engine.job import Job
from dfa_dask.errors import InputError, with_flags
from dfa_dask.ingest import Log
from dfa_dask.ingest.columns.labels import read_labels_of_products
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.store.label_tables import OF_LOG, packed, unpacked
from dfa_dask.store.side_tables import catalogue_from


def with_labels(job: Job, log: Log | None, products: NDArray[np.object_], tables: Mapping[str, Any]) -> dict[str, Any]:
    """A model's tables, with the labels of just these products. The log supplies those that are lacking."""
    old, columns = unpacked(tables, OF_LOG)
    labels = pd.DataFrame() if old is None else old[old.index.isin(products)]
    if log is not None and log.labels:
        complete = labels.dropna().index if {column.role for column in log.labels} <= set(labels) else []
        if len(lacking := products[~pd.Index(products, dtype="str").isin(complete)]):
            new, chosen = _read(job, log, lacking, columns)
            labels, columns = new if old is None else labels.combine_first(new), chosen | columns
    others = {kind: table for kind, table in tables.items() if kind != OF_LOG}
    return others if labels.empty else others | {OF_LOG: packed(labels.rename_axis("product"), columns)}


def checked_catalogue(
    tables: Mapping[str, Any], products: NDArray[np.object_], asked: Sequence[str] | None
) -> Catalogue:
    """With the levels that the user `asked` for, or else with guessed ones, which are printed."""
    catalogue = catalogue_from(tables, products, asked)
    if lacking := [name for name in asked or () if simplify(name) not in map(simplify, catalogue.levels)]:
        raise InputError(
            f"--levels names {lacking[0]!r}, but neither the log nor the table of products has a value in such a "
            "column for any product. Check the name, and the ids in --products."
        )
    if asked is None and catalogue.levels.shape[1]:
        sizes = ", ".join(f"{header!r} ({count:,})" for header, count in catalogue.levels.nunique().items())
        logger.info(f"Levels guessed, with their categories: {sizes}. --levels overrides this.")
    return catalogue


def _read(job: Job, log: Log, products: NDArray, known: Mapping[str, str]) -> tuple[pd.DataFrame, dict[str, str]]:
    try:
        with stage("Reading the products' names"):
            labels, chosen = read_labels_of_products(job.runner, log.pieces, log.labels, products, known)
    except (InputError, ValueError, TypeError, pa.ArrowException) as error:  # an unused column may hold anything
        logger.info(f"The products get no names from the log, as its columns cannot be read. {with_flags(error)}")
        return pd.DataFrame(), {}
    for role in labels.filter(["name", "category"]):
        logger.info(f"Column {chosen[role]!r} gives each product's {role}.")
    return labels, chosen
