import math

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast import affinity
from dfa_dask.forecast.conditional_logit import ConditionalLogit
from dfa_dask.forecast.history import History, Sales, exposure
from dfa_dask.forecast.scores import Score


def history_of(counts):
    _, product = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    starts = np.concatenate([[0], np.cumsum(counts.sum(axis=1))])
    names = np.arange(len(counts)).astype(str).astype(object)
    return History(Purchases(names, starts, product, np.ones(len(product)), product * 0), counts.shape[1])


@pytest.mark.parametrize("products", [4, 30])
@pytest.mark.parametrize("new_only", [False, True])
def test_scores_match_their_definitions_and_add_up(products, new_only):
    random = np.random.default_rng(products)
    expected = random.gamma(1, 0.3, (40, products))
    actual = random.poisson(expected * random.gamma(1, 1, (40, 1)))
    left_out = random.random(expected.shape) < 0.5 * new_only
    deviance, ndcg, recall = 0.0, [], []
    for means, counts, gone in zip(expected, actual, left_out, strict=True):
        pairs = sorted(zip(means[~gone], counts[~gone], strict=True), reverse=True)
        deviance += sum(2 * ((y and y * math.log(y / mean)) - y + mean) for mean, y in pairs)
        if wanted := sum(y > 0 for _, y in pairs):
            gain = sum((y > 0) / math.log2(place + 2) for place, (_, y) in enumerate(pairs[:10]))
            ndcg.append(gain / sum(1 / math.log2(place + 2) for place in range(min(wanted, 10))))
            recall.append(sum(y > 0 for _, y in pairs[:10]) / wanted)
    first, second = (
        Score.of(expected[rows], expected[rows], actual[rows], left_out[rows] if new_only else None)
        for rows in (slice(7), slice(7, None))
    )
    measures = (first + second).measures()
    assert measures["deviance"] == pytest.approx(deviance / actual[~left_out].sum())
    assert measures["ndcg_at_10"] == pytest.approx(np.mean(ndcg))
    assert measures["recall_at_10"] == pytest.approx(np.mean(recall))


def test_no_purchases_give_no_measures():
    ones = np.ones((3, 5))
    assert set(Score.of(ones, ones, 0 * ones).measures().values()) == {None}


@pytest.mark.parametrize("half_life", [0.05, 1.0, math.inf])
def test_exposure_is_the_sum_of_the_weights(half_life):
    ticks, fine = np.linspace(0, 0.8, 9), np.linspace(0, 0.8, 10001)
    assert exposure(0.8, half_life, 0.1) == pytest.approx(0.1 * np.exp2((ticks - 0.8) / half_life).sum())
    assert exposure(0.8, half_life) == pytest.approx(np.trapezoid(np.exp2((fine - 0.8) / half_life), fine))


def test_weights_are_the_penalised_conditional_maximum():
    random = np.random.default_rng(0)
    design = random.normal(size=(2, 50, 8))
    events = random.poisson(np.exp(0.7 * design[0] - 0.4 * design[1] + random.normal(size=(50, 1))))

    def loss(weights):
        score = np.tensordot(weights, design, 1)
        return -(events * (score - logsumexp(score, axis=1, keepdims=True))).sum() + 25 * np.sum(
            (weights - [1, 0]) ** 2
        )

    logit = ConditionalLogit(np.repeat(np.arange(50), 8), events.ravel().astype(float), np.ones(400))
    weights, _ = logit.fit({"a": design[0].ravel(), "b": design[1].ravel()}, {"a": 1.0})
    np.testing.assert_allclose(list(weights.values()), minimize(loss, np.zeros(2)).x, atol=1e-4)


def test_affinity_is_a_ridge_regression_of_each_leading_product_on_the_others(monkeypatch):
    monkeypatch.setattr(affinity, "MOST_PRODUCTS", 6)
    counts = np.random.default_rng(0).poisson(np.linspace(0.05, 2, 9), (200, 9))
    history = history_of(counts)
    learned = affinity.Together(history, Sales.of(history)).affinity(3.0)
    assert learned.leading.tolist() == [3, 4, 5, 6, 7, 8]
    bought = (counts[:, 3:] > 0) / np.sqrt((counts[:, 3:] > 0).sum(axis=1, keepdims=True) + 1)
    ridge = 3.0 * np.sum(bought**2) / 200
    for target in range(6):
        others = np.delete(bought, target, axis=1)
        wanted = np.linalg.solve(others.T @ others + ridge * np.eye(5), others.T @ bought[:, target])
        np.testing.assert_allclose(learned.weights[:, target], np.insert(wanted, target, 0), atol=1e-3)
    scores = affinity.Scorer(learned).scores(affinity.ever_bought(history))
    assert (scores > 0).all()
    assert (np.diff(scores[:, :3], axis=1) > 0).all()  # the rest follow their number of buyers
