"""Responses to planted prices, and the regression against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from dfa_dask import DynamicFactorAnalysis, InputError
from dfa_dask.answers.price_response import two_way_poisson
from dfa_dask.views.weekly_prices import _rolling_quantiles
from tests import shops

CUSTOMERS, WEEKS, EACH = 400, 40, 10
SLOPES = {"keen": -3.0, "deaf": 0.0, "fixed": 0.0, "bulk": 0.0}
PRODUCTS = pd.DataFrame({"product": [f"p{n}" for n in range(4 * EACH)], "category": np.repeat(list(SLOPES), EACH)})


def shop(spread, bulk_price):
    """Prices are cut in a quarter of the weeks, but for `fixed`, and `bulk`, which is cheaper by the dozen."""
    rng, kind = np.random.default_rng(0), PRODUCTS["category"].to_numpy()
    cut = np.log(0.75) * (rng.random((WEEKS, len(kind))) < 0.25) * np.isin(kind, ["keen", "deaf"])
    own = rng.normal(0, spread, CUSTOMERS)
    slope = PRODUCTS["category"].map(SLOPES).to_numpy() - own[:, None, None]
    habit, season = rng.gamma(1, 1, (CUSTOMERS, 1, len(kind))), rng.lognormal(0, 0.2, (WEEKS, 1))
    bought = rng.random((CUSTOMERS, WEEKS, len(kind))) < 0.06 * habit * season * np.exp(slope * cut)
    customer, week, product = np.nonzero(bought)
    quantity = rng.choice([1, 12], len(week))
    price = 2 * np.exp(cut[week, product]) * np.where((kind[product] == "bulk") & (quantity > 1), bulk_price, 1)
    log = shops.rows(customer, product, 5.5 + 7 * week + customer % 7).assign(
        quantity=quantity, amount=quantity * price
    )
    model = DynamicFactorAnalysis(method="retail", rank=0, blocks=2).fit(log, products=PRODUCTS, client="serial")
    return model, pd.Series(own, [f"c{number}" for number in range(CUSTOMERS)])


@pytest.fixture(scope="module")
def alike():
    return shop(0, 0.7)[0]


def proneness(model):
    return model.forecast("28d").customers().compute(scheduler="sync").set_index("customer")["deal_proneness"]


@pytest.mark.parametrize(("weeks", "unsold"), [(1, 0.5), (5, 0), (40, 0.3), (40, 0.95)])
def test_usual_prices_are_the_rolling_quantiles_of_pandas(weeks, unsold):
    random = np.random.default_rng(weeks)
    price = np.where(random.random((30, weeks)) < unsold, np.nan, random.normal(size=(30, weeks)))
    nearby = pd.DataFrame(price.T).rolling(13, min_periods=1, center=True)
    np.testing.assert_allclose(_rolling_quantiles(price, (0.75, 0.5)), [nearby.quantile(0.75).T, nearby.median().T])


def test_the_regression_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.3, (2, 8, 15))
    counts = rng.poisson(np.exp(2 + rng.normal(size=(8, 1)) + rng.normal(0, 0.3, 15) - 2 * x[0])).astype(float)
    x[0, counts == 0], x[1, :2, :4] = np.nan, np.nan
    row, column = np.indices(counts.shape).reshape(2, -1)
    cells = pd.DataFrame({"y": counts.ravel(), "a": x[0].ravel(), "b": x[1].ravel(), "i": row, "j": column}).dropna()
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cells["i"], "use_correction": False}, "disp": False}
    expected = smf.poisson("y ~ a + b + C(i) + C(j)", cells).fit(**options)
    slopes, errors = two_way_poisson(counts, x)
    np.testing.assert_allclose(slopes, expected.params[["a", "b"]], rtol=1e-6)
    np.testing.assert_allclose(errors, expected.bse[["a", "b"]] * np.sqrt(8 / 7), rtol=1e-3)
    assert two_way_poisson(counts + 1, np.broadcast_to(rng.normal(size=15), (1, 8, 15))) is None


def test_planted_responses_are_found_and_others_get_no_figure(alike):
    table = alike.price_response().set_index("category")
    for name in ("keen", "deaf"):
        assert table.loc[name, "response"] == pytest.approx(SLOPES[name], abs=0.25)
        assert abs(table.loc[name, "placebo"]) < 0.25
        assert 0.02 < table.loc[name, "se"] < 0.15
    assert table["response"][["fixed", "bulk"]].isna().all()
    notes = {"keen": "", "deaf": "", "fixed": "prices hardly move", "bulk": "prices follow the quantity bought"}
    assert table["note"].to_dict() == notes


def test_deal_proneness_follows_the_planted_trait_at_its_own_size(alike):
    model, truth = shop(1.2, 1)
    found = np.log1p(proneness(model)) / -np.log(0.9)
    assert found.corr(truth) > 0.6
    assert np.polyfit(found, truth[found.index], 1)[0] == pytest.approx(1, abs=0.25)
    assert proneness(alike).std() < proneness(model).std() / 4


def test_deal_proneness_stays_near_the_truth_for_those_who_wait_for_a_rare_sale():
    """Each product is 30% off in one week of twenty. A tenth of the customers then buy thirty times as much of it."""
    rng, shape = np.random.default_rng(0), (CUSTOMERS, WEEKS, len(PRODUCTS))
    sale, waits = (np.arange(WEEKS)[:, None] + np.arange(shape[2])) % 20 == 0, np.arange(CUSTOMERS) < 40
    chance = np.where(waits[:, None, None], 0.03 * np.where(sale, 30, 1), 0.25)
    customer, week, product = np.nonzero(rng.random(shape) < chance)
    log = shops.rows(customer, product, 5.5 + 7 * week).assign(amount=np.where(sale[week, product], 1.4, 2))
    found = proneness(DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial"))
    truth = 30 ** (np.log(0.9) / np.log(0.7))
    assert 1 + found[[f"c{number}" for number in range(40)]].median() == pytest.approx(truth, rel=0.35)
    assert 1 + found.max() < 1.5 * truth


def test_without_money_there_is_no_response():
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(shops.plain(customers=20), client="serial")
    with pytest.raises(InputError, match="has no money"):
        model.price_response()
