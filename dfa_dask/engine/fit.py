"""A whole fit, from a log to a rotated model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.links import Link
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.records import Parameters
from dfa_dask.core.segments import CENTRES
from dfa_dask.core.window import Window
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.data_warnings import calendar_factors, data_warnings
from dfa_dask.engine.fingerprint import Fingerprint, fit_fingerprint
from dfa_dask.engine.job import Job
from dfa_dask.engine.labels import checked_catalogue, with_labels
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import Blocks, most_bought
from dfa_dask.engine.partition.log_summary import LogSummary, summarise_log
from dfa_dask.engine.partition.trading_days import TradingDays
from dfa_dask.engine.solve.rotated_parts import rotated_parts
from dfa_dask.engine.solve.services import Services
from dfa_dask.errors import ConvergenceWarning, DataWarning, InputError, TooFewEvents
from dfa_dask.ingest import Events, Log, as_ids, choice_of_rows, read_pairs, with_levels, without_money
from dfa_dask.methods import method_named
from dfa_dask.methods.engine_interface import LogFacts, Solution
from dfa_dask.methods.interface import Method
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.settings import Settings
from dfa_dask.store.folder import check_destination, read_manifest_json
from dfa_dask.store.label_tables import ERASURES, OF_LOG, contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.side_tables import Given, erasures_in, prices_in, with_erasures, with_given
from dfa_dask.store.writing import amend
from dfa_dask.version import __version__


def fit(
    job: Job,
    events: Events,
    settings: Settings,
    *,
    overwrite: bool = False,
    reuse: bool = False,
    start_loadings: pd.DataFrame | None = None,
    trust_dates: bool = False,
    start_from: ModelData | None = None,
    given: Given | None = None,
) -> ModelData:
    method = method_named(settings.method)
    method.check(settings)
    if start_loadings is not None and not (isinstance(start_loadings, pd.DataFrame) and start_loadings.index.is_unique):
        raise InputError("start_loadings must be a pandas frame with one row for each product, indexed by its id.")
    missing = None if settings.missing is None else read_pairs(settings.missing)
    events = with_levels(events if method.keeps_ledger else without_money(events), settings.levels)

    def read(log: Log) -> tuple[LogSummary, Window, Fingerprint]:
        with stage("Reading the log", job.seconds) as progress:
            summary, window = summarise_log(job.runner, log, settings, progress, job.warn, trust_dates)
        return summary, window, fit_fingerprint(summary, window, settings, missing, start_loadings)

    stored = _stored_model(job)
    # Whoever was forgotten stays so in a model that follows theirs or takes its place.
    erased = _erased_in(start_from, stored)
    tables, analysis = _handed_on(start_from if method.keeps_factors else None)
    log = job.open_log(events).with_prices(prices_in(with_given(tables, given or {}))).without(erasures_in(erased))
    summary, window, fingerprint = read(log)
    listed = most_bought(summary, settings.top_products)
    if reuse and stored and Fingerprint.parse(stored.manifest.fingerprint).inputs == fingerprint.inputs:
        tables, analysis = _handed_on(stored)
    tables = with_labels(job, log, listed, with_given(erased, tables | (given or {})))
    if (priced := log.with_prices(prices_in(tables))) is not log:  # by a table that the folder remembers
        summary, window, fingerprint = read(log := priced)
    catalogue = checked_catalogue(tables, listed, settings.levels) if method.uses_catalogue else Catalogue()
    fingerprint = fingerprint.with_extra(catalogue.digest)

    if reuse and (kept := _reusable(job, fingerprint, settings, overwrite)) is not None:
        return amend(kept, with_given(kept.tables, given), job.publish) if given else kept
    _check_rank(method.rank_required(settings), summary.n_customers, len(listed))
    job.checkpoints = Checkpoints.claim(job.scratch, str(fingerprint))
    footprint = method.footprint(settings, summary.n_customers, len(listed))
    shape = sizing.Shape.of(footprint, settings.rank, len(listed))
    blocks = job.partition(log, summary, window, listed, settings, shape, missing)
    counts, products = blocks.event_counts, blocks.products
    _check_rank(method.rank_required(settings), counts.n_customers, len(products))
    catalogue, hidden = catalogue.take(np.flatnonzero(counts.by_product)), _missing_pairs(job, missing, blocks)
    facts = LogFacts(window, counts.n_customers, blocks.counts, counts.instants, hidden, catalogue)
    footprint = method.footprint(settings, counts.n_customers, len(products))
    for message in data_warnings(counts, window, footprint):
        job.warn(message, DataWarning)

    at_once = sizing.ranks_at_once(counts.n_events, counts.n_customers, shape, job.runner)
    start = None if start_loadings is None else _given_start(start_loadings, products, settings, method)
    solution = method.fit(settings, services := Services(job, settings, method, blocks, facts, at_once, start))
    optimum, parameters, rotation = solution.optimum, solution.optimum.parameters, solution.rotation
    for notice in solution.notices:
        logger.info(notice)
    if factors_warning := calendar_factors(solution.shared_variance):
        job.warn(factors_warning, DataWarning)
    selection = tuple(
        replace(row, converged=row.converged and optimum.converged) if row.rank == parameters.rank else row
        for row in solution.selection
    )
    if stuck := [str(row.rank) for row in selection if not row.converged]:
        # This must be the last warning: that is how a stored manifest tells its category.
        job.warn(
            f"Rank {', '.join(stuck)} did not converge in {settings.max_rounds} round(s), so the fit is "
            "short of its optimum. Raise --max-rounds, or lower --rank.",
            ConvergenceWarning,
        )

    shared = shared_of(solution, method, blocks, footprint.grid, settings.link_function)
    if method.can_update:
        days = services.result(services.total(TradingDays.of_purchases, window))
        shared = replace(shared, arrays=shared.arrays | days.as_arrays())
    tables = with_labels(job, None, products, tables)
    manifest = Manifest(
        method=settings.method,
        rank=parameters.rank,
        bandwidth=footprint.bandwidth,
        grid=len(footprint.grid),
        converged=optimum.converged,
        selection=selection,
        notices=tuple(solution.notices),
        logliks=tuple(optimum.logliks),
        settings=settings.as_json(),
        columns=events.columns,
        rows=choice_of_rows(events, log),
        fingerprint=str(fingerprint),
        written_by=f"dfa-dask {__version__}",
        gains=tuple(solution.gains),
        stability=tuple(solution.stability),
        learned=solution.learned,
        catalogue=solution.catalogue,
        analysis=analysis,
        **job.facts(blocks, shared),
    )
    parts: Any = rotated_parts(solution.customers, blocks, parameters, rotation)
    return job.conclude(ModelData(manifest, shared, parts, job.runner, tables=tables, ledger=blocks.ledger))


def shared_of(solution: Solution, method: Method, blocks: Blocks, grid: NDArray[np.float64], link: Link) -> Shared:
    parameters, rotation = solution.optimum.parameters, solution.rotation
    return Shared(
        blocks.products,
        np.linalg.solve(rotation, method.loadings(parameters).T).T.astype(np.float64),
        method.intercept(parameters),
        blocks.counts,
        grid,
        blocks.window,
        link,
        {f"fit/{key}": value for key, value in parameters.as_arrays().items()} | {"rotation": rotation} | blocks.money,
        method.layout,
        solution.calendar,
        method.name,
    )


def _reusable(job: Job, wanted: Fingerprint, settings: Settings, overwrite: bool) -> ModelData | None:
    """The model at `job.out` if it is this fit's result, or None if the fit may be stored there."""
    if job.out is None:
        return None
    manifest = read_manifest_json(job.out) or {}
    stored = Fingerprint.parse(str(manifest.get("fingerprint")))
    if stored.inputs != wanted.inputs:
        check_destination(job.out, overwrite)
        return None
    if stored.source != wanted.source:  # needs no --overwrite: a job that reruns after an upgrade must not fail
        logger.info(
            "The model there has the same data and settings, but other code, categories or amounts: fitting it again."
        )
        check_destination(job.out, overwrite=True)
        return None
    try:
        kept = read_model(job.out, job.runner, settings.link_function)
    except InputError:  # damaged
        if overwrite:
            check_destination(job.out, overwrite)
            return None
        raise
    logger.info("The model there was fitted to the same data with the same settings: keeping it.")
    for warning in kept.manifest.warnings:
        job.warn(warning.message, warning.category)
    return kept


