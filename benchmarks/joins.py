"""Reading a shop's orders, lines and products from separate tables.

    python -m benchmarks.joins [--lines 10000000] [--form csv|parquet|sqlite]

A process of its own joins the tables, once unasked and once by a query, and turns the result into clean events.
Their total is checked against the one that the tables were made with.
"""

import argparse
import contextlib
import json
import multiprocessing
import re
import sqlite3
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dfa_dask import read_events
from dfa_dask.runtime.runner import Runner

CUSTOMERS, PRODUCTS, ORDER_SIZE = 200_000, 20_000, 4
QUERY = """SELECT o.id AS order_id, customer_id, created_at, product_id, quantity * price AS amount
    FROM order_items i JOIN orders o ON o.id = i.order_id JOIN products p ON p.id = i.product_id"""


def write_tables(folder: Path, lines: int, form: str) -> float:
    """Writes the three tables, and returns what their lines add up to."""
    random, orders = np.random.default_rng(0), np.arange(lines // ORDER_SIZE + 1)
    prices, quantity = random.integers(50, 9000, PRODUCTS) / 100, random.integers(1, 5, lines)
    product = (PRODUCTS * random.random(lines) ** 3).astype(int)
    tables = {
        "orders": {
            "id": orders + 1,
            "customer_id": random.integers(1, CUSTOMERS, len(orders)),
            "created_at": np.datetime_as_string(np.datetime64("2024-01-01T00:00:00") + 20 * orders),
        },
        "order_items": {"order_id": np.arange(lines) // ORDER_SIZE + 1, "product_id": product, "quantity": quantity},
        "products": {"id": np.arange(PRODUCTS), "name": [f"Model {at}" for at in range(PRODUCTS)], "price": prices},
    }
    for name, columns in tables.items():
        table = pa.table(columns)
        if form == "sqlite":
            with contextlib.closing(sqlite3.connect(folder / "shop.db")) as database:
                table.to_pandas().to_sql(name, database, index=False, chunksize=100_000)
        else:
            write = pyarrow.csv.write_csv if form == "csv" else pyarrow.parquet.write_table
            write(table, folder / f"{name}.{form}")
    return float(quantity @ prices[product])


def read_tables(folder: Path, sql: str | None) -> dict[str, float]:
    began = time.perf_counter()
    events = read_events(folder, sql=sql)
    joined, log = time.perf_counter(), events.open(Runner())
    total = sum(float(batch.amount.sum()) for piece in log.pieces for batch in log.read(piece))
    peak = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    seconds = {"join_seconds": joined - began, "seconds": time.perf_counter() - began}
    return {**seconds, "peak_gib": int(peak) / 2**20, "total": total}


def measure(lines: int = 10_000_000, form: str = "csv") -> dict[str, dict[str, float]]:
    """Seconds until the join is done and until all events are read, and the process's peak memory."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        total = write_tables(Path(folder), lines, form)
        for name, sql in {"unasked": None, "query": QUERY}.items():
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                figures[name] = process.submit(read_tables, Path(folder), sql).result()
            if not np.isclose(figures[name]["total"], total, rtol=1e-9):
                raise RuntimeError(f"The {name} join adds up to {figures[name]['total']}, and not {total}")
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--form", choices=["csv", "parquet", "sqlite"], default="csv")
    print(json.dumps(measure(**vars(parser.parse_args())), indent=1))
