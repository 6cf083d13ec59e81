"""A whole update: read the delivery, merge it into each part, adjust the model, and store it."""

import zlib
from collections import Counter
from dataclasses import fields, replace
from datetime import UTC, datetime

import numpy as np

from dfa_dask.core.manifest import UpdateRecord
from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.fingerprint import Fingerprint
from dfa_dask.engine.fit import shared_of
from dfa_dask.engine.job import Job
from dfa_dask.engine.labels import with_labels
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import Blocks
from dfa_dask.engine.solve.rotated_parts import rotated_parts
from dfa_dask.engine.solve.services import Services
from dfa_dask.engine.transform import stored_settings
from dfa_dask.engine.update import health
from dfa_dask.engine.update.backlog import Backlog
from dfa_dask.engine.update.carried_parts import carried_parts
from dfa_dask.engine.update.delivery import Delivery, read_delivery
from dfa_dask.engine.update.forgetting import without_customers, without_quotes
from dfa_dask.engine.update.kept_segments import with_kept_segments
from dfa_dask.engine.update.merged_blocks import merged_blocks
from dfa_dask.engine.update.request import Request, check_updatable
from dfa_dask.engine.update.revision import RESOLUTION, Changes, Revision
from dfa_dask.engine.update.window_choice import days_as_arrays
from dfa_dask.errors import ConvergenceWarning, DataWarning
from dfa_dask.ingest import Events, choice_of_rows
from dfa_dask.ingest.money.reading import NAMED_ROLES
from dfa_dask.methods import method_named
from dfa_dask.methods.engine_interface import LogFacts
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.store.folder import check_destination, read_manifest_json
from dfa_dask.store.generations import drop_previous, remove_leftovers, remove_model_files
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.side_tables import catalogue_from, with_given
from dfa_dask.store.writing import settle, write_manifest
from dfa_dask.version import __version__

_SCORED_RATES, _SCORED_CUSTOMERS = 2e7, (200, 2000)  # customers x products; and the fewest and most customers


def update(job: Job, model: ModelData, events: Events | None, request: Request) -> ModelData:
    in_place = model.folder is not None and job.out == model.folder
    if model.folder is not None and in_place:  # another writer may have been there since it was opened
        check_updatable(model := read_model(model.folder, job.runner))
    model = replace(model, runner=job.runner) if model.folder else model
    settings, old = stored_settings(model), model.manifest
    delivery = read_delivery(job, model, events, settings, request)
    asked = (
        old.fingerprint,
        delivery.digest,
        delivery.window.as_json(),
        sorted(request.forgotten.tolist()),
        request.quick,
        [zlib.crc32(table or b"") for table in request.given.values()],
    )
    fingerprint = str(Fingerprint.of("update", *asked))
    if job.out is not None and not in_place:  # a rerun after a crash may find its own result there
        check_destination(
            job.out, request.overwrite or (read_manifest_json(job.out) or {}).get("fingerprint") == fingerprint
        )
    job.checkpoints = Checkpoints.claim(job.scratch, fingerprint)
    method = method_named(old.method)
    footprint = method.footprint(settings, old.n_customers, len(delivery.catalogue))
    shape = sizing.Shape.of(footprint, settings.rank, len(delivery.catalogue))
    with stage("Merging the new rows", job.seconds) as progress:
        revision = _revision(model, delivery, request)
        blocks, origins, changes, dropped = merged_blocks(job, model, delivery, revision, shape, progress)
    tables, changes.rows["unmatched"] = without_customers(model.tables, request.forgotten, set(changes.resembling))
    tables = with_given(tables, request.given) if request.given else tables
    record = _record(changes, dropped, delivery, blocks, len(model.shared.products))
    _check(job, record, changes, delivery, model, blocks.event_counts.n_events)
    if job.out is not None and len(request.forgotten):
        remove_leftovers(job.out)
    regrouped = bool(request.given) and model.shared.groups is not None
    changed = record.added or record.expired or record.forgotten_customers or record.repriced or record.returns
    if not (changed or delivery.held != old.window or regrouped):
        if job.out is not None and in_place and len(request.forgotten):  # the model before may still hold them
            drop_previous(job.out)
            remove_model_files(job.out, but=old.files or {})
        # An id that is only in the side table or in a warning needs a whole write too, which takes the page with it.
        cleared = replace(model, manifest=without_quotes(old, request.forgotten), tables=tables)
        in_place = in_place and tables is model.tables and cleared.manifest.warnings == old.warnings
        return _unchanged(job, cleared, record, in_place, fingerprint)

    counts = blocks.event_counts
    tables = with_labels(job, delivery.log, blocks.products, tables)
    catalogue = catalogue_from(tables, blocks.products, settings.levels)
    level = old.catalogue.get("level")
    facts = LogFacts(delivery.window, counts.n_customers, blocks.counts, counts.instants, None, catalogue, level)
    services = Services(job, settings, method, blocks, facts, 1, None)
    used = np.flatnonzero(counts.by_product)
    old_rows = np.where(used < len(model.shared.products), used, -1)
    backlog = Backlog.of(model.shared, old_rows, changes.changed[used], delivery.window)
    waits = request.quick and backlog.can_wait(counts.n_events) and not record.forgotten_customers
    solution = method.update(settings, services, model.shared, old_rows, None if waits else backlog.changed)
    optimum = solution.optimum
    if not optimum.converged:
        job.warn(
            f"The update did not converge in {settings.max_rounds} round(s). Fit the model again.", ConvergenceWarning
        )
    shared = shared_of(solution, method, blocks, model.shared.grid, model.shared.link)
    shared = replace(shared, arrays=shared.arrays | days_as_arrays(changes.trading_days))
    if revision.resolution > shared.window.resolution:
        shared = replace(shared, arrays=shared.arrays | {RESOLUTION: np.array([revision.resolution])})
    manifest = replace(
        old,
        **job.facts(blocks, shared),
        settings={**old.settings, **delivery.bounds},
        fingerprint=fingerprint,
        written_by=f"dfa-dask {__version__}",
        updates=(*old.updates, replace(record, adjusted=not waits)),
    )
    if events and delivery.log and (money := choice_of_rows(events, delivery.log).get("money")):
        columns = {role: name for role, name in old.columns.items() if role not in NAMED_ROLES}
        columns |= {role: name for role, name in events.columns.items() if role in NAMED_ROLES}
        manifest = replace(manifest, columns=columns, rows={**old.rows, "money": money})
    if waits:
        shared = replace(shared, arrays=shared.arrays | backlog.as_arrays())
        solver = method.stored_solver(settings, shared, counts.n_customers, None)
        parts = carried_parts(job.runner, blocks, origins, model.shared, solver, optimum.parameters)
    else:
        manifest = replace(manifest, converged=optimum.converged, logliks=tuple(optimum.logliks))
        parts = rotated_parts(solution.customers, blocks, optimum.parameters, solution.rotation)
        parts = with_kept_segments(job.runner, parts, origins, model.shared)
    manifest = without_quotes(manifest, request.forgotten)
    return job.conclude(manifest, shared, parts, tables, keep_previous=not len(request.forgotten))


