import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime, minimize
from scipy.special import expit
from scipy.stats import mannwhitneyu

from dfa_dask.core.purchases import Purchases
from dfa_dask.forecast.evaluation.measures import GROUPS, MeasureSums, Reliability, differences
from dfa_dask.forecast.features import affinity
from dfa_dask.forecast.features.market import Market
from dfa_dask.forecast.learners.hurdle import Examples, fit_hurdle
from dfa_dask.forecast.learners.network import Network, fill_gradient
from dfa_dask.forecast.learners.regression import regress
from dfa_dask.forecast.scoring.candidates import survey
from dfa_dask.history.counts import History
from dfa_dask.history.occasions import OccasionCounts
from dfa_dask.history.timeline import Timeline
from dfa_dask.runtime.runner import Runner


def purchases_of(rows):
    rows = rows.sort_values(["customer", "t", "product"])
    starts = np.append(0, np.cumsum(np.bincount(rows["customer"])))
    baskets = rows.groupby("customer")["t"].rank(method="dense").to_numpy(np.int32) - 1
    names = np.arange(len(starts) - 1).astype(str).astype(object)
    return Purchases(names, starts, rows["product"].to_numpy(np.int32), rows["t"].to_numpy(), baskets)


def score(expected, actual, left_out):
    expected, actual = expected * ~left_out, sparse.coo_array(actual * ~left_out)
    lists = np.argsort(-expected, axis=1)[:, :10]
    return MeasureSums.of(actual, expected[actual.coords], expected.sum(axis=1), lists, np.arange(len(lists)) % GROUPS)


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
    first, second = (score(expected[rows], actual[rows], left_out[rows]) for rows in (slice(7), slice(7, None)))
    measures = (first + second).measures()
    assert measures["deviance"] == pytest.approx(deviance / actual[~left_out].sum())
    assert measures["ndcg_at_10"] == pytest.approx(np.mean(ndcg))
    assert measures["recall_at_10"] == pytest.approx(np.mean(recall))


def test_no_purchases_give_no_measures():
    ones = np.ones((3, 5))
    assert set(score(ones, 0 * ones, ones < 0).measures().values()) == {None}


def test_binned_measures_match_those_of_the_rows():
    random = np.random.default_rng(0)
    chance = random.beta(1, 3, 5000)
    outcome = random.random(5000) < chance**1.2
    binned = Reliability.of(chance, outcome, np.arange(5000) % GROUPS)
    auc = mannwhitneyu(chance[outcome], chance[~outcome]).statistic / outcome.sum() / (~outcome).sum()
    assert binned.measures()["auc"] == pytest.approx(auc, abs=1e-3)
    assert binned.measures()["brier"] == pytest.approx(np.mean((chance - outcome) ** 2))
    tenths = np.argsort(chance).reshape(10, -1)
    wanted = np.column_stack([chance[tenths].mean(axis=1), outcome[tenths].mean(axis=1)])
    np.testing.assert_allclose(pd.DataFrame(binned.deciles()), wanted, atol=0.01)


def test_intervals_cover_the_true_difference_nineteen_times_in_twenty():
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        rows = random.poisson(20, GROUPS)
        theirs = random.normal(0.3 * rows, np.sqrt(rows))
        sums = (np.column_stack([total, rows]) for total in (theirs + random.normal(0.1 * rows, np.sqrt(rows)), theirs))
        lead = differences(*sums, lambda sums: {"mean": sums[:, 0].sum() / sums[:, 1].sum()})["mean"]
        covered.append(lead["low"] < 0.1 < lead["high"])
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


def test_a_history_counts_each_pair_once_a_step():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.integers(0, [9, 5, 41], (400, 3)), columns=["customer", "product", "day"])
    history = History(purchases_of(rows.assign(t=rows["day"] / 40)), 5, Timeline(1 / 40, 0.1, 0.0), origin=10)
    days = rows[rows["day"] <= 30].drop_duplicates().assign(age=lambda rows: 30 - rows["day"])
    ages = days.groupby(["customer", "product"])["age"]
    assert [*zip(history.customer, history.product, strict=True)] == ages.size().index.tolist()
    np.testing.assert_array_equal(history.age[history.last], ages.min())
    np.testing.assert_array_equal(history.trips, days.groupby("customer")["day"].nunique())
    np.testing.assert_allclose(history.pair_counts[0], ages.agg(lambda age: np.exp2(-age / 7).sum()), rtol=1e-5)


