"""Simulated logs in time-ordered Parquet. They are kept in the temporary folder between runs."""

import os
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dfa_dask.cluster import connect
from dfa_dask.simulate import RetailDesign, load_truth, write_simulation


def retail_log(customers: int, products: int) -> Path:
    """About 100 events a customer, at rank 3."""
    design = RetailDesign(customers=customers, products=products, events_per_customer=102)  # 100 falls just short
    return _simulated(design, f"retail-{customers}x{products}")


def shop_log(customers: int, categories: int = 0) -> Path:
    """About 100 events a customer, of 50,000 products with promotions, and 16 drifting tastes."""
    sizes = {"customers": customers, "products": 50_000, "events_per_customer": 92}  # promotions add a tenth
    design = RetailDesign(**sizes, rank=17, separable=True, promotions=2, categories=categories)
    return _simulated(design, f"shop-{customers}" + f"-in-{categories}" * bool(categories))


def with_money(folder: Path) -> Path:
    """The same events, with a fixed price for each product."""
    prices = np.random.default_rng(0).lognormal(1, 0.8, load_truth(folder).design.products + 1).round(2) + 0.1
    return _derived(
        folder, "money", lambda table: [table.append_column("amount", pa.array(prices[table["product"].to_numpy()]))]
    )


def repeated_customers(folder: Path, times: int) -> Path:
    """Each customer so many times, under new ids. That is far quicker than simulating them."""
    count = load_truth(folder).design.customers

    def copies(table: pa.Table) -> Iterable[pa.Table]:
        ids = table["customer"].to_numpy()
        return (table.set_column(0, "customer", pa.array(ids + copy * count)) for copy in range(times))

    return _derived(folder, f"repeated-{times}", copies)


def _simulated(design: RetailDesign, name: str) -> Path:
    folder = Path(tempfile.gettempdir()) / f"dfa-dask-{name}"
    if not (folder / "truth" / "design.json").exists():
        with connect(workers=os.cpu_count()) as client:
            write_simulation(design, folder, client=client)
    return folder


def _derived(folder: Path, name: str, change: Callable[[pa.Table], Iterable[pa.Table]]) -> Path:
    done = Path(f"{folder}-{name}")

    def write(source: Path) -> None:
        for number, table in enumerate(change(pq.read_table(source))):
            pq.write_table(table, f"{done}.unfinished/{source.stem}-{number}.parquet")

    if not done.exists():
        os.makedirs(f"{done}.unfinished", exist_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(write, (folder / "log").glob("*.parquet")))
        os.rename(f"{done}.unfinished", done)
    return done
