"""The loading search alone, on problems whose optimum SciPy or an SVD gives."""

import numpy as np
import pytest
from scipy.optimize import minimize

from dfa_dask.methods.kernel.loading_search import Descent, LoadingSearch
from dfa_dask.methods.kernel.records import LoadingDerivatives
from dfa_dask.numerics.derivatives import products_of
from dfa_dask.numerics.trust_region import into_ball


def descend(evaluate, start, radius, slack, rounds=100):
    descent = Descent(start, radius)
    for count in range(1, rounds + 1):
        assert np.linalg.norm(descent.trial, axis=1).max() <= radius * (1 + 1e-9)
        descent.observe(*evaluate(descent.trial))
        if descent.settled(slack):
            assert np.all(np.diff(descent.values) <= 0)
            return descent, count
    pytest.fail("The search did not settle.")


def poisson(seed):
    """A Poisson regression for each product, on fixed factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(80, 2)) + np.array([1, 0])
    counts = rng.poisson(np.exp(rng.normal(0, 0.7, (10, 2)) @ factors.T))

    def evaluate(loadings):
        scores = loadings @ factors.T
        rates = np.exp(scores)
        parts = (rates - counts * scores).sum(axis=1), (rates - counts) @ factors, rates @ products_of(factors)
        return np.column_stack(parts), rates.sum(axis=1)

    return evaluate, rng.normal(size=(10, 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("radius", [0.8, 6.0], ids=["binding", "free"])
def test_reaches_scipys_constrained_optimum(radius, seed):
    evaluate, start = poisson(seed)
    descent, _ = descend(evaluate, into_ball(start, radius), radius, 1e-7)

    def loss(flat):
        packed = evaluate(flat.reshape(-1, 2))[0] / 1000
        return packed[:, 0].sum(), packed[:, 1:3].ravel()

    inside = {"type": "ineq", "fun": lambda flat: radius**2 - (flat.reshape(-1, 2) ** 2).sum(axis=1)}
    truth = minimize(loss, np.zeros(start.size), jac=True, constraints=inside, tol=1e-13, options={"maxiter": 500})
    np.testing.assert_allclose(descent.best.ravel(), truth.x, atol=1e-3)
    assert np.isclose(np.linalg.norm(descent.best, axis=1), radius).any() == (radius < 1)


@pytest.mark.parametrize("seed", range(3))
def test_profiled_least_squares_reaches_the_svd_faster_than_alternation(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(count, 6)))[0] for count in (40, 15))
    sizes = np.array([30, 20, 19, 10, 5, 1])  # the small gap after the second makes alternation crawl
    table, least = left * sizes @ right.T, (sizes[2:] ** 2).sum() / 2

    def evaluate(loadings):
        factors = table @ np.linalg.pinv(loadings).T
        residuals = loadings @ factors.T - table.T
        hessians = np.tile(products_of(factors).sum(axis=0), (len(loadings), 1))
        return np.column_stack([(residuals**2).sum(axis=1) / 2, residuals @ factors, hessians]), np.full(15, 1e3)

    alternated = rng.normal(size=(15, 2)) / 2
    descent, rounds = descend(evaluate, alternated, 6.0, 1e-6)
    assert descent.values[-1] == pytest.approx(least, abs=1e-5)
    for _ in range(rounds):
        alternated = table.T @ np.linalg.pinv(table @ np.linalg.pinv(alternated).T).T
    assert evaluate(alternated)[0][:, 0].sum() > least + 1e-4


def test_a_trial_that_is_not_finite_is_refused_but_such_a_start_is_an_error():
    evaluate, start = poisson(0)
    descent, (packed, totals) = Descent(start, 6.0), evaluate(start)
    with pytest.raises(FloatingPointError):
        descent.observe(packed * np.nan, totals)
    descent.observe(packed, totals)
    move = descent.trial - start
    descent.observe(packed * np.nan, totals)
    assert descent.best is start
    assert np.linalg.norm(descent.trial - start) <= np.linalg.norm(move) / 2


def test_unsolved_rows_keep_a_search_from_settling():
    evaluate, start = poisson(0)
    search = LoadingSearch(start, 6.0, 1000)
    for _ in range(20):
        search.observe(LoadingDerivatives(*evaluate(search.trial.loadings), unsolved=1))
    assert not search.settled(1e-6)
    search.observe(LoadingDerivatives(*evaluate(search.trial.loadings), unsolved=0))
    assert search.settled(1e-6)
