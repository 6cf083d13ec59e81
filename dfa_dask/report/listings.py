"""Which products a page lists, and their small curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from numpy.typing import ArrayLike

from dfa_dask.answers.findings import Findings
from dfa_dask.answers.product_sales import ONE_BUYER
from dfa_dask.answers.shop_findings import ShopFindings
from dfa_dask.answers.trends import TRENDS
from dfa_dask.report.movers import of_trend, subjects
from dfa_dask.views.titles import display_names

MOST_LISTED = 400  # about 200 kB with their curves
_OF_A_TREND, _OF_A_TASTE, _OF_A_CARD = 30, 3, 5
_POINTS, _HEIGHT = 106, 40  # two years of weeks, at about a point a pixel


def listed_products(findings: Findings, shop: ShopFindings) -> dict[str, dict[str, Any]]:
    """By id, most bought first: the leaders of each trend, segment and taste, and then the best sellers."""
    tables, table = findings.tables, findings.tables["product_trends"]
    tastes = pd.DataFrame({"product": [], "factor": []})
    if "taste_products" in tables:
        tastes = tables["taste_products"].query("side == 'high'")
    wanted = [
        *(of_trend(table, trend, shop)["product"].head(_OF_A_TREND) for trend in TRENDS),
        table["product"][table["fee"]].head(_OF_A_TREND),
        tastes.groupby("factor").head(_OF_A_TASTE)["product"],
        tables.get("segment_products", tastes[:0])["product"],
        table.nlargest(MOST_LISTED, "purchases")["product"],
    ]
    chosen = list(dict.fromkeys(product for some in wanted for product in some))[:MOST_LISTED]
    rows = table[table["product"].isin(chosen)].sort_values("purchases", ascending=False, kind="stable")
    records = rows.assign(shown=display_names(rows)).to_dict("records")
    curves = shop.timeline.curves(rows.index.to_numpy(), _POINTS)
    return {row["product"]: row | {"curve": curve(shares)} for row, shares in zip(records, curves, strict=True)}


def trend_cards(findings: Findings, shop: ShopFindings, of_products: bool) -> dict[str, tuple[int, list[Any]]]:
    """For each trend that any has: how many, and the first few rows with their curves."""
    table = subjects(findings, replace(shop, level=None) if of_products else shop)[0]
    cards, line = {}, shop.timeline
    for trend in (*TRENDS, ONE_BUYER):
        if len(rows := of_trend(table, trend, shop)):
            top = rows.head(_OF_A_CARD)
            members = (
                [[row] for row in top.index] if "product" in top else [shop.members[name] for name in top["category"]]
            )
            curves = [curve(line.curves(np.asarray(own), _POINTS).sum(axis=0)) for own in members]
            cards[trend] = len(rows), top.assign(curve=pd.Series(curves, top.index, object)).to_dict("records")
    return cards


def curve(values: ArrayLike) -> Markup:
    """A word-sized chart from zero to its own top. Hundreds of matplotlib figures would take seconds and megabytes."""
    points = np.resize(values, max(np.size(values), 2))
    heights = np.rint(_HEIGHT * (1 - points / (points.max() or 1))).astype(int).tolist()
    line, width = " ".join(f"{x},{y}" for x, y in enumerate(heights)), len(heights) - 1
    return Markup(
        f'<svg class="curve" viewBox="0 0 {width} {_HEIGHT}" preserveAspectRatio="none" aria-hidden="true">'
        f'<path d="M-9,99 -9,{heights[0]} {line} {width + 9},{heights[-1]}V99"/></svg>'
    )
