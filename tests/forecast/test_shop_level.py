import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.forecast.till.trade import Trade
from dfa_dask.forecast.till.weeks import Weeks

WEEK = np.array([300.0, 80, 90, 100, 110, 0, 200])  # by age, with a closing day
CUT, HORIZON = 140, 14
START, RETAIL = pd.Timestamp("2025-01-06"), DynamicFactorAnalysis(method="retail", rank=0)


def coming_trips(trips, length, year=0):
    weeks = Weeks(7, -(-len(trips) // 7), year / 7, True) if len(trips) >= 14 else Weeks(1, len(trips), 0, False)
    return Trade(trips[None, None].astype(float), weeks).by_step(length)[0, 0, 1:].sum()


def log_of(chance, hours=0):
    """`chance` is customers x days."""
    random = np.random.default_rng(0)
    customer, day = np.nonzero(random.random(chance.shape) < chance)
    time = START + pd.to_timedelta(day, "D") + pd.to_timedelta(random.uniform(8, 20, len(day)) * hours, "h").round("s")
    return pd.DataFrame({"customer": customer, "product": random.integers(20, size=len(day)), "time": time})


@pytest.mark.parametrize("length", [1, 2, 3, 7, 10, 28])
def test_coming_trips_follow_the_week_and_pass_over_a_gap(length):
    trips, coming = np.tile(WEEK, 20), np.tile(WEEK[::-1], 4)[:length].sum()
    assert coming_trips(trips, length) == pytest.approx(coming)
    trips[2:12] *= 0.1
    assert coming_trips(trips, length) == pytest.approx(coming)


def test_a_slump_that_lasts_is_no_gap():
    trips = np.tile(WEEK, 20)
    trips[:60] *= 0.3
    assert coming_trips(trips, 7) == pytest.approx(0.3 * WEEK.sum(), rel=0.15)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize("dated", [True, False])
def test_nights_are_no_gap_in_a_log_that_is_cut_finer_than_days(dated):
    random, hours = np.random.default_rng(0), np.arange(14 * 24)
    chance = np.outer(random.gamma(1.5, 0.01, 3000), hours % 24 >= 8)
    customer, hour = np.nonzero(random.random(chance.shape) < chance)
    time = pd.Timestamp("2025-01-06") + pd.to_timedelta(hour, "h") if dated else hour
    log = pd.DataFrame({"customer": customer, "product": random.integers(20, size=len(hour)), "time": time})
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log[hour < 13 * 24], client="serial")
    outlook = model.forecast("1d" if dated else 24).customers().compute(scheduler="sync")
    expected = chance[outlook["customer"].astype(int), 13 * 24 :].sum()
    assert outlook["expected_visits"].sum() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("steps", [1, 13, 14, 200])
@pytest.mark.parametrize("rate", [0.05, 0.5, 3])
def test_a_quiet_shops_empty_days_are_not_taken_for_gaps(steps, rate):
    draws = np.random.default_rng(0).poisson(rate, (400, steps))
    foreseen = [coming_trips(trips, 7) for trips in draws if trips.any()]
    # A shop's history begins with its first trip.
    began = [np.trim_zeros(trips, "b").mean() for trips in draws if trips.any()]
    assert np.sum(foreseen) == pytest.approx(7 * np.sum(began), rel=0.15)


@pytest.mark.parametrize(("years", "recurs", "expected"), [(0.9, True, 0), (3, True, 1), (3, False, 0)])
def test_last_years_rush_is_expected_again_if_such_things_recur(years, recurs, expected):
    age, random = np.arange(int(years * 365)), np.random.default_rng(0)
    rushes = [350, 714, 1078, 100, 464, 828] if recurs else [350, 650, 900, 100, 420, 1000]
    rush = np.any([(first <= age) & (age < first + 14) for first in rushes], axis=0)
    trips = random.poisson(WEEK[age % 7] * np.where(rush, 1.6, 1)).astype(float)
    # Without seasons, a forecast holds a little of every rush.
    ordinary = 2 * WEEK.sum() if expected else coming_trips(trips, 14)
    assert np.log(coming_trips(trips, 14, year=364) / ordinary) == pytest.approx(expected * np.log(1.6), abs=0.05)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize(
    "busyness",
    [
        pytest.param(lambda day: 1 + 0 * day, id="steady"),
        pytest.param(lambda day: np.where((day > 112) & (day < 130), 0.05, 1), id="a gap in the export"),
        pytest.param(lambda day: np.where(day < 119, 0.7, 1), id="a rise"),
        pytest.param(lambda day: np.where(day < 100, 1, 0.7), id="a fall"),
    ],
)
def test_the_number_of_visitors_follows_the_shops_latest_ordinary_days(busyness):
    random, days = np.random.default_rng(0), np.arange(CUT + HORIZON)
    chance = 1 - np.exp(-np.outer(random.gamma(1.5, 0.02, 5000), busyness(days)))
    customer, day = np.nonzero(random.random(chance.shape) < chance)
    time = pd.Timestamp("2025-01-06") + pd.to_timedelta(day, "D")
    log = pd.DataFrame({"customer": customer, "product": random.integers(20, size=len(day)), "time": time})
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log[day < CUT], client="serial")
    outlook = model.forecast(f"{HORIZON}d").customers().compute(scheduler="sync")
    later = chance[outlook["customer"].astype(int), CUT:]
    assert outlook["p_visit"].sum() == pytest.approx((1 - np.prod(1 - later, axis=1)).sum(), rel=0.1)
    assert outlook["expected_visits"].sum() == pytest.approx(later.sum(), rel=0.1)


