"""Whether `deal_proneness` holds on baskets that it never saw: `python -m benchmarks.deals LOG`.

Half of each customer's days are held out. On those, each fifth of the customers by proneness gets one pooled slope.
"""

import logging
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.categories import FILE
from dfa_dask import DynamicFactorAnalysis
from dfa_dask.core.purchases import Purchases
from dfa_dask.views.deals import Deals


@click.command(help=__doc__)
@click.argument("path", type=FILE)
def main(path: Path) -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    log = pd.read_parquet(path)
    day = log.groupby(["customer", log["time"].dt.floor("D")]).ngroup().to_numpy()
    held = np.random.default_rng(0).random(day.max() + 1)[day] < 0.5
    estimator = DynamicFactorAnalysis(method="retail", rank=0, tolerance=0.01)
    kept, other = (estimator.fit(rows, client="serial") for rows in (log[~held], log[held]))
    said = kept.forecast("28d").customers().compute(scheduler="sync").set_index("customer")["deal_proneness"]
    data = other._data
    deals, purchases = Deals.of(data), Purchases.join([part.purchases for part in data.sources])
    score, information = deals.by_customer(purchases, data.shared)
    table = pd.DataFrame({"score": score, "information": information}, purchases.customers).join(said, how="inner")
    table["again"] = pd.Series(deals.proneness(purchases, data.shared), purchases.customers)
    table["said"] = table["deal_proneness"] * table["information"]
    sums = table.groupby(pd.qcut(table["deal_proneness"].rank(method="first"), 5, labels=range(1, 6))).sum()
    seen = np.expm1(-np.log(0.9) * (sums["score"] / sums["information"] - deals.mean))
    print(pd.DataFrame({"said": sums["said"] / sums["information"], "held out": seen}).round(3))
    print(f"The two halves' figures correlate {table['deal_proneness'].corr(table['again']):.2f}")


if __name__ == "__main__":
    main()