def _revision(model: ModelData, delivery: Delivery, request: Request) -> Revision:
    wanted = np.clip(_SCORED_RATES / len(model.shared.products), *_SCORED_CUSTOMERS)
    share = float(wanted / max(delivery.summary.n_customers if delivery.summary else 1, 1))
    n_products, late_until = len(delivery.catalogue), delivery.held.end
    return Revision(model.shared, delivery.window, late_until, n_products, request.forgotten, delivery.days, share)


def _record(changes: Changes, dropped: Counter[str], delivery: Delivery, blocks: Blocks, n_old: int) -> UpdateRecord:
    score, error = health.score_of(changes.score)
    names = {field.name for field in fields(UpdateRecord)}
    return UpdateRecord(
        **{name: changes.rows[name] for name in names & changes.rows.keys()},  # type: ignore[arg-type]
        at=datetime.now(UTC).isoformat(timespec="seconds"),
        end=delivery.window.clock.label(delivery.window.end),
        previous_end=delivery.held.clock.label(delivery.held.end) if delivery.held.end < delivery.window.end else None,
        dropped=dict(dropped),
        strays=delivery.strays,
        new_products=int(np.count_nonzero(blocks.event_counts.by_product[n_old:])),
        score=score,
        se=error,
        scored=int(changes.score[1]),
        adjusted=False,
    )


def _check(
    job: Job, record: UpdateRecord, changes: Changes, delivery: Delivery, model: ModelData, n_events: int
) -> None:
    old, calendar = model.manifest, model.shared.calendar
    assert calendar is not None
    messages = [
        health.falling_score(record, old),
        *health.unknown_ids(record, old, n_events / changes.events.baskets),
        *health.odd_days(changes.by_day, delivery.days, delivery.held, delivery.window, calendar.tick),
        health.stale_fit((*old.updates, record), n_events) if record.added else None,
    ]
    for message in filter(None, messages):
        job.warn(message, DataWarning)


def _unchanged(job: Job, model: ModelData, record: UpdateRecord, in_place: bool, fingerprint: str) -> ModelData:
    """Only the record is new."""
    logger.info("The model already holds every row: it stays as it is.")
    manifest = replace(model.manifest, updates=(*model.manifest.updates, record))
    if job.out is None:
        return replace(model, manifest=manifest, tables=contents(model.tables))
    if not in_place:
        return job.conclude(replace(manifest, fingerprint=fingerprint), model.shared, model.sources, model.tables)
    if manifest.data_folder is None:
        write_manifest(job.out, manifest)
    else:  # a crash cut the last write short
        settle(job.out, manifest, job.runner)
    return read_model(job.out, job.runner)
