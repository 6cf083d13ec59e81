import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from dfa_dask.numerics.lbfgs import LBFGS


def minimise(search, function, precondition=lambda vector: vector):
    for rounds in range(1, 300):
        search.observe(*function(search.trial), lambda: precondition)
        if search.settled(1e-12):
            assert np.all(np.diff(search.values) <= 0)
            return rounds
    pytest.fail("The search did not settle.")


@pytest.mark.parametrize("pair_type", [np.float64, np.float32])
def test_finds_rosenbrocks_minimum_in_short_steps(pair_type):
    search = LBFGS(np.array([-1.2, 1.0, 0.5]), longest_step=0.3, pair_type=pair_type)

    def function(point):
        assert np.abs(point - search.best).max() <= 0.3 + 1e-12
        return rosen(point), rosen_der(point)

    minimise(search, function, lambda vector: vector / 500)
    np.testing.assert_allclose(search.best, 1, atol=1e-5)


def test_the_exact_preconditioner_gives_newtons_step():
    sizes, search = np.geomspace(1, 1e6, 30), LBFGS(np.ones(30))
    assert search.observe(sizes.sum() / 2, sizes, lambda: lambda vector: vector / sizes)
    np.testing.assert_allclose(search.trial, 0, atol=1e-12)
    assert search.predicted_reduction == pytest.approx(sizes.sum() / 2)


def test_on_a_sphere_it_finds_the_least_eigenvalue():
    root = np.random.default_rng(0).normal(size=(8, 8))
    matrix = root @ root.T / 8

    def function(point):
        assert point @ point == pytest.approx(1)
        value = point @ matrix @ point
        return value, 2 * (matrix @ point - value * point)

    search = LBFGS(np.eye(8)[0], project=lambda point: point / np.linalg.norm(point), longest_step=0.5)
    minimise(search, function)
    assert search.values[-1] == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-9)


def test_a_trial_that_is_not_finite_is_refused_but_such_a_start_is_an_error():
    search = LBFGS(np.zeros(2))
    with pytest.raises(FloatingPointError):
        search.observe(np.nan, np.ones(2), pytest.fail)
    search.observe(1.0, np.ones(2), lambda: np.copy)
    assert not search.observe(0.0, np.array([np.inf, 0]), pytest.fail)
    np.testing.assert_allclose([search.best, search.trial], [[0, 0], [-0.1, -0.1]])
