"""Spend, against shops whose customers' rates and basket values are planted."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, analyze, read_events

RETAIL, START = DynamicFactorAnalysis(method="retail", rank=0), pd.Timestamp("2025-01-06")
CUT, HORIZON = 280, 56


@pytest.fixture(scope="module")
def shop():
    """The first 100 customers come twice a week, and leave on day 200."""
    rng, count = np.random.default_rng(0), 2000
    rate, value = np.append(np.full(100, 0.3), rng.gamma(1.2, 0.04, count - 100)), rng.lognormal(3, 0.7, count)
    days = np.arange(CUT + HORIZON)
    customer, day = np.nonzero(
        rng.random((count, len(days))) < rate[:, None] * np.where(np.arange(count)[:, None] < 100, days < 200, 1)
    )
    product = rng.integers(5, size=len(day)) + 5 * (customer % 2)
    log = pd.DataFrame(
        {"customer": customer.astype(str), "product": product, "time": START + pd.to_timedelta(day, "D")}
    )
    log = log.assign(
        amount=(value[customer] * rng.gamma(3, 1 / 3, len(day))).round(2),
        product_category=np.where(product < 5, "Even", "Odd"),
    )
    truth = pd.Series(rate * value * HORIZON * (np.arange(count) >= 100), np.arange(count).astype(str))
    return log[day < CUT], log[day >= CUT], truth


@pytest.fixture(scope="module")
def forecast(shop):
    return RETAIL.fit(shop[0], client="serial").forecast(f"{HORIZON}d")


@pytest.fixture(scope="module")
def table(forecast):
    return forecast.customers().compute(scheduler="sync").set_index("customer")


def test_expected_spend_follows_the_planted_means_and_its_interval_holds(shop, table):
    past, later, truth = shop
    pd.testing.assert_series_equal(
        table["past_spend"].sort_index(), past.groupby("customer")["amount"].sum(), check_names=False
    )
    fifths = table.assign(truth=truth).groupby(pd.qcut(table["expected_spend"], 5))[["expected_spend", "truth"]].mean()
    np.testing.assert_allclose(fifths["expected_spend"][1:], fifths["truth"][1:], rtol=0.15)
    assert table["expected_spend"].corr(truth) > table["past_spend"].corr(truth)
    spent = later.groupby("customer")["amount"].sum().reindex(table.index, fill_value=0)
    assert (spent > table["spend_high"]).mean() == pytest.approx(0.1, abs=0.03)
    assert (spent < table["spend_low"]).mean() < 0.13
    assert (table["as_of"] == past["time"].max()).all()


def test_those_who_left_are_lapsed_and_their_usual_spend_is_at_risk(shop, table):
    left = table[table.index.astype(int) < 100]
    assert left["lapse_state"].isin(["slipping", "lapsed"]).mean() > 0.9
    assert (table.drop(left.index)["lapse_state"] == "active").mean() > 0.75
    tenure = (shop[0]["time"].max() - shop[0].groupby("customer")["time"].min()).dt.days + 1
    usual = left["past_spend"] * HORIZON / tenure[left.index]
    # Their leaving has slowed the shop, and their usual is a share of its trade.
    np.testing.assert_allclose(left["usual_spend"] / usual, (left["usual_spend"] / usual).mean(), rtol=0.05)
    assert table["usual_spend"].sum() == pytest.approx(table["expected_spend"][table["past_visits"] > 1].sum())
    np.testing.assert_allclose(left["spend_at_risk"], left["usual_spend"] - left["expected_spend"], rtol=1e-4)


def test_totals_and_their_parts_agree_with_the_customers_and_with_what_came(shop, forecast, table):
    later, totals = shop[1][shop[1]["customer"].isin(table.index)], forecast.totals()
    np.testing.assert_allclose(totals["expected"], table[[f"expected_{name}" for name in totals.index]].sum())
    assert totals.loc["spend", "low"] < later["amount"].sum() < totals.loc["spend", "high"]
    assert forecast.spend_by("segment").to_dict() == pytest.approx({1: totals.loc["spend", "expected"]})
    by_parity = table["expected_spend"].groupby(np.where(table.index.astype(int) % 2, "Odd", "Even")).sum()
    by_category = forecast.spend_by("product_category")
    assert by_category.sum() == pytest.approx(by_parity.sum())
    assert by_category.to_dict() == pytest.approx(by_parity.to_dict(), rel=0.01)  # their own series have a say too


def test_evaluate_scores_spend_as_pandas_does(shop, table):
    past, later, _ = shop
    info = RETAIL.evaluate(pd.concat([past, later]), holdout=f"{HORIZON}d", client="serial").info
    spent = later.groupby("customer")["amount"].sum().reindex(table.index, fill_value=0)

    def gini(key):
        return 2 * (spent[key.sort_values(ascending=False).index].cumsum() / spent.sum()).mean() - 1 - 1 / len(spent)

    rmse = np.sqrt(((table["expected_spend"] - spent) ** 2).mean()) / spent.std(ddof=0)
    expected = {"gini": gini(table["expected_spend"]) / gini(spent), "rmse": rmse}
    assert {key: info["spend"]["forecast"][key] for key in expected} == pytest.approx(expected, abs=1e-4)
    assert info["spend"]["past_spend"]["gini"] == pytest.approx(gini(table["past_spend"]) / gini(spent), abs=1e-3)
    assert info["totals"]["spend"]["actual"] == pytest.approx(spent.sum())
    assert len(info["spend"]["deciles"]) == 10


def test_receipts_without_products_are_forecast_at_rank_0(shop, table):
    receipts = read_events(shop[0].drop(columns=["product", "product_category"]), product="none")
    model = DynamicFactorAnalysis(method="retail").fit(receipts, client="serial")
    found = model.forecast(f"{HORIZON}d").customers().compute(scheduler="sync").set_index("customer")
    assert model.rank == 0
    assert found["expected_spend"].corr(table["expected_spend"]) > 0.99


def test_without_money_there_are_no_such_columns(shop):
    forecast = RETAIL.fit(shop[0].drop(columns="amount").head(3000), client="serial").forecast("28d")
    assert forecast.customers().columns[4:7].tolist() == ["segment", "lapse_state", "as_of"]
    assert forecast.totals().index.tolist() == ["visits", "purchases"]
    with pytest.raises(InputError, match="has no money"):
        forecast.spend_by("segment")


@pytest.mark.parametrize("horizon", ["3d", "56d", "200d"])
def test_a_list_never_sums_to_more_than_its_customers_purchases(shop, horizon):
    forecast = RETAIL.fit(shop[0].tail(6000), client="serial").forecast(horizon)
    listed = forecast.top_products().compute(scheduler="sync").groupby("customer")["expected"].sum()
    purchases = forecast.customers().compute(scheduler="sync").set_index("customer")["expected_purchases"]
    assert (listed <= purchases[listed.index] * (1 + 1e-6)).all()
    assert listed.sum() > 0.8 * purchases.sum()


@pytest.fixture(scope="module")
def steady():
    """A level shop, in which four in ten lines come back after two to four weeks."""
    rng, size = np.random.default_rng(1), 20_000
    log = pd.DataFrame({"customer": rng.integers(700, size=size), "product": rng.integers(40, size=size)})
    log = log.assign(time=START + pd.to_timedelta(rng.integers(250 * 86400, size=size), "s"), amount=50.0)
    back = log.sample(frac=0.4, random_state=1)
    back = back.assign(time=back["time"] + pd.to_timedelta(rng.integers(14, 29, len(back)), "D"), amount=-50.0)
    return pd.concat([log, back[back["time"] < log["time"].max()]])


def spent(log, weeks_ago=0):
    end = log["time"].max() - pd.Timedelta(weeks=weeks_ago)
    return log["amount"][log["time"].between(end - pd.Timedelta(weeks=4), end, "right")].sum()


def test_returns_that_are_still_to_come_pass_for_no_growth(steady, tmp_path):
    analyze(steady, out=tmp_path, rank=0, horizon="28d", client="serial")
    total = pd.read_csv(tmp_path / "answers/totals.csv").iloc[-1]
    books = [spent(steady), spent(steady, 4), spent(steady)]
    np.testing.assert_allclose(total[["latest", "before", "backtest_actual"]].astype(float), books, rtol=0.01)
    np.testing.assert_allclose(total[["expected", "backtest_expected"]].astype(float), 80 * 28 * 30, rtol=0.08)


def test_evaluate_counts_the_held_out_returns_of_earlier_purchases(steady):
    totals = RETAIL.evaluate(steady, holdout="28d", client="serial").info["totals"]
    assert totals["spend"]["actual"] == pytest.approx(spent(steady))


def test_the_total_follows_a_value_of_baskets_that_swings_with_the_seasons(steady):
    sold = steady[steady["amount"] > 0]
    day = (sold["time"] - START).dt.days
    log = sold.assign(amount=50 * np.exp(np.cos(2 * np.pi * day / 365)))  # dear coats in January, cheap shirts in July
    total = RETAIL.fit(log[day < 170], client="serial").forecast("28d").totals().loc["spend", "expected"]
    assert total == pytest.approx(log["amount"][day.between(170, 197)].sum(), rel=0.2)
