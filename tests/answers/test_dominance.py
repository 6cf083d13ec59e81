import numpy as np
import pytest

from dfa_dask.answers.dominance import dominant_categories, dominant_products


def names(count):
    return np.array([f"p{at}" for at in range(count)], object)


@pytest.mark.parametrize("seed", range(3))
def test_the_top_sixty_follow_the_definition(seed):
    loadings = np.random.default_rng(seed).normal(size=(400, 3))
    table = dominant_products(loadings, names(400))
    for k in range(3):
        shares = {f"p{j}": row[k] ** 2 / (row @ row) for j, row in enumerate(loadings) if row[k] > 0}
        listed = table[table["factor"] == k + 1]
        assert listed["product"].tolist() == sorted(shares, key=shares.get, reverse=True)[:60]
        np.testing.assert_allclose(listed["dominance"], [shares[name] for name in listed["product"]])


def test_where_dominance_says_nothing_loadings_set_the_order():
    assert dominant_products(np.array([[1.0], [-2], [3], [0]]), names(4))["product"].tolist() == [
        "p2",
        "p0",
        "p3",
        "p1",
    ]
    table = dominant_products(np.array([[1.0, -3], [2, -1], [0, -2], [1, -4]]), names(4))
    assert table.query("factor == 2")["product"].tolist() == ["p1", "p2"]


def test_categories_are_counted_most_first():
    table = dominant_products(np.array([[4.0], [3], [2], [1]]), names(4)).assign(category=["tea", "jam", None, "jam"])
    assert dominant_categories(table).to_numpy().tolist() == [[1, "jam", 2], [1, "tea", 1]]
