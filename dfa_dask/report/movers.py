"""Which categories or products a page names as on the move, and how it tells the size of a move."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.answers.findings import Findings
from dfa_dask.answers.product_sales import ONE_BUYER
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.spans import Spans
from dfa_dask.answers.trends import NO_TREND, UNTESTED
from dfa_dask.core.calendar import DAY
from dfa_dask.core.window import Window
from dfa_dask.report.wording import day, moment, rate
from dfa_dask.views.titles import display_names


def subjects(findings: Findings, shop: ShopFindings) -> tuple[pd.DataFrame, str]:
    """The categories of the leading level, or else the products, each with what it is `shown` as; and their noun."""
    if shop.level is None:
        table = findings.tables["product_trends"]
        return table.assign(shown=display_names(table)), "product"
    table = findings.tables["categories"][findings.tables["categories"]["level"] == shop.level]
    return table.assign(
        shown=table["category"].mask(table["category"].str.isdigit(), "Category " + table["category"])
    ), "category"


def of_trend(table: pd.DataFrame, trend: str, shop: ShopFindings) -> pd.DataFrame:
    """Those with the most at stake come first, not those with the largest ratio, which are rare ones.

    `gain` is the recent span's purchases beyond the earlier pace. With money they count at what one brings now, so
    that inflation is no gain. A product that only took another's place, or gave way to one, is left out.
    """
    table, line = table[table["trend"] == trend], shop.timeline
    if "replaces" in table:
        table = table[(table["replaces"] == "") & (table["replaced_by"] == "")]
    earlier, recent = table.get("earlier_spend", table["earlier"]), table.get("recent_spend", table["recent"])
    worth = (recent / table["recent"]).where(table["recent"] > 0, earlier / table["earlier"]).fillna(0).clip(lower=0)
    table = table.assign(gain=(table["recent_rate"] - table["earlier_rate"]) * line.compared_days[1] * worth)
    stakes = {"rising": table["gain"], "falling": -table["gain"], "new": recent, "gone": earlier + recent}
    return table.iloc[np.argsort(-stakes.get(trend, table["till_purchases"]).to_numpy(), kind="stable")]


def compared_spans(findings: Findings) -> tuple[str, str]:
    """The dates of the earlier and the recent span, which the trends compare."""
    return span_words(findings.tables["product_trends"].iloc[0], findings.shared.window)


def span_words(row: Mapping[str, Any] | pd.Series, window: Window) -> tuple[str, str]:
    """The same, from a row of the table of products or categories."""
    earlier, recent, end = row["earlier_from"], row["recent_from"], window.times([1])[0]
    eve = recent - pd.Timedelta(hours=12) if window.clock.dated and window.days >= 14 else recent
    earlier, eve, recent, end = (moment(time, window.length) for time in (earlier, eve, recent, end))
    return f"{earlier} to {eve}", f"{recent} to {end}"


def trend_words(row: Mapping[str, Any], window: Window) -> tuple[str, str]:
    """A product's or category's trend: its name, and the dates and figures that it stands on."""
    trend, (earlier, recent) = row["trend"], span_words(row, window)
    if not row["till_purchases"]:
        return "Never sold.", ""
    first, last, peak = (moment(row[name], window.length) for name in ("first_sold", "last_sold", "peak"))
    unit = "a day" if window.clock.dated else "a unit of time"
    then, now = rate(row["earlier_rate"]), rate(row["recent_rate"])
    paces = f"It had {then} purchases {unit} from {earlier}, and {now} from {recent}."
    words = {
        "gone": ("Gone.", f"It sold from {first} to {last}, and nobody has bought it since."),
        "new": ("New.", f"It first sold on {first}, and last on {last}."),
        "peaked": ("Peaked.", f"It sold best from {peak}, and has fallen back. It last sold on {last}."),
        "seasonal": ("Seasonal.", f"Its season returns each year. It sold best from {peak}, and last on {last}."),
        ONE_BUYER: ("Moved by one customer.", paces),
        NO_TREND: ("No clear trend.", paces),
        UNTESTED: ("Too few sales to show a trend.", f"It last sold on {last}."),
    }
    return words.get(trend, (f"{trend.capitalize()}.", paces))


def period_dates(window: Window, span: float) -> dict[str, str]:
    """The ends of the whole `past`, and of each span of this length that sales are compared in."""
    spans, end = Spans.of(window, span), window.times([1])[0]
    dates = {"past": " to ".join(moment(time, window.length) for time in window.times([0, 1]))}
    for name in spans.covered:
        times = window.clock.to_times(window.rounded(np.array(spans.bounds[name]) - window.tolerance))
        if not window.clock.dated:
            dates[name] = f"after {moment(times[0], window.length)}, to {moment(times[1], window.length)}"
        elif end == end.normalize() and span >= DAY:  # a log of whole days
            dates[name] = f"{day(times[0] + pd.Timedelta(hours=36))} to {day(times[1])}"
        else:
            dates[name] = " to ".join(f"{day(time)} {time:%H:%M}" for time in times)
    return dates


def renumbered(findings: Findings) -> bool:
    """Whether most of the range ended, and most of today's began, which is likelier a change of ids."""
    table = findings.tables["product_trends"]
    gone, new = (table["till_purchases"][table["trend"] == trend].sum() for trend in ("gone", "new"))
    return gone + new > 0.8 * table["till_purchases"].sum() and min(gone, new) > 0.05 * table["till_purchases"].sum()
