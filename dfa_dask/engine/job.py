"""What a fit and a transform have in common: checks, scratch space, the shuffle, and storing the result."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from dfa_dask.core.manifest import FitWarning, PartEntry
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.window import Window
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.assembly import Selection
from dfa_dask.engine.partition.blocks import Blocks, make_blocks, plan_for
from dfa_dask.engine.partition.log_summary import LogSummary, bounds_of
from dfa_dask.errors import DataWarning, InputError, TooFewEvents, with_flags
from dfa_dask.ingest import Events, Log
from dfa_dask.methods import method_named
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings
from dfa_dask.store import folder
from dfa_dask.store.claim import check_claim
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.switching import Publish
from dfa_dask.store.writing import append, write_model

T = TypeVar("T")


class JobFacts(TypedDict):
    """The fields of a `Manifest` that every job sets alike."""

    format_version: int
    n_customers: int
    n_products: int
    n_events: int
    rows_read: int
    dropped: Mapping[str, int]
    window: Window
    warnings: tuple[FitWarning, ...]
    seconds: Mapping[str, float]
    parts: tuple[PartEntry, ...]
    ledger: Mapping[str, Any]


@dataclass
class Job:
    """`out` is the model's folder. Without one, everything stays in the cluster's memory."""

    runner: Runner
    out: str | None
    scratch: str | None
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[FitWarning] = field(default_factory=list)
    checkpoints: Checkpoints = field(default_factory=lambda: Checkpoints(None))
    log: Log | None = None
    publish: Publish | None = None  # of the answers, if the model replaces another
    log_paths: Sequence[str] = ()

    def warn(self, message: str, category: type[Warning]) -> None:
        said = [each.message for each in (*self._of_reading(), *self.warnings)]
        if message in said:  # a reused model repeats what reading has just said
            return
        self.warnings.append(FitWarning(category, message))
        warnings.warn(message, category, stacklevel=2)

    def _of_reading(self) -> list[FitWarning]:
        """As a model stores them. It is shared, so they name files without their folders."""
        messages = self.log.notes.warnings if self.log else []
        folders = {os.path.dirname(redact(path)) for path in self.log_paths} - {"", "/"} if messages else set()
        for each in sorted(folders, key=len, reverse=True):
            messages = [message.replace(f"{each}/", "") for message in messages]
        return [FitWarning(DataWarning, message) for message in messages]

    def run(self, work: Callable[["Job", Any], T], events: Any) -> T:
        try:
            return work(self, events)
        except TooFewEvents as refusal:
            if self.log is None or not self.log.notes.narrowed_by or "--keep-non-purchases" in with_flags(refusal):
                raise
            raise TooFewEvents(
                f"{with_flags(refusal)} Column {self.log.notes.narrowed_by[0]!r} marks other rows as not purchases: "
                "to fit those too, pass --keep-non-purchases."
            ) from None

    def open_log(self, events: Events) -> Log:
        self.runner.check_visible(events.paths[:1] + events.paths[1:][-1:])
        self.log, self.log_paths = events.open(self.runner), events.paths
        return self.log

    def partition(
        self,
        log: Log,
        summary: LogSummary,
        window: Window,
        products: NDArray[np.object_],
        settings: Settings,
        shape: sizing.Shape,
        missing: pd.DataFrame | None,
        fixed_products: bool = False,
    ) -> Blocks:
        for_ledger = method_named(settings.method).keeps_ledger
        load = sizing.Load.expected(summary, products, settings.min_events, for_ledger)
        edges = sizing.block_edges(load, shape, self.runner, settings.blocks, streams=self.scratch is not None)
        # A partition is made anew only if --blocks changed, or its blocks are far too big for these workers.
        suits = range(len(edges) * 2 // 3, 2**31) if settings.blocks is None else [len(edges)]
        if (blocks := self.checkpoints.load_blocks(window, suits)) is None:
            if (place := self.checkpoints.folder and f"{self.checkpoints.folder}/shuffle") is not None:
                self.checkpoints.fence()
                files.tidy(place)
            first, last = (window.start, window.end) if fixed_products else bounds_of(settings, window.clock)
            bounds = window.start if settings.burn_in else first, last
            plan = plan_for(log, summary, window, bounds, edges, place, None if for_ledger else products)
            pairs = None if missing is None else MissingPairs.among(missing, products)
            selection = Selection(window, products, settings.min_events, pairs)
            with stage("Partitioning by customer", self.seconds) as progress:
                left_out = "unknown_product" if fixed_products else "rare_product"
                blocks = make_blocks(self.runner, log, summary, plan, selection, progress, left_out=left_out)
            if not blocks.handles:
                reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in blocks.event_counts.dropped.items())
                raise TooFewEvents(
                    f"Nothing is left after filtering ({reasons}): no customer has {max(settings.min_events, 1):,} or "
                    "more events among the products kept. Lower --min-events, and check the product and customer "
                    "columns."
                )
            self.checkpoints.save_blocks(blocks, len(edges))
        blocks = self.ready(replace(blocks, keep_unsold=fixed_products), shape)
        counts = blocks.event_counts
        dropped = ", ".join(f"{rows:,} {reason.replace('_', ' ')}" for reason, rows in counts.dropped.items())
        logger.info(
            f"{summary.rows_read:,} rows read: {counts.n_events:,} events of {counts.n_customers:,} customers and "
            f"{len(blocks.products):,} products, in {len(blocks.handles)} block(s). Dropped: {dropped or 'none'}."
        )
        if counts.priced:
            logger.info(counts.takings.in_words(log.read.money.currency if log.read.money else ""))
        return blocks

    def ready(self, blocks: Blocks, shape: sizing.Shape) -> Blocks:
        """The blocks, with what rounds on them must know of this job."""
        if self.checkpoints.folder is None:
            return replace(blocks, shape=shape)
        self.checkpoints.fence()
        files.tidy(spilled := f"{self.checkpoints.folder}/spilled")  # a killed run's, which only its workers could read
        return replace(blocks, shape=shape, scratch=spilled)

    def facts(self, blocks: Blocks, shared: Shared) -> JobFacts:
        counts = blocks.event_counts
        if counts.priced and shared.spend is None:
            self.warn(
                f"Only {counts.priced:,} of the {counts.n_events:,} purchases have an amount, so the model says "
                "nothing of money. Give amounts for at least half of them.",
                DataWarning,
            )
        return JobFacts(
            format_version=_format_version(shared),
            n_customers=counts.n_customers,
            n_products=len(blocks.products),
            n_events=counts.n_events,
            rows_read=counts.n_events + counts.dropped.total(),
            dropped=dict(counts.dropped),
            window=blocks.window,
            warnings=(*self._of_reading(), *self.warnings),
            seconds=self.seconds,
            parts=tuple(map(PartEntry, blocks.first_buckets, blocks.sizes)),
            ledger=counts.takings.as_json() if blocks.ledger else {},
        )

    def conclude(
        self, model: ModelData, *, keep_previous: bool = False, appended_to: ModelData | None = None
    ) -> ModelData:
        """Store a model, whose `sources` may be an iterator, or else keep it in memory."""
        if self.out is None:
            return replace(model, sources=list(model.sources), tables=contents(model.tables))
        with stage("Storing the model"):
            if appended_to is None:
                write_model(self.out, model, keep_previous=keep_previous, publish=self.publish)
            else:
                append(appended_to, model, self.publish)
        return read_model(self.out, self.runner, model.shared.link, model.shared.calendar)


def _format_version(shared: Shared) -> int:
    """The oldest that can hold the model, so that earlier releases open what they can."""
    return folder.FORMAT_VERSION if method_named(shared.method).keeps_ledger else 1


@contextmanager
def job_at(out: str | None, runner: Runner, *, temporary: bool = False) -> Iterator[Job]:
    """Scratch data outlives a crash, so that the job can resume, but not a success or a refusal.

    The caller removes all of a `temporary` folder.
    """
    # Dask's threads already fill the cores; only a nanny would pin BLAS for us.
    with threadpool_limits(1):
        if out is None:
            yield Job(runner, None, None)
            return
        check_claim(out)
        made = folder.absent_folders(out)
        try:
            yield Job(runner, out, folder.open_scratch(out, runner))
        except InputError:
            with suppress(OSError, InputError):
                check_claim(out)
                if not Checkpoints.any_progress(f"{out}/{folder.SCRATCH}"):
                    folder.close_scratch(out)
                    for path in made:
                        os.rmdir(path)
            raise
        if not temporary:
            with folder.or_left_behind(f"{out}/{folder.SCRATCH}"):
                check_claim(out)
                folder.close_scratch(out)
