"""`effect` on campaigns that are planted in a real log: `python -m benchmarks.campaigns LOG START DAYS`.

Recipients are drawn as marketers choose them: the best of the last four weeks, those who are slipping, or the best
ever. A lift is planted by dropping whole days of the other customers at random. Members are a random 40% who get no
lift, but always came 1.6 times as often: the others' days are dropped throughout. The model is fitted once.
"""

import logging
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.categories import FILE
from dfa_dask import DataWarning, DynamicFactorAnalysis, Model
from dfa_dask.core.model_data import Part

DAY = pd.Timedelta(days=1)
CAMPAIGNS = [*product(("best", "slipping"), (0.0, 0.1)), ("best ever", 0.0), ("members", 0.0)]


def recipients(before: pd.DataFrame, start: pd.Timestamp, choice: str, rng: np.random.Generator) -> pd.Index:
    spend = before.groupby("customer")["amount"].sum()
    lately = (before["amount"] * (before["time"] >= start - 28 * DAY)).groupby(before["customer"]).sum()
    merit = {"best": lately, "slipping": (spend + 1) / (lately + 1), "best ever": spend, "members": 0 * spend}[choice]
    return spend.index[rng.random(len(spend)) < 0.1 + 0.6 * merit.rank(pct=True)]


def thinned(part: Part, first: float, days: float, treated: pd.Index, lift: float, rng: np.random.Generator) -> Part:
    """`first` is when the lift begins, in t, and `days` the window's length."""
    events = part.purchases
    day = np.floor((events.t - first) * days + 1e-6).astype(int)
    stays = rng.random((events.n_customers, day.max() + 1)) < 1 / (1 + lift)
    stays[pd.Index(events.customers, dtype=object).isin(treated)] = True
    return replace(part, purchases=events.where((day < 0) | stays[events.owner, day.clip(0)]))


@click.command(help=__doc__)
@click.argument("path", type=FILE)
@click.argument("start", type=pd.Timestamp)
@click.argument("days", type=int)
@click.option("--draws", default=40)
def main(path: Path, start: pd.Timestamp, days: int, draws: int) -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    warnings.simplefilter("ignore", DataWarning)
    log = pd.read_parquet(path).loc[lambda rows: rows["time"] < start + days * DAY]
    data = DynamicFactorAnalysis(method="retail", rank=2).fit(log, client="serial")._data
    window, before, rows = data.shared.window, log[log["time"] < start], []
    first = window.scale(window.clock.to_numbers(start))[0]
    for seed, ((choice, lift), _) in enumerate(product(CAMPAIGNS, range(draws))):
        treated = recipients(before, start, choice, rng := np.random.default_rng(seed))
        since, gap = (0.0, 0.6) if choice == "members" else (first, lift)
        model = Model(
            replace(data, sources=[thinned(part, since, window.days, treated, gap, rng) for part in data.sources])
        )
        with threadpool_limits(1):
            info = model.effect(treated, start=start, end=start + (days - 1) * DAY).info
        for measure in ("spend", "visits"):
            error, held = info[measure]["lift"] - lift, info[measure]["low"] <= lift <= info[measure]["high"]
            rows.append((measure, choice, lift, 100 * error, held, not info["trusted"], info["trusted"] and not held))
    table = pd.DataFrame(rows, columns=["measure", "recipients", "lift", "error", "held", "distrusted", "misled"])
    figures = {"error": ["mean", "std"], "held": "mean", "distrusted": "mean", "misled": "mean"}
    print(table.groupby(["measure", "recipients", "lift"]).agg(figures).round(2).to_string())


if __name__ == "__main__":
    main()
