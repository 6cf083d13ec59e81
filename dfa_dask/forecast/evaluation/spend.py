"""How well spend was forecast, beside two simple rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.ranking_quality import normalised_gini

RULES = ("forecast", "past_spend", "recent_spend")
_MOST_CUSTOMERS = 200_000


@dataclass(frozen=True, eq=False)
class SpendOutcomes:
    """A row for each customer, or for those of least `hash`: RULES, `low`, `high`, `actual`, and their risk."""

    rows: pd.DataFrame

    def __add__(self, other: "SpendOutcomes") -> "SpendOutcomes":
        rows = pd.concat([self.rows, other.rows], ignore_index=True)
        return SpendOutcomes(rows.nsmallest(_MOST_CUSTOMERS, "hash") if len(rows) > _MOST_CUSTOMERS else rows)

    def summary(self) -> dict[str, Any] | None:
        rows = self.rows.sort_values("hash", kind="stable")  # which breaks ties at random
        actual = rows["actual"].to_numpy()
        if actual.sum() <= 0 or not actual.std():
            return None
        tenths = np.array_split(np.argsort(rows["forecast"].to_numpy(), kind="stable"), min(len(rows), 10))
        return {
            **{rule: _measures(rows[rule].to_numpy(), actual) for rule in RULES},
            "deciles": [{"forecast": rows["forecast"].iloc[at].mean(), "observed": actual[at].mean()} for at in tenths],
            "below_low": float((rows["actual"] < rows["low"]).mean()),
            "above_high": float((rows["actual"] > rows["high"]).mean()),
            "slipping": _slipping(rows[rows["usual"] > 0]),
        }


def _slipping(rows: pd.DataFrame) -> dict[str, float]:
    """How far those at risk fell short of their usual share of what came, and as many who were longest away."""
    lost = rows["usual"] * rows["actual"].sum() / max(rows["usual"].sum(), 1e-300) - rows["actual"]
    flagged = rows["at_risk"] > 0
    longest = np.argsort(-rows["absence"].to_numpy(), kind="stable")[: flagged.sum()]
    return {
        "customers": int(flagged.sum()),
        "at_risk": float(rows["at_risk"].sum()),
        "lost": float(lost[flagged].sum()),
        "lost_by_recency": float(lost.iloc[longest].sum()),
    }


def _measures(forecast: Array, actual: Array) -> dict[str, float]:
    return {
        "gini": normalised_gini(forecast, actual, np.ones(len(actual))),
        "rmse": float(np.sqrt(np.mean((forecast - actual) ** 2)) / actual.std()),
        "expected_over_actual": float(forecast.sum() / actual.sum()),
    }
