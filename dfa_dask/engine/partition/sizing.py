"""How many blocks a job needs, where they begin, and whether the cluster can hold them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray

from dfa_dask.core.model_data import BUCKETS
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.log_summary import LogSummary
from dfa_dask.errors import InputError
from dfa_dask.methods.interface import Footprint
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.runner import PAUSE_CURE, Runner

_IDLE_WORKER = 350e6  # imports and compiled kernels
_WORK_PER_EVENT = 110  # bytes at the peak of sorting or storing a block
_WORK_PER_ROW = 50
_LARGEST_BLOCK = 400e6  # bytes of such work; beyond it a block only makes losses and moves dearer
_SMALLEST_BLOCK_EVENTS = 20_000
_RESIDENT_SHARE = 0.6  # of its limit, above which a Dask worker spills to disk
_PAUSE_SHARE = 0.8  # of its limit, above which it takes no more tasks
_MOST_SPILL = 5
_JOINED_SHARE = 1 / 4  # of the largest block, up to which small ones are joined: so --blocks can still save memory
_SHARDS_IN_MEMORY = 4  # for each thread when its memory is full, so that Dask can move or spill one
_MOST_UNITS = 16  # in a shard: a lost task is done again whole


@dataclass(frozen=True)
class Load:
    """About what will be left of a log after its filters."""

    buckets: NDArray[np.floating]  # events in each
    n_customers: int

    @property
    def n_events(self) -> int:
        return int(self.buckets.sum())

    @staticmethod
    def expected(
        summary: LogSummary, products: NDArray[np.object_], min_events: int, for_ledger: bool = False
    ) -> "Load":
        """A ledger's blocks hold all lines, also those that are not fitted."""
        kept = summary.events_of(products)
        buckets = (
            summary.buckets + summary.n_others / BUCKETS if for_ledger else summary.buckets * (kept / summary.n_events)
        )
        return Load(buckets, min(summary.n_customers, kept // max(min_events, 1)))


@dataclass(frozen=True)
class Shape:
    """What a fit's memory depends on, beside the log."""

    grid: int
    entries_per_event: float
    ranks: tuple[int, ...]
    n_products: int
    sums_per_product: int
    fits_paths: bool = True

    @staticmethod
    def of(footprint: Footprint, ranks: tuple[int, ...], n_products: int) -> "Shape":
        sizes = len(footprint.grid), footprint.entries_per_event, ranks, n_products, footprint.sums_per_product
        return Shape(*sizes, footprint.fits_paths)

    def resident(self, n_events: int, n_customers: int) -> float:
        """Bytes of encoded data."""
        entries = min(n_events * self.entries_per_event, n_customers * self.grid * self.n_products)
        return entries * (6 if self.n_products <= 2**16 else 8) + 8 * n_customers * self.grid

    def paths(self, n_customers: int, rank: int) -> float:
        """Bytes of warm starts."""
        return 4.0 * n_customers * (self.grid * max(rank, 1) if self.fits_paths else rank + 2)

    def work(self, n_events: Any, n_customers: Any) -> Any:
        """Bytes at the peak of a task on a block."""
        per_customer = self.grid * (_WORK_PER_ROW + 16 * max(self.ranks))
        return n_events * (_WORK_PER_EVENT + 6 * self.entries_per_event) + n_customers * per_customer


def block_edges(
    load: Load, shape: Shape, runner: Runner, blocks: int | None, *, streams: bool = False
) -> NDArray[np.int64]:
    """The first bucket of each block, then BUCKETS. Blocks get equal work, however skewed the customers.

    A job that `streams` has a scratch folder, so only its tasks must fit in memory.
    """
    workers = runner.worker_memory()
    room, occupied = _room(workers), load.buckets > 0
    work = shape.work(load.buckets, occupied * (load.n_customers / max(int(occupied.sum()), 1)))
    _check_tasks(load, shape, room, float(work.max()))
    if not streams:
        _check_cluster(load, shape, workers, runner)
    if blocks is None:
        blocks = math.ceil(work.sum() / _largest_block(workers) / runner.threads) * runner.threads
        if work.sum() < room / 8:
            blocks = min(blocks, max(1, load.n_events // _SMALLEST_BLOCK_EVENTS))
    blocks = max(blocks, 1)
    cuts = np.searchsorted(np.cumsum(work) - work / 2, np.arange(1, blocks) * work.sum() / blocks)
    return np.unique(np.concatenate([[0], cuts, [BUCKETS]]))


def resident_room(runner: Runner) -> float:
    """The bytes of encoded customers that the workers can hold beside their tasks, without spilling."""
    workers = runner.worker_memory()
    task = _largest_block(workers)
    return sum(max(_RESIDENT_SHARE * memory - _IDLE_WORKER - threads * task, 0) for memory, threads in workers)


def units_and_shards(
    counts: EventCounts, shape: Shape, n_blocks: int, share: float, resident: float, runner: Runner
) -> tuple[int, int]:
    """For a share of the customers, of whom `resident` bytes will be in memory. All threads get as many."""
    workers, threads = runner.worker_memory(), runner.threads
    joined = shape.work(counts.n_events, counts.n_customers) / max(_JOINED_SHARE * _largest_block(workers), 1)
    units = min(n_blocks, math.ceil(share * min(n_blocks, joined) / threads) * threads)
    largest = max(_RESIDENT_SHARE * _room(workers) / _SHARDS_IN_MEMORY, 1)
    return units, min(units, math.ceil(max(resident / largest, units / _MOST_UNITS) / threads) * threads)


def ranks_at_once(n_events: int, n_customers: int, shape: Shape, runner: Runner) -> int:
    """How many candidates' paths fit in memory beside the data."""
    room = sum(_RESIDENT_SHARE * memory - _IDLE_WORKER for memory, _ in runner.worker_memory())
    spare = room - shape.resident(n_events, n_customers)
    return int(np.clip(spare // shape.paths(n_customers, max(shape.ranks)), 1, len(shape.ranks)))


def _room(workers: list[tuple[int, int]]) -> float:
    """The bytes that a thread has for itself."""
    return min((memory - _IDLE_WORKER) / threads for memory, threads in workers)


def _largest_block(workers: list[tuple[int, int]]) -> float:
    return min(_room(workers) / 8, _LARGEST_BLOCK)


def _check_tasks(load: Load, shape: Shape, room: float, heaviest: float) -> None:
    rank = max(shape.ranks)
    per_task = heaviest + 8 * 8 * shape.n_products * shape.sums_per_product  # a few copies of the statistics
    if per_task > 0.8 * room:
        cause = (
            f"one customer has about {int(load.buckets.max()):,} events; if it is a placeholder, name it in --guests"
            if heaviest > per_task / 2
            else f"rank {rank} with {shape.n_products:,} products"
        )
        raise InputError(
            f"This job cannot fit in memory: one task needs {format_bytes(int(per_task))} ({cause}), and a worker "
            f"thread has {format_bytes(int(max(room, 0)))} to spare. Raise --memory-limit, use fewer threads a "
            "worker, or fit with a lower --rank or --top-products."
        )


def _check_cluster(load: Load, shape: Shape, workers: list[tuple[int, int]], runner: Runner) -> None:
    needed = shape.resident(load.n_events, load.n_customers) + shape.paths(load.n_customers, max(shape.ranks))
    total = sum(memory for memory, _ in workers)
    sizes = f"it holds about {format_bytes(int(needed))}, and the workers have {format_bytes(total)} in all"
    if needed > _MOST_SPILL * total:
        raise InputError(
            f"This job cannot fit in memory: {sizes}. Add workers, or pass --out, whose scratch folder holds the rest."
        )
    overflow = needed - (_PAUSE_SHARE * total - _IDLE_WORKER * len(workers))
    if overflow > 0 and overflow > (disk := runner.spill_room()):
        raise InputError(
            f"This job cannot fit in memory: {sizes}, and can spill only {format_bytes(int(disk))}. {PAUSE_CURE}."
        )
    if needed > _RESIDENT_SHARE * total:
        logger.info("The fit will spill to the workers' disks and run slower: %s.", sizes)
