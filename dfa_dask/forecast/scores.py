"""How well expected purchases match held-out ones, as sums that add up over any split of the customers."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.ranking import best_columns

TOP = 10
_DISCOUNT = 1 / np.log2(np.arange(2, TOP + 2))
_LEAST_EXPECTED = 1e-30


@dataclass(frozen=True)
class Score:
    """Sums over one set of pairs: deviance, expected and actual events, NDCG, recall, customers who bought."""

    sums: NDArray[np.float64] = field(default_factory=lambda: np.zeros(6))

    @staticmethod
    def of(expected: NDArray, order: NDArray, actual: NDArray, left_out: NDArray[np.bool_] | None = None) -> "Score":
        """Each argument is customers x products. A customer's list is their products by `order`, highest first."""
        if left_out is not None:
            expected, actual, order = expected * ~left_out, actual * ~left_out, np.where(left_out, -np.inf, order)
        bought = actual > 0
        counts, total = actual[bought].astype(float), expected.sum(dtype=float)
        deviance = 2 * (counts @ np.log(counts / np.maximum(expected[bought], _LEAST_EXPECTED)) - counts.sum() + total)
        wanted = bought.sum(axis=1)
        buyers = wanted > 0
        hits = np.take_along_axis(bought[buyers], best_columns(order[buyers], TOP), axis=1)
        ideal = np.cumsum(_DISCOUNT)[np.minimum(wanted[buyers], TOP) - 1]
        ndcg, recall = hits @ _DISCOUNT[: hits.shape[1]] / ideal, hits.sum(axis=1) / wanted[buyers]
        return Score(np.array([deviance, total, counts.sum(), ndcg.sum(), recall.sum(), buyers.sum()]))

    def __add__(self, other: "Score") -> "Score":
        return Score(self.sums + other.sums)

    @property
    def events(self) -> int:
        return round(self.sums[2])

    @property
    def buyers(self) -> int:
        return round(self.sums[5])

    def measures(self) -> dict[str, float | None]:
        """None where nothing was bought, and so there is nothing to measure."""
        deviance, expected, events, ndcg, recall, buyers = self.sums.tolist()
        pairs = {
            "deviance": (deviance, events),
            "ndcg_at_10": (ndcg, buyers),
            "recall_at_10": (recall, buyers),
            "expected_over_actual": (expected, events),
        }
        return {name: above / below if below else None for name, (above, below) in pairs.items()}
