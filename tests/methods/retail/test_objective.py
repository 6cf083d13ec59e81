"""The sampled pairs, the objective and its gradient, and the held-out score, against naive dense versions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import gammaln
from scipy.stats import nbinom

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Clock, Window
from dfa_dask.methods.retail.records import TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.solver import RetailSolver
from dfa_dask.methods.retail.tastes.customer_loss import LEVEL_PRECISION
from dfa_dask.methods.retail.tastes.customer_step import fit_customers, product_table
from dfa_dask.methods.retail.tastes.pairs import Controls, draw_pairs
from dfa_dask.methods.retail.tastes.principal_axes import movement, truncated
from dfa_dask.methods.retail.validation import scoring
from dfa_dask.methods.retail.validation.rank_choice import choose, next_wave
from dfa_dask.methods.retail.validation.scoring import HeldOut, Score
from dfa_dask.methods.retail.validation.stability import split_half_correlations
from dfa_dask.numerics.counting import count_table

PRODUCTS, PERIODS = 90, 20
FEW, EVERY = Controls(1.0, 2.0), Controls(1e3, 0.0)


def small_shop(seed, controls, customers=12):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 50, customers)
    t = np.concatenate([np.sort(rng.integers(0, PERIODS, size)) / (PERIODS - 1) for size in sizes])
    product = (rng.random(len(t)) ** 3 * PRODUCTS).astype(np.int32)
    ids, starts = np.array([f"c{i}" for i in range(customers)], object), np.append(0, np.cumsum(sizes))
    purchases = Purchases(ids, starts, product, t, np.round(t * (PERIODS - 1)).astype(np.int32))
    sales = count_table(product, purchases.basket, (PRODUCTS, PERIODS))
    calendar = Calendar(Periods(0.0, 1.0, PERIODS), SalesTable.of(sales), Smoothness((3.0, 0.0), (1.0, 5.0)), 1.0)
    return purchases, Shop(Window(Clock(False), 0.0, PERIODS - 1.0), calendar, seed, controls)


def some_parameters(seed, rank, scale=0.4):
    rng = np.random.default_rng(seed)
    return TasteParameters(scale * rng.normal(size=(PRODUCTS, rank)), *rng.normal([[0], [-3], [0]], 0.7, (3, PRODUCTS)))


def naive_loss(z, pairs, i, parameters):
    """Minus the log probability of the counts, given which pairs are in the sample, from SciPy's distribution."""
    own, (level, variance), taste = slice(*pairs.starts[i : i + 2]), z[:2], z[2:]
    j, n, chance, exposure = (array[own] for array in (pairs.product, pairs.count, pairs.chance, pairs.exposure))
    n, chance, exposure = (array.astype(float) for array in (n, chance, exposure))
    a, v, k = parameters.loadings[j], np.exp(parameters.log_variance[j]), np.exp(parameters.log_shape[j])
    extra = (variance * (np.sum(a**2, axis=1) + len(taste) * v) + v * (taste @ taste)) / 2
    counts = nbinom(k, k / (k + exposure * np.exp(level + parameters.intercept[j] + a @ taste + extra)))
    conditional = counts.logpmf(n) + np.log(chance) - np.log(1 - (1 - chance) * counts.pmf(0))
    loglik = np.sum(conditional - n * (extra + np.log(exposure)) + gammaln(n + 1))
    prior = taste @ taste + len(taste) * (variance - np.log(variance) - 1) + LEVEL_PRECISION * level**2
    return prior / 2 - loglik


def test_a_pairs_chance_is_how_often_it_is_drawn():
    count, popularity = 20_000, np.random.default_rng(0).dirichlet(np.full(40, 0.4))
    bought = count_table(np.arange(count).repeat(3), np.tile([0, 7, 39], count), (count, 40))
    keys = np.random.default_rng(1).integers(2**63, size=count).astype(np.uint64)
    shares = np.tile(popularity[:, None], 2).astype(np.float32)
    pairs = draw_pairs(
        bought,
        sparse.csr_array(np.ones((count, 2))),
        shares,
        popularity,
        keys,
        Controls(4.0, 0.0),
        np.tile([0, len(popularity)], (count, 1)),
    )
    unbought, drawn = pairs.count == 0, np.zeros((count, 40))
    drawn[np.arange(count).repeat(np.diff(pairs.starts)), pairs.product] = 1
    assert drawn.sum() == len(pairs.product)
    assert drawn[:, [0, 7, 39]].all()
    np.testing.assert_allclose(drawn.mean(axis=0)[pairs.product[unbought]], pairs.chance[unbought], atol=0.015)
    assert pairs.weight @ pairs.exposure / count == pytest.approx(2, rel=0.01)
    # Controls that go together would pass for a taste. Only neighbours, which compete for a draw, are related.
    uncertain = np.flatnonzero(drawn.std(axis=0) > 0)
    assert np.abs(np.triu(np.corrcoef(drawn[:, uncertain].T), 12)).max() < 0.04


