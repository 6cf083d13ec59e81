"""Who was flagged at a cut, and what they then spent: `python -m benchmarks.slipping LOG CUT DAYS`.

LOG is a Parquet file of `customer`, `product`, `time` and `amount`. Large customers are the quarter who had spent most.
"""

import logging
import warnings
from pathlib import Path

import click
import pandas as pd

from dfa_dask import DynamicFactorAnalysis


@click.command(help=__doc__)
@click.argument("log", type=Path)
@click.argument("cut", type=pd.Timestamp)
@click.argument("days", type=int)
def main(log: Path, cut: pd.Timestamp, days: int) -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    rows = pd.read_parquet(log, columns=["customer", "product", "time", "amount"])
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(rows[rows["time"] < cut], client="serial")
    table = model.forecast(f"{days}d").customers().compute(scheduler="sync").set_index("customer")
    later = rows[rows["time"].between(cut, cut + pd.Timedelta(days=days), "left")].groupby("customer")["amount"].sum()
    flagged, large = table["lapse_state"].isin(["slipping", "lapsed"]), table["past_spend"].rank(pct=True) > 0.75
    repeat = table[table["usual_spend"] > 0]
    came, at_risk = later.reindex(repeat.index, fill_value=0), repeat["spend_at_risk"] > 0
    usual = repeat["usual_spend"] * came.sum() / repeat["usual_spend"].sum()
    halved, longest = (
        (came < usual / 2) & large[repeat.index],
        repeat["last_visit"].sort_values().index[: at_risk.sum()],
    )
    print(
        f"Flagged: {flagged.mean():.1%}, with {table['past_spend'][flagged].sum() / table['past_spend'].sum():.1%} of "
        f"past spend. Large customers who halved: {(halved & at_risk).sum()} of {halved.sum()} flagged. At risk "
        f"{repeat['spend_at_risk'].sum():,.0f}, lost {(usual - came)[at_risk].sum():,.0f}, and by recency "
        f"{(usual - came)[longest].sum():,.0f}."
    )


if __name__ == "__main__":
    main()
