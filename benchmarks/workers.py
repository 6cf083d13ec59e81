"""Two worker processes against one, on a log of 10 million events."""

import tempfile
from typing import Any

from distributed import get_task_stream

from benchmarks.large_logs import retail_log
from benchmarks.timing import timed
from dfa_dask import DynamicFactorAnalysis
from dfa_dask.cluster import connect


def _fit_on(workers: int) -> dict[str, Any]:
    estimator, log = DynamicFactorAnalysis(rank=3), retail_log(100_000, 2000) / "log"
    with connect(workers=workers, memory_limit="3GB") as client, tempfile.TemporaryDirectory() as out:
        # Loads the libraries and compiled kernels on every worker.
        DynamicFactorAnalysis(rank=3, min_events=400, tolerance=0.01).fit(log, client=client)
        with get_task_stream(client) as stream:
            seconds, model = timed(lambda: estimator.fit(log, client=client, out=out, report=False))
    spans = [span for task in stream.data for span in task["startstops"] if span["action"] == "compute"]
    busy = sum(span["stop"] - span["start"] for span in spans) / (workers * seconds)
    return {"seconds": seconds, "busy": busy, "rounds": len(model.info["logliks"]), "stages": model.info["seconds"]}


def measure() -> dict[str, Any]:
    one, two = _fit_on(1), _fit_on(2)
    return {"one": one, "two": two, "times_faster": one["seconds"] / two["seconds"]}
