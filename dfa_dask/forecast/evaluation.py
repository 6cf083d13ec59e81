"""Fit all but the end of a log, forecast that end, and score the forecast."""

import copy
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.cluster import runner_for
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import BUCKETS, ModelData
from dfa_dask.core.window import Window
from dfa_dask.engine.fit import fit
from dfa_dask.engine.job import Job, job_at
from dfa_dask.engine.partition.blocks import Blocks, make_blocks
from dfa_dask.engine.partition.log_summary import LogSummary, summarise_between, summarise_log
from dfa_dask.engine.partition.shuffle import Plan
from dfa_dask.errors import DataWarning, InputError, TooFewEvents
from dfa_dask.forecast.contest import Contest, Scores, score_block
from dfa_dask.forecast.learning import learn
from dfa_dask.forecast.scores import Score
from dfa_dask.ingest import Events, Log, read_pairs
from dfa_dask.methods import method_named
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.progress import logger, stage
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings
from dfa_dask.store import folder

_TRAINING_FACTS = ("method", "rank", "converged", "n_customers", "n_products", "n_events", "window", "warnings")
_HEADINGS = {"deviance": "deviance", "ndcg_at_10": "NDCG@10", "recall_at_10": "recall@10"}


class Evaluation:
    """Scores on held-out days. Made by `DynamicFactorAnalysis.evaluate`; print it for a table."""

    def __init__(self, facts: dict[str, Any]) -> None:
        self._facts = facts

    @property
    def info(self) -> dict[str, Any]:
        """What the JSON file holds: `scores`, `held_out`, `training`, `rule` and `settings`."""
        return copy.deepcopy(self._facts)

    @property
    def scores(self) -> pd.DataFrame:
        """One row for each forecast. Columns that begin with `new_` leave out products bought before."""
        return pd.DataFrame.from_dict(self._facts["scores"], orient="index", dtype=float).rename_axis("forecast")

    def __repr__(self) -> str:
        held, training = self._facts["held_out"], self._facts["training"]
        headings = _HEADINGS | {f"new_{name}": f"new {heading}" for name, heading in _HEADINGS.items()}
        table = self.scores[list(headings)].rename(columns=headings).rename_axis(None)
        dropped = ", ".join(f"{rows:,} {reason.replace('_', ' ')}" for reason, rows in held["dropped"].items() if rows)
        return (
            f"{table.to_string(float_format='{:.3f}'.format, na_rep='-')}\n"
            f"{training['method'].capitalize()} method, rank {training['rank']}. Held out: after {held['after']}, "
            f"{held['n_events']:,} events of {held['n_customers']:,} customers. Not scored: {dropped or 'none'}."
        )


class _Opened(Events):
    """Spares the fit a second opening of the log, which for text is a pass over all of it."""

    def __init__(self, events: Events, log: Log) -> None:
        vars(self).update(vars(events), _log=log)

    def open(self, runner: Runner) -> Log:
        return vars(self)["_log"]


def evaluate(settings: Settings, events: Events, holdout: Any, client: Any, out: PathLike | None) -> Evaluation:
    method_named(settings.method).check(settings)
    target = None if out is None else _checked_target(out, events)
    with runner_for(client) as runner, _workplace(target, runner) as place:
        with job_at(place, runner, temporary=True) as job:
            facts = job.run(lambda job, log: _evaluate(job, settings, log, holdout), events)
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


