"""From pieces of a log, in any order, to blocks of whole customers.

With a scratch folder the events go through files, so that a lost worker costs only the task it was running. A file
has a segment for each block, so the reads number files x blocks. Each task therefore packs several pieces into one
large file. A log that still fills too many is dealt in passes, as in a radix sort: a file has a segment for each of a
few runs of blocks, and the next pass joins a run's segments into files of full size and deals those more finely.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.window import Window
from dfa_dask.engine.partition.scratch_files import left_on_workers, put_lines
from dfa_dask.engine.partition.segments import CodedEvents
from dfa_dask.ingest import Batch, Log
from dfa_dask.ledger.lines import VOID
from dfa_dask.ledger.overlaps import FileSpans, repeated_visits
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner

_FAN_OUT = 16  # a segment is then half a megabyte or more, which is worth a request
_DIRECT = 2 * _FAN_OUT  # up to this many files or blocks, one more pass would save no reads
_BATCH_EVENTS = 1_000_000  # dealt at a time
_FILE_BLOCKS = 4  # a file holds up to this many blocks' events: packed, they need about the memory of sorting one
_MOST_PIECES = 8  # in a task, however few of their rows are kept: a lost task is done again whole

Counts = tuple[int, NDArray[np.int64]]  # a block's purchases, and its `repeated_visits`
Gathered = Iterator[tuple[Any, Counts]]  # for each block: a source of its lines or a handle on them, and their counts


@dataclass(frozen=True)
class Plan:
    """All that the tasks of one shuffle share."""

    read: Any
    window: Window  # of customers' purchases
    bounds: tuple[float, float]  # of the other lines, which may lie outside it
    products: pa.Array  # the lines of any others are left out
    edges: NDArray[np.int64]
    folder: str | None
    for_ledger: bool  # or only for the purchases
    spans: FileSpans


@dataclass(frozen=True)
class Segment:
    """A range of a file, with events of the blocks from `first` up to `end`."""

    first: int
    end: int
    url: str
    span: tuple[int, int]
    n_events: int


def through_files(runner: Runner, log: Log, n_events: int, plan: Plan, progress: Stage) -> Gathered:
    count = len(plan.edges) - 1
    most = max(_FILE_BLOCKS * n_events // count, _BATCH_EVENTS)
    full_files = math.ceil(n_events / most)
    shares, segments = _shares(log, full_files, runner.threads), []
    cuts, n_split = _cuts(0, count, max(len(shares), full_files)), 0
    for share, written in zip(shares, runner.stream(_split, enumerate(shares), (plan, cuts, most)), strict=True):
        segments += written
        n_split += len(share)
        progress.count(n_split, len(log.pieces), "pieces split")
    for level in itertools.count(1):
        ready = [segment for segment in segments if segment.end - segment.first == 1]
        if len(ready) == len(segments):
            break
        tasks = [
            (f"{plan.folder}/split/{level}/{first}-{number}.bin", group, _cuts(first, end, len(groups)))
            for (first, end), own in _by_run(segments).items()
            if end - first > 1 and (groups := _grouped(own, most))
            for number, group in enumerate(groups)
        ]
        segments = list(ready)
        for done, written in enumerate(runner.stream(_deal_again, tasks, plan), 1):
            segments += written
            progress.count(done, len(tasks), f"files of pass {level + 1}")
        if not ready:
            files.tidy(f"{plan.folder}/split/{level - 1}")
    by_run = _by_run(segments)
    blocks = [(block, by_run.get((block, block + 1), [])) for block in range(count)]
    for done, gathered in enumerate(runner.stream(_gather, blocks, plan), 1):
        progress.count(done, count, "blocks gathered")
        yield gathered
    files.tidy(f"{plan.folder}/split")


def through_memory(runner: Runner, log: Log, n_events: int, plan: Plan, progress: Stage) -> Gathered:
    shared, count = runner.share(plan), len(plan.edges) - 1
    dealt = [runner.submit(deal_piece, piece, shared) for piece in log.pieces]  # a piece may carry data
    picked = [runner.map(_pick, range(count), piece) for piece in dealt]
    both = [runner.submit(_gather_picked, shared, *own) for own in zip(*picked, strict=True)]
    gathered = left_on_workers(runner, both, 1)
    del dealt, picked, both
    for done, (handle, counts) in enumerate(gathered, 1):
        yield handle, counts
        progress.count(done, count, "blocks gathered")


def deal_piece(piece: Any, plan: Plan) -> list[list[bytes]]:
    """Its events in batches, each with a segment for every block."""
    return [events.deal(plan.edges)[0] for events in _read([piece], plan)]


def _shares(log: Log, full_files: int, threads: int) -> list[list[Any]]:
    """The pieces of each first task. All threads get as many tasks, and several if that costs no further pass."""
    count = len(log.pieces)
    if log.in_files:
        needed = max(full_files, count / _MOST_PIECES)
        count = min(threads * max(math.ceil(needed / threads), _FAN_OUT // threads), count)
    return [list(log.pieces[at::count]) for at in range(count)]


def _cuts(first: int, end: int, n_files: int) -> list[int]:
    """Where to divide a run of blocks whose events are in so many files."""
    runs = end - first if min(end - first, n_files) <= _DIRECT else _FAN_OUT
    return [first + at * (end - first) // runs for at in range(runs + 1)]


def _by_run(segments: list[Segment]) -> dict[tuple[int, int], list[Segment]]:
    runs: dict[tuple[int, int], list[Segment]] = {}
    for segment in segments:
        runs.setdefault((segment.first, segment.end), []).append(segment)
    return runs


def _grouped(segments: list[Segment], most: int) -> list[list[Segment]]:
    """Into groups of equal size, with about `most` events or fewer."""
    sizes = np.array([segment.n_events for segment in segments])
    number = (np.cumsum(sizes) - sizes / 2) / sizes.sum() * np.ceil(sizes.sum() / most) // 1
    return [[segments[at] for at in np.flatnonzero(number == each)] for each in np.unique(number)]


def _read(pieces: Iterable[Any], plan: Plan) -> Iterator[CodedEvents]:
    return _batched(_coded(batch, plan) for piece in pieces for batch in plan.read(piece))


def _coded(batch: Batch, plan: Plan) -> CodedEvents:
    others = batch.others if plan.for_ledger else batch.others.take_rows(batch.others.kind == VOID)
    wanted = [(batch, (plan.window.start, plan.window.end)), (others, plan.bounds)][: 1 + bool(len(others))]
    return CodedEvents.join([CodedEvents.of(lines, plan.products, span, plan.for_ledger) for lines, span in wanted])


def _fetch(segments: list[Segment]) -> Iterator[CodedEvents]:
    for packed in files.read_ranges([segment.url for segment in segments], [segment.span for segment in segments]):
        yield from CodedEvents.unpack(packed)


def _batched(groups: Iterable[CodedEvents]) -> Iterator[CodedEvents]:
    waiting: list[CodedEvents] = []
    for group in groups:
        waiting.append(group)
        if sum(len(events.time) for events in waiting) >= _BATCH_EVENTS:
            joined, waiting = CodedEvents.join(waiting), []
            yield joined
    if waiting:
        yield CodedEvents.join(waiting)


def _write(url: str, batches: Iterable[CodedEvents], cuts: list[int], plan: Plan, most: float) -> list[Segment]:
    """One file, of as many batches as reach `most` events. Empty only if the batches are used up."""
    packed: list[list[bytes]] = [[] for _ in cuts[1:]]
    sizes = np.zeros(len(packed), np.int64)
    for events in batches:
        dealt, dealt_sizes = events.deal(plan.edges[cuts])
        for at in np.flatnonzero(dealt_sizes):
            packed[at].append(dealt[at])
        sizes += dealt_sizes
        if sizes.sum() >= most:
            break
    if sizes.any():
        files.write_bytes(url, b"".join(itertools.chain(*packed)))
    spans = itertools.pairwise(itertools.accumulate((sum(map(len, own)) for own in packed), initial=0))
    runs = zip(itertools.pairwise(cuts), spans, sizes.tolist(), strict=True)
    return [Segment(first, end, url, span, size) for (first, end), span, size in runs if size]


def _split(numbered_share: tuple[int, list[Any]], job: tuple[Plan, list[int], int]) -> list[Segment]:
    (number, pieces), (plan, cuts, most) = numbered_share, job
    batches = _read(pieces, plan)
    segments: list[Segment] = []
    while written := _write(f"{plan.folder}/split/0/{number}-{len(segments)}.bin", batches, cuts, plan, most):
        segments += written
    return segments


def _deal_again(task: tuple[str, list[Segment], list[int]], plan: Plan) -> list[Segment]:
    url, segments, cuts = task
    return _write(url, _batched(_fetch(segments)), cuts, plan, math.inf)


def _gather(task: tuple[int, list[Segment]], plan: Plan) -> tuple[Any, Counts]:
    block, segments = task
    return _as_block(block, _fetch(segments), plan)


def _pick(block: int, batches: list[list[bytes]]) -> list[bytes]:
    return [segments[block] for segments in batches]


def _gather_picked(plan: Plan, *picked: list[bytes]) -> tuple[Any, Counts]:
    return _as_block(0, CodedEvents.unpack(b"".join(itertools.chain(*picked))), plan)


def _as_block(number: int, events: Iterable[CodedEvents], plan: Plan) -> tuple[Any, Counts]:
    lines = CodedEvents.join(list(events)).as_lines(plan.products)
    if plan.for_ledger and plan.window.clock.dated:  # as they will be stored
        lines = replace(lines, time=np.round(lines.time * 1e6) / 1e6)
    counts = int(lines.is_purchase.sum()), repeated_visits(lines, plan.spans)
    return put_lines(plan.folder, f"lines/{number}", lines), counts