@pytest.mark.parametrize("controls", [FEW, EVERY])
def test_exposure_is_visits_times_shares(controls):
    purchases, shop = small_shop(0, controls)
    pairs, dense = shop.pairs(purchases), shop.visits(purchases).toarray() @ shop.shares.T
    owner = np.arange(purchases.n_customers).repeat(np.diff(pairs.starts))
    np.testing.assert_allclose(pairs.exposure, dense[owner, pairs.product], rtol=1e-5)
    np.testing.assert_array_equal(pairs.count, shop.bought(purchases).toarray()[owner, pairs.product])
    assert (len(owner) == dense.size) == (controls is EVERY)


@pytest.mark.parametrize("controls", [FEW, EVERY])
@pytest.mark.parametrize("rank", [0, 1, 3, 9, 32])
def test_customers_reach_the_minimum_of_the_naive_loss(rank, controls):
    purchases, shop = small_shop(rank, controls, customers=4)
    pairs, parameters = shop.pairs(purchases), some_parameters(rank, rank, 0.7 / (1 + rank) ** 0.5)
    fit = fit_customers(pairs, product_table(parameters), None, 1e-8, for_products=False)
    losses = [naive_loss(z.astype(float), pairs, i, parameters) for i, z in enumerate(fit.state)]
    assert not fit.unsolved
    assert fit.loss == pytest.approx(sum(losses), abs=2e-3)
    bounds = [(None, None), (1e-4, None), *[(None, None)] * rank]
    better = minimize(naive_loss, fit.state[0], (pairs, 0, parameters), bounds=bounds, options={"maxiter": 3})
    assert better.fun > losses[0] - 1e-4


