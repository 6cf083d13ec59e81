"""What a page says of the customers who are slipping or have lapsed, whose whole table may be too large for it."""

from dataclasses import dataclass

import pandas as pd

_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Lapses:
    slipping: int
    lapsed: int
    repeat: int  # of both, those who came more than once
    purchases: int
    spend_at_risk: float | None
    leading: pd.DataFrame  # the repeat customers with the most at stake
    table: pd.DataFrame | None  # of all, unless a worker has written it

    @staticmethod
    def of(table: pd.DataFrame) -> "Lapses":
        slipping, repeat = int((table["lapse_state"] == "slipping").sum()), table[table["visits"] > 1]
        at_risk = table["spend_at_risk"].sum() if "spend_at_risk" in table else None
        leading = repeat.head(_SHOWN).copy()
        return Lapses(slipping, len(table) - slipping, len(repeat), table["purchases"].sum(), at_risk, leading, table)
