"""The merge against a multiset of rows."""

from collections import Counter

import numpy as np
import pytest

from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.update.merge import merge


def purchases_of(rows, jitter=0.0):
    rows = sorted(rows)
    customers, sizes = np.unique([row[0] for row in rows], return_counts=True)
    t, product = (np.array([row[at] for row in rows]) for at in (1, 2))
    starts = np.append(0, np.cumsum(sizes))
    return Purchases(customers.astype(object), starts, product.astype(np.int32), t / 10 + jitter, t.astype(np.int32))


def rows_of(purchases):
    return Counter(
        zip(purchases.customers[purchases.owner], np.round(purchases.t * 10), purchases.product, strict=True)
    )


@pytest.mark.parametrize("seed", range(40))
def test_each_row_is_held_as_often_as_on_the_side_that_has_more(seed):
    rng = np.random.default_rng(seed)
    old, new = ([(f"c{i}", t, j) for i, t, j in rng.integers([6, 4, 3], size=(rng.integers(40), 3))] for _ in range(2))
    merged = merge(purchases_of(old), purchases_of(new, jitter=1e-9), 1e-8)
    result = merged.purchases
    assert rows_of(result) == Counter(old) | Counter(new)
    assert merged.added.sum() == (Counter(new) - Counter(old)).total()
    assert merged.new_customer.sum() == len({row[0] for row in new} - {row[0] for row in old})
    assert len(set(result.customers)) == result.n_customers
    for i in set(result.owner[np.isin(result.customers[result.owner], [row[0] for row in new])]):
        own = slice(*result.starts[i : i + 2])
        assert (np.diff(result.t[own]) >= 0).all()
        np.testing.assert_array_equal(result.basket[own], np.unique(result.t[own], return_inverse=True)[1])
