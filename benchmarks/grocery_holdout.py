"""Forecast accuracy on the packaged grocery year, beside simple baselines and implicit's ALS.

    python -m benchmarks.grocery_holdout [--method pooled] [--rank 10] [--splits 2] [--quick]

Rows with a quantity above 0 are cut down to the 2,000 most bought products, and then to the households with 50
rows or more. The first split holds out the last 56 days; each further split ends 56 days earlier. Everything
that is learned or tuned, ALS's settings included, sees only the days before a split's cut.
"""

import argparse
import itertools
import json
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import threadpool_limits

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.forecast.scores import Score
from pipelines.grocery_data import packaged

HOLDOUT = pd.Timedelta(days=56)
ALS_GRID = {"factors": (32, 64, 128, 256), "regularization": (10.0, 30.0, 100.0), "alpha": (0.3, 1.0, 3.0)}
COLUMNS = ["deviance", "ndcg_at_10", "recall_at_10", "new_ndcg_at_10", "new_recall_at_10"]


def grocery_log(products: int) -> pd.DataFrame:
    names = {"household_id": "customer", "product_id": "product", "transaction_timestamp": "time"}
    log = packaged().transactions()[[*names, "quantity"]].rename(columns=names)
    log = log[log.pop("quantity") > 0]
    rows = log.groupby("product").size().sort_values(ascending=False, kind="stable")
    log = log[log["product"].isin(rows.index[:products])]
    return log[log.groupby("customer")["time"].transform("size") >= 50]


def counts_around(log: pd.DataFrame, end: pd.Timestamp) -> tuple[NDArray, NDArray]:
    """Dense counts before and after the cut, for the customers and products that are known at the cut."""
    before, after = log[log["time"] <= end - HOLDOUT], log[log["time"].between(end - HOLDOUT, end, "right")]
    known = before.groupby(["customer", "product"]).size().unstack(fill_value=0)
    later = after.groupby(["customer", "product"]).size().unstack(fill_value=0)
    return known.to_numpy(), later.reindex(index=known.index, columns=known.columns, fill_value=0).to_numpy()


def als_scores(known: NDArray, later: NDArray, settings: dict[str, Any]) -> dict[str, float | None]:
    from implicit.als import AlternatingLeastSquares

    confidence = sparse.csr_matrix(known, dtype=np.float32)
    confidence.data = 1 + np.log(confidence.data)
    model = AlternatingLeastSquares(**settings, random_state=0, use_gpu=False, num_threads=1)
    model.fit(confidence, show_progress=False)
    order, ones = model.user_factors @ model.item_factors.T, np.ones(known.shape)
    return {
        prefix + name: Score.of(ones, order, later, left_out).measures()[name]  # ALS ranks, but expects no counts
        for prefix, left_out in (("", None), ("new_", known > 0))
        for name in ("ndcg_at_10", "recall_at_10")
    }


def tuned_als(log: pd.DataFrame, end: pd.Timestamp, grid: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings with the best new-product NDCG on the last 56 training days, and their held-out scores."""
    candidates = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    inner = counts_around(log, end - HOLDOUT)
    with threadpool_limits(1):
        best = max(candidates, key=lambda settings: als_scores(*inner, settings)["new_ndcg_at_10"] or 0)
        return best, als_scores(*counts_around(log, end), best)


def one_split(log: pd.DataFrame, end: pd.Timestamp, method: str, rank: int, grid: dict[str, Any]) -> dict[str, Any]:
    def evaluate(method: str, rank: int) -> dict[str, Any]:
        estimator = DynamicFactorAnalysis(method=method, rank=rank, top_products=0, min_events=1, end=end)
        return estimator.evaluate(log, holdout=HOLDOUT, client="serial").info

    found = evaluate(method, rank)
    # One static factor holds no taste: it is activity times popularity.
    found["scores"]["forecast_without_tastes"] = evaluate("static", 1)["scores"]["forecast"]
    found["als_settings"], found["scores"]["implicit_als"] = tuned_als(log, end, grid)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--method", default="pooled")
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--splits", type=int, default=2, choices=(1, 2, 3))
    parser.add_argument("--quick", action="store_true", help="200 products and one ALS setting: a check that it runs.")
    parser.add_argument("--json", help="Write every figure to this file too.")
    options = parser.parse_args()
    log = grocery_log(200 if options.quick else 2000)
    grid = {name: values[1:2] for name, values in ALS_GRID.items()} if options.quick else ALS_GRID
    splits = []
    for number in range(options.splits):
        found = one_split(log, log["time"].max() - number * HOLDOUT, options.method, options.rank, grid)
        held = found["held_out"]
        print(
            f"\nHeld out: {held['after']} to {held['until']}, {held['n_events']:,} events; left out {held['dropped']}"
        )
        print(pd.DataFrame(found["scores"]).T[COLUMNS].to_string(float_format="{:.4f}".format, na_rep="-"))
        print(f"ALS: {found['als_settings']}", flush=True)
        splits.append(found)
    if options.json:
        with open(options.json, "w") as file:
            json.dump(splits, file, indent=1)


if __name__ == "__main__":
    main()
