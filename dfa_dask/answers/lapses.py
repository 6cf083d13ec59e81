"""What a page says of the customers who are slipping or have lapsed, whose whole table may be too large for it."""

from dataclasses import dataclass

import pandas as pd

_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Lapses:
    slipping: int
    lapsed: int
    purchases: int
    spend_at_risk: float | None
    leading: pd.DataFrame  # those with the most at stake
    table: pd.DataFrame | None  # of all, unless a worker has written it

    @staticmethod
    def of(table: pd.DataFrame) -> "Lapses":
        slipping = int((table["lapse_state"] == "slipping").sum())
        at_risk = table["spend_at_risk"].sum() if "spend_at_risk" in table else None
        return Lapses(
            slipping, len(table) - slipping, table["purchases"].sum(), at_risk, table.head(_SHOWN).copy(), table
        )