def _evaluate(job: Job, settings: Settings, events: Events, holdout: Any) -> dict[str, Any]:
    with stage("Finding the days to hold out") as progress:
        log = job.open_log(events)
        length = log.clock.duration(holdout)
        whole, window = summarise_log(job.runner, log, replace(settings, burn_in=0.0), progress)
        training = replace(settings, end=_cut(window, whole.first, length, holdout))
        cut = float(log.clock.to_numbers(training.end)[0])
        held_window = Window(log.clock, math.nextafter(cut, math.inf), window.end)
        if whole.last <= cut or cut >= window.end:
            raise TooFewEvents(f"The log has no events after {log.clock.label(cut)}. Check --holdout and --end.")
        if window.end - whole.last > length / 10:
            job.warn(
                "The held-out days run past the log's last event, so the forecasts will look too high. "
                f"Use --end '{log.clock.label(whole.last)}'.",
                DataWarning,
            )
        summary = summarise_between(job.runner, log, held_window.start, held_window.end, progress)
    model = fit(job, _Opened(events, log), training, overwrite=True, reuse=True)
    blocks = _held_out_blocks(job, log, summary, held_window, model, settings)
    learned = learn(model)
    scores = _score(model, blocks, Contest(model.shared, learned, held_window.length / model.shared.window.length))
    scored, new = scores["forecast", "all"], scores["forecast", "new"]
    if not scored.events:
        raise _nothing_to_score(held_window)
    manifest = model.manifest.as_json()
    dropped = {reason: blocks.event_counts.dropped[reason] for reason in ("unknown_product", "missing_pair")}
    return {
        "scores": {
            name: score.measures() | {f"new_{key}": value for key, value in scores[name, "new"].measures().items()}
            for (name, products), score in scores.items()
            if products == "all"
        },
        "held_out": {
            "after": log.clock.label(cut),
            "until": log.clock.label(window.end),
            "rows": summary.n_events,
            "n_events": scored.events,
            "n_customers": scored.buyers,
            "new_n_events": new.events,
            "new_n_customers": new.buyers,
            "dropped": dropped | {"unknown_customer": blocks.event_counts.n_events - scored.events},
        },
        "training": {name: manifest[name] for name in _TRAINING_FACTS},
        "rule": learned.facts,
        "settings": settings.as_json(),
    }


def _cut(window: Window, first_event: float, length: float, holdout: Any) -> Any:
    """The last moment of training, as a user would give it."""
    if window.end - length <= first_event:
        span = f"{window.clock.label(first_event)} to {window.clock.label(window.end)}"
        raise TooFewEvents(f"--holdout {holdout} leaves nothing to fit: the log runs from {span}. Hold out less.")
    return window.clock.to_times(window.end - length)[0]


def _held_out_blocks(
    job: Job, log: Log, summary: LogSummary, window: Window, model: ModelData, settings: Settings
) -> Blocks:
    products = model.shared.products
    missing = None if settings.missing is None else MissingPairs.among(read_pairs(settings.missing), products)
    if not set(summary.products["product"].to_pylist()).intersection(products):
        raise _nothing_to_score(window)
    # A new name each time, as tasks of a killed run may still be writing.
    scratch = None if job.scratch is None else f"{job.scratch}/held-out/{os.urandom(4).hex()}"
    edges = np.array([*model.first_buckets, BUCKETS])
    plan = Plan(log.read, window, pa.array(products, pa.string()), edges, 1, missing, scratch)
    with stage("Partitioning the held-out days") as progress:
        return make_blocks(job.runner, log, summary, plan, progress, left_out="unknown_product")


def _score(model: ModelData, blocks: Blocks, contest: Contest) -> Scores:
    handles, scores = dict(zip(blocks.first_buckets, blocks.handles, strict=True)), Scores()
    pairs = zip(model.sources, map(handles.get, model.first_buckets), strict=True)
    with stage("Scoring") as progress:
        for done, of_block in enumerate(model.runner.stream(score_block, pairs, contest), 1):
            scores = {key: scores.get(key, Score()) + score for key, score in of_block.items()}
            progress.count(done, len(model.sources), "blocks")
    return scores


def _nothing_to_score(window: Window) -> InputError:
    return TooFewEvents(
        f"No event after {window.clock.label(window.start)} has both a customer and a product of the fit, so there "
        "is nothing to score. Hold out more, or keep more with --min-events and --top-products."
    )
