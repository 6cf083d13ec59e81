"""Who keeps their segment between two fits, three months apart: `python -m benchmarks.segments LOG [PRODUCTS]`.

The later fit knows nothing of the earlier one, so segments are paired one to one, in the way that keeps most customers.
The rivals cut the same fits' tastes into as many segments. ARI is the adjusted Rand index, which is 0 by chance.
"""

import logging
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from benchmarks.retail_logs import read
from dfa_dask import DynamicFactorAnalysis, Model
from dfa_dask.core.model_data import Part, time_average
from dfa_dask.core.segments import centres_of, segments_of

FILE = click.Path(exists=True, path_type=Path)
MODELS = click.option("--models", type=Path, help="A folder to keep the fits in, for another run on the same log.")
APART = 91  # days


def fitted(log: pd.DataFrame, products: Path | None, days_ago: int, models: Path | None) -> Model:
    logging.getLogger("dfa_dask").setLevel("ERROR")
    past = log[log["time"] <= log["time"].max() - pd.Timedelta(days=days_ago)]
    kept = {} if models is None else {"out": models / str(days_ago), "reuse": True, "report": False}
    return DynamicFactorAnalysis(method="retail").fit(past, products=products, client="serial", **kept)


def segmentations(model: Model) -> pd.DataFrame:
    if not model.rank:
        raise click.ClickException("This log shows no tastes, and so has no segments.")
    shared, part = model._data.shared, Part.join(list(model._data.map(lambda part, _: part)))
    found, stable = {"ours": segments_of(part, shared)}, np.array([row["stable"] for row in model.info["stability"]])
    for name, used in (("all tastes alike", stable | True), ("stable tastes alone", stable | ~stable.any())):
        means = KMeans(len(centres_of(shared)), n_init=30, random_state=0).fit(time_average(part.factors)[:, used])
        found[name] = means.predict(part.factors[:, -1, used].astype(float))
    return pd.DataFrame(found, part.customers)


@click.command(help=__doc__)
@click.argument("path", metavar="LOG", type=FILE)
@click.argument("products", type=FILE, required=False)
@MODELS
def main(path: Path, products: Path | None, models: Path | None) -> None:
    log = read(path)
    before, after = (segmentations(fitted(log, products, ago, models)) for ago in (APART, 0))
    for name in before:
        table = pd.crosstab(before[name], later := after[name][before.index]).to_numpy()
        kept = table[linear_sum_assignment(table, maximize=True)].sum() / table.sum()
        agreement = adjusted_rand_score(before[name], later)
        print(f"{name}: {kept:.0%} keep theirs, ARI {agreement:.2f}, segments {table.shape}")


if __name__ == "__main__":
    main()
