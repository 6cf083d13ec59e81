"""Fit all but the end of a log, forecast that end, and score the forecast."""

import json
import math
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.cluster import runner_for
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import BUCKETS, ModelData
from dfa_dask.core.window import Window
from dfa_dask.engine.fit import fit
from dfa_dask.engine.job import Job, job_at
from dfa_dask.engine.partition.assembly import Selection
from dfa_dask.engine.partition.blocks import Blocks, make_blocks, most_bought, plan_for
from dfa_dask.engine.partition.log_summary import LogSummary, summarise_between, summarise_log
from dfa_dask.errors import DataWarning, InputError, TooFewEvents
from dfa_dask.forecast.evaluation import results
from dfa_dask.forecast.evaluation.backtest import Backtest, backtest, pooled_scores
from dfa_dask.forecast.evaluation.results import Evaluation
from dfa_dask.forecast.scoring.ranking import checked_count
from dfa_dask.ingest import Events, Log, read_pairs, with_levels, without_money
from dfa_dask.methods import method_named
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings
from dfa_dask.store import folder
from dfa_dask.store.side_tables import Given, prices_in, with_given

_TRAINING_FACTS = ("method", "rank", "converged", "n_customers", "n_products", "n_events", "window", "warnings")


@dataclass(frozen=True)
class _Outcome:
    """Of one origin."""

    backtest: Backtest
    rows: int
    dropped: Counter[str]
    training: dict[str, Any]


class _Opened(Events):
    """Spares the fit a second opening of the log, which for text is a pass over all of it."""

    def __init__(self, events: Events, log: Log) -> None:
        vars(self).update(vars(events), _log=log)

    def open(self, runner: Runner) -> Log:
        return vars(self)["_log"]


def evaluate(
    settings: Settings,
    events: Events,
    given: Given,
    holdout: Any,
    origins: int,
    trust_dates: bool,
    client: Any,
    out: PathLike | None,
) -> Evaluation:
    method_named(settings.method).check(settings)
    origins = checked_count(origins, "--origins")
    target = None if out is None else _checked_target(out, events)
    with runner_for(client) as runner, _workplace(target, runner) as place:
        with job_at(place, runner, temporary=True) as job:
            outcomes = job.run(
                lambda job, log: _at_each_origin(job, settings, log, given, holdout, origins, trust_dates), events
            )
        facts = _facts(outcomes) | {"settings": settings.as_json()}
        if target is not None:
            files.write_bytes(target, json.dumps(facts, indent=1, allow_nan=False).encode())
    return Evaluation(facts)


def _checked_target(out: PathLike, events: Events) -> str:
    target = files.absolute(out)
    if not target.lower().endswith(".json") or os.path.isdir(target):
        raise InputError(f"Cannot write the scores to {redact(target)}. Name a file that ends in .json.")
    if target in events.paths or target.endswith(f"/{folder.MANIFEST}"):
        raise InputError(f"The scores would replace a log or a model at {redact(target)}. Choose another name.")
    folder.check_destination(f"{target}.scratch", overwrite=True, reuse=True)
    return target


@contextmanager
def _workplace(target: str | None, runner: Runner) -> Iterator[str | None]:
    """A folder for the model and its checkpoints. It outlives a crash, so that the same call resumes."""
    if target is None:
        yield None
        return
    place = f"{target}.scratch"
    resuming = files.exists(place)
    mark = folder.open_scratch(place, Runner())
    try:
        runner.check_visible([mark])
    except InputError:
        logger.info("The workers cannot see the folder of --out, so this run keeps no checkpoints.")
        files.tidy(place)
        yield None
        return
    try:
        yield place
    except InputError:
        if not resuming:  # a mistyped flag must not cost an earlier run's work
            files.tidy(place)
        raise
    with folder.or_left_behind(place):
        files.remove(place)


def _at_each_origin(
    job: Job, settings: Settings, events: Events, given: Given, holdout: Any, origins: int, trust_dates: bool
) -> list[_Outcome]:
    events = events if method_named(settings.method).keeps_ledger else without_money(events)
    log = job.open_log(events := with_levels(events, settings.levels)).with_prices(prices_in(with_given({}, given)))
    events, (latest, *earlier) = _Opened(events, log), _stretches(job, log, settings, holdout, origins, trust_dates)
    outcomes = [_evaluate(job, settings, events, given, latest, trust_dates)]
    for number, stretch in enumerate(earlier, 1):
        with job_at(job.out and f"{job.out}/origin-{number}", job.runner, temporary=True) as inner:
            outcomes.append(_evaluate(inner, settings, events, given, stretch, trust_dates))
    return outcomes


