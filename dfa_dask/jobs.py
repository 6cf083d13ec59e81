"""Running a job that makes or copies a model: claim the folder, start a cluster, work, store and publish."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dfa_dask.cluster import runner_for
from dfa_dask.core.model_data import ModelData
from dfa_dask.engine.job import Job, job_at
from dfa_dask.ingest import Events, read_events
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.runner import ThreadRunner
from dfa_dask.store.claim import claimed_destination
from dfa_dask.store.folder import MANIFEST, REPORT
from dfa_dask.store.label_tables import contents
from dfa_dask.store.reading import read_model
from dfa_dask.store.switching import settle
from dfa_dask.store.writing import amend, write_model

if TYPE_CHECKING:
    from dfa_dask.publishing import Publisher


def as_events(source: Any) -> Events:
    return source if isinstance(source, Events) else read_events(source)


def run_job(
    work: Callable[[Job, Any], ModelData],
    source: Any,
    *,
    client: Any,
    out: PathLike | None,
    overwrite: bool,
    report: "bool | Publisher",
    earlier: ModelData | None = None,
    reuse: bool = False,
    command: str = "fit",
) -> ModelData:
    """The log and the destination are checked before a cluster starts."""
    events = None if source is None else as_events(source)
    target = None if out is None else files.absolute(out)
    publishing = _Publishing(None if report is True else report, earlier) if report and target is not None else None
    claim = nullcontext() if target is None else claimed_destination(target, command, overwrite, reuse)
    with claim, runner_for(client) as runner:
        if (stored := target if earlier is None else earlier.folder) is not None:
            runner.check_shared(stored, MANIFEST)
        with loading_the_report() if publishing else nullcontext(), job_at(target, runner) as job:
            job.publish = publishing
            if target is not None:
                settle(target, runner)  # the last writer may have died just after its switch
            model = job.run(work, events)
        if target is None and runner.temporary:  # the parts would vanish with the cluster
            parts, ledger = [*map(runner.result, model.sources)], [[*map(runner.result, own)] for own in model.ledger]
            model = replace(model, sources=parts, ledger=ledger, runner=ThreadRunner())
        if publishing and not publishing.done and (report is not True or not files.exists(f"{target}/{REPORT}")):
            model = amend(model, model.tables, publishing)
    return model


@dataclass
class _Publishing:
    """Loads the `Publisher` when it is first needed, by when a thread has imported its libraries."""

    publisher: Any
    earlier: ModelData | None = None
    done: bool = False

    def __call__(self, model: ModelData, place: str) -> Mapping[str, Any]:
        from dfa_dask.publishing import Publisher

        self.done = True
        return (self.publisher or Publisher(earlier=self.earlier))(model, place)


def store_copy(model: ModelData, out: str, publisher: "Publisher | None", forecasters: dict[str, bytes]) -> None:
    """The caller holds the claim on `out`."""
    publishing = None if publisher is None else _Publishing(publisher)
    with job_at(out, model.runner):
        write_model(out, replace(model, tables=contents(model.tables)), publish=publishing)
    if publishing is None:
        for name, content in forecasters.items():
            files.write_bytes(f"{out}/{name}", content)
    elif not publishing.done:
        copy = read_model(out, model.runner, model.shared.link, model.shared.calendar)
        amend(copy, copy.tables, publishing)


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
