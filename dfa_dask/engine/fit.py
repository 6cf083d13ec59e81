"""A whole fit, from a log to a rotated model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.manifest import Manifest
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.records import Parameters
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.data_warnings import data_warnings
from dfa_dask.engine.fingerprint import Fingerprint, fit_fingerprint
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import Blocks, most_bought
from dfa_dask.engine.partition.log_summary import summarise_log
from dfa_dask.engine.solve.rotated_parts import find_rotation, rotated_parts
from dfa_dask.engine.solve.schedule import Schedule
from dfa_dask.errors import ConvergenceWarning, DataWarning, InputError
from dfa_dask.ingest import Events, as_ids, read_pairs
from dfa_dask.methods import method_named
from dfa_dask.methods.interface import Method
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.settings import Settings
from dfa_dask.store.folder import check_destination, read_manifest_json
from dfa_dask.store.reading import read_model
from dfa_dask.version import __version__


def fit(
    job: Job,
    events: Events,
    settings: Settings,
    *,
    overwrite: bool = False,
    reuse: bool = False,
    start_loadings: pd.DataFrame | None = None,
) -> ModelData:
    method = method_named(settings.method)
    method.check(settings)
    if start_loadings is not None and not (isinstance(start_loadings, pd.DataFrame) and start_loadings.index.is_unique):
        raise InputError("start_loadings must be a pandas frame with one row for each product, indexed by its id.")
    missing = None if settings.missing is None else read_pairs(settings.missing)
    with stage("Reading the log", job.seconds) as progress:
        log = job.open_log(events)
        summary, window = summarise_log(job.runner, log, settings, progress, job.warn)
    fingerprint = fit_fingerprint(summary, window, settings, missing, start_loadings)
    if reuse and (kept := _reusable(job, fingerprint, settings, overwrite)) is not None:
        return kept

    catalogue = most_bought(summary, settings.top_products)
    _check_rank(settings, summary.n_customers, len(catalogue))
    job.checkpoints = Checkpoints.claim(job.scratch, str(fingerprint))
    shape = sizing.Shape.of(method.solver(settings, summary.n_customers, len(catalogue)), settings.rank, len(catalogue))
    blocks = job.partition(log, summary, window, catalogue, settings, shape, missing)
    counts, products = blocks.event_counts, blocks.products
    _check_rank(settings, counts.n_customers, len(products))
    solver = method.solver(settings, counts.n_customers, len(products), _missing_pairs(job, missing, blocks))
    for message in data_warnings(counts, window, solver.bandwidth, solver.grid):
        job.warn(message, DataWarning)

    at_once = sizing.ranks_at_once(counts.n_events, counts.n_customers, shape, job.runner)
    start = None if start_loadings is None else _given_start(start_loadings, products, settings, method)
    schedule = Schedule(job.runner, settings, blocks, method, solver, job.checkpoints, at_once, job.seconds, start)
    chosen, choice, customers = schedule.run()
    for notice in choice.notices:
        logger.info(notice)
    converged = chosen.reached <= settings.tolerance
    selection = tuple(replace(row, converged=converged) if row.rank == chosen.rank else row for row in choice.table)
    if stuck := [str(row.rank) for row in selection if not row.converged]:
        # This must be the last warning: that is how a stored manifest tells its category.
        job.warn(
            f"Rank {', '.join(stuck)} did not converge in {settings.max_rounds} round(s), so the fit is "
            "short of its optimum. Raise --max-rounds, or lower --rank.",
            ConvergenceWarning,
        )

    parameters = chosen.parameters
    assert parameters is not None
    with stage("Rotating", job.seconds):
        rotation = find_rotation(customers, parameters)
    shared = Shared(
        products,
        np.linalg.solve(rotation, parameters.loadings.T).T.astype(np.float64),
        method.intercept(parameters),
        blocks.counts,
        solver.grid,
        window,
        settings.link_function,
        {f"fit/{key}": value for key, value in parameters.as_arrays().items()} | {"rotation": rotation},
        method.layout,
    )
    manifest = Manifest(
        method=settings.method,
        rank=chosen.rank,
        bandwidth=solver.bandwidth,
        grid=len(solver.grid),
        converged=converged,
        selection=selection,
        notices=tuple(choice.notices),
        logliks=tuple(chosen.logliks),
        settings=settings.as_json(),
        columns=events.columns,
        fingerprint=str(fingerprint),
        written_by=f"dfa-dask {__version__}",
        **job.facts(blocks),
    )
    return job.conclude(manifest, shared, rotated_parts(customers, blocks, parameters, rotation))


def _reusable(job: Job, wanted: Fingerprint, settings: Settings, overwrite: bool) -> ModelData | None:
    """The model at `job.out` if it is this fit's result, or None if the fit may be stored there."""
    if job.out is None:
        return None
    stored = Fingerprint.parse(str((read_manifest_json(job.out) or {}).get("fingerprint")))
    if stored.inputs != wanted.inputs:
        check_destination(job.out, overwrite)
        return None
    if stored.source != wanted.source:  # needs no --overwrite: a job that reruns after an upgrade must not fail
        logger.info("The model there has the same data and settings, but other code fitted it: fitting it again.")
        return None
    try:
        kept = read_model(job.out, job.runner, settings.link_function)
    except InputError:  # damaged
        if overwrite:
            return None
        raise
    logger.info("The model there was fitted to the same data with the same settings: keeping it.")
    for warning in kept.manifest.warnings:
        job.warn(warning.message, warning.category)
    return kept


def _check_rank(settings: Settings, n_customers: int, n_products: int) -> None:
    most = min(n_customers, n_products)
    if max(settings.rank) > most:
        raise InputError(
            f"Rank {max(settings.rank)} is more than {n_customers:,} customer(s) and {n_products:,} product(s) can "
            f"support. Use --rank {most} or lower, or keep more with --min-events and --top-products."
        )


def _missing_pairs(job: Job, missing: pd.DataFrame | None, blocks: Blocks) -> MissingPairs | None:
    if missing is None:
        return None
    pairs = MissingPairs.among(missing, blocks.products)
    logger.info(f"{len(pairs.product):,} of the {len(missing):,} missing pairs name a product of the model.")
    if len(missing) and not len(pairs.product):
        job.warn("No missing pair names a product of the model. Check the ids in --missing.", DataWarning)
    return pairs if len(pairs.product) else None


def _given_start(frame: Any, products: NDArray[np.object_], settings: Settings, method: Method) -> Parameters:
    loadings = frame.set_axis(as_ids(frame.index)).reindex(products).to_numpy(dtype=np.float64)
    if settings.rank != (loadings.shape[1],):
        raise InputError("start_loadings needs a single rank, with one column for each factor.")
    return method.start_from(loadings)
