"""A shop's charts: its sales, and how its tastes and segments move over time."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dfa_dask.numerics.arrays import Array
from dfa_dask.report.canvas import INK, MUTED, colour
from dfa_dask.report.charts import Chart, Line

_FEWEST_POINTS, _MOST_POINTS = 4, 30  # of a share, which is too noisy to read by the week


def sales_chart(sales: pd.DataFrame) -> Chart | None:
    measure = "spend" if "spend" in sales else "purchases"
    return Chart([Line(measure, sales["time"], sales[measure])]) if len(sales) >= _FEWEST_POINTS else None


def product_chart(times: pd.Index, till: Array, guests: Array) -> Chart | None:
    """Periods are counted back from the log's end, so the first may be a part of one. It is then left out."""
    if len(times) < _FEWEST_POINTS:
        return None
    whole = slice(int(times[1] - times[0] < 0.9 * (times[2] - times[1])), None)
    lines = [
        Line("The whole till", times[whole], till[whole]),
        Line("Of which guests", times[whole], guests[whole], MUTED),
    ]
    return Chart(lines[: 1 + bool(guests.any())])


def outlook_chart(weeks: pd.DataFrame) -> Chart:
    """The outlook sets out from the last week that has come."""
    past = weeks.dropna(subset="actual")
    ahead = weeks.iloc[max(len(past) - 1, 0) :]
    expected, low, high = (ahead[name].fillna(ahead["actual"]) for name in ("expected", "low", "high"))
    lines = [
        Line("Taken", past["time"], past["actual"], INK),
        Line("Outlook", ahead["time"], expected, band=(low, high)),
    ]
    if weeks["year_before"].count() > 1:
        lines.insert(0, Line("A year before", weeks["time"], weeks["year_before"], MUTED, dashed=True))
    return Chart(lines)


def bridge_table(bridge: pd.DataFrame, by: str, most: int | None = None) -> pd.DataFrame:
    """Parts x earlier periods. Beyond the `most` largest changes, the rest are one row with no name."""
    rows = bridge[bridge["by"] == by]
    table = rows.pivot_table("change", "part", "against", "sum", 0.0, sort=False).reindex(
        columns=bridge["against"].unique()
    )
    if most is None:
        return table[table.any(axis="columns")]
    shown = table.loc[table.abs().max(axis="columns").nlargest(most).index].sort_values(table.columns[0])
    return shown if len(table) <= most else pd.concat([shown, table.drop(shown.index).sum().to_frame(np.nan).T])


def period_name(sales: pd.DataFrame) -> str:
    step = sales["time"].diff().median()
    if not isinstance(step, pd.Timedelta):
        return "period"
    return {0: "hour", 1: "day", 7: "week", 14: "two weeks", 21: "three weeks", 28: "four weeks"}.get(
        round(step / pd.Timedelta(days=1)), "period"
    )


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
