"""From time-ordered Parquet to a stored model on two workers of 3 GB: time and memory by stage."""

import contextlib
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.large_logs import repeated_customers, retail_log, shop_log
from benchmarks.retail_simulated import loading_map
from benchmarks.s3 import s3_holding
from benchmarks.timing import process_seconds
from dfa_dask import Model, load_model
from dfa_dask.simulate import Truth, load_truth, principal_angles

KERNEL = ("--rank", "3", "--top-products", "0", "--min-events", "1")
WORKERS = ("--workers", "2", "--memory-limit", "3GB")
RETAIL = ("--method", "retail", "--rank", "16")


@contextlib.contextmanager
def fitted(log: Path | str, flags: tuple[str, ...], out: str | None = None) -> Iterator[tuple[Model, dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "dfa_dask", "fit", str(log), "--out", out or folder, *flags]
        figures = watch([*command, *WORKERS])
        info = (model := load_model(out or folder)).info
        figures |= {
            "size": [info["n_customers"], info["n_products"], info["n_events"]],
            "blocks": len(info["parts"]),
            "rounds_on_all": len(info["logliks"]),
            "converged": info["converged"],
            "model_megabytes": sum(file["bytes"] for file in info["files"].values()) / 1e6,
        }
        yield model, figures


def kernel_fit(log: Path | str, truth: Truth, out: str | None = None) -> dict[str, Any]:
    with fitted(log, KERNEL, out) as (model, figures):
        return figures | {"angles_to_truth_degrees": np.degrees(principal_angles(truth, model.loadings)).tolist()}


def measure(customers: int, products: int) -> dict[str, Any]:
    folder = retail_log(customers, products)
    return kernel_fit(folder / "log", load_truth(folder))


def beside_als(customers: int, categories: int = 0) -> dict[str, Any]:
    """The retail method at rank 16, against the planted truth and against the time of implicit's ALS."""
    folder = shop_log(customers, categories)
    als, truth = process_seconds("benchmarks.als", folder / "log", OMP_NUM_THREADS="2"), load_truth(folder)
    with fitted(folder / "log", RETAIL) as (model, figures):
        mapping, explained = loading_map(model, truth)
        some = model.factors.partitions[0].compute(scheduler="sync").groupby("customer").mean(numeric_only=True)
        planted = truth.factors(model.grid, some.index)[..., 1:].mean(axis=1) @ mapping.T
        alike = np.diag(np.corrcoef(some.filter(like="factor").T, planted.T), len(mapping))
        return figures | {
            "als_seconds": als,
            "times_als": figures["seconds"] / als,
            "loadings_r_squared": explained,
            "mean_tastes_correlation": [alike.min(), alike.max()],
            "stable_factors": sum(row["stable"] for row in model.info["stability"]),
        }


def watch(command: list[str]) -> dict[str, Any]:
    """Run a command, timing its stages from their announcements and sampling its processes' memory."""
    marks, peaks = [("Starting", time.perf_counter())], dict[int, int]()
    by_stage = defaultdict[str, float](float)
    driver = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    def listen() -> None:
        for line in driver.stderr:
            print(line, end="", file=sys.stderr)
            if line.endswith(" ...\n"):
                marks.append((line.removesuffix(" ...\n"), time.perf_counter()))

    threading.Thread(target=listen, daemon=True).start()
    while driver.poll() is None:
        with contextlib.suppress(psutil.Error):
            for process in [driver, *(child for child in driver.children() if "spawn_main" in str(child.cmdline()))]:
                peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)
            by_stage[marks[-1][0]] = max(by_stage[marks[-1][0]], round(driver.memory_info().rss / 1e9, 2))
        time.sleep(0.2)
    if driver.returncode:
        raise RuntimeError("The command failed.")
    ends = [at for _, at in marks[1:]] + [time.perf_counter()]
    stages = defaultdict[str, float](float)
    for (name, began), end in zip(marks, ends, strict=True):
        stages[name] += round(end - began, 1)
    return {
        "seconds": ends[-1] - marks[0][1],
        "stages": stages,
        "driver_gigabytes_by_stage": by_stage,
        "driver_peak_gigabytes": peaks.pop(driver.pid) / 1e9,  # the scheduler runs inside it
        "worker_peak_gigabytes": [peak / 1e9 for peak in peaks.values()],  # more than two means a restart
    }


def small() -> dict[str, Any]:
    return measure(10_000, 2000)


def medium() -> dict[str, Any]:
    return measure(100_000, 2000)


def large() -> dict[str, Any]:
    return measure(1_000_000, 2000)


def wide() -> dict[str, Any]:
    return measure(200_000, 50_000)


def default_ranks() -> dict[str, Any]:
    """The medium log with no flags, and with the rank that they choose."""
    log = retail_log(100_000, 2000) / "log"
    with fitted(log, ()) as (model, default), fitted(log, ("--rank", str(model.rank))) as (_, one):
        return {"rank": model.rank, "default": default, "one": one, "times": default["seconds"] / one["seconds"]}


def billion() -> dict[str, Any]:
    folder = retail_log(1_000_000, 2000)
    return kernel_fit(repeated_customers(folder, 10), load_truth(folder))


def on_s3() -> dict[str, Any]:
    """The large log on local disk, and then from S3 to S3. The server shares the machine."""
    folder, local = retail_log(1_000_000, 2000), large()
    with s3_holding(folder / "log"):
        remote = kernel_fit("s3://logs/log/", load_truth(folder), "s3://logs/model")
    return {"local": local, "s3": remote, "times_local": remote["seconds"] / local["seconds"]}


def retail_small() -> dict[str, Any]:
    return {"products": beside_als(45_000), "with_a_catalogue": beside_als(45_000, 1000)}
