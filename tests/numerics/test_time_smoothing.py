"""The smoothers over time, and the vector functions under them, against dense formulas."""

import numpy as np
import pytest
from scipy import sparse

from dfa_dask.numerics.jit import kernel
from dfa_dask.numerics.reverting_paths import Series
from dfa_dask.numerics.shrinkage import smoothed_ratios
from dfa_dask.numerics.simd import load, log1p, one_minus_exp, store


@kernel
def both_functions(x, logs, rises):
    for at in range(0, len(x), 8):
        store(logs, at, log1p(load(x, at, 8)))
        store(rises, at, one_minus_exp(load(x, at, 8)))


def test_log1p_and_one_minus_exp_keep_their_digits_at_any_size():
    x = np.append(0, np.geomspace(1e-20, 1e20, 3999)).astype(np.float32)
    logs, rises = np.empty_like(x), np.empty_like(x)
    both_functions(x, logs, rises)
    np.testing.assert_allclose(logs, np.log1p(x.astype(float)), rtol=1e-6)
    np.testing.assert_allclose(rises, -np.expm1(-x.astype(float)), rtol=3e-6)


@pytest.mark.parametrize(("rows", "periods"), [(1, 1), (33, 7), (70, 400)])
def test_nested_shrinkage_equals_dense_kernels(rows, periods):
    rng = np.random.default_rng(rows)
    counts = rng.poisson(rng.gamma(0.2, 5, (rows, periods))) * (rng.random((rows, 1)) < 0.9)
    level, crowd = rng.random(rows) + 0.01, rng.random(periods) * 3
    half_lives, pseudo_counts = (np.inf, 5.0, 0.4, 0.0), (1.0, 0.3, 4.0, 20.0)
    ratio, gaps = np.ones((rows, periods)), np.abs(np.subtract.outer(*[np.arange(periods)] * 2))
    for half_life, prior in zip(half_lives, pseudo_counts, strict=True):
        weights = 0.5 ** (gaps / half_life) if half_life else np.eye(periods)
        ratio *= (prior + counts @ weights) / (prior + (np.outer(level, crowd) * ratio) @ weights)
    smoothed = smoothed_ratios(sparse.csr_array(counts.astype(float)), level, crowd, half_lives, pseudo_counts)
    np.testing.assert_allclose(smoothed, ratio, rtol=1e-4)


def some_series(seed):
    rng = np.random.default_rng(seed)
    t, size = np.sort(rng.random(9)).round(1), rng.integers(1, 9, 9).astype(float)  # some times are tied
    return Series(np.array([0, 9]), t, size, rng.normal(size=(9, 1)), np.array([[0.7]]))


def covariance(one, other, variance, half_life):
    return variance * 0.5 ** (np.abs(np.subtract.outer(one, other)) / half_life)


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_gives_the_restricted_likelihood(seed):
    series = some_series(seed)
    contrasts = np.diff(np.eye(9), axis=0)

    def dense(variance, half_life, nugget):
        whole = covariance(series.t, series.t, variance, half_life) + np.diag(1 / (0.7 * series.size) + nugget)
        spread, y = contrasts @ whole @ contrasts.T, contrasts @ series.y[:, 0]
        return -(np.linalg.slogdet(spread)[1] + y @ np.linalg.solve(spread, y)) / 2

    for prior in [(0.0, 1.0, 0.0), (0.5, 0.2, 0.0), (2.0, 3.0, 0.4)]:
        assert series.loglik(*prior) == pytest.approx(dense(*prior))


@pytest.mark.parametrize("seed", range(3))
def test_departures_are_the_posterior_given_the_contrasts(seed):
    series, asked = some_series(seed), np.linspace(0, 1, 11)
    every, contrasts = np.append(asked, series.t), np.diff(np.eye(9), axis=0)
    prior = covariance(every, every, 0.6, 0.3)
    departure = np.hstack([np.eye(11), -np.tile(series.size / series.size.sum(), (11, 1))])
    spread = contrasts @ (prior[11:, 11:] + np.diag(1 / (0.7 * series.size))) @ contrasts.T
    across = departure @ prior[:, 11:] @ contrasts.T
    mean, variance = series.departures(0.6, 0.3, 0.0, np.array([0, 11]), asked)
    np.testing.assert_allclose(mean[:, 0], across @ np.linalg.solve(spread, contrasts @ series.y[:, 0]), atol=1e-9)
    dense = np.diag(departure @ prior @ departure.T - across @ np.linalg.solve(spread, across.T))
    np.testing.assert_allclose(variance[:, 0], dense, atol=1e-9)
