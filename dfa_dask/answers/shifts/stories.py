"""A customer's shifts that went the same way at about the same time, told as one sentence."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.answers.discoveries import FALSE_SHARE
from dfa_dask.answers.shifts.causes import LAUNCHED, STORE, WITHDRAWN
from dfa_dask.answers.shifts.subjects import OF_PRODUCTS
from dfa_dask.core.window import Window
from dfa_dask.numerics.arrays import run_starts

_APART, _DAYS_APART = 1 / 8, 60  # a share of the window, but at most so many days: such a gap parts two stories
_NAMED = 3
VERBS = {"started": "Started buying", "stopped": "Stopped buying", "more": "Buys more", "less": "Buys less"}
BECAUSE = {
    STORE: " A change of store explains it.",
    WITHDRAWN: " What they bought is off sale.",
    LAUNCHED: " What they buy is new on sale.",
}


def with_stories(rows: pd.DataFrame, window: Window) -> pd.DataFrame:
    """Every discovery gets its `story`, and the other rows empty text. A customer's surest row comes first."""
    found = rows[rows["q_value"] <= FALSE_SHARE].sort_values(["customer", "rose", "t"], kind="stable")
    apart = min(_APART, _DAYS_APART / window.days) if window.clock.dated else _APART
    opens = run_starts(found["customer"].to_numpy(), found["rose"].to_numpy()) | (found["t"].diff() > apart)
    found = found.assign(number=opens.cumsum()).sort_index().sort_values("number", kind="stable")
    texts = np.full(len(rows), "", object)
    for _, group in groupby(found.itertuples(), lambda row: row.number):
        story = list(group)
        texts[[row.Index for row in story]] = _told(story, window)
    return rows.assign(story=pd.array(texts, "str"))


def story_table(discoveries: pd.DataFrame) -> pd.DataFrame:
    """A row for each story: its surest shift, with the spend of all its categories at that level."""
    keys = ["customer", "story"]
    table = discoveries.drop_duplicates(keys).set_index(keys)
    if "spend_change" in table:
        sums = discoveries.groupby([*keys, "level"])["spend_change"].sum()
        table["spend_change"] = sums.reindex(table.set_index("level", append=True).index).to_numpy()
    table["new"] = discoveries.groupby(keys)["new"].all()
    return table.reset_index()


def _told(story: Sequence[Any], window: Window) -> str:
    lead = story[0]
    others = [_name(row) for row in story if row.level == lead.level and row is not lead]
    text = f"{VERBS[lead.kind]} {_name(lead)} {'in' if lead.kind in ('started', 'stopped') else 'since'} "
    text += f"{_when(lead.time, window)}: from {_share(lead.before)} to {_share(lead.after)} of baskets"
    if lead.kind == "stopped":
        text += f", in {lead.baskets_after:,} visit{'s' * (lead.baskets_after > 1)} since"
    text += f".{BECAUSE.get(lead.cause, '')}"  # the cause is the lead's, and need not be the others'
    if others:
        more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
        text += f" Also {'up' if lead.rose else 'down'}: {', '.join(others[:_NAMED])}{more}."
    return text


def _name(row: Any) -> str:
    if isinstance(name := getattr(row, "name", None), str):
        return f"“{name}”" + f" (product {row.category})" * row.has_namesake
    noun = "product " if row.level == OF_PRODUCTS else "category " * row.category.isdigit()
    return f"{noun}“{row.category}”"


def _when(time: Any, window: Window) -> str:
    if not window.clock.dated:
        return f"time {time:.6g}"
    return f"{time:%B %Y}" if window.days > 180 else f"the week of {time.day} {time:%B %Y}"


def _share(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"
