"""A whole update: read the delivery, merge it into each part, adjust the model, and store it."""

import math
import os
from collections import Counter
from dataclasses import fields, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.manifest import Manifest, UpdateRecord
from dfa_dask.core.model_data import BUCKETS, ModelData
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.fingerprint import Fingerprint
from dfa_dask.engine.fit import shared_of
from dfa_dask.engine.job import Job
from dfa_dask.engine.labels import with_labels
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.assembly import Plan, write_block
from dfa_dask.engine.partition.blocks import Blocks, make_blocks
from dfa_dask.engine.solve.rotated_parts import rotated_parts
from dfa_dask.engine.solve.services import Services
from dfa_dask.engine.transform import stored_settings
from dfa_dask.engine.update import health
from dfa_dask.engine.update.delivery import Delivery, check_gap, read_delivery
from dfa_dask.engine.update.request import Request, check_updatable
from dfa_dask.engine.update.revision import RESOLUTION, Changes, Revision, revise
from dfa_dask.errors import ConvergenceWarning, DataWarning, InputError
from dfa_dask.ingest import Events
from dfa_dask.methods import method_named
from dfa_dask.methods.engine_interface import LogFacts
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.store.folder import check_destination, read_manifest_json
from dfa_dask.store.generations import drop_previous, remove_model_files
from dfa_dask.store.label_tables import contents, without_customers
from dfa_dask.store.reading import read_model
from dfa_dask.store.tables import time_resolution
from dfa_dask.store.writing import settle, write_manifest
from dfa_dask.version import __version__

_SCORED_RATES, _SCORED_CUSTOMERS = 2e7, (200, 2000)  # customers x products; and the fewest and most customers
_BYTES_PER_EVENT = 16  # in a block


def update(job: Job, model: ModelData, events: Events | None, request: Request) -> ModelData:
    in_place = model.folder is not None and job.out == model.folder
    if model.folder is not None and in_place:  # another writer may have been there since it was opened
        check_updatable(model := read_model(model.folder, job.runner))
    settings, old = stored_settings(model), model.manifest
    delivery = read_delivery(job, model, events, settings, request.keep)
    asked = old.fingerprint, delivery.digest, request.keep, sorted(request.forgotten.tolist())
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
        blocks, changes, dropped = _merged(job, model, delivery, revision, shape, progress)
    if changes.rows["expired"]:
        check_gap(delivery, changes.by_day, old.window)
    record = _record(changes, dropped, delivery, blocks, len(model.shared.products))
    _check(job, record, changes, revision, old, blocks.event_counts.n_events)
    tables = without_customers(model.tables, request.forgotten)
    if not (record.added or record.expired or record.forgotten_customers):
        if job.out is not None and in_place and len(request.forgotten):  # the model before may still hold them
            drop_previous(job.out)
            remove_model_files(job.out, but=old.files or {})
        # A customer who is only in the side table needs a whole write too, which takes the page with it.
        return _unchanged(job, replace(model, tables=tables), record, in_place and tables is model.tables, fingerprint)

    counts = blocks.event_counts
    facts = LogFacts(delivery.window, counts.n_customers, blocks.counts, counts.instants, None)
    services = Services(job, settings, method, blocks, facts, 1, None)
    used = np.flatnonzero(counts.by_product)
    old_rows = np.where(used < len(model.shared.products), used, -1)
    solution = method.update(settings, services, model.shared, old_rows, changes.changed[used])
    optimum = solution.optimum
    if not optimum.converged:
        job.warn(
            f"The update did not converge in {settings.max_rounds} round(s). Fit the model again.", ConvergenceWarning
        )
    shared = shared_of(solution, method, blocks, model.shared.grid, model.shared.link)
    if revision.resolution > time_resolution(shared.window):
        shared = replace(shared, arrays=shared.arrays | {RESOLUTION: np.array([revision.resolution])})
    manifest = replace(
        old,
        **job.facts(blocks, shared),
        converged=optimum.converged,
        logliks=tuple(optimum.logliks),
        settings={**old.settings, **delivery.bounds},
        fingerprint=fingerprint,
        written_by=f"dfa-dask {__version__}",
        updates=(*old.updates, record),
    )
    parts = rotated_parts(solution.customers, blocks, optimum.parameters, solution.rotation)
    manifest, tables = _without(manifest, request.forgotten), with_labels(job, delivery.log, shared.products, tables)
    return job.conclude(manifest, shared, parts, tables, keep_previous=not len(request.forgotten))


def _revision(model: ModelData, delivery: Delivery, request: Request) -> Revision:
    wanted = np.clip(_SCORED_RATES / len(model.shared.products), *_SCORED_CUSTOMERS)
    share = float(wanted / (delivery.summary.n_customers if delivery.summary else 1))
    return Revision(model.shared, delivery.window, len(delivery.catalogue), request.forgotten, delivery.days, share)


