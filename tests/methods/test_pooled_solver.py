"""The pooled solver's arithmetic, against dense formulas and finite differences."""

from dataclasses import fields, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.pooled import marginal, rank_choice
from dfa_dask.methods.pooled.baskets import basket_numbers, dispersions
from dfa_dask.methods.pooled.penalty import penalty
from dfa_dask.methods.pooled.preconditioner import Preconditioner
from dfa_dask.methods.pooled.product_sums import ProductSums
from dfa_dask.methods.pooled.records import Direction, as_direction, flatten
from dfa_dask.methods.pooled.solver import PooledSolver
from dfa_dask.methods.pooled.start import first_parameters
from dfa_dask.methods.pooled.systems import EffectsMap, packed_places
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.simulate import PaperDesign, simulate

TIME_BASIS, PRODUCTS = TimeBasis(31), 12
FREE = [field.name for field in fields(Direction)]


def purchases_of(sizes, product, t, basket):
    names = np.array([str(i) for i in range(len(sizes))], dtype=object)
    return Purchases(names, np.cumsum([0, *sizes]), product.astype(np.int32), t, basket.astype(np.int32))


def moved(parameters, name, step):
    return replace(parameters, **{name: getattr(parameters, name) + step})


def problem(rank, seed=0, customers=19):
    """Random events, with an empty customer and a one-event one, and parameters that fit them badly."""
    rng = np.random.default_rng(seed)
    sizes = [0, 1, *rng.integers(2, 300, customers - 2)]
    t = np.concatenate([np.sort(rng.random(size)) for size in sizes])
    purchases = purchases_of(sizes, rng.integers(PRODUCTS, size=len(t)), t, np.concatenate([*map(np.arange, sizes)]))
    parameters = first_parameters(purchases, TIME_BASIS, PRODUCTS, rank, seed)
    for name in ("loadings", "intercept", "mean"):
        parameters = moved(parameters, name, 0.4 * rng.standard_normal(getattr(parameters, name).shape))
    parameters = replace(parameters, dispersion=np.array([3.0, 1.4]), popularity_variance=np.array([0.5]))
    return PooledSolver(TIME_BASIS, PRODUCTS, customers), purchases, parameters


def evaluate(solver, purchases, parameters, warm_start=None):
    prepared = solver.prepare(parameters)
    statistics, warm_start = solver.update(solver.encode(purchases), prepared, warm_start)
    return solver.finish(prepared, statistics), warm_start


def dense_counts(purchases):
    table = np.zeros((purchases.n_customers, TIME_BASIS.bins, PRODUCTS))
    np.add.at(table, (purchases.owner, TIME_BASIS.bin_of(purchases.t), purchases.product), 1)
    return table


def dense_map(parameters, read=lambda curves: curves):
    """Bins x channels x effects."""
    from scipy.linalg import block_diag

    rank = parameters.rank
    activity, taste = read(parameters.activity_curves), read(parameters.taste_curves)
    return np.stack([block_diag(own, *[shared] * rank) for own, shared in zip(activity, taste, strict=True)])


def dense_loss(effects, counts, parameters, spread):
    """A Poisson likelihood of totals, a multinomial one of products, and the prior."""
    rows = spread @ effects + parameters.mean
    rates = np.exp(rows[:, :1] + parameters.intercept + rows[:, 1:] @ parameters.loadings.T)
    totals = rates.sum(axis=1)
    how_much = np.sum(totals / len(rows) - counts.sum(axis=1) * np.log(totals))
    which = -np.sum(counts * np.log(rates / totals[:, None]))
    return np.array([how_much, which]) @ (1 / parameters.dispersion) + effects @ effects / 2


