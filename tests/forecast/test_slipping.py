"""Who is slipping, in shops where it is known who changed."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, analyze
from tests import shops


def customers(log, horizon="28d"):
    model = DynamicFactorAnalysis(method="retail", rank=0, tolerance=0.01).fit(log, client="serial")
    table = model.forecast(horizon).customers().compute(scheduler="sync").set_index("customer")
    return table.assign(flagged=table["lapse_state"].isin(["slipping", "lapsed"]))


def thinned(log, kept):
    """Each visit stays with the chance that its rows have in `kept`."""
    visit = log.groupby(["customer", "time"]).ngroup()
    return log[np.random.default_rng(0).random(visit.max() + 1)[visit] < kept]


@pytest.mark.parametrize("seed", [0, 1])
def test_where_rare_visits_never_change_few_are_flagged_and_no_one_time_buyer(seed):
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(4000), rng.poisson(3.9, 4000))
    table = customers(
        shops.priced(shops.rows(owner, rng.integers(30, size=len(owner)), rng.uniform(0, 1095, len(owner))))
    )
    assert table["flagged"].mean() <= 0.02
    assert set(table["lapse_state"][table["past_visits"] == 1]) == {"new", "one-time"}
    assert not table["spend_at_risk"][~table["flagged"]].any()


@pytest.mark.parametrize("days", [320, 680])
def test_a_slow_season_is_nobodys_risk_whether_or_not_the_log_has_seen_one(days):
    log = shops.priced(shops.plain(visits=days / 9, days=days))
    table = customers(thinned(log, np.where(log["time"].dt.month.between(5, 8), 1, 0.15)))
    assert table["flagged"].mean() < 0.03
    assert table["usual_spend"].sum() == pytest.approx(table["expected_spend"].sum(), rel=0.02)


def test_a_shop_that_grows_by_newcomers_takes_nothing_from_its_regulars():
    log = shops.priced(shops.plain(customers=900, visits=40))
    number = log["customer"].str[1:].astype(int)
    regulars = customers(log[shops.day_of(log) >= (number - 100).clip(lower=0) * 0.4]).loc[
        [f"c{n}" for n in range(100)]
    ]
    assert regulars["flagged"].mean() <= 0.03
    assert regulars["usual_spend"].sum() == pytest.approx(regulars["past_spend"].sum() * 28 / 365, rel=0.1)


def test_a_fall_of_thirteen_weeks_shows_in_a_weekly_log():
    log = shops.priced(shops.plain(visits=150, days=1000))
    number, day = log["customer"].str[1:].astype(int), shops.day_of(log)
    log = thinned(log, np.where((number < 40) & (day > 909), 0.2, 1))
    table = customers(log.assign(time=log["time"].dt.to_period("W").dt.start_time))
    fell = table.index.str[1:].astype(int) < 40
    assert (table["lapse_p_value"][fell] <= 0.02).mean() > 0.5
    assert table["flagged"][fell].mean() > 5 * max(table["flagged"][~fell].mean(), 0.02)


@pytest.mark.parametrize("others", [0, 300])
def test_a_twice_weekly_account_is_all_but_sure_to_come(others):
    accounts = shops.plain(customers=12, days=700, visits=180)
    rest = shops.plain(customers=others + 1, days=700, seed=1)
    table = customers(pd.concat([accounts, rest.assign(customer="other " + rest["customer"])][: 1 + bool(others)]))
    assert table["p_visit"][table["past_visits"] >= 200].min() > (0.95 if others else 0.99)


def test_large_customers_who_still_come_but_buy_less_are_found_and_their_risk_is_one_sum(tmp_path):
    log, rng = shops.priced(shops.plain(visits=70)), np.random.default_rng(0)
    shrinking = log["customer"].value_counts().index[:60:3]
    log = log[~log["customer"].isin(shrinking) | (shops.day_of(log) < 270) | (rng.random(len(log)) < 0.3)]
    model = analyze(log, out=tmp_path, rank=3, horizon="28d", client="serial")
    table, lapsing, segments = (
        pd.read_csv(tmp_path / f"answers/{n}.csv") for n in ("customers", "lapsing", "segments")
    )
    theirs = table[table["customer"].isin(shrinking)]
    assert (theirs["p_visit"] > 0.9).all()
    assert (theirs["lapse_state"] == "slipping").mean() > 0.6
    assert (~lapsing["customer"].isin(shrinking)).sum() < 0.03 * len(table)
    assert (lapsing["p_visit"][lapsing["lapse_state"] == "lapsed"] <= 0.5).all()
    at_risk = lapsing["spend_at_risk"].sum()
    assert at_risk == pytest.approx((lapsing["usual_spend"] - lapsing["expected_spend"]).sum(), abs=0.5)
    assert [each["spend_at_risk"].sum() for each in (table, segments)] == pytest.approx([at_risk] * 2, abs=0.5)
    tested = pd.read_json(tmp_path / "answers/backtest.json", typ="series")["evaluation"]["spend"]["slipping"]
    assert tested["lost"] > max(0.8 * tested["at_risk"], 5 * tested["lost_by_recency"])
    assert f"fell {tested['lost']:,.0f} short" in " ".join(model.report().html.split())