def _stretches(
    job: Job, log: Log, settings: Settings, holdout: Any, origins: int, trust_dates: bool
) -> list[tuple[Any, Window]]:
    """From the latest: the last moment of training as a user would give it, and the window that is held out."""
    clock, length = log.clock, log.clock.duration(holdout)
    with stage("Finding the days to hold out") as progress:
        whole, window = summarise_log(job.runner, log, replace(settings, burn_in=0.0), progress, job.warn, trust_dates)
    if window.end - origins * length <= whole.first:
        span = f"{clock.label(whole.first)} to {clock.label(window.end)}"
        times = f", {origins} times over," if origins > 1 else ""
        raise TooFewEvents(
            f"--holdout {holdout}{times} leaves nothing to fit: the log runs from {span}. Hold out less."
        )
    moments = clock.to_times(clock.shifted(window.end, -length * np.arange(1, origins + 1)))
    cuts = clock.to_numbers(moments).tolist()
    if whole.last <= cuts[0] or cuts[0] >= window.end:
        raise TooFewEvents(f"The log has no events after {clock.label(cuts[0])}. Check --holdout and --end.")
    if window.end - whole.last > length / 10:
        job.warn(
            "The held-out days run past the log's last event, so the forecasts will look too high. "
            f"Use --end '{clock.label(whole.last)}'.",
            DataWarning,
        )
    ends = [window.end, *cuts]
    return [(moments[at], Window(clock, math.nextafter(cut, math.inf), ends[at])) for at, cut in enumerate(cuts)]


def _evaluate(
    job: Job, settings: Settings, events: Events, given: Given, stretch: tuple[Any, Window], trust_dates: bool
) -> _Outcome:
    (last_moment, window), log = stretch, job.open_log(events)
    with stage("Reading the held-out days") as progress:
        summary = summarise_between(job.runner, log, window.start, window.end, progress)
    model = fit(
        job,
        events,
        replace(settings, end=last_moment),
        overwrite=True,
        reuse=True,
        trust_dates=trust_dates,
        given=given,
    )
    blocks = _held_out_blocks(job, log, summary, window, model, settings)
    handles = dict(zip(blocks.first_buckets, blocks.handles, strict=True))
    lines = [source for sources in blocks.ledger for source in sources]  # one for each part
    held_out = zip(map(handles.get, model.first_buckets), lines or [None] * len(model.sources), strict=True)
    outcome = backtest(model, window, list(held_out))
    if not outcome.n_events:
        raise _nothing_to_score(window)
    unknown = summary.n_events - summary.events_of(model.shared.products)
    dropped = Counter(unknown_product=unknown, missing_pair=blocks.event_counts.dropped["missing_pair"])
    if repeated := blocks.event_counts.dropped["repeated"]:
        dropped["repeated"] = repeated
    dropped["unknown_customer"] = summary.n_events - dropped.total() - outcome.n_events
    training = {name: model.manifest.as_json()[name] for name in _TRAINING_FACTS}
    return _Outcome(outcome, summary.n_events, dropped, training)


def _facts(outcomes: list[_Outcome]) -> dict[str, Any]:
    """Scores and counts are pooled over the origins. The fit and the rule that are described are the latest."""
    backtests, latest = [outcome.backtest for outcome in outcomes], outcomes[0]
    label = latest.backtest.window.clock.label
    dropped = {reason: sum(outcome.dropped[reason] for outcome in outcomes) for reason in latest.dropped}
    origins = [
        {"after": label(one.window.start), "until": label(one.window.end)}
        | {"scores": results.list_scores(one.scores), "totals": one.totals}
        for one in backtests
    ]
    scores = pooled_scores(backtests, rows=sum(outcome.rows for outcome in outcomes), dropped=dropped)
    return scores | {"origins": origins, "training": latest.training, "rule": latest.backtest.rule}


def _held_out_blocks(
    job: Job, log: Log, summary: LogSummary, window: Window, model: ModelData, settings: Settings
) -> Blocks:
    products = model.shared.products
    missing = None if settings.missing is None else MissingPairs.among(read_pairs(settings.missing), products)
    if not summary.events_of(products):
        raise _nothing_to_score(window)
    if not settings.top_products:  # the forecast's totals are then of all products, new ones too
        sold = pd.Index(most_bought(summary, 0), dtype=object)
        products = np.append(products, sold.difference(pd.Index(products, dtype=object)))
    edges, scratch = np.array([*model.first_buckets, BUCKETS]), job.scratch and f"{job.scratch}/held-out"
    plan = plan_for(
        log, summary, window, (window.start, window.end), edges, scratch, None if model.ledger else products
    )
    with stage("Partitioning the held-out days") as progress:
        selection = Selection(window, products, 1, missing)
        return make_blocks(job.runner, log, summary, plan, selection, progress, left_out="unknown_product")


def _nothing_to_score(window: Window) -> InputError:
    return TooFewEvents(
        f"No event after {window.clock.label(window.start)} has both a customer and a product of the fit, so there "
        "is nothing to score. Hold out more, or keep more with --min-events and --top-products."
    )