def _merged(
    job: Job, model: ModelData, delivery: Delivery, revision: Revision, shape: sizing.Shape, progress: Any
) -> tuple[Blocks, Changes, Counter[str]]:
    """The blocks, what changed in them, and the delivery's rows that were left out."""
    runner, edges, delivered, dropped = job.runner, _edges(job, model, delivery, shape), {}, delivery.dropped
    if delivery.log is not None and delivery.summary is not None:
        # A new name each time, as tasks of a killed run may still be writing.
        scratch = None if job.scratch is None else f"{job.scratch}/delivery/{os.urandom(4).hex()}"
        plan = Plan(
            delivery.log.read, delivery.window, pa.array(delivery.catalogue, pa.string()), edges, 1, None, scratch
        )
        new = make_blocks(runner, delivery.log, delivery.summary, plan, progress)
        delivered, dropped = dict(zip(new.first_buckets, new.handles, strict=True)), new.event_counts.dropped
    shared, homes = runner.share(revision), np.searchsorted(model.first_buckets, edges[:-1], "right") - 1
    sources = model.sources if model.runner is runner or model.folder else [*map(model.runner.result, model.sources)]
    both = [
        runner.submit(revise, sources[home], delivered.get(first), (first, last), shared)
        for home, first, last in zip(homes, edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    ]
    handles, counted = runner.items(both, 0), runner.items(both, 1)
    del both
    if job.scratch is not None and _BYTES_PER_EVENT * model.manifest.n_events > sizing.resident_room(runner) / 4:
        folder = f"{job.scratch}/merged/{os.urandom(4).hex()}"
        handles = [runner.submit(write_block, f"{folder}/{at}.arrow", handle) for at, handle in enumerate(handles)]
        handles = [*map(runner.result, handles)]
    of_blocks = [*map(runner.result, counted)]
    changes = sum(of_blocks[1:], of_blocks[0])
    if not changes.events.n_events:
        raise InputError("No purchase would be left in the model. Check --keep and --forget.")
    gone = Counter(outside_window=changes.rows["expired"])
    counts = replace(changes.events, dropped=Counter(model.manifest.dropped) + dropped + gone)
    full = [at for at, each in enumerate(of_blocks) if each.events.n_customers]
    sizes = [of_blocks[at].events.n_customers for at in full]
    blocks = Blocks(
        [handles[at] for at in full], edges[full].tolist(), sizes, delivery.catalogue, counts, delivery.window
    )
    return job.ready(blocks, shape), changes, dropped


def _edges(job: Job, model: ModelData, delivery: Delivery, shape: sizing.Shape) -> NDArray[np.int64]:
    """The parts' own, so that the files stay as many. Parts are cut only once they have outgrown the workers."""
    added = delivery.summary.n_events if delivery.summary else 0
    load = sizing.Load(np.full(BUCKETS, (model.manifest.n_events + added) / BUCKETS), model.manifest.n_customers)
    wanted = len(sizing.block_edges(load, shape, job.runner, None, streams=job.scratch is not None)) - 1
    edges = [*model.first_buckets, BUCKETS]
    pieces = math.ceil(wanted / len(model.sources) / 2)
    return np.unique(
        np.interp(np.arange(len(model.sources) * pieces + 1) / pieces, range(len(edges)), edges).astype(int)
    )


def _record(changes: Changes, dropped: Counter[str], delivery: Delivery, blocks: Blocks, n_old: int) -> UpdateRecord:
    score, error = health.score_of(changes.score)
    names = {field.name for field in fields(UpdateRecord)}
    return UpdateRecord(
        **{name: changes.rows[name] for name in names & changes.rows.keys()},  # type: ignore[arg-type]
        at=datetime.now(UTC).isoformat(timespec="seconds"),
        end=delivery.window.clock.label(delivery.window.end),
        dropped=dict(dropped),
        new_products=int(np.count_nonzero(blocks.event_counts.by_product[n_old:])),
        score=score,
        se=error,
        scored=int(changes.score[1]),
    )


def _check(job: Job, record: UpdateRecord, changes: Changes, revision: Revision, old: Manifest, n_events: int) -> None:
    assert revision.old.calendar is not None
    messages = [
        health.falling_score(record, old),
        *health.unknown_ids(record, old.updates),
        *health.odd_days(changes.by_day, revision.days, old.window, revision.window, revision.old.calendar.tick),
        health.stale_fit((*old.updates, record), n_events) if record.added else None,
    ]
    if len(revision.forgotten) and not record.forgotten:
        messages.append("No customer of --forget is in the model. If they should be, check how their ids are written.")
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


def _without(manifest: Manifest, forgotten: NDArray[np.object_]) -> Manifest:
    """A warning about the delivery may quote an id."""
    quoted = [repr(customer) for customer in forgotten]
    return replace(
        manifest, warnings=tuple(each for each in manifest.warnings if not any(map(each.message.__contains__, quoted)))
    )
