"""Whether `holdout` states the power that `effect` has: `python -m benchmarks.holdouts LOG DAYS START...`.

`holdout` sees a model of the days before each start. Its list is then split many times over, and each split is measured
on the days that really followed: as they were, for false alarms, and with the treated's spend raised by the stated
lift, for power. Only the first split goes through `Model.effect`. The rest reuse its table of customers.
"""

import logging
import warnings
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.campaigns import DAY
from benchmarks.categories import FILE
from dfa_dask import DataWarning, DynamicFactorAnalysis, Model
from dfa_dask.answers.effect.baseline import estimate_baseline
from dfa_dask.answers.effect.campaign import Campaign
from dfa_dask.answers.effect.holdout import draw_control
from dfa_dask.answers.effect.outcomes import campaign_table


def lists(before: pd.DataFrame, start: pd.Timestamp, days: int) -> dict[str, pd.Index]:
    spend = before.groupby("customer")["amount"].sum()
    lately = before[before["time"] >= start - days * DAY].groupby("customer")["amount"].sum()
    return {
        "anyone": spend.sample(min(2000, len(spend)), random_state=0).index,
        "best": lately.nlargest(500).index,
        "absent": spend.drop(lately.index).nlargest(1000).index,
    }


def findings(model: Model, split: pd.DataFrame, first: pd.Timestamp, last: pd.Timestamp, draws: int) -> Iterator[list]:
    """For each draw: whether there was a false alarm, and whether the stated lift was found."""
    table = campaign_table(model._data, Campaign.read(model._data, split, None, first, last, None))
    table = table[[name for name in table if " " not in name or name == "spend during"]]
    written = split["customer"][split["group"] == "control"]
    for seed in range(draws):
        control = draw_control(table, table.index, "spend", len(written), seed) if seed else written
        treated = ~table.index.isin(control)
        lifted = {"spend lifted": table["spend during"] * (1 + treated * split.attrs["detectable_lift"])}
        baseline = estimate_baseline(table.assign(**lifted), treated, randomised=True)
        idle, planted = (baseline.compare(name).as_json() for name in ("spend during", "spend lifted"))
        if seed == 0:
            told = model.effect(split, start=first, end=last).info["spend"]
            assert told["low"] == idle["low"] or np.isclose(told["low"], idle["low"], atol=1e-4)
        yield [idle["lift"] is not None and idle["low"] * idle["high"] > 0, (planted["low"] or 0) > 0]


@click.command(help=__doc__)
@click.argument("path", type=FILE)
@click.argument("days", type=int)
@click.argument("starts", type=pd.Timestamp, nargs=-1, required=True)
@click.option("--draws", default=100)
def main(path: Path, days: int, starts: tuple[pd.Timestamp, ...], draws: int) -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    warnings.simplefilter("ignore", DataWarning)
    log = pd.read_parquet(path, columns=["customer", "product", "time", "amount"])
    estimator, rows = DynamicFactorAnalysis(method="retail", rank=0), []
    whole = estimator.fit(log, client="serial")
    for start in starts:
        before = log[log["time"] < start]
        model = estimator.fit(before, client="serial")
        for name, customers in lists(before, start, days).items():
            split = model.holdout(customers, f"{days}d")
            with threadpool_limits(1):
                shares = np.mean(list(findings(whole, split, start, start + (days - 1) * DAY, draws)), axis=0)
            rows.append((name, start, len(split), split.attrs["detectable_lift"], *shares))
    table = pd.DataFrame(rows, columns=["list", "start", "customers", "stated lift", "false alarms", "power"])
    print(table.set_index(["list", "start"]).sort_index().round(3))
    print(table.drop(columns="start").groupby("list").mean().round(3))


if __name__ == "__main__":
    main()
