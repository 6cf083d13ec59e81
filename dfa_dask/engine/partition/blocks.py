"""A log as blocks of whole customers, ready for tasks."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.money import LEAST_PRICED, SPEND
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition import shuffle
from dfa_dask.engine.partition.assembly import Assembly, Selection, assemble, survey
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.log_summary import LogSummary
from dfa_dask.engine.partition.scratch_files import left_on_workers, read_block
from dfa_dask.engine.partition.sizing import Shape
from dfa_dask.errors import InputError
from dfa_dask.ingest import Log
from dfa_dask.ledger.layers import Layers
from dfa_dask.ledger.overlaps import FileSpans
from dfa_dask.ledger.reconciling import Verdict
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner


@dataclass(frozen=True)
class Blocks:
    handles: list[Any]  # each a file's address, or a handle on Purchases; read them with `on_purchases`
    first_buckets: list[int]
    sizes: list[int]  # customers in each block
    catalogue: NDArray[np.object_]  # what the handles' product codes refer to
    event_counts: EventCounts  # its `dropped` covers the whole way from the log
    window: Window
    ledger: list[list[Any]] = field(default_factory=list)  # sources of each block's lines, if they are kept
    keep_unsold: bool = False
    shape: Shape | None = None  # of the job that will encode them
    scratch: str | None = None  # a folder for encoded customers that do not fit in memory
    resident: WeakKeyDictionary[Any, float] = field(default_factory=WeakKeyDictionary)  # bytes, by living encoding

    @staticmethod
    def of(
        handles: Sequence[Any],
        ledger: Sequence[Sequence[Any]],
        edges: NDArray[np.int64],
        sizes: list[int],
        selection: Selection,
        counts: EventCounts,
    ) -> "Blocks":
        """A block without customers is left out, and its lines, such as those of guests, go to the one before."""
        full = np.flatnonzero(sizes).tolist()
        runs = pairwise([0, *full[1:], len(sizes)]) if ledger else ()
        joined = [[source for sources in ledger[first:end] for source in sources] for first, end in runs]
        kept = [handles[at] for at in full], edges[full].tolist(), [sizes[at] for at in full]
        return Blocks(*kept, selection.products, counts, selection.window, joined)

    @cached_property
    def _used(self) -> NDArray[np.bool_]:
        return (self.event_counts.by_product > 0) | self.keep_unsold

    @property
    def products(self) -> NDArray[np.object_]:
        """The catalogue, less products that only filtered-out customers bought."""
        return self.catalogue[self._used]

    @property
    def counts(self) -> NDArray[np.int64]:
        return self.event_counts.by_product[self._used]

    @property
    def money(self) -> dict[str, NDArray[np.float64]]:
        """For a model's arrays. Empty unless most purchases have an amount."""
        counts = self.event_counts
        return {SPEND: counts.spend[self._used]} if counts.priced >= LEAST_PRICED * counts.n_events else {}

    @property
    def recode(self) -> NDArray[np.int32] | None:
        return None if self._used.all() else (np.cumsum(self._used) - 1).astype(np.int32)


def read_purchases(handle: Any, recode: NDArray[np.int32] | None) -> Purchases:
    purchases = read_block(handle)
    return purchases if recode is None else replace(purchases, product=recode[purchases.product])


def on_purchases(handle: Any, recode: NDArray[np.int32] | None, function: Callable[..., Any], *args: Any) -> Any:
    """A task that reads a block's events only for as long as `function(purchases, *args)` runs."""
    return function(read_purchases(handle, recode), *args)


def most_bought(summary: LogSummary, top: int) -> NDArray[np.object_]:
    """The `top` products by rows (0 for all), in order of id. Of equally bought ones, lower ids stay."""
    sold = summary.products.filter(summary.products["events"].to_numpy() > 0)
    names = sold["product"].to_pylist()
    # Shorter first puts numeric ids in numeric order.
    by_id = np.array(sorted(range(len(names)), key=lambda at: (len(names[at]), names[at])))
    ranking = np.argsort(-sold["events"].to_numpy()[by_id], kind="stable")
    return np.array(names, dtype=object)[by_id[np.sort(ranking[: top or None])]]


def plan_for(
    log: Log,
    summary: LogSummary,
    window: Window,
    bounds: tuple[float, float],
    edges: NDArray[np.int64],
    folder: str | None,
    only: NDArray[np.object_] | None = None,
) -> shuffle.Plan:
    """To shuffle all lines for a ledger, or `only` the purchases of some products."""
    products = summary.products["product"].combine_chunks() if only is None else pa.array(only, pa.string())
    # A new name each time, as tasks of a killed run may still be writing.
    attempt = None if folder is None else f"{folder}/{os.urandom(4).hex()}"
    spans = FileSpans.of(summary.spans, max(len(log.read.files), 1))
    return shuffle.Plan(log.read, window, bounds, products, edges, attempt, only is None, spans)


def shuffled(
    runner: Runner,
    log: Log,
    summary: LogSummary,
    plan: shuffle.Plan,
    progress: Stage,
    tolerance: float,
    held: tuple[float, float] = (np.inf, -np.inf),
) -> tuple[list[Any], Layers]:
    """A source of lines for each block. `held` is the span of the ledger that they are for, if there is one."""
    gather = shuffle.through_memory if plan.folder is None else shuffle.through_files
    listed = summary.events_of(plan.products)
    sources, counts = zip(
        *gather(runner, log, listed + summary.n_others * plan.for_ledger, plan, progress), strict=True
    )
    purchases, visits = (sum(column) for column in zip(*counts, strict=True))
    if purchases != listed:
        raise InputError("The log changed while it was being read. Wait until it is complete and run again.")
    of_orders = bool(log.read.money and log.read.money.of_orders)
    layers = Layers.of(np.asarray(visits), plan.spans, plan.window.clock, of_orders, tolerance, held)
    if layers.first_repeat is not None:
        example = list(log.read.files)[layers.first_repeat]
        log.notes.tell(f"Files overlap, such as {example} and one before it. A line that is in several counts once.")
    return list(sources), layers


def make_blocks(
    runner: Runner,
    log: Log,
    summary: LogSummary,
    plan: shuffle.Plan,
    selection: Selection,
    progress: Stage,
    *,
    left_out: str = "rare_product",
) -> Blocks:
    """Shuffle the log by customer. Purchases of products outside the selection are dropped as `left_out`."""
    sources, layers = shuffled(runner, log, summary, plan, progress, plan.window.tolerance * plan.window.length)
    verdict = None
    if layers.are_several:
        verdict = Verdict.on(list(runner.stream(survey, sources, layers)), layers.layering)
    job, blocks = Assembly(layers, verdict, selection, plan.folder, plan.for_ledger), list(enumerate(sources))
    if plan.folder is None:
        assembled = list(left_on_workers(runner, runner.map(assemble, blocks, runner.share(job)), 2))
    else:
        assembled = list(runner.stream(assemble, blocks, job))
        if not plan.for_ledger:
            files.tidy(f"{plan.folder}/lines")
    handles, lines, of_blocks = zip(*assembled, strict=True)
    counts, listed = sum(of_blocks[1:], of_blocks[0]), summary.events_of(selection.products)
    dropped = {left_out: summary.n_events - listed, "repeated": listed - counts.n_events - counts.dropped.total()}
    counts = replace(counts, dropped=summary.dropped + Counter(dropped) + counts.dropped)
    ledger = [[source] for source in lines] if plan.for_ledger else []
    return Blocks.of(handles, ledger, plan.edges, [each.n_customers for each in of_blocks], selection, counts)
