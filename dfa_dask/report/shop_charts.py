"""A shop's charts: its sales, and how its tastes and segments move over time."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dfa_dask.report.canvas import colour
from dfa_dask.report.charts import Chart, Line

_FEWEST_POINTS, _MOST_POINTS = 4, 30  # of a share, which is too noisy to read by the week


def sales_chart(sales: pd.DataFrame) -> Chart | None:
    measure = "spend" if "spend" in sales else "purchases"
    return Chart([Line(measure, sales["time"], sales[measure])]) if len(sales) >= _FEWEST_POINTS else None


def period_name(sales: pd.DataFrame) -> str:
    step = sales["time"].diff().median()
    if not isinstance(step, pd.Timedelta):
        return "period"
    return {0: "hour", 1: "day", 7: "week", 28: "four weeks"}.get(round(step / pd.Timedelta(days=1)), "period")


def taste_chart(sales: pd.DataFrame, tastes: Iterable[int]) -> Chart | None:
    """Each one's products' share of the purchases."""
    sales = sales[sales["purchases"] > 0]
    run = np.arange(len(sales)) // -(-max(len(sales), 1) // _MOST_POINTS)
    purchases, times = sales["purchases"].groupby(run).sum(), sales["time"].groupby(run).mean()
    shares = {taste: (sales[f"taste_{taste}"] * sales["purchases"]).groupby(run).sum() / purchases for taste in tastes}
    lines = [
        Line(f"Taste {taste}", times, share, colour(taste), dashed=taste > 6)
        for taste, share in shares.items()
        if share.any()
    ]
    return Chart(lines, percent=True) if lines and len(times) >= _FEWEST_POINTS else None


def segment_chart(shares: pd.DataFrame) -> Chart | None:
    lines = [
        Line(f"Segment {segment}", rows["time"], rows["share"], colour(segment), dashed=segment > 6)
        for segment, rows in shares.groupby("segment")
    ]
    return Chart(lines, percent=True) if shares["time"].nunique() >= _FEWEST_POINTS else None
