"""A whole fit, from a log to a rotated model."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import Fitted, Shared
from dfa_dask.core.window import Window
from dfa_dask.engine.checkpoint import Checkpoints, fingerprint
from dfa_dask.engine.job import Job
from dfa_dask.engine.methods import bandwidth_of, check_supported, link_of, make_method
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import Blocks, most_bought
from dfa_dask.engine.partition.event_counts import doubts
from dfa_dask.engine.partition.log_summary import Survey, survey_log
from dfa_dask.engine.solve.rotated_parts import find_rotation, rotated_parts
from dfa_dask.engine.solve.schedule import Fitting
from dfa_dask.errors import ConvergenceWarning, DataWarning, InputError
from dfa_dask.ingest import Events, as_ids, read_pairs
from dfa_dask.methods.interface import Arrays
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.settings import Settings
from dfa_dask.store.folder import check_destination, read_manifest
from dfa_dask.store.reading import read_model
from dfa_dask.version import __version__

_UNCONVERGED = "did not converge"


def fit(
    job: Job,
    events: Events,
    settings: Settings,
    *,
    overwrite: bool = False,
    reuse: bool = False,
    start_loadings: pd.DataFrame | None = None,
) -> Fitted:
    check_supported(settings)
    if start_loadings is not None and not (isinstance(start_loadings, pd.DataFrame) and start_loadings.index.is_unique):
        raise InputError("start_loadings must be a pandas frame with one row for each product, indexed by its id.")
    missing = None if settings.missing is None else read_pairs(settings.missing)
    with stage("Reading the log", job.seconds) as progress:
        log = job.open_log(events)
        survey, window = survey_log(job.runner, log, settings, progress)
    name = _fingerprint(survey, window, settings, missing, start_loadings)
    if reuse and job.out is not None:
        if (kept := _reusable(job, name, settings, overwrite)) is not None:
            return kept
        check_destination(job.out, overwrite)

    catalogue = most_bought(survey, settings.top_products)
    _check_rank(settings, survey.n_customers, len(catalogue))
    job.checkpoints = Checkpoints.claim(job.scratch, name)
    shape = sizing.Shape.of(make_method(settings, survey.n_customers, len(catalogue)), settings.rank, len(catalogue))
    blocks = job.partition(log, survey, window, catalogue, settings, shape, missing)
    census, products = blocks.census, blocks.products
    _check_rank(settings, census.n_customers, len(products))
    method = make_method(settings, census.n_customers, len(products), _missing_pairs(job, missing, blocks))
    bandwidth = bandwidth_of(settings, census.n_customers, len(products))
    for doubt in doubts(census, window, bandwidth, method.grid):
        job.warn(doubt, DataWarning)

    at_once = sizing.ranks_at_once(census.n_events, census.n_customers, shape, job.runner)
    start = None if start_loadings is None else _given_start(start_loadings, products, settings)
    fitting = Fitting(job.runner, settings, blocks, method, job.checkpoints, at_once, job.seconds, start)
    chosen, choice, population = fitting.run()
    for notice in choice.notices:
        logger.info(notice)
    converged = chosen.reached <= settings.tolerance
    stuck = [
        row["rank"] for row in choice.table if not row["converged"] or (row["rank"] == chosen.rank and not converged)
    ]
    if stuck:
        job.warn(
            f"Rank {', '.join(map(str, stuck))} {_UNCONVERGED} in {settings.max_rounds} round(s), so the fit is "
            "short of its optimum. Raise --max-rounds, or lower --rank.",
            ConvergenceWarning,
        )

    parameters = chosen.parameters
    with stage("Rotating", job.seconds):
        rotation = find_rotation(population, parameters)
    arrays = {f"fit/{key}": value for key, value in parameters.items()} | {"rotation": rotation}
    loadings = np.linalg.solve(rotation, parameters["loadings"].T).T.astype(np.float64)
    intercept, link = parameters.get("intercept"), link_of(settings)
    shared = Shared(products, loadings, intercept, blocks.counts, method.grid, window, link, arrays)
    manifest = {
        "format_version": None,  # keeps its place at the top of model.json
        "method": settings.method,
        "rank": chosen.rank,
        "bandwidth": bandwidth,
        "grid": len(method.grid),
        "converged": converged,
        "selection": [row | {"converged": row["rank"] not in stuck} for row in choice.table],
        "notices": choice.notices,
        "logliks": chosen.logliks,
        "settings": settings.as_json(),
        "columns": events.columns,
        "fingerprint": name,
        "written_by": f"dfa-dask {__version__}",
    }
    return job.conclude(manifest, blocks, shared, rotated_parts(population, blocks, parameters, rotation))


def _reusable(job: Job, name: str, settings: Settings, overwrite: bool) -> Fitted | None:
    if job.out is None or (read_manifest(job.out) or {}).get("fingerprint") != name:
        return None
    try:
        kept = read_model(job.out, job.runner, link_of(settings))
    except InputError:  # damaged
        if overwrite:
            return None
        raise
    logger.info("The model there was fitted to the same data with the same settings: keeping it.")
    for message in kept.manifest["warnings"]:
        job.warn(message, ConvergenceWarning if _UNCONVERGED in message else DataWarning)
    return kept


def _fingerprint(survey: Survey, window: Window, settings: Settings, *tables: pd.DataFrame | None) -> str:
    """Names the result: the events and every setting that bears on it, but not how the work is divided."""
    chosen = {key: value for key, value in settings.as_json().items() if key != "blocks"}
    digests = [
        None if table is None else hashlib.sha256(pd.util.hash_pandas_object(table).to_numpy().tobytes()).hexdigest()
        for table in tables
    ]
    return fingerprint(survey.digest, survey.rows_read, survey.dropped, window.as_json(), chosen, digests, __version__)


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


def _given_start(frame: Any, products: NDArray[np.object_], settings: Settings) -> Arrays:
    loadings = frame.set_axis(as_ids(frame.index)).reindex(products).to_numpy(dtype=np.float64)
    if settings.method == "pooled" or settings.rank != (loadings.shape[1],) or not np.isfinite(loadings).all():
        raise InputError(
            "start_loadings needs the kernel or static method, a single rank with one column for each factor, "
            "and a row of numbers for every product of the fit."
        )
    if np.linalg.matrix_rank(loadings) < loadings.shape[1]:
        raise InputError("The columns of start_loadings are linearly dependent, and a fit cannot leave such a start.")
    return {"loadings": loadings}
