"""What a night costs, and what it gives up: `python -m benchmarks.nights --help`."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import psutil
from distributed import get_task_stream

from benchmarks.large_logs import shop_log, with_money
from benchmarks.retail_logs import LOGS
from benchmarks.scale import WORKERS
from dfa_dask import analyze, load_model, read_events
from dfa_dask.cluster import connect

ROOT, DAY, _LAST_DAY = Path(__file__).parent.parent, pd.Timedelta(days=1), pd.Timestamp("2025-12-31")
FOLDER = click.argument("work", metavar="FOLDER", type=click.Path(path_type=Path))


@click.group()
def main() -> None:
    logging.getLogger("dfa_dask").setLevel("WARNING")


def write_shop(work: Path, customers: int) -> tuple[Path, Path]:
    """A simulated shop's log but for its last day, and that day."""
    log, night = work / "log", work / "night.parquet"
    if not night.exists():
        log.mkdir(parents=True, exist_ok=True)
        for path in (whole := with_money(shop_log(customers, 1000))).iterdir():
            pd.read_parquet(path, filters=[("time", "<", _LAST_DAY)]).to_parquet(log / path.name)
        pd.read_parquet(whole, filters=[("time", ">=", _LAST_DAY)]).to_parquet(night)
    return log, night


def seconds(checkout: Path, *words: Any) -> tuple[float, float]:
    """On the clock, and of the driver's own processor time, which more workers cannot shorten."""
    command, began, driver = [sys.executable, "-m", "dfa_dask", *map(str, words), *WORKERS], time.time(), 0.0
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment)
    while process.poll() is None:
        driver = sum(process.cpu_times()[:2])
        time.sleep(0.2)
    if process.returncode:
        raise RuntimeError(f"{words[0]} exited {process.returncode}")
    return time.time() - began, driver


def costs(checkout: Path, log: Path, night: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        model, copy = Path(folder, "model"), Path(folder, "copy")
        figures = {"analyze, s": seconds(checkout, "analyze", log, "--out", model)[0]}
        shutil.copytree(model, copy)
        dusk = time.time()
        figures["quick night, s"], figures["its driver, s"] = seconds(checkout, "update", model, night, "--quick")
        new = [path for path in model.rglob("*") if path.is_file() and path.stat().st_mtime > dusk]
        figures["its MB, without answers"] = sum(p.stat().st_size for p in new if "answers" not in p.parts) / 1e6
        return figures | {"plain night, s": seconds(checkout, "update", copy, night)[0]}


@main.command()
@click.argument("other", metavar="CHECKOUT", type=click.Path(exists=True, file_okay=False, path_type=Path))
@FOLDER
@click.option("--customers", default=100_000, help="Each has about 100 events.")
def cost(other: Path, work: Path, customers: int) -> None:
    """`analyze` and a night of both kinds, beside another checkout. A small shop first compiles the kernels."""
    checkouts = {"there": other.resolve(), "here": ROOT}
    for shop in (write_shop(work / "small", 300), write_shop(work, customers)):
        table = pd.DataFrame({name: costs(checkout, *shop) for name, checkout in checkouts.items()})
    print(table.assign(ratio=table["here"] / table["there"]).round(2))


@main.command()
@FOLDER
@click.option("--customers", default=20_000)
@click.option("--workers", default=16)
def spread(work: Path, customers: int, workers: int) -> None:
    """A quick night on many small worker processes: their shares of the work, and the answers beside one thread's."""
    (log, night), alone, together = write_shop(work, customers), work / "alone", work / "together"
    analyze(log, out=alone, blocks=2 * workers, overwrite=True)
    shutil.rmtree(together, ignore_errors=True)
    shutil.copytree(alone, together)
    load_model(alone).update(night, quick=True, client="serial")
    with connect(workers=workers, memory_limit="1.2GB") as client, get_task_stream(client) as stream:
        load_model(together).update(night, quick=True, client=client)
    busy = Counter[str]()
    for task in stream.data:
        busy[task["worker"]] += sum(s["stop"] - s["start"] for s in task["startstops"] if s["action"] == "compute")
    shares = np.array([*busy.values()]) / busy.total()
    print(f"{len(busy)} workers did from {shares.min():.1%} to {shares.max():.1%} of the work each")
    for path in sorted(alone.glob("answers/*.csv")):
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(together / "answers" / path.name), rtol=1e-4)
    print("The answers are the same.")


def scores(folder: Path, future: pd.DataFrame) -> dict[str, float]:
    """Of the folder's own tables: NDCG@10 over its customers who bought, and the Gini of everyone's spend."""
    lists, customers = (
        pd.read_csv(folder / "answers" / f"{name}.csv", dtype={"customer": str, "product": str})
        for name in ("next_purchases", "customers")
    )
    bought = future.loc[future["customer"].isin(customers["customer"]), ["customer", "product"]].drop_duplicates()
    hits, discount = lists.merge(bought), 1 / np.log2(np.arange(2, 12))
    best = np.cumsum(discount)[bought.groupby("customer").size().clip(upper=10)[hits["customer"]] - 1]
    spend = customers["customer"].map(future.groupby("customer")["amount"].sum()).fillna(0).to_numpy()

    def gini(order_by: Any) -> float:
        return 2 * np.mean(np.cumsum(spend[np.argsort(-order_by)]) / spend.sum()) - 1 - 1 / len(spend)

    ndcg = np.sum(discount[hits["position"] - 1] / best) / bought["customer"].nunique()
    return {"NDCG@10": ndcg, "Gini": gini(customers["expected_spend"].to_numpy()) / gini(spend)}


@main.command()
@LOGS
@click.option("--nights", default=14)
@click.option("--days", default=28, help="At the log's end, for the forecast.")
def quality(paths: tuple[Path, ...], nights: int, days: int) -> None:
    """The answers after so many quick nights, beside a fresh `analyze` of the same rows. A log needs money."""
    warnings.simplefilter("ignore")
    for path in paths:
        log = read_events(path).to_pandas().astype({"customer": str, "product": str})
        day = log["time"].dt.floor("D")
        cut = day.max() - (days - 1) * DAY
        trading_days = np.sort(day[day < cut].unique())[-nights:]
        with tempfile.TemporaryDirectory() as folder:
            nightly, fresh = Path(folder, "nightly"), Path(folder, "fresh")
            model = analyze(log[day < trading_days[0]], out=nightly, horizon=days * DAY)
            for each in trading_days:
                model.update(log[day == each], quick=True)
            analyze(log[day < cut], out=fresh, horizon=days * DAY)
            table = pd.DataFrame({each.name: scores(each, log[day >= cut]) for each in (nightly, fresh)})
        print(path.name, table.assign(ratio=table["nightly"] / table["fresh"]).round(4), sep="\n", flush=True)


if __name__ == "__main__":
    main()
