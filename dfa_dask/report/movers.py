"""Which categories or products a page names as on the move, and how it tells the size of a move."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.answers.findings import Findings
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.core.window import Window
from dfa_dask.report.wording import moment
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

    `gain` is the recent span's spend, or else purchases, beyond the earlier pace. A product that only took another's
    place, or gave way to one, is left out.
    """
    table, line = table[table["trend"] == trend], shop.timeline
    if "replaces" in table:
        table = table[(table["replaces"] == "") & (table["replaced_by"] == "")]
    earlier, recent = table.get("earlier_spend", table["earlier"]), table.get("recent_spend", table["recent"])
    table = table.assign(gain=recent - earlier * line.compared_days[1] / line.compared_days[0])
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


def renumbered(findings: Findings) -> bool:
    """Whether most of the range ended, and most of today's began, which is likelier a change of ids."""
    table = findings.tables["product_trends"]
    gone, new = (table["till_purchases"][table["trend"] == trend].sum() for trend in ("gone", "new"))
    return gone + new > 0.8 * table["till_purchases"].sum() and min(gone, new) > 0.05 * table["till_purchases"].sum()
