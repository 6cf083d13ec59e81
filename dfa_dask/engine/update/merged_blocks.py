"""A stored model's history and a delivery, as the blocks of one log."""

import math
import os
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.model_data import BUCKETS, ModelData
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.assembly import Plan, write_block
from dfa_dask.engine.partition.blocks import Blocks, make_blocks
from dfa_dask.engine.update.delivery import Delivery
from dfa_dask.engine.update.revision import Changes, Revision, revise
from dfa_dask.errors import InputError

_BYTES_PER_EVENT = 16  # in a block


class Origin(NamedTuple):
    """Of one block."""

    source: Any  # the old part that holds its old customers
    touched: Any  # a handle on the ids of those whose purchases changed


def merged_blocks(
    job: Job, model: ModelData, delivery: Delivery, revision: Revision, shape: sizing.Shape, progress: Any
) -> tuple[Blocks, list[Origin], Changes, Counter[str]]:
    """The blocks, where they came from, what changed in them, and the delivery's rows that were left out."""
    runner, edges, delivered, dropped = job.runner, _edges(job, model, delivery, shape), {}, delivery.dropped
    if delivery.log is not None and delivery.summary is not None:
        # A new name each time, as tasks of a killed run may still be writing.
        scratch = None if job.scratch is None else f"{job.scratch}/delivery/{os.urandom(4).hex()}"
        products = pa.array(delivery.catalogue, pa.string())
        plan = Plan(delivery.log.read, delivery.window, products, edges, 1, None, scratch, delivery.returns_until, True)
        new = make_blocks(runner, delivery.log, delivery.summary, plan, progress)
        delivered, dropped = dict(zip(new.first_buckets, new.handles, strict=True)), new.event_counts.dropped
    shared, homes = runner.share(revision), np.searchsorted(model.first_buckets, edges[:-1], "right") - 1
    sources = model.sources if model.runner is runner or model.folder else [*map(model.runner.result, model.sources)]
    revised = [
        runner.submit(revise, sources[home], delivered.get(first), (first, last), shared)
        for home, first, last in zip(homes, edges[:-1].tolist(), edges[1:].tolist(), strict=True)
    ]
    handles, counted, touched = (runner.items(revised, at) for at in range(3))
    del revised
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
    return job.ready(blocks, shape), [Origin(sources[homes[at]], touched[at]) for at in full], changes, dropped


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
