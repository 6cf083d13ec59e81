"""How a shop's purchases are spread over its customers."""

from collections import Counter

import numpy as np

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock


class CustomerMix(Answer[Counter[tuple[int, bool]], tuple[float, float]]):
    """The share of the customers who came only once, and the busiest tenth's share of the purchases."""

    def __init__(self, model: ModelData) -> None:
        self._n_customers = model.manifest.n_customers

    def reduce(self, block: OpenBlock) -> Counter[tuple[int, bool]]:
        purchases = block.purchases
        baskets = np.diff(np.searchsorted(purchases.basket_starts, purchases.starts))
        return Counter(zip(np.diff(purchases.starts).tolist(), (baskets == 1).tolist(), strict=True))

    def finish(self, total: Counter[tuple[int, bool]]) -> tuple[float, float]:
        sizes, once, count = np.array([(*key, total[key]) for key in sorted(total, reverse=True)]).T
        busiest = np.diff(np.minimum(np.cumsum(count), -(-self._n_customers // 10)), prepend=0)
        return float(count @ once / count.sum()), float(busiest @ sizes / (count @ sizes))