@pytest.mark.parametrize("controls", [FEW, EVERY])
@pytest.mark.parametrize(("rank", "scale"), [(0, 0), (2, 0.1), (2, 0.8), (10, 0.3)])
def test_the_gradient_matches_finite_differences(rank, scale, controls):
    purchases, shop = small_shop(rank, controls, customers=30)
    solver, start = RetailSolver(shop, np.linspace(0, 1, 3)), some_parameters(1, rank, scale)
    data, search = solver.encode(purchases), solver.search(start, len(purchases.t))

    def objective(at):
        return search.objective(at, solver.update(data, solver.prepare(at), None)[0])

    sizes = [array.size for array in start.as_arrays().values()]
    gradients = np.split(objective(start)[1], np.cumsum(sizes)[:-1])
    for (name, array), gradient in zip(start.as_arrays().items(), gradients, strict=True):
        step = 0.01 * np.random.default_rng(2).normal(size=array.shape)
        up, down = (objective(replace(start, **{name: array + sign * step}))[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(gradient @ step.ravel(), rel=0.02, abs=2e-3), name


def dense_score(held, shop, parameters, means, habit):
    visits, bought = shop.visits(held.kept).toarray(), shop.bought(held.kept).toarray()
    lasting, passing = habit.shapes(parameters.log_shape)
    when, total = shop.period_of(held.kept), 0.0
    for i, now, sold in zip(held.row_customer, held.period, held.sold.toarray(), strict=True):
        appeal = np.exp(parameters.intercept + parameters.loadings @ means[i])
        appeal *= bought[i].sum() / (shop.shares @ visits[i] @ appeal)
        fading, own = 0.5 ** (np.abs(np.arange(PERIODS) - now) / habit.half_life), held.kept.owner == i
        rate = appeal * (lasting + bought[i]) / (lasting + shop.shares @ visits[i] * appeal)
        near = np.bincount(held.kept.product[own], fading[when[own]], PRODUCTS)
        rate *= shop.shares[:, now] * (passing + near) / (passing + shop.shares @ (fading * visits[i]) * rate)
        total += sold @ np.log(rate / rate.sum())
    return total


def test_the_held_out_score_equals_a_dense_one_and_its_habit_is_the_best(monkeypatch):
    monkeypatch.setattr(scoring, "CONTROLS", EVERY)
    (purchases, shop), parameters = small_shop(3, FEW, customers=150), some_parameters(3, 2)
    held = HeldOut.of(purchases, shop, 4.0)
    means = np.random.default_rng(0).normal(size=(held.kept.n_customers, 2))
    habit, score = held.best_habit(parameters.loadings, parameters.intercept, parameters.log_shape, means)
    assert 0.1 < score.purchases.sum() / len(purchases.t) < 0.3
    assert score.loglik.sum() == pytest.approx(dense_score(held, shop, parameters, means, habit), rel=1e-5)
    for name in ("lasting", "passing"):
        for step in (-1.5, 1.5):
            other = replace(habit, **{name: getattr(habit, name) + step})
            assert dense_score(held, shop, parameters, means, other) < score.loglik.sum() + 1  # the weak prior's part


@pytest.mark.parametrize("planted", [0, 1, 2, 3, 5, 6, 10, 12, 16, 24, 32])
def test_the_waves_find_where_the_gain_levels_off_without_scoring_every_rank(planted):
    candidates, noise = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32), np.resize([0.1, -0.1], 100)

    def score(rank):
        return Score(min(rank, planted) + noise * (rank > 0), np.full(100, 20.0))

    scores = {0: score(0)}
    while wave := next_wave(candidates, scores):
        scores |= {rank: score(rank) for rank in wave}
    assert choose(candidates, scores) == planted
    assert len(scores) <= 9


@pytest.mark.parametrize(("customers", "giants"), [(30, 1), (600, 1), (600, 8)])
@pytest.mark.parametrize("share", [0.35, 0.95])
@pytest.mark.parametrize(("of_crowd", "of_giants"), [(2, 0), (0, 2), (2, 4)])
def test_no_few_customers_decide_the_rank(customers, giants, share, of_crowd, of_giants):
    random = np.random.default_rng(0)
    crowd = random.poisson(20, customers) + 1.0
    purchases = np.append(crowd, np.full(giants, crowd.sum() * share / (1 - share) / giants))
    tastes = np.repeat([of_crowd, of_giants], [customers, giants])

    def score(rank):  # each true taste adds 0.05 a purchase, and each false one costs a little
        gain = 0.05 * np.minimum(rank, tastes) - 0.01 * np.maximum(rank - tastes, 0)
        return Score(gain * purchases + (rank > 0) * random.normal(0, 0.05 * purchases**0.5), purchases)

    assert choose(range(5), {rank: score(rank) for rank in range(5)}) == of_crowd


@pytest.mark.parametrize("candidates", [(0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16), (3, 5, 7), (10, 12, 16), (0, 1)])
def test_the_waves_find_the_best_rank_where_surplus_factors_do_harm(candidates):
    noise = np.resize([0.01, -0.01], 100)
    for planted in candidates:
        scores, wave = {}, [0]
        while wave:
            gains = {rank: min(rank, planted) - 0.4 * max(rank - planted, 0) for rank in wave}
            scores |= {rank: Score(gain + noise * (rank > 0), np.full(100, 20.0)) for rank, gain in gains.items()}
            wave = next_wave(candidates, scores)
        assert choose(candidates, scores) == planted


def test_truncating_keeps_the_directions_that_purchases_show():
    rng = np.random.default_rng(0)
    popularity = np.repeat([0.99 / 500, 0.01 / 500], 500)
    planted = rng.normal(size=(1000, 3)) * np.where(popularity[:, None] > 1e-3, [1, 0.5, 0.1], [0.1, 0.1, 2])
    turned = TasteParameters(planted @ np.linalg.qr(rng.normal(size=(3, 3)))[0], *np.zeros((3, 1000)))
    kept = truncated(turned, 2, popularity).loadings
    assert (np.abs(np.diag(np.corrcoef(kept[:500].T, planted[:500, :2].T), 2)) > 0.99).all()


def test_movement_leaves_out_what_customers_undo_and_discounts_weak_factors():
    rng = np.random.default_rng(0)
    loadings, even = rng.normal(size=(5000, 3)) * [1, 1, 0.1], np.full(5000, 1 / 5000)
    assert movement(loadings, loadings @ rng.normal(size=(3, 3)) + 4, even) == pytest.approx(0, abs=1e-9)
    strong, weak = (movement(loadings, np.outer(rng.normal(0, 0.1, 5000), axis), even) for axis in np.eye(3)[::2])
    assert strong == pytest.approx(0.1**2 / 2, rel=0.1)
    assert weak < strong / 30


def test_halves_are_matched_whatever_their_order_and_signs():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(3000, 3))
    first, second = (whole * [1, 1, 0.1] + rng.normal(size=(3000, 3)) * [0.01, 1, 1] for _ in range(2))
    correlations = split_half_correlations(whole, -first[:, ::-1], second[:, [1, 2, 0]] + 5, np.ones(3000))
    np.testing.assert_allclose(correlations, [1, 0.5, 0], atol=0.05)
