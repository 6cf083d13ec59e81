from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import false_discovery_control

from dfa_dask import InputError
from dfa_dask.answers.discoveries import discoveries
from dfa_dask.answers.trends import TRENDS
from dfa_dask.simulate import RetailDesign, simulate
from dfa_dask.views.leaders import leading_products
from tests.answers.logs import DAY, coded, shop_of, trends_of

STILL = RetailDesign(customers=600, products=200, separable=True, constant=True, habit=1, mood=1)


def clumped(rates, seed=0):
    """Purchases come five to a basket on average. A steady crowd of other products sells beside these."""
    rng = np.random.default_rng(seed)
    baskets = rng.poisson(np.vstack([rates, np.full((300, np.shape(rates)[1]), 20)]) / 5)
    return baskets + rng.negative_binomial(np.maximum(baskets, 1), 0.2) * (baskets > 0)


def test_discoveries_are_benjamini_and_hochbergs():
    p_values = np.random.default_rng(0).random(500) ** 4
    assert discoveries(p_values).tolist() == (false_discovery_control(p_values) <= 0.05).tolist()
    assert discoveries(np.empty(0)).tolist() == []


def test_a_shop_in_which_nothing_moves_has_no_trends():
    table = trends_of(coded(*simulate(STILL))[1])
    assert len(table) == STILL.products
    assert not table["trend"].isin(TRENDS).any()
    assert not table.isna().any(axis=None)


@pytest.mark.parametrize("weeks", [12, 52, 156])
def test_clumps_and_a_busier_shop_are_no_trends(weeks):
    rates = np.geomspace(0.2, 50, 2000)[:, None] * np.linspace(1, 3, weeks)
    alarms = [trends_of(shop_of(clumped(rates, seed)[:2000]))["trend"].isin(TRENDS).sum() for seed in range(3)]
    assert sum(alarms) <= 1


def test_planted_launches_and_withdrawals_are_found():
    log, truth = simulate(replace(STILL, launches=0.2, withdrawals=0.2, promotions=1))
    table = trends_of(coded(log, truth)[1])
    first, early, late, last = (truth.calendar([0, 0.2, 0.8, 0.9999]) > 0).T
    trend, sold = table["trend"].to_numpy(), (table["earlier"] + table["recent"]).to_numpy() >= 50
    assert (trend[~early & last & sold] == "new").mean() > 0.9
    assert (trend[first & ~late & sold] == "gone").mean() > 0.9
    assert not first[trend == "new"].any()
    assert not last[trend == "gone"].any()
    assert np.isin(trend[first & last], TRENDS).mean() < 0.05


def test_rises_falls_and_peaks_within_a_year():
    t = np.linspace(0, 1, 52)
    shapes = [1 + 6 * t**2, 7 - 6 * t, 1 + 8 * np.exp(-(((t - 0.5) / 0.08) ** 2)), 8.0 * (abs(t - 0.5) < 0.1)]
    table = trends_of(shop_of(clumped(20 * np.array(shapes))))
    assert table["trend"][:4].tolist() == ["rising", "falling", "peaked", "peaked"]
    assert table["change"][0] == pytest.approx(shapes[0][t > 2 / 3].mean() / shapes[0][t < 2 / 3].mean(), rel=0.25)


def test_a_season_must_come_back():
    year = np.arange(157) / 52.18
    summer = abs(year % 1 - 0.5) < 0.12
    shapes = [1 + 5 * summer, 6.0 * summer, 1 + 5 * summer * (year < 1), 3.0 * (year > 2.4), 3.0 * (year < 1.5)]
    sales = clumped(20 * np.array(shapes))
    assert trends_of(shop_of(sales))["trend"][:5].tolist() == ["seasonal", "seasonal", "no trend", "new", "gone"]
    assert "seasonal" not in set(trends_of(shop_of(sales[:, :70]))["trend"])


def test_what_cannot_be_tested_says_so():
    weekend = clumped([[0] * 5 + [900] * 2])
    assert set(trends_of(shop_of(weekend, period=DAY))["trend"]) == {"untested"}
    table = trends_of(shop_of(clumped(np.zeros((1, 52)))))
    assert table.loc[0, ["trend", "change", "p_value"]].tolist() == ["untested", 1, 1]
    with pytest.raises(InputError, match="no calendar"):
        trends_of(replace(shop_of(weekend), calendar=None))


def test_a_taste_is_led_by_products_that_people_buy():
    loadings = np.array([[3.0, 0], [1, 0], [0.2, 1.5], [-1, 0], [0, -1.5]])
    leaders = leading_products(shop_of(np.array([[2], [500], [3000], [1100], [3000]]), loadings=loadings))
    assert leaders.groupby(["factor", "side"])["product"].first().tolist() == ["2", "4", "3", "5"]


@pytest.mark.parametrize("weeks", [78, 156])
def test_only_what_first_sold_within_the_last_year_is_new(weeks):
    rates = 50.0 * (np.arange(weeks) >= np.array([[weeks - 70], [weeks - 30]]))
    assert (trends_of(shop_of(clumped(rates)))["trend"][:2] == "new").tolist() == [False, True]
