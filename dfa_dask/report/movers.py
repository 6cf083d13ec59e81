"""Which categories or products a page names as on the move, and how it tells the size of a move."""

import numpy as np
import pandas as pd

from dfa_dask.answers.findings import Findings
from dfa_dask.answers.shop_findings import ShopFindings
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
    table = table.assign(
        gain=recent - earlier * (line.days @ line.compared[1]) / max(line.days @ line.compared[0], 1e-9)
    )
    stakes = {"rising": table["gain"], "falling": -table["gain"], "new": recent, "gone": earlier + recent}
    return table.iloc[np.argsort(-stakes.get(trend, table["purchases"]).to_numpy(), kind="stable")]


def recent_start(findings: Findings, shop: ShopFindings) -> str:
    """When the recent one of the two compared spans begins."""
    window, line = findings.shared.window, shop.timeline
    period = line.first_periods[np.argmax(line.compared[1])]
    return moment(findings.shared.require_calendar().periods.labels(window.clock)[period], window.length)


def renumbered(findings: Findings) -> bool:
    """Whether most of the range ended, and most of today's began, which is likelier a change of ids."""
    table = findings.tables["product_trends"]
    gone, new = (table["purchases"][table["trend"] == trend].sum() for trend in ("gone", "new"))
    return gone + new > 0.8 * table["purchases"].sum() and min(gone, new) > 0.05 * table["purchases"].sum()
