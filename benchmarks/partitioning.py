"""The shuffle from S3 to S3 on two workers of 3 GB: its requests, and its time against Dask's own P2P shuffle."""

import os
import signal
import statistics
import threading
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from benchmarks.large_logs import retail_log
from benchmarks.s3 import s3_holding
from benchmarks.timing import timed
from dfa_dask import read_events
from dfa_dask.cluster import checked_runner, connect
from dfa_dask.engine.partition import shuffle, sizing
from dfa_dask.engine.partition.blocks import most_bought, plan_for
from dfa_dask.engine.partition.log_summary import summarise_log
from dfa_dask.engine.partition.scratch_files import put_lines
from dfa_dask.engine.partition.segments import CodedEvents
from dfa_dask.methods import method_named
from dfa_dask.runtime import files
from dfa_dask.runtime.progress import Stage
from dfa_dask.settings import Settings

LOG, SCRATCH, QUIET = "s3://logs/log", "s3://logs/scratch", Stage("", None)
KILLED_AT = 0.6  # of a shuffle's own undisturbed time
REPEATS = 3


def shuffles(client: Any, n_files: int) -> tuple[dict[str, Callable[[], int]], dict[str, int]]:
    """Both shuffles of the log's first files, planned as for a fit at rank 3. Each gives the events that arrived."""
    runner, settings = checked_runner(client), Settings(rank=3, top_products=0, min_events=1)
    log = read_events([f"{LOG}/{name}" for name in files.list_files(LOG)[:n_files]]).open(runner)
    summary, window = summarise_log(runner, log, settings, QUIET)
    products = most_bought(summary, 0)
    footprint = method_named("kernel").footprint(settings, summary.n_customers, len(products))
    shape, load = sizing.Shape.of(footprint, (3,), len(products)), sizing.Load.expected(summary, products, 1)
    edges = sizing.block_edges(load, shape, runner, None, streams=True)
    plan = plan_for(log, summary, window, (window.start, window.end), edges, SCRATCH, products)

    def ours() -> int:
        gathered = shuffle.through_files(runner, log, summary.n_events, plan, QUIET)
        return sum(purchases for _, (purchases, _) in gathered)

    def p2p() -> int:
        with dask.config.set({"dataframe.convert-string": False}):
            meta = pd.DataFrame({"block": pd.Series(dtype=int), "segment": pd.Series(dtype=object)})
            pieces = dd.from_map(_segments, log.pieces, plan=plan, meta=meta)
            blocks = pieces.set_index("block", divisions=list(range(len(edges))), shuffle_method="p2p")
            return int(client.compute(blocks.map_partitions(_block, plan, meta=(None, int)).sum()).result())

    return {"ours": ours, "p2p": p2p}, {"events": summary.n_events, "pieces": len(log.pieces), "blocks": len(edges) - 1}


def _segments(piece: Any, plan: shuffle.Plan) -> pd.DataFrame:
    rows = [row for segments in shuffle.deal_piece(piece, plan) for row in enumerate(segments)]
    return pd.DataFrame(rows, columns=["block", "segment"])


def _block(rows: pd.DataFrame, plan: shuffle.Plan) -> pd.Series:
    lines = CodedEvents.join(list(CodedEvents.unpack(b"".join(rows["segment"])))).as_lines(plan.products)
    put_lines(SCRATCH, f"lines/{rows.index[0]}", lines)
    return pd.Series([len(lines)])


def requests() -> dict[str, Any]:
    rows = {}
    with s3_holding(retail_log(1_000_000, 2000) / "log") as counted, connect(workers=2, memory_limit="3GB") as client:
        for n_files in (25, 102):
            run, sizes = shuffles(client, n_files)
            before = counted()
            assert run["ours"]() == sizes["events"]
            rows[f"{n_files} files"] = sizes | {"requests": counted() - before}
            files.remove(SCRATCH)
    return rows


def against_dask() -> dict[str, Any]:
    """Medians, with the two shuffles taking turns."""
    with s3_holding(retail_log(1_000_000, 2000) / "log"), connect(workers=2, memory_limit="3GB") as client:
        warm_ups, (runs, figures) = shuffles(client, 2)[0], shuffles(client, 50)
        seconds: dict[str, list[float]] = defaultdict(list)
        for name, run in REPEATS * list(runs.items()):
            client.wait_for_workers(2)
            warm_ups[name]()  # a new worker has yet to load its libraries
            undisturbed, arrived = timed(run)
            files.remove(SCRATCH)
            victim = min(client.run(os.getpid).values())  # its nanny starts another
            threading.Timer(KILLED_AT * undisturbed, os.kill, (victim, signal.SIGKILL)).start()
            disturbed, arrived_again = timed(run)
            files.remove(SCRATCH)
            assert arrived == arrived_again == figures["events"]
            seconds[name].append(undisturbed)
            seconds[f"{name}, with a worker killed"].append(disturbed)
    return figures | {name: {"median": statistics.median(each), "each": each} for name, each in seconds.items()}
