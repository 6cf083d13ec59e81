"""Whether a campaign paid: the margin on the spend that it added, less what it cost."""

import math
from dataclasses import dataclass
from numbers import Real

from dfa_dask.answers.effect.baseline import Lift
from dfa_dask.core.model_data import Shared
from dfa_dask.errors import InputError


@dataclass(frozen=True)
class Costing:
    cost: float  # for each recipient
    margin: float  # as a share of spend

    @staticmethod
    def read(shared: Shared, cost: float | None, margin: float | None) -> "Costing | None":
        if cost is None and margin is None:
            return None
        if cost is None or margin is None:
            raise InputError("To say whether the campaign paid takes both --cost and --margin. Give the other too.")
        if not (isinstance(cost, Real) and 0 <= cost < math.inf):
            raise InputError(f"Cannot use a cost of {cost!r}. Give --cost what one recipient cost, such as 0.4.")
        if not (isinstance(margin, Real) and 0 < margin <= 1):
            raise InputError(f"Cannot use a margin of {margin!r}. Give --margin a share of spend, such as 0.3 for 30%.")
        if shared.spend is None:
            raise InputError("The model has no money, so it cannot say what paid. Drop --cost and --margin.")
        return Costing(float(cost), float(margin))

    def payoff(self, spend: Lift, recipients: int, trusted: bool) -> dict[str, float | bool | None]:
        """The profit with its 95% interval. `paid` is None unless that is on one side of 0, and can be trusted."""
        outlay, paid = self.cost * recipients, None
        profits: list[float | None] = [None] * 3
        if spend.is_known:
            profit, low, high = (
                self.margin * (spend.observed - spend.observed / ratio) - outlay for ratio in spend.ratios
            )
            profits, paid = [profit, low, high], (profit > 0 if trusted and low * high > 0 else None)
        return {
            **dict(zip(("profit", "low", "high"), profits, strict=True)),
            "paid": paid,
            "break_even": outlay / (self.margin * spend.baseline) if spend.is_known else None,
            "cost": self.cost,
            "total_cost": outlay,
            "margin": self.margin,
        }
