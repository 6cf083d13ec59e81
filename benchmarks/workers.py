"""Two worker processes against one, on a log of 10 million events."""

import statistics
import tempfile
import time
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
            began = time.process_time()
            seconds, model = timed(lambda: estimator.fit(log, client=client, out=out, report=False))
            own = time.process_time() - began
    spans = [span for task in stream.data for span in task["startstops"] if span["action"] == "compute"]
    busy = sum(span["stop"] - span["start"] for span in spans) / (workers * seconds)
    return {"seconds": seconds, "busy": busy, "driver_and_scheduler_seconds": own, "stages": model.info["seconds"]}


def measure() -> dict[str, Any]:
    """The median of three pairs, as one pair's ratio varies by a tenth."""
    pairs = [(_fit_on(1), _fit_on(2)) for _ in range(3)]
    ratios = [one["seconds"] / two["seconds"] for one, two in pairs]
    one, two = pairs[ratios.index(middle := statistics.median(ratios))]
    return {"one": one, "two": two, "times_faster": middle, "of_each_pair": ratios}
