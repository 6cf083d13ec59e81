import numpy as np
import pytest

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.kernel.noise import effective_df


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_effective_degrees_of_freedom_are_takeuchis_trace(rank):
    random = np.random.default_rng(rank)
    loadings, sizes = random.normal(size=(15, rank)), random.integers(1, 20, 30)
    products = [random.integers(15, size=size, dtype=np.int32) for size in sizes]
    baskets = [np.unique(np.sort(random.integers(4, size=size)), return_inverse=True)[1] for size in sizes]
    traces = []
    for product, basket in zip(products, baskets, strict=True):
        items = loadings[product]
        sums = np.array([items[basket == number].sum(axis=0) for number in set(basket)])
        traces.append(np.trace(np.linalg.pinv(items.T @ items, 1e-9) @ sums.T @ sums))
    ids, starts, basket = np.arange(30).astype(str), np.append(0, np.cumsum(sizes)), np.concatenate(baskets)
    purchases = Purchases(ids, starts, np.concatenate(products), basket / 4, basket)
    assert effective_df(purchases, loadings) == pytest.approx(np.mean(traces))
