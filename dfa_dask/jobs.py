"""Running a job that makes or copies a model: claim the folder, start a cluster, work, store and publish."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from dfa_dask.cluster import runner_for
from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.job import Job, job_at
from dfa_dask.ingest import Events, read_events
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import ThreadRunner
from dfa_dask.store.claim import claimed_destination
from dfa_dask.store.folder import REPORT
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.writing import write_model


def as_events(source: Any) -> Events:
    return source if isinstance(source, Events) else read_events(source)


def run_job(
    work: Callable[[Job, Any], ModelData],
    source: Any,
    *,
    client: Any,
    out: PathLike | None,
    overwrite: bool,
    report: bool,
    reuse: bool = False,
    command: str = "fit",
) -> ModelData:
    """The log and the destination are checked before a cluster starts."""
    events = None if source is None else as_events(source)
    target = None if out is None else files.absolute(out)
    publishes = report and target is not None
    claim = nullcontext() if target is None else claimed_destination(target, command, overwrite, reuse)
    with claim, runner_for(client) as runner:
        with loading_the_report() if publishes else nullcontext(), job_at(target, runner) as job:
            model = job.run(work, events)
        if target is None and runner.temporary:  # the parts would vanish with the cluster
            model = replace(model, sources=[runner.result(part) for part in model.sources], runner=ThreadRunner())
        if publishes and not files.exists(f"{target}/{REPORT}"):
            publish_or_warn(model)
    return model


def store_copy(model: ModelData, out: str, forecast_rules: dict[str, bytes]) -> ModelData:
    """The caller holds the claim on `out`."""
    with job_at(out, model.runner):
        write_model(out, model.manifest, model.shared, model.sources, model.runner, kept=contents(model.tables))
    for name, content in forecast_rules.items():
        files.write_bytes(f"{out}/{name}", content)
    return read_model(out, model.runner, model.shared.link, model.shared.calendar)


def publish_or_warn(model: ModelData) -> None:
    """The model is stored whole by now, so a page that fails must not fail the job."""
    try:
        from dfa_dask.answers.publishing import outlook_of, publish
        from dfa_dask.forecast.storage import Rules

        publish(model, outlook_of(model, Rules(model)))
    except Exception as error:
        message = f"The model is stored, but its report failed ({error!r}). Try `dfa-dask report {model.folder}`."
        warnings.warn(redact(message), stacklevel=3)


@contextmanager
def loading_the_report() -> Iterator[None]:
    """Import the report's libraries in a thread while the job runs."""

    def load() -> None:
        with suppress(Exception):  # writing the report meets the same error, and says so
            from dfa_dask.report import warm_up

            warm_up()

    thread = threading.Thread(target=load, daemon=True)
    thread.start()
    try:
        yield
    finally:
        thread.join()  # also after a failure: Python can crash if it exits in the middle of an import
