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
from benchmarks.timing import timed
from dfa_dask import DataWarning, DynamicFactorAnalysis, Model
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
