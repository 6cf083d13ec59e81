"""The compiled sums and row solvers against plain float64 NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from dfa_dask.core.links import LINKS, Link, Softplus
from dfa_dask.methods.kernel.factor_step import solve_rows
from dfa_dask.numerics import derivatives
from dfa_dask.numerics.exp_sums import exp_sum_derivatives
from dfa_dask.numerics.lattice import Lattice
from dfa_dask.numerics.trust_region import into_ball, newton_steps, responses

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def dense_derivatives(points, others, offsets=0.0):
    cells = np.exp(points @ others.T + offsets)
    rank = points.shape[1]
    second = [cells @ (others[:, k] * others[:, m]) for k in range(rank) for m in range(k + 1)]
    return np.column_stack([cells.sum(axis=1), cells @ others, *second])


def draw(rng, count, rank, radius=6.0):
    return into_ball(rng.normal(size=(count, rank)) * radius / 2 / np.sqrt(rank), radius)


def assert_close(computed, expected, tolerance):
    np.testing.assert_allclose(computed / expected[:, :1], expected / expected[:, :1], atol=tolerance, rtol=tolerance)


@quick
@given(st.integers(1, 34), st.integers(1, 1100), st.integers(1, 300), st.integers(0, 99))
def test_exact_sums_match_dense_at_any_rank_and_ragged_size(rank, count, others, seed):
    rng = np.random.default_rng(seed)
    points, loadings, offsets = draw(rng, count, rank), draw(rng, others, rank), rng.normal(size=others)
    assert_close(exp_sum_derivatives(points, loadings, offsets), dense_derivatives(points, loadings, offsets), 3e-5)


def test_exact_sums_stay_finite_at_the_largest_bound():
    points = np.array([[8.0, 0], [-8.0, 0]])
    computed = exp_sum_derivatives(points, np.tile([8.0, 0], (5000, 1)))
    np.testing.assert_allclose(computed[:, 0], 5000 * np.exp([64, -64]), rtol=1e-4)
    assert np.isfinite(computed).all()


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("radius", [1.0, 4.0, 6.3])
def test_table_matches_dense_up_to_the_edge_of_both_balls(rank, radius):
    rng = np.random.default_rng(rank)
    edge = np.vstack([np.eye(rank), -np.eye(rank), np.full((1, rank), rank**-0.5)]) * radius
    points, loadings = (np.vstack([draw(rng, count, rank, radius), edge]) for count in (500, 1200))
    weights, offsets = rng.random(len(points)), rng.normal(size=len(loadings))
    lattice = Lattice(rank, radius, radius)
    pairs = [
        (lattice.evaluate(lattice.tabulate(loadings, offsets), points), dense_derivatives(points, loadings, offsets)),
        (
            lattice.gather(lattice.spread(points, weights), loadings),
            dense_derivatives(loadings, points, np.log(weights)),
        ),
    ]
    for computed, expected in pairs:
        np.testing.assert_allclose(computed[:, 0], expected[:, 0], rtol=3e-5)
        assert_close(computed[:, : 1 + rank], expected[:, : 1 + rank], 2e-4 * radius)
        assert_close(computed, expected, 5e-4 * radius**2)


def test_table_is_chosen_only_where_it_is_valid_and_cheaper():
    assert Lattice(3, 6, 6).pays(3_000_000, 50_000)
    assert not Lattice(3, 6, 6).pays(20_000, 100)
    assert not Lattice(4, 6, 6).pays(10**8, 50_000)
    assert not Lattice(3, 8, 8).pays(10**8, 50_000)


@quick
@given(st.integers(1, 8), st.integers(1, 10), st.booleans(), st.integers(0, 999))
def test_step_meets_the_optimality_conditions_of_the_ball(rank, terms, on_edge, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(rank, terms))  # fewer terms than the rank makes it singular
    hessian, gradient = root @ root.T, rng.normal(size=rank) * 10 ** rng.uniform(-2, 2)
    point = into_ball(rng.normal(size=(1, rank)) * (100 if on_edge else 0.3), 2.0)
    packed = np.concatenate([[0], gradient, hessian[np.tril_indices(rank)]])[None]
    step, multiplier = newton_steps(packed, point, 2.0)
    end = (point + step)[0]
    assert np.linalg.norm(end) <= 2 + 1e-12
    assert multiplier[0] == 0 or np.linalg.norm(end) == pytest.approx(2)
    np.testing.assert_allclose(gradient + hessian @ step[0] + multiplier[0] * end, 0, atol=1e-4)
    np.testing.assert_array_equal(derivatives.hessians(packed, rank)[0], hessian)


@pytest.mark.parametrize("scale", [0, 1e-3, 1, 1e6])
def test_rows_reach_scipys_constrained_optimum_from_cold(scale):
    rng = np.random.default_rng(3)
    loadings = draw(rng, 40, 3, 2.0) + np.array([1.5, 0, 0])
    y = rng.poisson(0.3, (12, 40)) * float(scale)
    linear, points = np.column_stack([y.sum(axis=1), y @ loadings]), np.zeros((12, 3))

    def evaluate(rows, trials):
        return exp_sum_derivatives(trials, loadings)

    assert solve_rows(evaluate, points, np.arange(12), linear, radius=4.0, longest=3.5, tolerance=1e-3) == 0
    for point, data in zip(points, linear, strict=True):
        size = data[0] or np.exp(loadings @ point).sum()

        def loss(x, data=data, size=size):
            return (np.exp(loadings @ x).sum() - data[1:] @ x) / size

        best = minimize(loss, point * 0.9, constraints={"type": "ineq", "fun": lambda x: 16 - x @ x}, tol=1e-12)
        assert loss(point) <= loss(into_ball(best.x[None], 4.0)[0]) + 1e-6


class Derived(Link):
    name = "derived"
    rate = Softplus.rate


@pytest.mark.parametrize("link", [*LINKS.values(), Derived()], ids=lambda link: link.name)
def test_link_derivatives_match_finite_differences(link):
    x, h = np.linspace(-12, 12, 49), 1e-5
    for function in (link.rate, link.log_rate):
        for order in (0, 1):
            difference = (function(x + h)[order] - function(x - h)[order]) / (2 * h)
            np.testing.assert_allclose(function(x)[order + 1], difference, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(link.log_rate(x)[0], np.log(link.rate(x)[0]), atol=1e-12)


def test_responses_match_finite_differences_of_the_step():
    rng = np.random.default_rng(0)
    packed, points = dense_derivatives(draw(rng, 30, 4, 1.0), draw(rng, 20, 4, 2.0)), draw(rng, 30, 4, 1.0)
    push, pushed = rng.normal(size=(30, 4)), packed.copy()
    pushed[:, 1:5] += 1e-4 * push
    step, multipliers = newton_steps(packed, points, 1.0)
    assert 0 < (multipliers > 0).sum() < 30
    computed = responses(derivatives.hessians(packed, 4), multipliers, points + step, push.reshape(1, -1))
    np.testing.assert_allclose(computed[0], (step - newton_steps(pushed, points, 1.0)[0]).ravel() / 1e-4, atol=1e-3)
