"""The outlook, against shops whose seasons, newcomers and guests are planted."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.cli import main
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
RETAIL = DynamicFactorAnalysis(method="retail", rank=0)
CUT, PARTS = 362, ["known", "new", "guests"]  # day 362 is a Monday


def fitted(log, day=CUT, **options):
    return RETAIL.fit(log[shops.day_of(log) < day], client="serial", report=False, **options)


def after(log, day, days):
    return log[shops.day_of(log).between(day, day + days, "left")]


def spend(table):
    return table[table["measure"] == "spend"]


@pytest.fixture(scope="module")
def log():
    return shops.till(days=CUT + 91)


@pytest.fixture(scope="module")
def model(log):
    return fitted(log)


def test_the_three_parts_are_what_came(log, model):
    later, table = after(log, CUT, 91), model.outlook("13w")
    known = later["customer"].isin(log["customer"][shops.day_of(log) < CUT].dropna())
    part = np.select([later["customer"].isna(), known], ["guests", "known"], "new")
    measures = {"spend": later["amount"], "units": later["quantity"], "visits": ~later["order"].duplicated()}
    for name, values in measures.items():
        rows = table[table["measure"] == name]
        assert rows[PARTS].sum().to_dict() == pytest.approx(values.groupby(part).sum().to_dict(), rel=0.2)
        assert rows["expected"].sum() == pytest.approx(values.sum(), rel=0.1)
    assert table.columns.tolist() == ["time", "measure", "expected", "low", "high", *PARTS]
    assert (
        spend(table)["time"].tolist()
        == pd.date_range(shops.START + pd.Timedelta(days=CUT), periods=13, freq="7D").tolist()
    )
    assert spend(table)["new"].iloc[-1] > 2 * spend(table)["new"].iloc[0]


@pytest.mark.parametrize("horizon", ["3d", "30d"])
def test_everything_adds_up(log, model, horizon):
    shop, products, categories, stores = (
        model.outlook(horizon, by=by) for by in (None, "product", "Category", "store")
    )
    for table in (shop, products, categories, stores):
        np.testing.assert_allclose(table[PARTS].sum(axis=1), table["expected"])
        assert ((table["low"] >= 0) & (table["low"] <= table["expected"]) & (table["expected"] <= table["high"])).all()

    def sums(table, *keys):
        return table.groupby(["measure", "time", *keys])[["expected", *PARTS]].sum()

    products["group"] = products["group"].map(log.groupby("product")["category"].first())
    pd.testing.assert_frame_equal(sums(products, "group").drop("visits"), sums(categories, "group").drop("visits"))
    pd.testing.assert_frame_equal(sums(categories).drop("visits"), sums(shop).drop("visits"))
    pd.testing.assert_frame_equal(sums(stores), sums(shop))
    forecast = model.forecast(horizon)
    customers = forecast.customers().compute(scheduler="sync")[["expected_spend", "expected_visits"]].sum()
    np.testing.assert_allclose(shop.groupby("measure")["known"].sum()[["spend", "visits"]], customers, rtol=1e-5)
    assert forecast.spend_by("category").to_dict() == pytest.approx(
        spend(categories).groupby("group")["known"].sum().to_dict()
    )


@pytest.mark.parametrize("by", ["category", "store", "product"])
def test_groups_are_right_and_their_intervals_hold(log, model, by):
    later, table = after(log, CUT, 91), model.outlook("13w", by=by).set_index(["measure", "time", "group"])
    weeks = later.groupby([later["time"].dt.to_period("W").dt.start_time, by])
    came = pd.concat(
        {"spend": weeks["amount"].sum(), "units": weeks["quantity"].sum(), "visits": weeks["order"].nunique()}
    )
    table["came"] = came.reindex(table.index, fill_value=0)
    sums = table.groupby(["measure", "group"]).sum()
    assert (
        (sums["expected"] - sums["came"]).abs().groupby("measure").sum() < 0.12 * sums["came"].groupby("measure").sum()
    ).all()
    assert 0.68 < table["came"].between(table["low"], table["high"]).mean() < 0.92


def test_the_shops_intervals_hold_four_weeks_in_five():
    held = []
    for seed in range(8):
        log = shops.priced(shops.plain(customers=200, products=8, days=CUT + 91, seed=seed))
        table, later = spend(fitted(log).outlook("13w")), after(log, CUT, 91)
        came = later["amount"].groupby((shops.day_of(later) - CUT) // 7).sum().to_numpy()
        held += [*(table["low"] <= came) & (came <= table["high"])]
    assert 0.7 <= np.mean(held) <= 0.9


@pytest.fixture(scope="module")
def christmas():
    """Wine sells five times as much in December, and the shop is shut from 25 to 31 December."""
    log = shops.priced(shops.plain(customers=300, products=24, visits=150, days=1130)).merge(shops.catalogue())
    month, day = log["time"].dt.month, log["time"].dt.day
    kept = (log["category"] != "Wine") | (month == 12) | (np.random.default_rng(0).random(len(log)) < 0.2)
    return log[kept & ~((month == 12) & (day >= 25))]


@pytest.mark.parametrize(("day", "days"), [(1064, 31), (1096, 28)], ids=["before its third December", "after it"])
def test_a_season_and_a_closure_come_again_and_are_no_growth(christmas, day, days):
    model, is_december = fitted(christmas, day), christmas["time"].dt.month == 12
    alike = christmas[is_december] if day == 1064 else christmas[~is_december]
    usual = alike.groupby("category")["amount"].sum() * (1 / 3 if day == 1064 else days / (1130 - 3 * 31))
    expected = spend(model.outlook(f"{days}d", by="category")).groupby("group")["expected"].sum()
    assert expected.to_dict() == pytest.approx(usual.to_dict(), rel=0.15)
    assert model.forecast(f"{days}d").totals().loc["spend", "expected"] == pytest.approx(usual.sum(), rel=0.08)


def test_what_is_gone_gets_no_forecast_and_what_fell_stays_down(log):
    day, lucky = shops.day_of(log), np.random.default_rng(0).random(len(log)) < 0.1
    gone, fell = (log["product"] == "p0") & (day > 300), (log["category"] == "Wine") & (day > CUT - 28) & ~lucky
    model = fitted(log := log[~gone & ~fell])
    products, categories = (
        spend(model.outlook("28d", by=by)).groupby("group")["high"].sum() for by in ("product", "category")
    )
    assert products["p0"] == 0
    assert (products.drop("p0") > 0).sum() > 40
    assert categories["Wine"] < 0.4 * categories["Pets"]


def test_a_cohort_that_fades_is_expected_to_go_on_fading():
    rng, days = np.random.default_rng(0), np.arange(728)
    first, life = rng.integers(90, size=(2000, 1)), 120 * rng.pareto(0.8, (2000, 1))
    comes = (days == first) | (days > first) & (days < first + life) & (rng.random((2000, 728)) < 0.05)
    customer, day = np.nonzero(comes)
    table = fitted(shops.rows(customer, 0 * day, day), 364).outlook("364d").query("measure == 'visits'")
    assert table["expected"].sum() == pytest.approx(comes[:, 364:].sum(), rel=0.15)
    assert table["expected"].sum() < 0.85 * 13 * comes[:, 336:364].sum()
    assert table["new"].sum() < 0.01 * table["expected"].sum()


@pytest.mark.parametrize(
    "retimed",
    [
        pytest.param(lambda time: time.dt.tz_localize("America/New_York"), id="a zone"),
        pytest.param(lambda time: time.dt.floor("D").dt.tz_localize("Europe/Berlin"), id="dates in a zone"),
        pytest.param(lambda time: time.dt.to_period("W").dt.start_time, id="weekly totals"),
        pytest.param(lambda time: (time - shops.START).dt.days, id="numbers"),
    ],
)
def test_any_clock_gives_the_same_total(log, retimed):
    past = log[shops.day_of(log) < CUT - 70].drop(columns="order")  # the clocks change in the four weeks after
    model = RETAIL.fit(past.assign(time=retimed(past["time"])), client="serial")
    dated = model.info["window"]["dated"]
    table = spend(model.outlook("28d" if dated else 28, by="store"))
    assert table["expected"].sum() == pytest.approx(after(log, CUT - 70, 28)["amount"].sum(), rel=0.12)
    if dated:
        mondays = pd.date_range(shops.START + pd.Timedelta(days=CUT - 70), periods=4, freq="7D")
        assert table["time"].dt.tz_localize(None).unique().tolist() == mondays.tolist()


@pytest.mark.parametrize("days", [1, 3, 15, 30])
def test_a_young_log_without_money_has_an_outlook(log, days):
    table = fitted(log[["customer", "product", "time"]], days).outlook("7d", by="product")
    assert set(table["measure"]) == {"units", "visits"}
    assert np.isfinite(table[["expected", "low", "high"]]).all(axis=None)
    if days > 1:  # or it has not seen a night
        assert table.query("measure == 'units'")["expected"].sum() == pytest.approx(len(after(log, 0, 7)), rel=0.6)


def test_the_command_gives_the_same_table_from_any_number_of_blocks(log, model, tmp_path, capsys):
    DynamicFactorAnalysis(method="retail", rank=0, blocks=5).fit(
        log[shops.day_of(log) < CUT], out=tmp_path / "m", client="serial", report=False
    )
    with pytest.raises(SystemExit) as stop:
        main(
            ["outlook", str(tmp_path / "m"), "--horizon", "4w", "--by", "product", "--out", str(tmp_path / "o.parquet")]
        )
    assert not stop.value.code
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "o.parquet"), model.outlook("4w", by="product"), rtol=1e-4)
    assert "Known customers bring" in capsys.readouterr().out
    with pytest.raises(InputError, match="Choose one of: category, store, product"):
        load_model(tmp_path / "m").outlook("4w", by="aisle")


def test_what_a_model_lacks_is_named(log):
    few = log[["customer", "product", "time"]].dropna().head(3000)
    with pytest.raises(InputError, match="has no stores"):
        RETAIL.fit(few, client="serial").outlook("7d", by="store")
    with pytest.raises(InputError, match="keeps no ledger"):
        DynamicFactorAnalysis(method="static", rank=1, min_events=1).fit(few, client="serial").outlook("7d")
