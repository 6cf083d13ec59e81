"""Factors for other customers, with all that a model shares held fixed."""

from dataclasses import fields, replace
from typing import Any

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.model_data import ModelData
from dfa_dask.core.money import SPEND
from dfa_dask.engine.checkpoint import Checkpoints
from dfa_dask.engine.fingerprint import Fingerprint
from dfa_dask.engine.job import Job
from dfa_dask.engine.labels import with_labels
from dfa_dask.engine.partition import sizing
from dfa_dask.engine.partition.log_summary import summarise_between
from dfa_dask.engine.solve import samples
from dfa_dask.engine.solve.rotated_parts import rotated_parts
from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest import (
    Events,
    choice_of_rows,
    read_pairs,
    with_levels,
    without_money,
)
from dfa_dask.methods import method_named
from dfa_dask.runtime.progress import stage
from dfa_dask.settings import Settings
from dfa_dask.store.label_tables import CUSTOMERS
from dfa_dask.store.side_tables import erasures_in, prices_in


def stored_settings(model: ModelData, **changes: Any) -> Settings:
    """Those of the fit, with what it chose for itself made explicit."""
    stored = model.manifest.settings
    known = {field.name: stored[field.name] for field in fields(Settings) if field.name in stored}
    chosen: dict[str, Any] = {"rank": model.manifest.rank, "bandwidth": model.manifest.bandwidth or stored["bandwidth"]}
    chosen |= {"link": model.shared.link, "blocks": None, "missing": None}
    return Settings(**(known | chosen | changes))


def transform(job: Job, model: ModelData, events: Events, min_events: int, missing: Any) -> ModelData:
    shared, window, products = model.shared, model.shared.window, model.shared.products
    pairs = None if missing is None else read_pairs(missing)
    stored, settings = model.manifest.settings, stored_settings(model, min_events=min_events, missing=missing)
    method = method_named(settings.method)
    method.check(settings)
    with stage("Reading the log", job.seconds) as progress:
        events = with_levels(events if method.keeps_ledger else without_money(events), settings.levels)
        log = job.open_log(events).with_prices(prices_in(model.tables)).without(erasures_in(model.tables))
        check_clock(log.clock, window.clock)
        summary = summarise_between(job.runner, log, window.start, window.end, progress)
    listed = None if pairs is None else pairs.to_numpy().tolist()
    inputs = model.manifest.fingerprint, summary.digest + summary.money_digest, summary.rows_read, min_events, listed
    fingerprint = str(Fingerprint.of("transform", *inputs))
    job.checkpoints = Checkpoints.claim(job.scratch, fingerprint)
    hidden = None if pairs is None else MissingPairs.among(pairs, products)
    solver = method.stored_solver(settings, shared, summary.n_customers, hidden)
    shape = sizing.Shape.of(
        method.footprint(settings, summary.n_customers, len(products)), settings.rank, len(products)
    )
    blocks = job.partition(log, summary, window, products, settings, shape, pairs, fixed_products=True)
    dropped = blocks.event_counts.dropped
    if dropped["outside_window"]:
        span = " to ".join(window.clock.label(end) for end in (window.start, window.end))
        job.warn(
            f"{dropped['outside_window']:,} row(s) fall outside the model's window, {span}, and are left out. "
            "To cover them, fit a model on that period.",
            DataWarning,
        )
    if dropped["unknown_product"] > 0.9 * summary.n_events and not _was_as_narrow(model):
        job.warn(
            f"{dropped['unknown_product'] / summary.n_events:.0%} of the rows are of products that the model does not "
            "have. Check --product, and that the ids are written as in the fitted log.",
            DataWarning,
        )
    customers = samples.customer_set(job.runner, blocks, job.runner.share(solver), HashRange(), 0)
    parts: Any = rotated_parts(customers, blocks, method.parameters(shared.fitted_arrays), shared.arrays["rotation"])
    arrays = {name: array for name, array in shared.arrays.items() if name != SPEND} | blocks.money
    shared = replace(shared, counts=blocks.counts, arrays=arrays)
    manifest = replace(
        model.manifest,
        settings={**stored, "min_events": min_events, "missing": missing is not None},
        columns=events.columns,
        rows=choice_of_rows(events, log),
        fingerprint=fingerprint,
        transformed=True,
        updates=(),
        analysis={},
        lagging={},
        **job.facts(blocks, shared),
    )
    of_products = {kind: table for kind, table in model.tables.items() if kind != CUSTOMERS}  # these are other people
    tables = with_labels(job, log, products, of_products)
    return job.conclude(ModelData(manifest, shared, parts, job.runner, tables=tables, ledger=blocks.ledger))


def _was_as_narrow(model: ModelData) -> bool:
    """Whether the fit itself kept only a small share of its log's products."""
    return model.manifest.dropped.get("rare_product", 0) > 0.8 * model.manifest.rows_read


def check_clock(log: Any, model: Any) -> None:
    if log.dated != model.dated:
        kinds = ("dates", "plain numbers") if model.dated else ("plain numbers", "dates")
        raise InputError(
            f"The model's times are {kinds[0]}, but this log's are {kinds[1]}. Check --time and --time-format."
        )
    if (log.timezone is None) != (model.timezone is None):
        cure = f"Pass --timezone {model.timezone}" if model.timezone else "Give its times without a zone too"
        raise InputError(f"Only one of the model and this log has a time zone, so their times do not line up. {cure}.")
