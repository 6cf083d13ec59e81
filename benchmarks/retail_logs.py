"""The retail method on real logs, given by their paths: `python -m benchmarks.retail_logs whole LOG...`."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import click
import numpy as np
import pandas as pd

from benchmarks.timing import process_seconds
from dfa_dask import DynamicFactorAnalysis, Model, load_model, read_events
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.tastes.pairs import Controls

LOGS = click.argument("paths", metavar="LOG...", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))


def read(path: Path) -> pd.DataFrame:
    return read_events(path).to_pandas()[["customer", "product", "time"]].astype({"customer": str, "product": str})


def split(log: pd.DataFrame, seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A basket is a customer's day, with a product once. It keeps 2,000 products and customers with 10 rows."""
    log = log[log["product"].isin(log["product"].value_counts().index[:2000])]
    log = log.assign(time=log["time"].dt.floor("D")).drop_duplicates()
    log = log[log.groupby("customer")["time"].transform("size") >= 10]
    basket = log.groupby(["customer", "time"]).ngroup().to_numpy()
    out = np.random.default_rng(seed).random(basket.max() + 1)[basket] < 0.2
    kept, held = log[~out], log[out]
    known = held["customer"].isin(kept["customer"]) & held["product"].isin(kept["product"])
    return kept, held[known & held["time"].between(kept["time"].min(), kept["time"].max())]


def gain_over_popularity(model: Model, kept: pd.DataFrame, held: pd.DataFrame) -> float:
    """The mean log probability of a held-out product, given the customer and the day, less that of popularity."""
    popularity, total = kept["product"].value_counts(normalize=True), 0.0
    for _, rows in held.groupby(min(("customer", "time"), key=lambda column: held[column].nunique())):
        (i, customers), (t, times) = (pd.factorize(rows[column]) for column in ("customer", "time"))
        rates = (
            model.rate(customers, popularity.index, times)["rate"].to_numpy().reshape(len(customers), -1, len(times))
        )
        j = popularity.index.get_indexer(rows["product"])
        total += np.log(rates[i, j, t] / rates.sum(axis=1)[i, t] / popularity.to_numpy()[j]).sum()
    return total / len(held)


def shared_path_share(model: Model) -> float:
    """The most that any factor has of its variance in the customers' mean path."""
    paths = model.factor_array.compute(scheduler="sync").astype(float)
    return float(np.max(paths.mean(axis=0).var(axis=0) / paths.var(axis=(0, 1)), initial=0))


@click.group()
def main() -> None:
    logging.getLogger("dfa_dask").setLevel("WARNING")


@main.command()
@LOGS
@click.option("--keep", type=click.Path(path_type=Path), help="A folder to leave the models in.")
def whole(paths: tuple[Path, ...], keep: Path | None) -> None:
    """Time `fit --method retail` as a process, and say what it found."""
    with tempfile.TemporaryDirectory() as scratch:
        for path in paths:
            out = (keep or Path(scratch)) / path.name.partition(".")[0]
            seconds = process_seconds("dfa_dask", "fit", path, "--method", "retail", "--out", out, "--overwrite")
            info = (model := load_model(out)).info
            print(f"{path.name}: {seconds:.0f} s, rank {model.rank}, converged: {model.selection['converged'].all()}")
            print("  gains:", ", ".join(f"{row['term']} {row['gain']:.3f} ± {row['se']:.3f}" for row in info["gains"]))
            print("  halves:", " ".join(f"{row['correlation']:.2f}" for row in info["stability"]))
            print(f"  most variance in a shared path: {shared_path_share(model):.2%}")
            print("  learned:", ", ".join(f"{name} {value:.3g}" for name, value in info["learned"].items()), flush=True)


@main.command()
@LOGS
@click.option("--exact", is_flag=True, help="Also fit that rank to every pair, with no sampling.")
def baskets(paths: tuple[Path, ...], exact: bool) -> None:
    """Score a fifth of the baskets, which the fit never saw, through `Model.rate`."""
    for path in paths:
        kept, held = split(read(path))
        model = DynamicFactorAnalysis(method="retail").fit(kept, client="serial")
        print(f"{path.name}: {gain_over_popularity(model, kept, held):+.3f} nats at rank {model.rank}", flush=True)
        if exact:

            def every_pair(shop: Shop, purchases: object, pairs: object = Shop.pairs) -> object:
                return pairs(replace(shop, controls=Controls(linear=1e6)), purchases)

            with mock.patch.object(Shop, "pairs", every_pair):
                model = DynamicFactorAnalysis(method="retail", rank=model.rank).fit(kept, client="serial")
            print(f"  with every pair: {gain_over_popularity(model, kept, held):+.3f}", flush=True)


@main.command()
@LOGS
def shuffled(paths: tuple[Path, ...]) -> None:
    """Shuffle the products within each week, which leaves no taste, and see what rank is chosen."""
    for path in paths:
        log, rng = read(path), np.random.default_rng(0)
        log["product"] = log.groupby(log["time"].dt.to_period("W"))["product"].transform(rng.permutation)
        model = DynamicFactorAnalysis(method="retail").fit(log, client="serial")
        print(f"{path.name}: rank {model.rank}; the best gain is {model.selection['gain'].max():.4f}", flush=True)


if __name__ == "__main__":
    main()
