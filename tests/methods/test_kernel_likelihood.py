"""Smoothing, the objective and its derivatives against a naive dense oracle written here."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, sparse

from dfa_dask.core.links import LINKS
from dfa_dask.core.missing import MissingPairs
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.kernel.likelihood import ExactSums, TableSums, TileSums
from dfa_dask.methods.kernel.records import KernelParameters
from dfa_dask.methods.kernel.smoothing import Smoother
from dfa_dask.methods.kernel.solver import KernelSolver
from dfa_dask.numerics.derivatives import hessians
from dfa_dask.numerics.lattice import Lattice

N, J = 14, 9
SHAPES = {
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "triweight": lambda u: 35 / 32 * np.maximum(1 - u**2, 0) ** 3,
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}
HIDDEN = np.add.outer(np.arange(N), np.arange(J)) % 7 == 0


def make_purchases(hide=False):
    rng = np.random.default_rng(0)
    sizes = np.append(rng.integers(20, 90, N - 2), [1, 2])  # light customers leave empty rows
    t = np.concatenate([np.sort(rng.random(size)) for size in sizes])
    t[0], t[sizes[0] - 1] = 0, 1
    product = (rng.integers(0, J, len(t)) * rng.integers(1, 3, len(t)) % J).astype(np.int32)
    names = np.array([f"c{i}" for i in range(N)], dtype=object)
    purchases = Purchases(names, np.append(0, np.cumsum(sizes)), product, t, np.zeros(len(t), np.int32))
    return purchases.where(~HIDDEN[purchases.owner, product]) if hide else purchases


def dense_rates(purchases, shape, bandwidth, grid):
    y = np.zeros((N, len(grid), J))
    for point, t in enumerate(grid):
        mass = integrate.quad(lambda s, t=t: shape((t - s) / bandwidth), 0, 1, points=[t - bandwidth, t + bandwidth])[0]
        np.add.at(y[:, point], (purchases.owner, purchases.product), shape((t - purchases.t) / bandwidth) / mass)
    return y


def dense_loss(y, factors, loadings, link, grid, observed):
    x = factors @ loadings.T
    rate = np.exp(x) if link == "exp" else np.logaddexp(0, x)
    return np.trapezoid(((rate - y * np.log(rate)) * observed[:, None]).sum(axis=(0, 2)), grid)


@pytest.mark.parametrize("name", SHAPES)
def test_smoothing_matches_the_definition(name):
    purchases, smoother = make_purchases(), Smoother.named(name, 0.13, 8)
    rates = smoother.smooth(purchases, J)
    smoothed = sparse.csr_array((rates.value, rates.product, rates.starts), shape=(N * 8, J)).toarray()
    expected = dense_rates(purchases, SHAPES[name], 0.13, smoother.grid)
    np.testing.assert_allclose(smoothed.reshape(N, 8, J), expected, rtol=1e-5, atol=1e-4)
    assert smoother.grid[0] == pytest.approx(0.13**0.9 if name == "gaussian" else 0.13)


def test_totals_count_every_event_once_even_past_float32s_integers():
    count = 2**24 + 1000
    zeros = np.zeros(count, np.int32)
    heavy = Purchases(np.array(["a"], object), np.array([0, count]), zeros, np.linspace(0, 1, count), zeros)
    assert Smoother.totals().smooth(heavy, 1).value.tolist() == [count]


def test_product_codes_past_sixteen_bits_survive():
    product = np.array([5, 70_000], np.int32)
    one = Purchases(np.array(["a"], object), np.array([0, 2]), product, np.array([0.2, 0.7]), product * 0)
    assert Smoother.totals().smooth(one, 70_001).product.tolist() == [5, 70_000]


CASES = [("exp", False, "exact"), ("exp", False, "table"), ("exp", False, "tiles"), ("exp", True, "tiles")]


@pytest.mark.parametrize(("link", "hide", "way"), [*CASES, ("softplus", False, "tiles"), ("softplus", True, "tiles")])
def test_objective_gradient_and_hessian_match_oracle_and_finite_differences(link, hide, way):
    purchases, smoother = make_purchases(hide), Smoother.named("epanechnikov", 0.15, 6)
    customer, product = np.nonzero(HIDDEN)
    pairs = pd.DataFrame({"customer": purchases.customers[customer], "product": product.astype(str)})
    missing = MissingPairs.among(pairs, np.arange(J).astype(str).astype(object)) if hide else None
    solver = KernelSolver(smoother, LINKS[link], 9.0, J, N, missing=missing)
    loadings = np.random.default_rng(1).normal(size=(J, 3)) * 0.5 + [0.8, 0, 0]
    sums = {
        "exact": ExactSums(loadings),
        "table": TableSums(loadings, Lattice(3, 3.0, 3.0)),
        "tiles": TileSums(loadings, LINKS[link]),
    }[way]
    statistics, solved = solver.update(solver.encode(purchases), sums, None, 1e-4)
    derivatives = solver.finish(sums, statistics).by_product
    factors = solved.factors.reshape(N, 6, 3).astype(float)
    y, observed = dense_rates(purchases, SHAPES["epanechnikov"], 0.15, smoother.grid), ~(HIDDEN & hide)

    def loss(shift=0.0, theta=factors):
        return dense_loss(y, theta, loadings + shift, link, smoother.grid, observed)

    assert derivatives[:, 0].sum() == pytest.approx(loss(), rel=2e-6)
    for move in np.random.default_rng(2).normal(size=(4, J, 3)):
        up, down = loss(1e-4 * move), loss(-1e-4 * move)
        assert np.vdot(derivatives[:, 1:4], move) == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=2e-3)
        curve = np.einsum("jk,jkm,jm->", move, hessians(derivatives, 3), move)
        assert curve == pytest.approx((up + down - 2 * loss()) / 1e-8, rel=1e-3)
    # The factors are the constrained optimum: no nearby point in the ball does better.
    for nudge in np.random.default_rng(3).normal(size=(4, *factors.shape)) * 0.01:
        moved = factors + nudge
        moved *= np.minimum(1, 3 / np.linalg.norm(moved, axis=2, keepdims=True))
        assert loss(theta=moved) > loss()


def test_a_stale_or_lost_warm_start_changes_nothing_that_matters():
    solver = KernelSolver(Smoother.named("epanechnikov", 0.15, 6), LINKS["exp"], 9.0, J, N)
    data, rng = solver.encode(make_purchases()), np.random.default_rng(0)
    old, new = (solver.prepare(KernelParameters(rng.normal(size=(J, 2)) * 0.5 + [1, 0])) for _ in range(2))
    stale = solver.update(data, old, None)[1]
    before = stale.factors.copy()
    cold, warm = (
        solver.finish(new, solver.update(data, new, warm_start)[0]).by_product for warm_start in (None, stale)
    )
    assert warm[:, 0].sum() == pytest.approx(cold[:, 0].sum(), rel=1e-5)
    np.testing.assert_array_equal(stale.factors, before)
