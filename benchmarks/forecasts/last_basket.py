"""The Ta-Feng benchmark of TAIW (Romanov and others, RecSys 2023): predict each customer's last basket.

    python -m benchmarks.forecasts.last_basket tafeng.parquet --work FOLDER

It has no common cut, so other customers' later baskets are among the training rows.
"""

from pathlib import Path

import click
import numpy as np
import pandas as pd

from dfa_dask import DynamicFactorAnalysis


def filtered(log: pd.DataFrame) -> pd.DataFrame:
    days, rows = log.groupby("customer")["time"].transform("nunique"), log.groupby("product")["time"].transform("size")
    log = log[(days >= 5) & (rows >= 10)]
    times = log.groupby("customer")["time"]
    days = (times.max() - times.min()).dt.days + 1
    pace = times.size() / days
    return log[log["customer"].isin(days.index[(days > 1) & (pace < pace.mean() + 2 * pace.std())])]


@click.command(help=__doc__)
@click.argument("path", type=Path)
@click.option("--work", type=Path, required=True, help="Keeps the model.")
def command(path: Path, work: Path) -> None:
    log = filtered(pd.read_parquet(path).astype({"customer": str, "product": str}))
    click.echo(f"{log['customer'].nunique():,} customers, {log['product'].nunique():,} products, {len(log):,} rows")
    last = log["time"] == log.groupby("customer")["time"].transform("max")
    estimator = DynamicFactorAnalysis(method="retail")
    model = estimator.fit(log[~last], client="serial", out=work / "last-basket", reuse=True, report=False)
    lists = model.forecast("28d").top_products().compute(scheduler="sync")
    truth = log.loc[last, ["customer", "product"]].drop_duplicates()
    hits, sizes = lists.merge(truth), truth.groupby("customer").size()
    gains = (1 / np.log2(hits["position"] + 1)).groupby(hits["customer"])
    ideal = np.cumsum(1 / np.log2(np.arange(sizes.max()) + 2))[sizes - 1]  # over the whole basket, as published
    recall, ndcg = (gains.size() / sizes).fillna(0), gains.sum().reindex(sizes.index, fill_value=0) / ideal
    click.echo(f"Recall@10 {recall.mean():.4f}, NDCG@10 {ndcg.mean():.4f}")


if __name__ == "__main__":
    command()
