import tracemalloc

import numpy as np
import pandas as pd
import pytest

from dfa_dask.answers.variability import variability
from dfa_dask.core.model_data import Part, Shared


def planted(n_customers, n_products, pooled):
    rng = np.random.default_rng(n_customers)
    activity = rng.normal(size=(n_customers, 7)).astype("f4") if pooled else None
    part = Part(np.arange(n_customers).astype(object), rng.normal(size=(n_customers, 7, 3)).astype("f4"), activity)
    intercept = rng.normal(size=n_products) if pooled else None
    loadings, counts = rng.normal(size=(n_products, 3)), rng.integers(1, 1000, n_products)
    return part, Shared(np.arange(n_products), loadings, intercept, counts, np.linspace(0, 1, 7), None, None)


def dense(part, shared):
    x = np.einsum("iqk,jk->ijq", part.factors.astype(float), shared.loadings)
    if part.activity is not None:
        x += part.activity[:, None] + shared.intercept[:, None]
    return np.abs(np.diff(x)).sum(axis=2)


@pytest.mark.parametrize("pooled", [False, True])
def test_quartiles_agree_with_the_dense_array(pooled):
    part, shared = planted(50, 120, pooled)
    groups = pd.Series([None if j % 25 == 0 else f"g{j % 25}" for j in range(120)], dtype="str")
    table, variation = variability(part, shared, groups), dense(part, shared)
    bought = {group: shared.counts[groups == group].sum() for group in groups.dropna()}
    assert set(table["group"]) == set(sorted(bought, key=bought.get)[-18:])
    assert table["median"].is_monotonic_decreasing
    for row in table.itertuples():
        own = variation[:, groups == row.group]
        np.testing.assert_allclose([row.q25, row.median, row.q75], np.percentile(own, [25, 50, 75]), rtol=1e-6)
        assert (row.pairs, row.purchases) == (own.size, bought[row.group])


def test_a_large_group_is_sampled_and_never_built():
    part, shared = planted(1500, 1000, pooled=False)
    tracemalloc.start()
    row = variability(part, shared, pd.Series(["all"] * 1000)).iloc[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 1000 * 8 / 3
    exact = np.percentile(dense(part, shared), [25, 50, 75])
    np.testing.assert_allclose(row[["q25", "median", "q75"]].astype(float), exact, rtol=0.1)
