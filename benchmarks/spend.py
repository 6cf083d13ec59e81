"""Spend forecasts against what came: `python -m benchmarks.spend --log LOG CUT DAYS [--log ...]`.

A log is a Parquet file of `customer`, `product`, `time` and `amount`. Tastes play no part in a forecast of spend, so
the fit has rank 0.
"""

import logging
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd

from dfa_dask import DynamicFactorAnalysis


def gini(forecast: pd.Series, actual: pd.Series) -> float:
    """Over that of the true order. Ties share their places."""
    centred = actual - actual.mean()
    return float(forecast.rank() @ centred / (actual.rank() @ centred))


def row(path: Path, cut: pd.Timestamp, days: int) -> str:
    log, horizon = pd.read_parquet(path).astype({"customer": str}), pd.Timedelta(days=days)
    forecast = (
        DynamicFactorAnalysis(method="retail", rank=0).fit(log[log["time"] < cut], client="serial").forecast(horizon)
    )
    ours = forecast.customers().compute(scheduler="sync").set_index("customer")

    def spent(start: pd.Timestamp, end: pd.Timestamp) -> pd.Series:
        rows = log[log["time"].between(start, end, "left")]
        return rows.groupby("customer")["amount"].sum().reindex(ours.index, fill_value=0)

    actual, history = spent(cut, cut + horizon), cut - log["time"].min()
    recent = spent(cut - horizon, cut) * max(horizon / history, 1)
    rules = ours["expected_spend"], ours["past_spend"] * (horizon / history), recent
    total = forecast.totals().loc["spend"] / actual.sum()
    cells = [
        f"{path.stem}, {days} days from {cut:%Y-%m-%d}",
        " / ".join(f"{gini(rule, actual):.3f}" for rule in rules),
        " / ".join(f"{np.sqrt(np.mean((rule - actual) ** 2)) / actual.std():.2f}" for rule in rules),
        f"{total['expected']:.2f} ({total['low']:.2f} to {total['high']:.2f})",
        f"{(actual > ours['spend_high']).mean():.0%}",
    ]
    return f"| {' | '.join(cells)} |"


@click.command(help=__doc__)
@click.option("--log", "cases", type=(click.Path(exists=True, path_type=Path), str, int), multiple=True, required=True)
def main(cases: tuple[tuple[Path, str, int], ...]) -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    warnings.simplefilter("ignore")
    click.echo(
        "| Log | Gini: ours / past / recent | RMSE | Total over actual | Above `spend_high` |\n" + "|---" * 5 + "|"
    )
    for path, cut, days in cases:
        click.echo(row(path, pd.Timestamp(cut), days))


if __name__ == "__main__":
    main()