@pytest.mark.parametrize("rank", [1, 3, 7])
def test_systems_match_dense_algebra(rank):
    rng = np.random.default_rng(rank)
    curves = {"activity_curves": rng.normal(size=(5, 4)), "taste_curves": rng.normal(size=(5, 3))}
    effects_map, spread = EffectsMap(*curves.values(), rank), dense_map(SimpleNamespace(**curves, rank=rank))
    roots = rng.normal(size=(21, 5, rank + 1, rank + 1))
    hessians = roots @ roots.swapaxes(2, 3)
    packed = np.empty((21, 5, effects_map.places.max() + 1))
    packed[:, :, effects_map.places] = hessians
    systems = np.eye(spread.shape[2]) + np.einsum("qkn,iqkl,qlm->inm", spread, hessians, spread, optimize=True)
    side = rng.normal(size=systems.shape[:2])
    assert np.allclose(effects_map.solve(packed, side), np.linalg.solve(systems, side[..., None])[..., 0])
    covariance, log_determinant, _ = effects_map.invert(packed)
    assert log_determinant == pytest.approx(np.linalg.slogdet(systems)[1].sum())
    expected = np.einsum("qkn,inm,qlm->iqkl", spread, np.linalg.inv(systems), spread, optimize=True)
    assert np.allclose(covariance[:, :, effects_map.places], expected)


