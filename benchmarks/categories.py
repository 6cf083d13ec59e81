"""What a catalogue gives, on a real log: `python -m benchmarks.categories COMMAND LOG PRODUCTS ...`.

LEVEL is the column of PRODUCTS that the rivals count by. The id is its first other column.
"""

import logging
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import roc_auc_score

from benchmarks.retail_logs import read
from dfa_dask import DynamicFactorAnalysis, Model

FILE = click.Path(exists=True, path_type=Path)
_TOP = 3


def fitted(log: pd.DataFrame, products: Path | None, **options: object) -> Model:
    return DynamicFactorAnalysis(method="retail", **options).fit(log, products=products, client="serial")


def with_categories(path: Path, products: Path, level: str) -> pd.DataFrame:
    table = pd.read_parquet(products) if products.suffix == ".parquet" else pd.read_csv(products, dtype=str)
    log = read(path)
    return log.assign(
        group=log["product"].map(table.set_index(table.drop(columns=level).iloc[:, 0].astype(str))[level].astype(str))
    )


def at_a_cut(function):
    for name, kind in reversed({"path": FILE, "products": FILE, "level": str, "cut": pd.Timestamp}.items()):
        function = click.argument(name, type=kind)(function)
    return main.command()(click.option("--days", default=28, help="The time after the cut that is scored.")(function))


@click.group(help=__doc__)
def main() -> None:
    logging.getLogger("dfa_dask").setLevel("ERROR")


@main.command()
@click.argument("path", type=FILE)
@click.argument("products", type=FILE, required=False)
@click.option("--seed", default=0, help="Of the split.")
def halves(path: Path, products: Path | None, seed: int) -> None:
    """Fit two random halves of the customers apart, and pair their tastes over the 2,000 best sellers."""
    log = read(path)
    first = log["customer"].isin(log["customer"].drop_duplicates().sample(frac=0.5, random_state=seed))
    loadings = [fitted(rows, products).loadings.filter(like="factor") for rows in (log[first], log[~first])]
    best = log["product"].value_counts().index[:2000].intersection(loadings[0].index).intersection(loadings[1].index)
    one, other = (table.loc[best].to_numpy() for table in loadings)
    alike = np.abs(np.corrcoef(one.T, other.T)[: one.shape[1], one.shape[1] :])
    paired = np.sort(alike[linear_sum_assignment(alike, maximize=True)])[::-1]
    print(f"{(paired >= 0.7).sum()} tastes agree at 0.7 or more: {paired.round(2).tolist()}")


@at_a_cut
def launches(path: Path, products: Path, level: str, cut: pd.Timestamp, days: int) -> None:
    """Who buys the products that first sell after the cut, in the 40 categories where most customers do?"""
    log = with_categories(path, products, level)
    past, later = log[log["time"] < cut], log[log["time"].between(cut, cut + pd.Timedelta(days=days), "left")]
    new = later[later["customer"].isin(past["customer"]) & later["group"].isin(past["group"])]
    new = new[~new["product"].isin(past["product"])]
    activity, forecast = past["customer"].value_counts(), fitted(past.iloc[:, :3], products).forecast(f"{days}d")
    rows = []
    for group in new.groupby("group")["customer"].nunique().nlargest(40).index:
        own, bought = past[past["group"] == group], activity.index.isin(new["customer"][new["group"] == group])
        like = own["product"][own["time"] > own["time"].max() - pd.Timedelta(days=56)].value_counts().index[:5]
        scores = {"past counts": own["customer"].value_counts().reindex(activity.index, fill_value=0) + activity / 1e6}
        for name, value in (("category", group), ("like", like)):
            audience = forecast.audience(top=len(activity), **{name: value})
            scores[f"--{name}"] = audience.set_index("customer")["probability"]
        for name, score in scores.items():
            values = score.reindex(activity.index).to_numpy()
            reached = bought[np.argsort(-values)[: len(values) // 10]].sum() / bought.sum()
            rows.append({"audience": name, "AUC": roc_auc_score(bought, values), "buyers in its top tenth": reached})
    print(pd.DataFrame(rows).groupby("audience").mean().round(3))


@at_a_cut
def withdrawals(path: Path, products: Path, level: str, cut: pd.Timestamp, days: int) -> None:
    """For products that sold until the cut and then stopped: what did their buyers take in that category instead?"""
    log, span = with_categories(path, products, level), pd.Timedelta(days=days)
    before, after = (log[log["time"].between(start, start + span, "left")] for start in (cut - span, cut + span / 4))
    sold, later = before["product"].value_counts(), after["product"].value_counts()
    selling = before["product"][before["time"] >= cut - span / 4]
    stopped = sold.index[(sold >= 15) & (later.reindex(sold.index, fill_value=0) <= sold / 10)].intersection(selling)
    model, rows = fitted(log[log["time"] < cut].iloc[:, :3], products, rank=0), []
    for product in stopped:
        own = before[before["product"] == product]
        rivals = [
            rows[(rows["group"] == own["group"].iloc[0]) & (rows["product"] != product)] for rows in (before, after)
        ]
        instead = rivals[1]["product"][rivals[1]["customer"].isin(own["customer"])]
        if len(instead) >= 5 and rivals[0]["product"].nunique() > _TOP:
            lists = {
                "substitutes": model.substitutes(product, _TOP)["product"],
                "best sellers": rivals[0]["product"].value_counts().index[:_TOP],
            }
            rows.append({name: instead.isin(listed).mean() for name, listed in lists.items()})
    shares = pd.DataFrame(rows)
    error = (shares["substitutes"] - shares["best sellers"]).sem()
    print(f"{len(shares)} products. The top {_TOP} took: {shares.mean().round(3).to_dict()}, difference ± {error:.3f}")


if __name__ == "__main__":
    main()