def test_the_season_is_the_coming_days_a_year_ago():
    day, product = np.divmod(np.arange(500 * 3), 3)
    sold = (product > 0) | ((day % 365 >= 135) & (day % 365 < 160)) | (day % 20 == 0)
    rows = pd.DataFrame({"customer": 0, "product": product, "t": day / 499})[sold]
    timeline = Timeline(1 / 499, 0.1, 365.0)
    sales = OccasionCounts.of(History(purchases_of(rows), 3, timeline))
    assert Market.at(sales, timeline, 0, 20).features["season"][0] > 1
    assert abs(Market.at(sales, timeline, 90, 20).features["season"][0]) < 0.3


def test_a_survey_adds_up_to_the_whole():
    share = np.random.default_rng(0).dirichlet(np.full(50, 0.5)) + 1e-3
    keys, weight = survey(np.arange(20_000).astype(str).astype(object), np.array([3, 57]), share, 12)
    assert len(keys) < 13 * 20_000
    np.testing.assert_allclose(np.bincount(keys % 50, weight), 20_000, rtol=0.1)


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_regression_is_the_penalised_maximum(family):
    random = np.random.default_rng(0)
    design, weight, offset = random.normal(size=(300, 2)), random.random(300), random.normal(size=300) / 2
    outcome = (random.random(300) < expit(design @ [0.7, -0.4])).astype(float)

    def loss(coefficients):
        scores = offset + design @ coefficients
        cumulant = np.logaddexp(0, scores) if family == "logistic" else np.exp(scores)
        return weight @ (cumulant - outcome * scores) + 2.5 * coefficients @ coefficients

    fitted = regress(family, design, outcome, weight, offset, np.full(2, 5.0))
    np.testing.assert_allclose(fitted, minimize(loss, np.zeros(2)).x, atol=1e-3)


def test_the_networks_gradient_is_that_of_its_loss():
    random = np.random.default_rng(0)
    design, outcome, weight = random.normal(size=(20, 2)), random.random(20) < 0.5, random.random(20)
    parameters = random.normal(0, 0.3, len(Network.initial(2).parameters))

    def loss(parameters):
        scores = 0.3 + Network(parameters)(design)
        return weight @ (np.logaddexp(0, scores) - outcome * scores)

    gradient = np.empty_like(parameters)
    fill_gradient(parameters, design, outcome.astype(float), weight, np.full(20, 0.3), gradient)
    np.testing.assert_allclose(gradient, approx_fprime(parameters, loss), atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "log_odds"),
    [
        ("network", lambda a, b, latest: a + 2 * a * b),
        ("regression", lambda a, b, latest: a + b + np.where(latest, 0, 2 * a * b)),
        ("plain", lambda a, b, latest: a + np.where(latest, -b, b)),
    ],
)
def test_a_correction_is_kept_only_if_it_holds_at_the_latest_origin(kind, log_odds):
    random = np.random.default_rng(0)
    (a, b), origin = random.normal(size=(2, 12_000)).astype(np.float32), np.arange(12_000) % 4
    chance, ones = expit(log_odds(a, b, origin == 0)), np.ones(12_000, np.float32)
    counts = ((random.random(12_000) < chance) * (1 + random.poisson(2, 12_000))).astype(np.float32)
    hurdle = fit_hurdle(
        Examples({"a": a, "b": b}, counts[:, None], origin, ones, ones, 0 * origin, 0 * ones), {"a": 1.0}, 3.0, Runner()
    )
    predicted, means = hurdle.predict({"a": a, "b": b})
    assert hurdle.kind == kind
    assert np.median(means) == pytest.approx(3, rel=0.05)
    assert kind != "network" or np.abs(predicted - chance).mean() < np.abs(expit(a) - chance).mean() / 2


@pytest.mark.parametrize("customers", [5, 200])
def test_affinity_is_a_ridge_regression_of_each_leading_product_on_the_others(monkeypatch, customers):
    monkeypatch.setattr(affinity, "MOST_PRODUCTS", 12)
    ever = np.random.default_rng(0).random((customers, 15)) < 0.6
    learned = affinity.Affinity.of(sparse.csr_array(ever.astype(np.float32)), np.arange(15.0))
    assert learned.leading.tolist() == [*range(3, 15)]
    bought = ever[:, 3:] / np.sqrt(ever[:, 3:].sum(axis=1, keepdims=True) + 1)
    ridge = affinity._NOISE * np.sum(bought**2) / customers
    for target in range(12):
        others = np.delete(bought, target, axis=1)
        wanted = np.linalg.solve(others.T @ others + ridge * np.eye(11), others.T @ bought[:, target])
        np.testing.assert_allclose(learned.weights[:, target], np.insert(wanted, target, 0), atol=1e-4)