def test_loss_paths_and_errors_match_a_dense_solver():
    solver, purchases, parameters = problem(2, customers=5)
    rotation = np.array([[1.0, 0.7], [-0.4, 2.0]])
    paths, _ = solver.paths(solver.encode(purchases), solver.prepare(parameters), None, rotation)
    spread, on_grid = dense_map(parameters), dense_map(parameters, TIME_BASIS.curves_on_grid)[:, 1:]
    (volume, mix), total, unit = 1 / parameters.dispersion, 0.0, np.eye(spread.shape[2])
    extended = np.column_stack([np.ones(PRODUCTS), parameters.loadings])
    for i, counts in enumerate(dense_counts(purchases)):
        best = minimize(dense_loss, 0 * unit[0], (counts, parameters, spread), method="BFGS")
        mean = TIME_BASIS.steps_on_grid(parameters.mean)[:, 1:]
        assert np.allclose(paths.factors[i], on_grid @ best.x + mean, atol=2e-3)

        def at(step, counts=counts, mode=best.x):
            return dense_loss(mode + 1e-3 * step, counts, parameters, spread)

        hessian = np.array([[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in unit] for b in unit]) / 4e-6
        rotated = rotation.T @ on_grid
        variances = np.einsum("qkn,nm,qkm->qk", rotated, np.linalg.inv(hessian), rotated)
        assert np.allclose(paths.errors[i], np.sqrt(variances), rtol=5e-3)

        centred = extended - counts.sum(axis=0) @ extended / max(counts.sum(), 1)
        seen = sum(
            weight * np.einsum("qj,jk,jl->qkl", counts, side, side)
            for weight, side in ((volume, extended), (mix - volume, centred))
        )
        evenness = 1 / (1 + volume * counts.sum() / marginal._EVEN_VISITS)
        seen = (1 - evenness) * seen + evenness * seen.mean(axis=0)
        total += best.fun + np.linalg.slogdet(unit + np.einsum("qkn,qkl,qlm->nm", spread, seen, spread))[1] / 2
    assert evaluate(solver, purchases, parameters)[0].loss == pytest.approx(total, abs=5e-3)


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize(("rank", "customers_in_all"), [(2, 10**9), (5, 19), (9, 19)], ids=["table", "cells", "high"])
def test_gradient_matches_finite_differences(name, rank, customers_in_all, monkeypatch):
    monkeypatch.setattr("dfa_dask.numerics.lattice.Lattice.pays", lambda *_: customers_in_all > 19)
    monkeypatch.setattr("dfa_dask.methods.pooled.modes._HEAVIEST", 200)
    solver, purchases, parameters = problem(rank)

    def objective(parameters):
        derivatives, _ = evaluate(solver, purchases, parameters, evaluate(solver, purchases, parameters)[1])
        cost, penalty_gradient = penalty(parameters)
        return derivatives.loss + cost, getattr(derivatives.gradient + penalty_gradient, name)

    gradient = objective(parameters)[1]
    for direction in (gradient, np.random.default_rng(1).normal(size=gradient.shape)):
        step = 0.004 * direction / np.linalg.norm(direction)
        up, down = (objective(moved(parameters, name, sign * step))[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(np.vdot(gradient, step), abs=0.004 * 0.003 * np.linalg.norm(gradient))


def test_statistics_add_up_over_blocks_whatever_the_warm_start():
    solver, purchases, parameters = problem(3)
    whole, _ = evaluate(solver, purchases, parameters)
    prepared, stale = solver.prepare(parameters), problem(3, seed=5)[2]
    shares = []
    for positions in np.array_split(np.arange(19), 2):
        block = purchases.take(positions)
        warm_start = evaluate(solver, block, stale)[1]
        before = warm_start.effects.copy()
        shares.append(solver.update(solver.encode(block), prepared, warm_start)[0])
        assert np.array_equal(warm_start.effects, before)
        broken = replace(warm_start, effects=before * np.float32("nan"))
        assert solver.update(solver.encode(block), prepared, broken)[0].loss == pytest.approx(shares[-1].loss)
    summed = solver.finish(prepared, shares[0] + shares[1])
    assert np.allclose(summed.loss, whole.loss, rtol=1e-3, atol=0.1)
    for name in FREE:
        assert np.allclose(getattr(summed.gradient, name), getattr(whole.gradient, name), rtol=1e-3, atol=0.1), name


def test_rows_beyond_the_table_are_summed_exactly():
    rng = np.random.default_rng(0)
    loadings, intercept = rng.normal(0, 0.6, (900, 3)), rng.normal(size=900)
    points, weights = rng.normal(0, 3, (60, 3)), rng.random(60)
    sums, cells = ProductSums(loadings, intercept, 10**9), np.exp(points @ loadings.T + intercept)
    assert sums.lattice is not None
    assert 0 < np.mean(np.linalg.norm(points, axis=1) > sums.lattice.radius) < 1
    assert np.allclose(sums.over_products(points)[:, 0], cells.sum(axis=1), rtol=1e-4)
    assert np.allclose(sums.per_product(sums.over_rows(points[None], weights[None]))[:, 0], weights @ cells, rtol=1e-4)


@pytest.mark.parametrize("customers", [20, 1100, 6000])
@pytest.mark.parametrize("rank", [4, 8])
def test_products_curvatures_see_how_paths_move_however_few_the_customers(customers, rank):
    rng = np.random.default_rng(0)
    loadings, intercept = 0.2 * rng.standard_normal((PRODUCTS, rank)), rng.standard_normal(PRODUCTS)
    paths = rng.standard_normal((customers, 1, rank)) + rng.standard_normal((16, rank))
    exposure = rng.uniform(0.5, 2, (customers, 16))
    sums = ProductSums(loadings, intercept, exposure.size)
    found = sums.per_product(sums.over_rows(paths, exposure))[:, packed_places(rank)]
    rows = np.column_stack([np.ones(exposure.size), paths.reshape(-1, rank)])
    cells = exposure.reshape(-1, 1) * np.exp(rows[:, 1:] @ loadings.T + intercept)
    dense = np.einsum("nj,nk,nm->jkm", cells, rows, rows)
    np.testing.assert_allclose(found[:, 0], dense[:, 0], atol=1e-4 * dense.max())
    assert np.abs(np.log(np.linalg.eigvals(np.linalg.solve(dense, found)).real)).max() < 0.25


@pytest.mark.parametrize("rank", [1, 2, 5])
def test_the_preconditioner_is_symmetric_and_positive(rank):
    solver, purchases, parameters = problem(rank)
    derivatives, _ = evaluate(solver, purchases, parameters)
    inverse = Preconditioner(parameters, derivatives, derivatives.gradient, TIME_BASIS.basis)
    matrix = np.array([flatten(inverse(as_direction(unit, parameters))) for unit in np.eye(len(flatten(parameters)))])
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
    assert np.linalg.eigvalsh(matrix).min() > -1e-9


def test_a_split_always_keeps_a_basket_to_fit():
    one = purchases_of([3], np.arange(3), np.full(3, 0.5), np.zeros(3))
    assert all(len(rank_choice.split(one, seed)[0].t) == 3 for seed in range(30))


def test_settled_leaves_no_more_than_the_tolerance_to_gain():
    log, _ = simulate(PaperDesign(customers=60, products=PRODUCTS, rank=2, pattern="C2", dependent=False))
    log = log.sort_values(["customer", "time"])
    by_customer = log.groupby("customer")
    columns = log["product"] - 1, log["time"], by_customer.cumcount()
    purchases = purchases_of(by_customer.size().tolist(), *(column.to_numpy() for column in columns))
    solver = PooledSolver(TIME_BASIS, PRODUCTS, purchases.n_customers)
    search, warm_start, stops = solver.search(solver.start(purchases, 2), len(purchases.t)), None, {}
    for _ in range(150):
        derivatives, warm_start = evaluate(solver, purchases, search.trial, warm_start)
        search.observe(derivatives)
        for tolerance in (1e-4, 1e-5):
            if search.settled(tolerance):
                stops.setdefault(tolerance, search.loglik)
    assert len(stops) == 2
    assert all(search.loglik - loglik < 2 * tolerance * len(purchases.t) for tolerance, loglik in stops.items())


def test_a_flattering_value_does_not_trap_the_search():
    solver, purchases, parameters = problem(2)
    search, warm_start = solver.search(parameters, len(purchases.t)), None
    derivatives, _ = evaluate(solver, purchases, parameters)
    search.observe(replace(derivatives, loss=derivatives.loss - 1e4))
    for _ in range(15):
        later, warm_start = evaluate(solver, purchases, search.trial, warm_start)
        search.observe(later)
    assert evaluate(solver, purchases, search.best)[0].loss < derivatives.loss - 100


@pytest.mark.parametrize("points", [2, 31, 101, 1001])
def test_curves_are_read_off_the_bins_exactly_for_a_cubic(points):
    time_basis = TimeBasis(points)
    edges = np.linspace(0, 1, time_basis.bins + 1)
    means = np.diff(edges**4 / 4 - edges**2 / 2)[:, None] * time_basis.bins
    assert np.allclose(time_basis.curves_on_grid(means)[:, 0], time_basis.grid**3 - time_basis.grid, atol=1e-4)


@pytest.mark.parametrize(("copies", "expected"), [(False, (5, 1)), (True, (5, 5))])
def test_dispersions_tell_large_baskets_from_like_minded_ones(copies, expected):
    rng = np.random.default_rng(0)
    visits = rng.poisson(40, 300)
    t = np.concatenate([np.sort(rng.random(count)) for count in visits]).repeat(5)
    product = rng.integers(50, size=len(t) // 5).repeat(5) if copies else rng.integers(50, size=len(t))
    purchases = purchases_of(5 * visits, product, t, np.concatenate([*map(np.arange, visits)]).repeat(5))
    assert dispersions(purchases, TIME_BASIS, rng.normal(size=(50, 3))) == pytest.approx(expected, rel=0.1)


def test_held_out_baskets_are_whole():
    _, purchases, _ = problem(1)
    purchases = replace(purchases, basket=purchases.basket // 4)
    kept, held = rank_choice.split(purchases, 0)
    names = [set(zip(side.owner, side.basket, strict=True)) for side in (kept, held)]
    assert not names[0] & names[1]
    assert len(kept.t) + len(held.t) == len(purchases.t)
    assert len(names[0] | names[1]) == len(set(basket_numbers(purchases)))
    assert len(held.t) / len(purchases.t) == pytest.approx(rank_choice.HELD_SHARE, abs=0.05)
