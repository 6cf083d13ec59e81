"""How many blocks a job needs, where they begin, and whether the cluster can hold them."""

import math
from dataclasses import dataclass

import numpy as np
from dask.utils import format_bytes
from numpy.typing import NDArray

from dfa_dask.core.model_data import BUCKETS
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


@dataclass(frozen=True)
class Load:
    """About what will be left of a log after its filters."""

    buckets: NDArray[np.floating]  # events in each
    n_customers: int

    @property
    def n_events(self) -> int:
        return int(self.buckets.sum())

    @staticmethod
    def expected(summary: LogSummary, products: NDArray[np.object_], min_events: int) -> "Load":
        kept = summary.events_of(products)
        return Load(summary.buckets * (kept / summary.n_events), min(summary.n_customers, kept // max(min_events, 1)))


@dataclass(frozen=True)
class Shape:
    """What a fit's memory depends on, beside the log."""

    grid: int
    entries_per_event: float
    ranks: tuple[int, ...]
    n_products: int
    sums_per_product: int

    @staticmethod
    def of(footprint: Footprint, ranks: tuple[int, ...], n_products: int) -> "Shape":
        return Shape(len(footprint.grid), footprint.entries_per_event, ranks, n_products, footprint.sums_per_product)

    def resident(self, n_events: int, n_customers: int) -> float:
        """Bytes of encoded data."""
        entries = min(n_events * self.entries_per_event, n_customers * self.grid * self.n_products)
        return entries * (6 if self.n_products <= 2**16 else 8) + 8 * n_customers * self.grid

    def paths(self, n_customers: int, rank: int) -> float:
        return 4.0 * n_customers * self.grid * max(rank, 1)


def block_edges(load: Load, shape: Shape, runner: Runner, blocks: int | None) -> NDArray[np.int64]:
    """The first bucket of each block, then BUCKETS. Blocks get equal work, however skewed the customers."""
    workers = runner.worker_memory()
    room = min((memory - _IDLE_WORKER) / threads for memory, threads in workers)
    per_event = _WORK_PER_EVENT + 6 * shape.entries_per_event
    per_customer = shape.grid * (_WORK_PER_ROW + 16 * max(shape.ranks))
    work = load.buckets * per_event + (load.buckets > 0) * (
        per_customer * load.n_customers / max(int(np.count_nonzero(load.buckets)), 1)
    )
    _refuse_the_impossible(load, shape, workers, room, float(work.max()), runner)
    if blocks is None:
        blocks = math.ceil(work.sum() / min(room / 8, _LARGEST_BLOCK) / runner.threads) * runner.threads
        if work.sum() < room / 8:
            blocks = min(blocks, max(1, load.n_events // _SMALLEST_BLOCK_EVENTS))
    blocks = max(blocks, 1)
    cuts = np.searchsorted(np.cumsum(work) - work / 2, np.arange(1, blocks) * work.sum() / blocks)
    return np.unique(np.concatenate([[0], cuts, [BUCKETS]]))


def ranks_at_once(n_events: int, n_customers: int, shape: Shape, runner: Runner) -> int:
    """How many candidates' paths fit in memory beside the data."""
    room = sum(_RESIDENT_SHARE * memory - _IDLE_WORKER for memory, _ in runner.worker_memory())
    spare = room - shape.resident(n_events, n_customers)
    return int(np.clip(spare // shape.paths(n_customers, max(shape.ranks)), 1, len(shape.ranks)))


def _refuse_the_impossible(
    load: Load, shape: Shape, workers: list[tuple[int, int]], room: float, heaviest: float, runner: Runner
) -> None:
    rank = max(shape.ranks)
    per_task = heaviest + 8 * 8 * shape.n_products * shape.sums_per_product  # a few copies of the statistics
    if per_task > 0.8 * room:
        cause = (
            f"one customer has about {int(load.buckets.max()):,} events; if that is a placeholder, blank its id"
            if heaviest > per_task / 2
            else f"rank {rank} with {shape.n_products:,} products"
        )
        raise InputError(
            f"This job cannot fit in memory: one task needs {format_bytes(int(per_task))} ({cause}), and a worker "
            f"thread has {format_bytes(int(max(room, 0)))} to spare. Raise --memory-limit, use fewer threads a "
            "worker, or lower --rank or --top-products."
        )
    needed = shape.resident(load.n_events, load.n_customers) + shape.paths(load.n_customers, rank)
    total = sum(memory for memory, _ in workers)
    sizes = f"it holds about {format_bytes(int(needed))}, and the workers have {format_bytes(total)} in all"
    if needed > _MOST_SPILL * total:
        raise InputError(
            f"This job cannot fit in memory: {sizes}. Add workers, raise --memory-limit, or lower --grid or --rank."
        )
    overflow = needed - (_PAUSE_SHARE * total - _IDLE_WORKER * len(workers))
    if overflow > 0 and overflow > (disk := runner.spill_room()):
        raise InputError(
            f"This job cannot fit in memory: {sizes}, and can spill only {format_bytes(int(disk))}. {PAUSE_CURE}."
        )
    if needed > _RESIDENT_SHARE * total:
        logger.info("The fit will spill to the workers' disks and run slower: %s.", sizes)
