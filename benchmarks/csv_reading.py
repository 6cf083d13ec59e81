"""Reading a CSV log, against pyarrow's own reader on the same file and the same number of threads.

    python -m benchmarks.csv_reading [--megabytes 1000] [--threads N] [--quoted]

pyarrow is timed on `read_csv` with its defaults. dfa-dask is timed on all it does to a log it has
never seen: guessing the columns, opening the log, and turning every piece into clean events.
"""

import argparse
import json
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from dfa_dask import read_events
from dfa_dask.runtime.runner import Runner

CUSTOMERS, PRODUCTS, BASKET_SIZE, ROWS_AT_ONCE = 1_000_000, 20_000, 8, 200_000


class ThreadRunner(Runner):
    """Runs tasks on a pool of threads, as one Dask worker would."""

    def __init__(self, pool: ThreadPoolExecutor, threads: int) -> None:
        self.pool, self.threads = pool, threads

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        return self.pool.submit(function, *(arg.result() if isinstance(arg, Future) else arg for arg in args))

    def result(self, handle: Future[Any]) -> Any:
        return handle.result()


def write_log(path: Path, size_bytes: int, quoted: bool) -> int:
    """A till's log in time order, with three columns that a fit does not use. Returns its rows."""
    random, rows = np.random.default_rng(0), 0
    with open(path, "wb") as file:
        while file.tell() < size_bytes:
            basket = (rows + np.arange(ROWS_AT_ONCE)) // BASKET_SIZE
            visit = basket - basket[0]
            product = (PRODUCTS * random.random(ROWS_AT_ONCE) ** 3).astype(int)
            columns = {
                "basket_id": 30_000_000_000 + basket,
                "store_id": random.integers(1, 500, ROWS_AT_ONCE)[visit],
                "customer_id": random.integers(1, CUSTOMERS, ROWS_AT_ONCE)[visit],
                "product_id": 800_000 + product,
                "category": pa.array(["DAIRY", "FRESH PRODUCE", "SOFT DRINKS", "BAKERY"]).take(product % 4),
                "quantity": random.poisson(4, ROWS_AT_ONCE),
                "sales_value": random.integers(20, 2000, ROWS_AT_ONCE) / 100,
                "timestamp": np.datetime64("2025-01-01T00:00:00") + 15 * basket,
            }
            style = "all_valid" if quoted else "none"
            options = pyarrow.csv.WriteOptions(include_header=not rows, quoting_style=style)
            pyarrow.csv.write_csv(pa.table(columns), file, options)
            rows += ROWS_AT_ONCE
    return rows


def _count_rows(piece: Any, read: Any) -> int:
    return sum(batch.rows_read for batch in read(piece))


def read_with_dfa_dask(path: Path, threads: int) -> int:
    with ThreadPoolExecutor(threads) as pool:
        runner = ThreadRunner(pool, threads)
        log = read_events(path).open(runner)
        return sum(runner.stream(_count_rows, log.pieces, log.read))


def read_with_pyarrow(path: Path, threads: int) -> int:
    pa.set_cpu_count(threads)
    return len(pyarrow.csv.read_csv(path, pyarrow.csv.ReadOptions(use_threads=threads > 1)))


def measure(size_bytes: int = 10**9, *, threads: int | None = None, quoted: bool = False) -> dict[str, float]:
    """The best of three turns each, in seconds on the clock and on the processor, and their ratios."""
    threads = threads or os.cpu_count() or 1
    readers = {"pyarrow": read_with_pyarrow, "dfa_dask": read_with_dfa_dask}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        rows = write_log(path, size_bytes, quoted)
        result: dict[str, float] = {"bytes": path.stat().st_size, "rows": rows, "threads": threads}
        for name, reader in 3 * list(readers.items()):
            wall, cpu = time.perf_counter(), time.process_time()
            if reader(path, threads) != rows:
                raise RuntimeError(f"{name} did not read all {rows} rows")
            spent = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
            for unit, seconds in spent.items():
                result[f"{name}_{unit}"] = min(seconds, result.get(f"{name}_{unit}", seconds))
    result["ratio"] = result["dfa_dask_seconds"] / result["pyarrow_seconds"]
    result["cpu_ratio"] = result["dfa_dask_cpu_seconds"] / result["pyarrow_cpu_seconds"]
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--quoted", action="store_true", help="put every value in quotes")
    given = parser.parse_args()
    print(json.dumps(measure(given.megabytes * 10**6, threads=given.threads, quoted=given.quoted), indent=1))