def test_a_step_in_trade_a_year_ago_is_no_season():
    trips = np.random.default_rng(0).poisson(np.where(np.arange(900) < 360, 50, 5)).astype(float)
    assert coming_trips(trips, 91, year=364) == pytest.approx(91 * 50, rel=0.05)


@pytest.mark.parametrize("open_for", [3, 14, 30])
@pytest.mark.parametrize("trickle", [0, 0.05])
def test_a_closure_that_has_ended_is_passed_over(open_for, trickle):
    age = np.arange(365)
    trips = np.random.default_rng(0).poisson(
        WEEK[age % 7] * np.where((age >= open_for) & (age < open_for + 91), trickle, 1)
    )
    assert coming_trips(trips.astype(float), 28) == pytest.approx(4 * WEEK.sum(), rel=0.08)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize("shop", ["flat", "reopened", "customers turn over", "billed on one day a month"])
def test_totals_are_those_of_the_known_customers(shop):
    random, days, cut = np.random.default_rng(1), np.arange(364 + 91), 364
    chance = random.gamma(1.5, 0.04, (1500, 1)) * np.ones(len(days))
    if shop == "reopened":
        chance[:, cut - 105 : cut - 14] = 0
    elif shop == "customers turn over":
        first = random.integers(-300, len(days), (1500, 1))
        chance *= 2 * ((days >= first) & (days < first + random.exponential(150, (1500, 1))))
    elif shop == "billed on one day a month":
        chance = 0.9 * np.ones((1500, 1)) * (days % 30 == 0)
    log = log_of(chance)
    past = log[log["time"] < START + pd.Timedelta(days=cut)]
    totals = RETAIL.fit(past, client="serial").forecast("91d").totals().loc["purchases"]
    came = log["customer"].drop(past.index).isin(past["customer"]).sum()
    assert totals["expected"] == pytest.approx(came, rel=0.12)
    assert totals["low"] < came < totals["high"]


def test_nobody_is_expected_while_the_shop_is_closed_for_the_night():
    model = RETAIL.fit(log_of(np.full((400, 60), 0.2), hours=1), client="serial")
    night, day = (model.forecast(horizon).totals().loc["visits", "expected"] for horizon in ("6h", "18h"))
    assert night < 1
    assert day == pytest.approx(40, rel=0.15)


@pytest.mark.parametrize(("holidays", "lost"), [([], 0), ([30], 0), ([9, 30, 51, 72, 93], 4 / 120)])
def test_a_shop_that_often_shuts_for_a_day_is_expected_to_do_so_again(holidays, lost):
    trips = np.where(np.isin(np.arange(120), holidays), 0.0, 100)
    trade = Trade(trips[None, None], Weeks(7, 18, 0, True), pd.Timestamp("2025-05-01"))
    assert trade.by_step(28)[0, 0, 1:].sum() == pytest.approx(2800 * (1 - lost))
