"""A large shop with categories and money, from its log to a served model: `python -m benchmarks.large_shop FOLDER`.

It analyses all but the last day, adds that day, asks for an outlook and a prediction, and measures a campaign that
never was. Then give the folder's `model` to `benchmarks.serving`.
"""

import json
import sys
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks.large_logs import shop_log, with_money
from benchmarks.scale import WORKERS, watch
from dfa_dask import load_model

_CATEGORIES, _LAST_DAY = 1000, pd.Timestamp("2025-12-31")


@click.command(help=__doc__)
@click.argument("work", metavar="FOLDER", type=click.Path(path_type=Path))
@click.option("--customers", default=1_000_000, help="Each has about 100 events.")
def main(work: Path, customers: int) -> None:
    log, model = with_money(shop_log(customers, _CATEGORIES)), work / "model"
    work.mkdir(parents=True, exist_ok=True)

    def measure(*words: Any) -> None:
        figures = watch([sys.executable, "-m", "dfa_dask", *map(str, words), *WORKERS])
        click.echo(json.dumps({"command": words[0]} | figures))

    measure("analyze", log, "--end", _LAST_DAY - pd.Timedelta(seconds=1), "--out", model)
    info = load_model(model).info
    sizes = {key: info[key] for key in ("n_events", "n_customers", "n_products", "rank", "converged")}
    click.echo(json.dumps(sizes | {"gigabytes": sum(file["bytes"] for file in info["files"].values()) / 1e9}))

    pd.read_parquet(log, filters=[("time", ">=", _LAST_DAY)]).to_parquet(work / "night.parquet")
    measure("update", model, work / "night.parquet", "--quick")
    measure("outlook", model, "--horizon", "13w", "--by", "category", "--out", work / "outlook.parquet")
    question = "--target", "spend", "--at-least", "50", "--horizon", "28d"
    measure("predict", model, *question, "--out", work / "predicted.parquet")

    chosen = pd.DataFrame({"customer": 1 + np.flatnonzero(np.random.default_rng(0).random(customers) < 0.3)})
    chosen.to_parquet(work / "treated.parquet")
    dates = "--start", "2025-10-06", "--end", "2025-11-02"
    measure("effect", model, "--treated", work / "treated.parquet", *dates, "--out", work / "effect.json")
    click.echo(json.dumps(json.loads((work / "effect.json").read_text())["spend"]))


if __name__ == "__main__":
    main()
