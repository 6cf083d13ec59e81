"""What the outlook adds to an analysis: its totals, its chart's weeks, and each product's part in it."""

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.till.outlook import TillOutlook
from dfa_dask.store.side_tables import catalogue_of

_SHOWN_WEEKS, _SHOWN_HORIZONS = 26, 4  # of the past, in the chart: the longer of the two


def outlook_tables(model: ModelData, outlook: TillOutlook, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Its own tables, and those of `tables` that gain columns."""
    totals = outlook.totals()[["expected", "low", "high", "new", "guests"]].add_prefix("till_")
    found = {
        "outlook": outlook.of_shop().drop(columns=["first", "last"]),
        "outlook_weeks": _weeks(outlook, "purchases" if model.shared.spend is None else "spend"),
        "totals": tables["totals"].join(totals, on="measure"),
    }
    if model.shared.spend is None:
        return found
    parts = outlook.spend_by_product()
    spend = pd.DataFrame({"expected_spend": parts[0], "till_expected_spend": parts.sum(axis=0)})
    found["product_trends"] = tables["product_trends"].join(spend)
    if (table := tables.get("categories")) is not None:
        sums = pd.concat(
            {level: spend.groupby(column).sum() for level, column in catalogue_of(model).categories.items()}
        )
        found["categories"] = table.join(sums, on=["level", "category"])
    return found


def _weeks(outlook: TillOutlook, measure: str) -> pd.DataFrame:
    """Whole weeks that end with the log's last day, or begin after it. `time` is each one's first day."""
    weeks, at = outlook.shop.weeks, outlook.measures.index(measure)
    expected, count = weeks.sums(outlook.by_step.sum(axis=0)), len(outlook.past_labels) // weeks.width
    ahead, past = np.arange(expected.shape[1]), weeks.sums(outlook.sales.trade.by_step[:, at].sum(axis=0))[:count]
    ages = np.append(np.arange(min(count, max(_SHOWN_WEEKS, _SHOWN_HORIZONS * len(ahead))))[::-1], -1 - ahead)
    times = outlook.past_labels[(ages[ages >= 0] + 1) * weeks.width - 1].append(outlook.labels[ahead * weeks.width])
    table = pd.DataFrame({"time": times, "actual": pd.Series(past).reindex(ages).to_numpy()})
    table["year_before"] = pd.Series(past).reindex(ages + round(weeks.year)).to_numpy() if weeks.year else np.nan
    low, high = outlook.shop.band(expected, ahead + 1.0, np.ones(len(ahead)))[:, at]
    return table.join(pd.DataFrame({"expected": expected[at], "low": low, "high": high}, table.index[ages < 0]))
