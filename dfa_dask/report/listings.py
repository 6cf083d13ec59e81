"""Which products a page lists, and their small curves."""

from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from numpy.typing import ArrayLike

from dfa_dask.analysis.trends import TRENDS
from dfa_dask.report.findings import Findings, display_names
from dfa_dask.report.shop import ShopFindings

MOST_LISTED = 400  # about 200 kB with their curves
_OF_A_TREND, _OF_A_TASTE = 30, 3
_POINTS, _HEIGHT = 106, 40  # two years of weeks, at about a point a pixel


def of_trend(findings: Findings, trend: str) -> pd.DataFrame:
    """Those with the most purchases at stake come first, not those with the largest ratio, which are rare ones."""
    table = findings.tables["product_trends"]
    table = table[table["trend"] == trend]
    stakes = {
        "rising": table["recent"] * (1 - 1 / table["change"]),
        "falling": table["earlier"] * (1 - table["change"]),
        "new": table["recent"],
        "gone": table["earlier"] + table["recent"],
    }
    return table.loc[stakes.get(trend, table["purchases"]).sort_values(ascending=False, kind="stable").index]


def listed_products(findings: Findings, shop: ShopFindings) -> dict[str, dict[str, Any]]:
    """By id, most bought first: the leaders of each trend, segment and taste, and then the best sellers."""
    tables, table = findings.tables, findings.tables["product_trends"]
    tastes = pd.DataFrame({"product": [], "factor": []})
    if "taste_products" in tables:
        tastes = tables["taste_products"].query("side == 'high'")
    wanted = [
        *(of_trend(findings, trend)["product"].head(_OF_A_TREND) for trend in TRENDS),
        tastes.groupby("factor").head(_OF_A_TASTE)["product"],
        tables.get("segment_products", tastes[:0])["product"],
        table.nlargest(MOST_LISTED, "purchases")["product"],
    ]
    chosen = list(dict.fromkeys(product for some in wanted for product in some))[:MOST_LISTED]
    rows = table[table["product"].isin(chosen)].sort_values("purchases", ascending=False, kind="stable")
    curves = [curve(shares) for shares in shop.timeline.curves(rows.index.to_numpy(), _POINTS)]
    return {row["product"]: row for row in rows.assign(shown=display_names(rows), curve=curves).to_dict("records")}


def curve(values: ArrayLike) -> Markup:
    """A word-sized chart from zero to its own top. Hundreds of matplotlib figures would take seconds and megabytes."""
    points = np.resize(values, max(np.size(values), 2))
    heights = np.rint(_HEIGHT * (1 - points / (points.max() or 1))).astype(int).tolist()
    line, width = " ".join(f"{x},{y}" for x, y in enumerate(heights)), len(heights) - 1
    return Markup(
        f'<svg class="curve" viewBox="0 0 {width} {_HEIGHT}" preserveAspectRatio="none" aria-hidden="true">'
        f'<path d="M-9,99 -9,{heights[0]} {line} {width + 9},{heights[-1]}V99"/></svg>'
    )
