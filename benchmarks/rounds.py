"""What a round costs beside its arithmetic: by the number of blocks, and on sixteen workers."""

import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks.large_logs import retail_log
from dfa_dask import DynamicFactorAnalysis
from dfa_dask.cluster import connect
from dfa_dask.engine.solve.rounds import CustomerSet


def in_a_round(client: Any, customers: int, blocks: int, meters: Callable[[], dict[str, float]]) -> dict[str, float]:
    """The median rise of each meter over a round on all customers, in a fit at rank 3."""
    rises, one_round = [], CustomerSet.round

    def metered(customer_set: CustomerSet, parameters: Any) -> Any:
        before, derivatives = meters(), one_round(customer_set, parameters)
        if customer_set.n_customers > customers / 2:
            rises.append({name: value - before[name] for name, value in meters().items()})
        return derivatives

    with mock.patch.object(CustomerSet, "round", metered), tempfile.TemporaryDirectory() as out:
        log = retail_log(customers, 2000) / "log"
        DynamicFactorAnalysis(rank=3, blocks=blocks).fit(log, client=client, out=out, report=False)
    return {name: statistics.median(rise[name] for rise in rises) for name in rises[0]}


def by_blocks() -> dict[str, Any]:
    with connect(workers=2, memory_limit="3GB") as client:
        few, many = (in_a_round(client, 10_000, count, lambda: {"s": time.perf_counter()})["s"] for count in (2, 400))
    return {"seconds_in_2_blocks": few, "seconds_in_400": many, "ratio": many / few}


def on_sixteen_workers() -> dict[str, Any]:
    with connect(workers=16, memory_limit="1400MB", wait_for_workers=16, timeout=180) as client:

        def meters() -> dict[str, float]:
            # Reading the workers costs the scheduler some time too, so its figure is an upper bound.
            received = client.run(_bytes_received)
            return client.run_on_scheduler(_scheduler_meters) | {
                "megabytes_between_workers": sum(received.values()) / 1e6
            }

        return {f"{blocks} blocks": in_a_round(client, 100_000, blocks, meters) for blocks in (64, 400)}


def _bytes_received(dask_worker: Any) -> int:
    return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)


def _scheduler_meters(dask_scheduler: Any) -> dict[str, float]:
    return {"tasks": dask_scheduler.n_tasks, "scheduler_cpu_seconds": time.thread_time()}
