"""From time-ordered Parquet to a stored model on two workers of 3 GB: time and memory by stage."""

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from dfa_dask import load_model
from dfa_dask.cluster import connect
from dfa_dask.simulate import RetailDesign, load_truth, principal_angles, write_simulation


def retail_log(customers: int, products: int) -> Path:
    """A simulated log's folder, kept in the temporary folder between runs."""
    folder = Path(tempfile.gettempdir()) / f"dfa-dask-retail-{customers}x{products}"
    if not (folder / "truth" / "design.json").exists():
        with connect(workers=os.cpu_count()) as client:
            design = RetailDesign(
                customers=customers, products=products, events_per_customer=102
            )  # 100 falls just short
            write_simulation(design, folder, client=client)
    return folder


def measure(customers: int, products: int) -> dict[str, Any]:
    folder = retail_log(customers, products)
    with tempfile.TemporaryDirectory() as out:
        flags = ["--rank", "3", "--top-products", "0", "--min-events", "1", "--workers", "2", "--memory-limit", "3GB"]
        found = _watch([sys.executable, "-m", "dfa_dask", "fit", str(folder / "log"), "--out", out, *flags])
        model = load_model(out)
        info, truth = model.info, load_truth(folder)
        return found | {
            "size": [info["n_customers"], info["n_products"], info["n_events"]],
            "blocks": len(info["parts"]),
            "rounds_on_all": info["selection"][0]["rounds"],
            "converged": info["converged"],
            "angles_to_truth_degrees": np.degrees(principal_angles(truth, model.loadings)).tolist(),
            "model_megabytes": sum(file["bytes"] for file in info["files"].values()) / 1e6,
            "report_megabytes": Path(out, "report.html").stat().st_size / 1e6,
        }


def _watch(command: list[str]) -> dict[str, Any]:
    """Run a fit, timing its stages from their announcements and sampling its processes' memory."""
    marks, peaks = [("Starting", time.perf_counter())], dict[int, int]()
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
        time.sleep(0.2)
    if driver.returncode:
        raise RuntimeError("The fit failed.")
    ends = [at for _, at in marks[1:]] + [time.perf_counter()]
    return {
        "seconds": ends[-1] - marks[0][1],
        "stages": {name: round(end - began, 1) for (name, began), end in zip(marks, ends, strict=True)},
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
