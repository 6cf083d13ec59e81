"""`predict` beside a count of the past and LightGBM: `python -m benchmarks.questions LOG DAYS CUT...`.

LOG is a Parquet file of `customer`, `product`, `time`, `amount` and `category`. Three questions are about the whole
shop, three about categories, and four about first purchases. A yes or no is scored by AUC, and an amount by Gini.
"""

import logging
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import click
import lightgbm
import numpy as np
import pandas as pd

from dfa_dask import DynamicFactorAnalysis, Model
from dfa_dask.forecast.features.tastes import Tastes
from dfa_dask.numerics.ranking_quality import normalised_gini

DAY = pd.Timedelta(days=1)
_TREES = {"learning_rate": 0.03, "num_leaves": 12, "min_data_in_leaf": 60, "feature_fraction": 0.6, "lambda_l2": 10}


@dataclass(frozen=True)
class Asked:
    target: str
    days: int
    category: str | None = None
    at_least: float | None = None
    new_only: bool = False

    def truth(self, log: pd.DataFrame, cut: pd.Timestamp) -> pd.Series:
        own, before = log if self.category is None else log[log["category"] == self.category], log["time"] < cut
        customers = pd.Index(log["customer"][before].unique())
        customers = customers.difference(own["customer"][own["time"] < cut]) if self.new_only else customers
        later = own[own["time"].between(cut, cut + self.days * DAY, "left")].groupby("customer")
        value = {"spend": later["amount"].sum, "visits": later["time"].nunique, "purchases": later.size}[self.target]()
        value = value.reindex(customers, fill_value=0).clip(lower=0)
        return (value if self.at_least is None else value >= self.at_least).astype(float)

    def of(self, model: Model) -> pd.Series:
        asked = {"category": self.category, "at_least": self.at_least, "new_only": self.new_only}
        table = model.predict(self.target, f"{self.days}d", **asked).table.set_index("customer")  # type: ignore[arg-type]
        return table["probability" if self.at_least else "expected"]


def questions(log: pd.DataFrame, cut: pd.Timestamp, days: int) -> list[Asked]:
    lately = log[log["time"].between(cut - days * DAY, cut, "left")]
    ranked = lately.groupby("category")["customer"].nunique().nlargest(41).index

    def large(rows: pd.DataFrame) -> float:
        return round(rows.groupby("customer")["amount"].sum().quantile(0.7), 2)

    return [
        Asked("visits", 2 * days, at_least=1),
        Asked("visits", days, at_least=3),
        Asked("spend", days, at_least=large(lately)),
        Asked("spend", days, ranked[2]),
        Asked("spend", days, ranked[11], large(lately[lately["category"] == ranked[11]])),
        Asked("purchases", days, ranked[40], 1),
        *(Asked("purchases", 2 * days, ranked[place], 1, True) for place in (5, 11, 20, 30)),
    ]


class Rivals:
    """What an analyst would build: some 70 features of recency, faded counts and category shares."""

    def __init__(self, past: pd.DataFrame, cut: pd.Timestamp) -> None:
        self._past, self._cut, self._counts = past, cut, cache(self._count)

    def _count(self, origin: pd.Timestamp, category: str | None) -> pd.DataFrame:
        rows = self._past[self._past["time"] < origin]
        rows = rows if category is None else rows[rows["category"] == category]
        visits = rows.groupby(["customer", ((origin - rows["time"]) / DAY).rename("age")])["amount"].agg(
            ["sum", "size"]
        )
        by = (visits := visits.reset_index()).groupby("customer")
        columns = {"absent": by["age"].min(), "tenure": by["age"].max(), "basket": by["sum"].mean()}
        columns["gap"] = by["age"].std()
        for life in (np.inf, 120, 30, 7):
            for name, values in (("visits", 1), ("spend", visits["sum"]), ("purchases", visits["size"])):
                columns[f"{name} {life}"] = (np.exp2(-visits["age"] / life) * values).groupby(visits["customer"]).sum()
        if category is not None:
            return pd.DataFrame(columns).add_prefix("own ")
        leading = rows[rows["category"].isin(rows["category"].value_counts().index[:40])]
        shares = leading.value_counts(["customer", "category"]).unstack().div(columns["purchases inf"], axis=0)
        return pd.DataFrame(columns).join(shares.add_prefix("share "))

    def _features(self, origin: pd.Timestamp, asked: Asked) -> pd.DataFrame:
        table = self._counts(origin, None)
        return table if asked.category is None else table.join(self._counts(origin, asked.category))

    def of(self, asked: Asked) -> dict[str, pd.Series]:
        now, step = self._features(self._cut, asked), max(asked.days // 2, 7)
        origins = [self._cut - (asked.days + back * step) * DAY for back in range(8)]
        labels = {at: asked.truth(self._past, at) for at in origins if at - self._past["time"].min() >= 21 * DAY}
        x = np.vstack([self._features(at, asked).reindex(y.index, columns=now.columns) for at, y in labels.items()])
        loss = {"objective": "binary"} if asked.at_least else {"objective": "tweedie", "tweedie_variance_power": 1.3}
        data = lightgbm.Dataset(x, np.concatenate([*labels.values()]))
        trees = lightgbm.train(_TREES | loss | {"verbose": -1, "num_threads": 1}, data, 250)
        plain = now[f"{'own ' * bool(asked.category and not asked.new_only)}{asked.target} 120"].fillna(0)
        return {"count": plain, "LightGBM": pd.Series(trees.predict(now.to_numpy(), num_threads=1), now.index)}


def contest(log: pd.DataFrame, cut: pd.Timestamp, days: int) -> pd.DataFrame:
    past, rows = log[log["time"] < cut], []
    model, rivals = DynamicFactorAnalysis(method="retail").fit(past, client="serial"), Rivals(past, cut)
    for asked in questions(log, cut, days):
        truth, found = asked.truth(log, cut), rivals.of(asked) | {"predict": asked.of(model)}
        with mock.patch.object(Tastes, "of_customers", lambda _, bought: [np.zeros((bought.shape[0], 1))]):
            found["no tastes"] = asked.of(model) if asked.category else found["predict"]
        ginis = {
            name: normalised_gini(each[truth.index].to_numpy(), truth.to_numpy(), np.ones(len(truth)))
            for name, each in found.items()
        }
        row = {name: (1 + gini) / 2 if asked.at_least else gini for name, gini in ginis.items()}
        totals = {f"{name}'s total": found[name][truth.index].sum() / truth.sum() for name in ("LightGBM", "predict")}
        rows.append(vars(asked) | {"cases": int((truth > 0).sum())} | row | totals)
    return pd.DataFrame(rows)


@click.command(help=__doc__)
@click.argument("log", type=Path)
@click.argument("days", type=int)
@click.argument("cuts", nargs=-1, required=True, type=pd.Timestamp)
def main(log: Path, days: int, cuts: tuple[pd.Timestamp, ...]) -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    rows = pd.read_parquet(log)
    table = pd.concat([contest(rows, cut, days) for cut in cuts], ignore_index=True)
    print(table.round(3).to_string())
    print(table.groupby("new_only")[["count", "LightGBM", "predict", "no tastes"]].mean().round(4))
    print("Median error of the total:", (table.filter(like="total") - 1).abs().median().round(3).to_dict())


if __name__ == "__main__":
    main()