def _stored_model(job: Job) -> ModelData | None:
    """The one that the fit would replace, unless it is damaged."""
    if job.out is not None and read_manifest_json(job.out):
        with suppress(InputError):
            return read_model(job.out, job.runner)
    return None


def _erased_in(*models: ModelData | None) -> dict[str, Any]:
    """The table of all who were forgotten in any of them."""
    known = [erasures for old in models if old and (erasures := erasures_in(old.tables))]
    if len({each.key for each in known}) > 1:
        raise InputError(
            "The model that would be replaced and the one that the fit starts from have each forgotten customers of "
            "their own. Refit into a new folder, and have the new model forget the ids of both."
        )
    if not known:
        return {}
    until = pd.concat([each.until for each in known]).groupby(level=0).max()
    return with_erasures({}, replace(known[0], until=until))


def _handed_on(earlier: ModelData | None) -> tuple[dict[str, Any], Mapping[str, Any]]:
    """The side tables and the horizon of a model that the fit starts from, or that has the same events and settings."""
    if earlier is None:
        return {}, {}
    tables = {kind: table for kind, table in earlier.tables.items() if kind not in (OF_LOG, ERASURES)}
    return contents(tables), earlier.manifest.analysis


def _check_rank(rank: int, n_customers: int, n_products: int) -> None:
    most = min(n_customers, n_products)
    if rank > most:
        raise TooFewEvents(
            f"Rank {rank} is more than {n_customers:,} customer(s) and {n_products:,} product(s) can "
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
    factors = frame.drop(columns="intercept", errors="ignore")  # so that a model's `loadings` serve as they are
    loadings = factors.set_axis(as_ids(frame.index)).reindex(products).to_numpy(np.float64)
    centres = pd.DataFrame(frame.attrs.get(CENTRES, {})).reindex(columns=factors.columns, fill_value=0.0)
    return method.start_from(loadings, centres.to_numpy(np.float64), settings)
