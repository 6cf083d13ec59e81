"""A stored model's ledger and a delivery, as the blocks of one log."""

import math
import os
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.calendar import DAY
from dfa_dask.core.model_data import BUCKETS, ModelData
from dfa_dask.engine.job import Job
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.assembly import Selection
from dfa_dask.engine.partition.blocks import Blocks, plan_for, shuffled
from dfa_dask.engine.partition.scratch_files import left_on_workers
from dfa_dask.engine.update.changes import Changes
from dfa_dask.engine.update.delivery import Delivery
from dfa_dask.engine.update.revision import Revision, Share, look, revise
from dfa_dask.errors import InputError
from dfa_dask.ledger.price_breaks import UsualPrices
from dfa_dask.ledger.reconciling import Verdict
from dfa_dask.runtime.progress import Stage
from dfa_dask.settings import Settings

_BYTES_PER_EVENT = 16  # in a block
_SCORED_RATES, _SCORED_CUSTOMERS = 2e7, (200, 2000)  # customers x products; and the fewest and most customers
_PRICE_DAYS = 91  # that say what is usual; a quarter of a numeric log


@dataclass(frozen=True, eq=False)
class Merged:
    blocks: Blocks
    old_parts: list[Any]  # for each block, the source of the part that held its customers
    touched: list[Any]  # and a handle on the ids of those whose purchases changed
    changes: Changes
    dropped: Counter[str]  # of the delivery's rows
    appendable: bool  # whether each block's ledger is the stored part's, and one further source


def merged_blocks(
    job: Job,
    model: ModelData,
    delivery: Delivery,
    settings: Settings,
    forgotten: NDArray,
    shape: sizing.Shape,
    progress: Stage,
) -> Merged:
    runner, old, edges = job.runner, model.shared, _edges(job, model, delivery, shape)
    log, summary, window, ledger = delivery.log, delivery.summary, delivery.window, model.manifest.ledger
    # A new name each time, as tasks of a killed run may still be writing.
    folder = job.scratch and f"{job.scratch}/merged/{os.urandom(4).hex()}"
    sources, layers = [None] * (len(edges) - 1), None
    if log is not None and summary is not None:
        held = min(ledger.get("first", np.inf), old.window.start), max(ledger.get("last", -np.inf), old.window.end)
        plan = plan_for(log, summary, window, delivery.bounds, edges, folder)
        sources, layers = shuffled(runner, log, summary, plan, progress, delivery.tolerance, held)

    recent = old.window.end - (_PRICE_DAYS * DAY if window.clock.dated else old.window.length / 4)
    scored = np.clip(_SCORED_RATES / len(old.products), *_SCORED_CUSTOMERS)
    revision = Revision(
        old,
        Selection(window, delivery.catalogue, settings.min_events),
        delivery.kept,
        delivery.held.end,
        forgotten,
        log.read.guests if log else (),
        delivery.days,
        float(scored / max(summary.n_customers if summary else 1, 1)),
        max(recent, ledger.get("prices_since", recent)),
        layers,
        appends=bool(model.folder and model.ledger) and len(edges) - 1 == len(model.sources),
        folder=folder,
        block_folder=folder if _BYTES_PER_EVENT * model.manifest.n_events > sizing.resident_room(runner) / 4 else None,
    )
    homes = np.searchsorted(model.first_buckets, edges[:-1], "right") - 1
    parts, ledgers = _within_reach(model, job)

    def on_each_share(task: Any, revision: Revision) -> list[Any]:
        shared, workers = runner.share(revision), runner.worker_threads
        return [
            runner.submit_at(
                workers[at % len(workers)], task, Share(at, buckets), ledgers[home], parts[home], source, shared
            )
            for at, (buckets, home, source) in enumerate(zip(pairwise(edges.tolist()), homes, sources, strict=True))
        ]

    if layers is not None:
        looks = [runner.result(handle) for handle in on_each_share(look, revision)]
        if held_guests := ",".join(sorted(id for each in looks for id in each.guests)):
            raise InputError(
                f"The model holds {held_guests} as a customer, so with --guests rows that are sent again would count "
                f"twice. Run analyze again, or update with the whole log, --guests {held_guests} and --forget."
            )
        usual = UsualPrices.of(np.sum([each.prices for each in looks], axis=0))
        verdict = Verdict.on([each.survey for each in looks], layers.layering)
        revision = replace(revision, verdict=verdict, usual_prices=usual)
        if not settings.top_products:  # their buyers may now have enough purchases
            products = pd.unique(np.concatenate([delivery.catalogue, *(np.sort(each.unlisted) for each in looks)]))
            revision = replace(revision, selection=replace(revision.selection, products=products))

    purchases, sources_of_lines, touched, of_blocks = zip(
        *left_on_workers(runner, on_each_share(revise, revision), 3), strict=True
    )
    handles = [runner.result(handle) if revision.block_folder else handle for handle in purchases]
    lines = [runner.result(handle) if folder else handle for handle in sources_of_lines]
    changes = sum(of_blocks[1:], of_blocks[0])
    if not changes.events.n_events:
        raise InputError("No purchase would be left in the model. Check --keep and --forget.")
    dropped = delivery.dropped + Counter(
        rare_product=summary.n_events - summary.events_of(delivery.catalogue) if summary else 0
    )
    in_all = Counter(model.manifest.dropped) + dropped + Counter(outside_window=changes.rows["expired"])
    if settings.min_events > 1:
        in_all["light_customer"] = changes.events.dropped["light_customer"]
    counts, sizes = replace(changes.events, dropped=+in_all), [each.events.n_customers for each in of_blocks]
    joined = [[*(ledgers[home] if revision.appends else ()), new] for home, new in zip(homes, lines, strict=True)]
    blocks, full = Blocks.of(handles, joined, edges, sizes, revision.selection, counts), np.flatnonzero(sizes)
    origins = [parts[homes[at]] for at in full], [touched[at] for at in full]
    return Merged(job.ready(blocks, shape), *origins, changes, dropped, revision.appends and all(sizes))


def _within_reach(model: ModelData, job: Job) -> tuple[list[Any], list[Any]]:
    """The sources of the model's parts and of their lines, fetched if they are on another cluster than the job's."""
    ledgers: list[Any] = [list(sources) for sources in model.ledger] or [None] * len(model.sources)
    if model.runner is job.runner or model.folder:
        return list(model.sources), ledgers
    fetch = model.runner.result
    return [*map(fetch, model.sources)], [sources and [*map(fetch, sources)] for sources in ledgers]


def _edges(job: Job, model: ModelData, delivery: Delivery, shape: sizing.Shape) -> NDArray[np.int64]:
    """The parts' own, so that the files stay as many. Parts are cut only once they have outgrown the workers."""
    added = delivery.summary.n_events + delivery.summary.n_others if delivery.summary else 0
    lines = model.manifest.ledger.get("lines", model.manifest.n_events) + added
    load = sizing.Load(np.full(BUCKETS, lines / BUCKETS), model.manifest.n_customers)
    wanted = len(sizing.block_edges(load, shape, job.runner, None, streams=job.scratch is not None)) - 1
    edges = [*model.first_buckets, BUCKETS]
    pieces = math.ceil(wanted / len(model.sources) / 2)
    return np.unique(
        np.interp(np.arange(len(model.sources) * pieces + 1) / pieces, range(len(edges)), edges).astype(int)
    )
