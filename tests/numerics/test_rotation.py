import numpy as np
import pytest
from statsmodels.multivariate.factor_rotation import rotate_factors

from dfa_dask.numerics.rotation import readable_axes, varimax


def planted(seed, rank):
    rng = np.random.default_rng(seed)
    loadings = rng.exponential(size=(200, rank)) * (rng.random((200, rank)) < 0.3) * np.arange(rank, 0, -1)
    return rng.normal(size=(500, rank)) + 2, loadings, rng


def rotate(factors, loadings):
    axes = readable_axes(loadings, factors.mean(axis=0), factors.T @ factors / len(factors))
    return factors @ axes, loadings @ np.linalg.inv(axes).T


@pytest.mark.parametrize("rank", [2, 3, 6])
def test_varimax_reaches_statsmodels_optimum(rank):
    _, loadings, rng = planted(rank, rank)
    mixed = loadings @ np.linalg.qr(rng.normal(size=(rank, rank)))[0] / 10
    ours, theirs = mixed @ varimax(mixed), rotate_factors(mixed, "varimax")[0]
    assert (ours**2).var(axis=0).sum() == pytest.approx((theirs**2).var(axis=0).sum(), rel=1e-5)


@pytest.mark.parametrize("rank", [1, 3, 5])
def test_rotation_keeps_scores_and_undoes_any_mixing(rank):
    factors, loadings, rng = planted(0, rank)
    mixing = rng.normal(size=(rank, rank))
    new_factors, new_loadings = rotate(factors @ mixing, loadings @ np.linalg.inv(mixing).T)
    np.testing.assert_allclose(new_factors @ new_loadings.T, factors @ loadings.T, atol=1e-8)
    np.testing.assert_allclose(np.atleast_2d(np.cov(new_factors.T, bias=True)), np.eye(rank), atol=1e-8)
    np.testing.assert_allclose(new_loadings, rotate(factors, loadings)[1], atol=1e-5)
    assert min(np.corrcoef(new_loadings[:, k], loadings[:, k])[0, 1] for k in range(rank)) > 0.95


def test_identical_customers_still_rotate_finitely():
    factors, loadings = np.ones((5, 3)), planted(0, 3)[1]
    new_factors, new_loadings = rotate(factors, loadings)
    np.testing.assert_allclose(new_factors @ new_loadings.T, factors @ loadings.T, atol=1e-6)
