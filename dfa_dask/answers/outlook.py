"""What a forecast adds to a page."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dfa_dask.forecast.lists import Forecast, totals_of
from dfa_dask.forecast.scoring.customer_tables import Digest

SIMPLE_RULES = ("own_counts", "recent_counts", "popularity")  # those that need no model
RULE_NAMES = {
    "forecast": "The forecast",
    "own_counts": "What each customer bought most",
    "recent_counts": "What each customer bought most lately",
    "popularity": "The best sellers",
    "factors_and_habit": "Tastes and habit alone",
    "factors_alone": "Tastes alone",
    "paper_rule": "The last fitted rates, held level",
}


@dataclass(frozen=True)
class BacktestedForecast:
    horizon: str  # as it is to be read, such as "28 days"
    forecast: Forecast
    evaluation: dict[str, Any] | None  # shaped like `Evaluation.info`; None if the log is too short for a backtest


def backtest_tables(evaluation: dict[str, Any]) -> dict[str, pd.DataFrame]:
    """Of whatever the evaluation holds. `lead` is the forecast's in NDCG@10. A blank had no one to judge by."""
    tables, leads = {}, evaluation.get("differences", {})
    if scores := evaluation.get("scores"):
        table = pd.DataFrame.from_dict(scores, orient="index", dtype=float)
        table = table.reindex(columns=["ndcg_at_10", "recall_at_10", "new_ndcg_at_10"])
        for column, key in (("lead", "difference"), ("low", "low"), ("high", "high")):
            table[column] = pd.Series(
                {name: row.get("ndcg_at_10", {}).get(key) for name, row in leads.items()}, dtype=float
            )
        tables["forecast_scores"] = table.reset_index(names="forecast")
    tenths = [{"of": name, **row} for name, rows in evaluation.get("calibration", {}).items() for row in rows or ()]
    return tables | ({"calibration": pd.DataFrame(tenths)} if tenths else {})


def totals_table(past: pd.DataFrame, outlook: BacktestedForecast | None, digest: Digest) -> pd.DataFrame:
    """By measure: the past spans, the forecast with its interval, and the backtest's forecast and outcome."""
    if outlook is None:
        return past.reset_index()
    table = past.join(totals_of(digest.sums, outlook.forecast._chosen()))
    tested = pd.DataFrame((outlook.evaluation or {}).get("totals", {})).T.filter(["expected", "actual"])
    table = table.join(tested.astype(float).add_prefix("backtest_"))
    return table.assign(expected_visitors=digest.sums["p_visit"].sum()).reset_index()
