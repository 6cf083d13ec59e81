"""`update` beside a refit: `python -m benchmarks.updates --help`."""

import logging
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.retail_logs import LOGS, gain_over_popularity, read
from benchmarks.retail_simulated import SHOP
from benchmarks.timing import process_seconds, timed
from dfa_dask import DataWarning, DynamicFactorAnalysis, Model, load_model
from dfa_dask.simulate import simulate

RETAIL, DAY = DynamicFactorAnalysis(method="retail"), pd.Timedelta(days=1)
SCORED_BASKETS = 3000


def ndcg(model: Model, future: pd.DataFrame, days: int) -> float:
    """At 10, over the model's customers who bought one of its products."""
    future = future[future["customer"].isin(model.customers) & future["product"].isin(model.loadings.index)]
    bought = future[["customer", "product"]].drop_duplicates()
    hits = model.forecast(f"{days}d").top_products(10).compute(scheduler="sync").merge(bought)
    discount, wanted = 1 / np.log2(np.arange(2, 12)), bought.groupby("customer").size().clip(upper=10)
    return float(
        np.sum(discount[hits["position"] - 1] / np.cumsum(discount)[wanted[hits["customer"]] - 1]) / len(wanted)
    )


def before_and_after(path: Path, days: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.Timestamp]:
    """A log without its last days, those days, and the cut between them."""
    log = read(path)
    cut = log["time"].max().floor("D") - (days - 1) * DAY
    return log[log["time"] < cut], log[log["time"] >= cut], cut


@click.group()
def main() -> None:
    logging.getLogger("dfa_dask").setLevel("WARNING")


@main.command()
@LOGS
@click.option("--days", default=28, help="At the log's end, for the forecast.")
def weekly(paths: tuple[Path, ...], days: int) -> None:
    """Fit the first half, update week by week, and compare with a refit. Both are denied a tenth of the baskets."""
    for path in paths:
        log, future, cut = before_and_after(path, days)
        basket = log.groupby(["customer", log["time"].dt.floor("D")]).ngroup().to_numpy()
        lot = np.random.default_rng(0).permutation(basket.max() + 1)[basket]
        kept, held = log[lot > basket.max() / 10], log[lot < min(basket.max() / 10, SCORED_BASKETS)]
        edges = pd.date_range(end=cut, periods=(cut - log["time"].min()).days // 14 + 1, freq="7D")
        model = RETAIL.fit(kept[kept["time"] < edges[0]], client="serial")
        before = model.loadings.filter(like="factor")
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", DataWarning)
            for week in range(1, len(edges)):
                model.update(kept[kept["time"].between(*edges[week - 1 : week + 1], inclusive="left")], client="serial")
                if week == 8:
                    alike = model.loadings[before.columns].corrwith(before)
                    print(f"{path.name}: after 8 weeks loadings correlate at {alike.min():.3f} to {alike.max():.3f}")
        print(*(f"  warned: {each.message!s:.90}" for each in said), sep="\n")
        leading = kept[kept["product"].isin(kept["product"].value_counts().index[:2000])]
        held = held[held["customer"].isin(kept["customer"]) & held["product"].isin(leading["product"])]
        held = held[held["time"].between(kept["time"].min(), kept["time"].max())]
        for name, each in ((f"{len(edges) - 1} updates", model), ("refit", RETAIL.fit(kept, client="serial"))):
            counts = "/".join(str(each.info[f"n_{what}"]) for what in ("events", "customers", "products"))
            scores = f"baskets {gain_over_popularity(each, leading, held):.3f}, NDCG@10 {ndcg(each, future, days):.4f}"
            print(f"  {name}: rank {each.rank}, {counts}, {scores}", flush=True)


@main.command()
@LOGS
@click.option("--days", default=28, help="At the log's end, for the forecast.")
def quick(paths: tuple[Path, ...], days: int) -> None:
    """Quick daily updates over the last 2% of a log's days, beside plain ones."""
    for path in paths:
        kept, future, cut = before_and_after(path, days)
        first = cut - int(0.02 * (cut - kept["time"].min()).days) * DAY
        fitted = RETAIL.fit(kept[kept["time"] < first], client="serial")
        for name in ("quick", "plain"):
            model = Model(fitted._data)
            with warnings.catch_warnings(action="ignore"):
                for _, rows in kept[kept["time"] >= first].groupby(kept["time"].dt.floor("D")):
                    model.update(rows, quick=name == "quick", client="serial")
            adjusted = sum(record["adjusted"] for record in model.info["updates"])
            scores = [record["score"] for record in model.info["updates"]]
            print(
                f"{path.name}, {name}, adjusted on {adjusted} of {len(scores)} nights: the next day's score "
                f"{np.mean(scores[1:]):.4f}, NDCG@10 {ndcg(model, future, days):.4f}",
                flush=True,
            )


@main.command()
@click.option("--customers", default=130_000, help="The default gives about ten million events.")
@click.option("--days", default=8, help="The default ends with a night on which the loadings are adjusted.")
def day(customers: int, days: int) -> None:
    """Time a fit of all but the last days, and then each day's update, all as processes with their report."""
    log = simulate(replace(SHOP, customers=customers, products=5000, rank=9, habit=0.0))[0]
    night = (log["time"] - log["time"].max().floor("D")).dt.days + days
    with tempfile.TemporaryDirectory() as folder:
        for number, rows in log.groupby(night.clip(lower=0)):
            rows.to_parquet(f"{folder}/{number}.parquet")
        log[log["customer"].isin(log["customer"].unique()[:500])].to_parquet(f"{folder}/small.parquet")
        del log
        fit, model = ("dfa_dask", "fit", "--method", "retail", "--out"), f"{folder}/model"
        process_seconds(*fit, f"{folder}/small", f"{folder}/small.parquet")  # compiles the kernels
        refit = process_seconds(*fit, model, f"{folder}/0.parquet")
        update = "dfa_dask", "update", model
        plain = process_seconds(*update, f"{folder}/1.parquet", "--out", f"{folder}/plain")
        seconds = [process_seconds(*update, f"{folder}/{at + 1}.parquet", "--quick") for at in range(days)]
        info = load_model(model).info
    print(f"{info['n_events']:,} events, rank {info['rank']}: fit {refit:.0f} s")
    print(f"A plain update: {plain:.1f} s, {plain / refit:.2f}. With --quick:")
    for each, record in zip(seconds, info["updates"], strict=True):
        print(f"  {record['end']}: {each:.1f} s, {each / refit:.2f}", "adjusted" * record["adjusted"])
    print(f"Mean: {np.mean(seconds):.1f} s, {np.mean(seconds) / refit:.2f}")


@main.command()
@click.option("--keep", help="Such as 165d, which holds the history level.")
def nights(keep: str | None) -> None:
    """Two hundred daily updates of a small model: their time and the number of files."""
    log = simulate(replace(SHOP, customers=2000, leavers=0.0))[0]
    day_of = (log["time"] - log["time"].min().floor("D")).dt.days
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        model, rows = RETAIL.fit(log[day_of < 165], client="serial", out=folder, report=False), []
        for night in range(165, 365):
            rows_of_night = log[day_of == night]
            seconds = timed(lambda new=rows_of_night: model.update(new, keep=keep, client="serial", report=False))[0]
            rows.append((seconds, sum(path.is_file() for path in Path(folder).rglob("*")), model.info["n_events"]))
    for name, some in (("first", rows[:20]), ("last", rows[-20:])):
        print("The {} 20: {:.2f} s, {:.0f} files, {:,.0f} events".format(name, *np.median(some, axis=0)))


if __name__ == "__main__":
    main()
