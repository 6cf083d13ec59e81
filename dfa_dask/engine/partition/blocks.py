"""A log as blocks of whole customers, ready for tasks."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.money import LEAST_PRICED, SPEND
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.partition import shuffle
from dfa_dask.engine.partition.assembly import Plan, read_block
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.log_summary import LogSummary
from dfa_dask.engine.partition.sizing import Shape
from dfa_dask.errors import InputError, TooFewEvents
from dfa_dask.ingest import Log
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
    keep_unsold: bool = False
    shape: Shape | None = None  # of the job that will encode them
    scratch: str | None = None  # a folder for encoded customers that do not fit in memory
    resident: WeakKeyDictionary[Any, float] = field(default_factory=WeakKeyDictionary)  # bytes, by living encoding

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
    purchases = read_block(handle) if isinstance(handle, str) else handle
    return purchases if recode is None else replace(purchases, product=recode[purchases.product])


def on_purchases(handle: Any, recode: NDArray[np.int32] | None, function: Callable[..., Any], *args: Any) -> Any:
    """A task that reads a block's events only for as long as `function(purchases, *args)` runs."""
    return function(read_purchases(handle, recode), *args)


def most_bought(summary: LogSummary, top: int) -> NDArray[np.object_]:
    """The `top` products by rows (0 for all), in order of id. Of equally bought ones, lower ids stay."""
    names = summary.products["product"].to_pylist()
    # Shorter first puts numeric ids in numeric order.
    by_id = np.array(sorted(range(len(names)), key=lambda at: (len(names[at]), names[at])))
    ranking = np.argsort(-summary.products["events"].to_numpy()[by_id], kind="stable")
    return np.array(names, dtype=object)[by_id[np.sort(ranking[: top or None])]]


def make_blocks(
    runner: Runner,
    log: Log,
    summary: LogSummary,
    plan: Plan,
    progress: Stage,
    *,
    left_out: str = "rare_product",
) -> Blocks:
    """Shuffle the log by customer. Rows of products outside the plan are dropped as `left_out`."""
    gather = shuffle.through_memory if plan.folder is None else shuffle.through_files
    handles, first_buckets, sizes = [], [], []
    event_counts, listed = None, summary.events_of(plan.products)
    gathered = gather(runner, log, listed, plan, progress)
    for first, (handle, of_block) in zip(plan.edges[:-1], gathered, strict=True):
        event_counts = of_block if event_counts is None else event_counts + of_block
        if of_block.n_customers:
            handles.append(handle)
            first_buckets.append(int(first))
            sizes.append(of_block.n_customers)
    assert event_counts is not None
    unlisted = Counter({left_out: summary.n_events - listed})
    event_counts = replace(event_counts, dropped=summary.dropped + unlisted + event_counts.dropped)
    if event_counts.n_events + event_counts.dropped.total() != summary.rows_read:
        raise InputError("The log changed while it was being read. Wait until it is complete and run again.")
    if not handles and not plan.keeps_returns:
        reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in event_counts.dropped.items())
        raise TooFewEvents(
            f"Nothing is left after filtering ({reasons}): no customer has {max(plan.min_events, 1):,} or more "
            "events among the products kept. Lower --min-events, and check the product and customer columns."
        )
    return Blocks(
        handles, first_buckets, sizes, plan.products.to_numpy(zero_copy_only=False), event_counts, plan.window
    )
