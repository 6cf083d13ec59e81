"""A whole update: read the delivery, merge it into each part, adjust the model, and store it."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.manifest import Manifest, UpdateRecord
from dfa_dask.core.model_data import ModelData, Part, Shared, open_part
from dfa_dask.core.segments import keeping_segments
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.fingerprint import Fingerprint
from dfa_dask.engine.fit import shared_of
from dfa_dask.engine.job import Job
from dfa_dask.engine.labels import with_labels
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.blocks import read_purchases
from dfa_dask.engine.solve.rotated_parts import rotated_parts
from dfa_dask.engine.solve.services import Services
from dfa_dask.engine.transform import stored_settings
from dfa_dask.engine.update import health
from dfa_dask.engine.update.backlog import Backlog
from dfa_dask.engine.update.delivery import Delivery, read_delivery
from dfa_dask.engine.update.forgetting import forgetting, without_mentions
from dfa_dask.engine.update.merged_blocks import Merged, merged_blocks
from dfa_dask.engine.update.request import Request, check_updatable
from dfa_dask.errors import ConvergenceWarning, DataWarning
from dfa_dask.ingest import Events, choice_of_rows
from dfa_dask.ingest.money.reading import NAMED_ROLES
from dfa_dask.methods import method_named
from dfa_dask.methods.engine_interface import LogFacts
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.settings import Settings
from dfa_dask.store.carrying import carried
from dfa_dask.store.folder import check_destination, read_manifest_json
from dfa_dask.store.generations import drop_previous, remove_leftovers, remove_model_files
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.side_tables import catalogue_from, with_given
from dfa_dask.store.switching import write_manifest
from dfa_dask.version import __version__


def update(job: Job, model: ModelData, events: Events | None, request: Request) -> ModelData:
    in_place = model.folder is not None and job.out == model.folder
    if model.folder is not None and in_place:  # another writer may have been there since it was opened
        check_updatable(model := read_model(model.folder, job.runner))
    model = replace(model, runner=job.runner) if model.folder else model
    # Without a ledger, the rows of those who had too few are gone, and later updates took everyone.
    settings, old = stored_settings(model, **({} if model.ledger else {"min_events": 1})), model.manifest
    delivery = read_delivery(job, model, events, settings, request)
    fingerprint = _fingerprint(old, delivery, request)
    if job.out is not None and not in_place:  # a rerun after a crash may find its own result there
        check_destination(
            job.out, request.overwrite or (read_manifest_json(job.out) or {}).get("fingerprint") == fingerprint
        )
    job.checkpoints = Checkpoints.claim(job.scratch, fingerprint)

    footprint = method_named(old.method).footprint(settings, old.n_customers, len(delivery.catalogue))
    shape = sizing.Shape.of(footprint, settings.rank, len(delivery.catalogue))
    with stage("Merging the new rows", job.seconds) as progress:
        merged = merged_blocks(job, model, delivery, settings, request.forgotten, shape, progress)
    prices_since = health.checked_prices(merged.changes.price_ratios, delivery.days, delivery.window, request)
    tables, merged.changes.rows["unmatched"] = forgetting(model, request.forgotten, merged.changes, delivery.window)
    tables = with_given(tables, request.given) if request.given else tables
    record = _record(merged, delivery, len(model.shared.products))
    for message in health.doubts(record, merged.changes, delivery, model, request):
        job.warn(message, DataWarning)
    if job.out is not None and len(request.forgotten):
        remove_leftovers(job.out)
    regrouped = bool(request.given) and model.shared.groups is not None
    if not (merged.changes.rows["lines"] or delivery.held != old.window or regrouped):
        return _unchanged(job, model, tables, record, request.forgotten, in_place, fingerprint)

    tables = with_labels(job, delivery.log, merged.blocks.products, tables)
    may_wait = request.quick and not record.forgotten_customers
    shared, parts, facts = _adjusted(job, model, merged, settings, tables, may_wait)
    manifest = replace(
        old,
        **job.facts(merged.blocks, shared),
        **facts,
        **_reading(old, events, delivery),
        settings={**old.settings, "min_events": settings.min_events, **delivery.settings},
        fingerprint=fingerprint,
        written_by=f"dfa-dask {__version__}",
        updates=(*old.updates, replace(record, adjusted=bool(facts))),
    )
    ledger = {**old.ledger, **manifest.ledger, "tolerance": delivery.tolerance, **prices_since}
    ledger |= {} if model.ledger else {"migrated": True}
    manifest = without_mentions(replace(manifest, ledger=ledger), request.forgotten)
    updated = ModelData(manifest, shared, parts, job.runner, tables=tables, ledger=merged.blocks.ledger)
    # What is removed on request must leave the files, and not only be reversed.
    removes = len(request.forgotten) or request.start is not None or request.end is not None
    appends = in_place and merged.appendable and not (facts or removes)
    return job.conclude(updated, keep_previous=not len(request.forgotten), appended_to=model if appends else None)


def _fingerprint(old: Manifest, delivery: Delivery, request: Request) -> str:
    given = [zlib.crc32(table or b"") for table in request.given.values()]
    asked = delivery.digest, delivery.window.as_json(), sorted(request.forgotten.tolist()), request.quick, given
    return str(Fingerprint.of("update", old.fingerprint, *asked))


def _adjusted(
    job: Job, model: ModelData, merged: Merged, settings: Settings, tables: Mapping[str, Any], may_wait: bool
) -> tuple[Shared, Any, dict[str, Any]]:
    """What customers now share, their parts, and the manifest's facts on convergence, unless the loadings wait."""
    old, method, blocks = model.shared, method_named(model.manifest.method), merged.blocks
    counts, catalogue = blocks.event_counts, catalogue_from(tables, blocks.products, settings.levels)
    level = model.manifest.catalogue.get("level")
    facts = LogFacts(blocks.window, counts.n_customers, blocks.counts, counts.instants, None, catalogue, level)
    used = np.flatnonzero(counts.by_product)
    old_rows = np.where(used < len(old.products), used, -1)
    backlog = Backlog.of(old, old_rows, merged.changes.changed[used], blocks.window)
    waits = may_wait and backlog.can_wait(counts.n_events)
    services = Services(job, settings, method, blocks, facts, 1, None)
    solution = method.update(settings, services, old, old_rows, None if waits else backlog.changed)
    if not (optimum := solution.optimum).converged:
        job.warn(
            f"The update did not converge in {settings.max_rounds} round(s). Fit the model again.", ConvergenceWarning
        )
    shared = shared_of(solution, method, blocks, old.grid, old.link)
    arrays = shared.arrays | merged.changes.trading_days.as_arrays() | (backlog.as_arrays() if waits else {})
    shared = replace(shared, arrays=arrays)
    if waits:
        return shared, _on_old_parts(job, merged, _carry, blocks.handles, old, shared, blocks.recode, settings.seed), {}
    parts = rotated_parts(solution.customers, blocks, optimum.parameters, solution.rotation)
    converged = {"converged": optimum.converged, "logliks": tuple(optimum.logliks)}
    return shared, _on_old_parts(job, merged, _keep_segments, parts, old), converged


