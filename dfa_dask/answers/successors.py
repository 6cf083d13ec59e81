"""Products that took another's place, as when one pack replaces the last."""

import numpy as np
import pandas as pd

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.window import Window

_HANDOVER, _HANDOVER_DAYS = 1 / 6, 60  # a share of the window, but at most so many days
_ALIKE = 4.0  # the ratio of their paces, at most
_MOST_PAIRS = 2_000_000


def successors(trends: pd.DataFrame, catalogue: Catalogue, window: Window) -> pd.DataFrame:
    """`replaced_by` and `replaces`, or empty text, for each row of a table of products' trends.

    The two have one finest category, or else one name. One ended as the other began, and they sold at a like pace.
    """
    links = pd.DataFrame("", trends.index, ["replaced_by", "replaces"], dtype="str")
    kind = catalogue.categories.iloc[:, -1] if catalogue.levels.shape[1] else catalogue.labels.get("name")
    if kind is None:
        return links
    moving = trends[trends["trend"].isin(["gone", "new"]) & kind.notna()]
    first, last = (window.scale(window.clock.to_numbers(moving[end])) for end in ("first_sold", "last_sold"))
    pace = np.log(moving["till_purchases"] / np.maximum(last - first, 0.02))
    rows = pd.DataFrame({"row": moving.index, "kind": kind[moving.index], "first": first, "last": last, "pace": pace})
    old, new = rows[moving["trend"] == "gone"], rows[moving["trend"] == "new"]
    if old["kind"].value_counts().mul(new["kind"].value_counts()).sum() > _MOST_PAIRS:  # too coarse to tell
        return links
    pairs = old.merge(new, on="kind", suffixes=("_old", "_new"))
    reach = min(_HANDOVER, _HANDOVER_DAYS / window.days) if window.clock.dated else _HANDOVER
    apart = (pairs["first_new"] - pairs["last_old"]).abs() / reach
    unlike = (pairs["pace_new"] - pairs["pace_old"]).abs() / np.log(_ALIKE)
    pairs = pairs.assign(cost=apart + unlike)[(apart <= 1) & (unlike <= 1)].sort_values("cost", kind="stable")
    taken: dict[int, tuple[str, int]] = {}
    for gone, came in zip(pairs["row_old"], pairs["row_new"], strict=True):
        if gone not in taken and came not in taken:
            taken |= {gone: ("replaced_by", came), came: ("replaces", gone)}
    for column in links:
        own = {row: other for row, (side, other) in taken.items() if side == column}
        links.loc[list(own), column] = trends["product"].to_numpy()[list(own.values())]
    return links