def _on_old_parts(job: Job, merged: Merged, task: Any, handles: Iterable[Any], *common: Any) -> Iterator[Any]:
    """Handles on the new Parts, submitted one at a time so that a writer can keep few in memory."""
    shared = job.runner.share(common)
    for handle, source, touched in zip(handles, merged.old_parts, merged.touched, strict=True):
        yield job.runner.submit(task, handle, source, touched, shared)


def _carry(block: Any, source: Any, touched: NDArray[np.object_], common: tuple[Shared, Shared, Any, int]) -> Part:
    old, shared, recode, seed = common
    return carried(open_part(source, old, False), old.window, read_purchases(block, recode), touched, shared, seed)


def _keep_segments(part: Part, source: Any, touched: NDArray[np.object_], common: tuple[Shared]) -> Part:
    return keeping_segments(part, open_part(source, *common, False), touched, *common)


def _reading(old: Manifest, events: Events | None, delivery: Delivery) -> dict[str, Any]:
    """The manifest's facts on reading, with what this delivery has shown or was told."""
    if events is None or delivery.log is None:
        return {}
    choice, columns = choice_of_rows(events, delivery.log), old.columns
    rows = {**{key: choice[key] for key in ("timezone",) if key in choice}, **old.rows}
    if guests := sorted({*rows.get("guests", ()), *choice.get("guests", ())}):
        rows["guests"] = guests
    if "money" in choice:
        rows["money"], columns = (
            choice["money"],
            {role: name for role, name in columns.items() if role not in NAMED_ROLES},
        )
        taken = NAMED_ROLES if "money" in old.rows else (*NAMED_ROLES, "quantity")  # first prices bring their units
        columns |= {role: name for role, name in events.columns.items() if role in taken}
    return {"rows": rows, "columns": columns}


def _record(merged: Merged, delivery: Delivery, n_old: int) -> UpdateRecord:
    changes = merged.changes
    score, error = health.score_of(changes.score)
    names = {field.name for field in fields(UpdateRecord)}
    return UpdateRecord(
        **{name: changes.rows[name] for name in names & changes.rows.keys()},  # type: ignore[arg-type]
        at=datetime.now(UTC).isoformat(timespec="seconds"),
        end=delivery.window.clock.label(delivery.window.end),
        previous_end=delivery.held.clock.label(delivery.held.end) if delivery.held.end < delivery.window.end else None,
        dropped=dict(merged.dropped),
        strays=delivery.strays,
        new_products=int(np.count_nonzero(merged.blocks.event_counts.by_product[n_old:])),
        score=score,
        se=error,
        scored=int(changes.score[1]),
        adjusted=False,
    )


def _unchanged(
    job: Job,
    model: ModelData,
    tables: Mapping[str, Any],
    record: UpdateRecord,
    forgotten: NDArray[np.object_],
    in_place: bool,
    fingerprint: str,
) -> ModelData:
    """No line has changed, so only the record is new, and perhaps a table."""
    logger.info("The model already holds every row: it stays as it is.")
    cleared = without_mentions(model.manifest, forgotten)
    updated = replace(model, manifest=replace(cleared, updates=(*cleared.updates, record)), tables=tables)
    if job.out is None:
        return replace(updated, tables=contents(tables))
    if in_place and len(forgotten):  # the model before may still hold them
        drop_previous(job.out)
        remove_model_files(job.out, but=cleared.files or {})
    # An id that is only in a side table or in a warning needs a whole write too, which takes the page with it.
    if not in_place or tables is not model.tables or cleared != model.manifest:
        return job.conclude(replace(updated, manifest=replace(updated.manifest, fingerprint=fingerprint)))
    write_manifest(job.out, updated.manifest.as_json())
    return read_model(job.out, job.runner, model.shared.link, model.shared.calendar)
