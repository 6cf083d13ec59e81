"""The till's past, its bridge, its cohorts and the outlook's record, against the raw rows."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, analyze, load_model
from dfa_dask.answers.sales_review import review_sales
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
CUT, DAY = 425, pd.Timedelta(days=1)  # a Monday


def answer(folder, name):
    return pd.read_parquet(folder / f"answers/parquet/{name}.parquet")


def report_of(log):
    return DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial").report()


@pytest.fixture(scope="module")
def log():
    """With returns, and with products that only guests buy."""
    sold = shops.till(days=CUT + 35)
    sold["product"] = sold["product"].mask(sold["customer"].isna() & (sold["product"] == "p3"), "gift wrap")
    back = sold.sample(frac=0.03, random_state=0)
    back = back.assign(
        time=back["time"] + 5 * DAY, order="R" + back["order"], quantity=-back["quantity"], amount=-back["amount"]
    )
    return pd.concat([sold, back[back["time"] < sold["time"].max()]], ignore_index=True)


@pytest.fixture(scope="module")
def past(log):
    return log[shops.day_of(log) < CUT]


@pytest.fixture(scope="module")
def folder(past, tmp_path_factory):
    analyze(past, out=(out := tmp_path_factory.mktemp("till")), rank=0, horizon="28d", blocks=3, client="serial")
    return out


def stretch(past, folder, ago):
    end = answer(folder, "totals")["as_of"][0] - ago * DAY
    return past[past["time"] > end - 28 * DAY].pipe(lambda rows: rows[rows["time"] <= end] if ago else rows)


def test_past_totals_are_the_tills(past, folder):
    totals, sales = answer(folder, "totals").set_index("measure"), answer(folder, "sales").set_index("time")
    spans = {"past": past} | {
        name: stretch(past, folder, ago) for name, ago in [("latest", 0), ("before", 28), ("year_before", 364)]
    }
    for name, rows in spans.items():
        sold = rows[rows["amount"] > 0]
        assert totals[f"till_{name}"].tolist() == pytest.approx(
            [sold["order"].nunique(), len(sold), rows["amount"].sum()]
        )
    weekly = past["amount"].groupby(past["time"].dt.to_period("W").dt.start_time).sum()
    np.testing.assert_allclose(sales["till_spend"], weekly[sales.index])
    weeks = answer(folder, "outlook").query("measure == 'spend'")
    assert weeks[["expected", "known"]].sum().tolist() == pytest.approx(
        totals.loc["spend", ["till_expected", "expected"]].tolist()
    )
    assert answer(folder, "products")["expected_spend"].sum() == pytest.approx(totals.loc["spend", "expected"])
    pd.testing.assert_frame_equal(answer(folder, "outlook").drop(columns="as_of"), load_model(folder).outlook("28d"))


@pytest.mark.parametrize(("against", "ago"), [("period before", 28), ("year before", 364)])
def test_every_split_of_the_bridge_sums_to_the_change_and_its_parts_are_the_rows(past, folder, against, ago):
    bridge, then, now = (
        answer(folder, "bridge").query("against == @against"),
        stretch(past, folder, ago),
        stretch(past, folder, 0),
    )
    change = now["amount"].sum() - then["amount"].sum()
    assert bridge.groupby("by")["change"].sum().to_dict() == pytest.approx(
        dict.fromkeys(["customers", "category", "store"], change)
    )
    parts = bridge.set_index(["by", "part"])
    by_store = now.groupby("store")["amount"].sum() - then.groupby("store")["amount"].sum()
    assert parts.loc["store", "change"].to_dict() == pytest.approx(by_store.to_dict())
    first = past[past["amount"] > 0].groupby("customer")["time"].min()
    before, latest = (rows.groupby("customer")["amount"].sum() for rows in (then, now))
    new, both = first.index[first > then["time"].max()], latest.index.intersection(before.index)
    expected = {
        "new": latest.reindex(new).sum(),
        "returning": latest.drop(both.union(new), errors="ignore").sum(),
        "lost": -before.drop(both).sum(),
        "guests": now["amount"][now["customer"].isna()].sum() - then["amount"][then["customer"].isna()].sum(),
    }
    assert parts.loc["customers", "change"][list(expected)].to_dict() == pytest.approx(expected)
    drivers = parts.loc["customers"].loc[["visits", "units a visit", "price"], ["before", "latest"]]
    assert drivers.prod().tolist() == pytest.approx([before[both].sum(), latest[both].sum()])


@pytest.mark.parametrize(("column", "part"), [("amount", "price"), ("quantity", "units a visit")])
def test_a_planted_cause_takes_the_whole_change(column, part, tmp_path):
    month = shops.priced(shops.plain(customers=60, products=12, visits=6, days=28)).assign(quantity=1)
    log = pd.concat(
        [month.assign(time=month["time"] + 28 * DAY * at, later=at == 5) for at in range(6)], ignore_index=True
    )
    log.loc[log.pop("later"), list({column, "amount"})] *= 2
    analyze(log, out=tmp_path, rank=0, horizon="28d", client="serial")
    changes = answer(tmp_path, "bridge").query("by == 'customers'").set_index("part")["change"]
    assert changes[part] == pytest.approx(month["amount"].sum())
    assert changes.drop(part).abs().max() < 1e-6


def test_a_cheap_product_sold_by_the_thousand_is_no_change_of_price(tmp_path):
    month = shops.priced(shops.plain(customers=60, products=12, visits=6, days=28)).assign(quantity=1)
    log = pd.concat([month.assign(time=month["time"] + 28 * DAY * at) for at in range(6)], ignore_index=True)
    fuel = log.drop_duplicates("time").assign(product="fuel", quantity=10_000, amount=20.0)
    fuel = fuel[(shops.day_of(fuel) < 140) | (np.arange(len(fuel)) % 2 == 0)]
    analyze(pd.concat([log, fuel]), out=tmp_path, rank=0, horizon="28d", client="serial")
    changes = answer(tmp_path, "bridge").query("by == 'customers'").set_index("part")["change"]
    assert changes["units a visit"] < -1000
    assert changes.drop("units a visit").abs().max() < 1e-6


def test_products_add_up_to_the_rows_by_day_or_by_week_in_any_blocks(past, folder, monkeypatch):
    products, by_period = answer(folder, "products").set_index("product"), answer(folder, "product_sales")
    spans = {"till": past, "till_guest": past[past["customer"].isna()], "past": past.dropna(subset="customer")}
    spans |= {
        f"till_{name}": stretch(past, folder, ago)
        for name, ago in [("latest", 0), ("before", 28), ("year_before", 364)]
    }
    spans["recent"] = past[past["time"] >= products["recent_from"].iloc[0]]
    for name, rows in spans.items():
        sums = rows.groupby("product")["amount"].sum().reindex(products.index, fill_value=0)
        np.testing.assert_allclose(products[f"{name}_spend"], sums, atol=1e-6)
    starts = pd.DatetimeIndex(by_period["time"].unique()).sort_values()
    sums = past["amount"].groupby([past["product"], starts[starts.searchsorted(past["time"], "right") - 1]]).sum()
    assert by_period.set_index(["product", "time"])["spend"].reindex(
        sums.index, fill_value=0
    ).tolist() == pytest.approx(sums.tolist())
    assert by_period["spend"].sum() == pytest.approx(past["amount"].sum())
    monkeypatch.setattr("dfa_dask.forecast.till.counting._MOST_CELLS", 0)
    weekly = review_sales(
        DynamicFactorAnalysis(method="retail", rank=0, blocks=1).fit(past, client="serial")._data, 28 * 86400
    )
    weekly = weekly.products.set_index("product")
    pd.testing.assert_frame_equal(weekly, products.loc[weekly.index, weekly.columns])


def test_a_collapse_leads_the_page_and_a_steady_shop_has_none():
    log = shops.priced(shops.plain()).merge(shops.catalogue())
    lucky = np.random.default_rng(0).random(len(log)) < 0.1
    report = report_of(log[(log["category"] != "Wine") | (shops.day_of(log) < 337) | lucky])
    assert report.sentences[0].startswith(("“Wine” lost 8", "“Wine” lost 9"))
    assert "Nothing has moved" not in report.html
    assert not any("its sales" in sentence for sentence in report_of(log).sentences)


def test_the_end_of_a_season_is_no_collapse():
    log = shops.priced(shops.plain(visits=60, days=760)).merge(shops.catalogue())
    lucky = np.random.default_rng(0).random(len(log)) < 0.1
    log = log[(log["category"] != "Wine") | (log["time"].dt.month > 6) | lucky]
    assert not any("its sales" in sentence for sentence in report_of(log).sentences)


def test_cohorts_are_those_of_the_rows(past, folder):
    cohorts, rows = answer(folder, "cohorts").set_index(["cohort", "time"]), past.dropna(subset="customer")
    month, sold = rows["time"].dt.to_period("M").dt.start_time, rows["amount"] > 0
    cells = [rows["customer"].map(month[sold].groupby(rows["customer"]).min()), month]
    np.testing.assert_allclose(
        cohorts["spend"], rows.groupby(cells)["amount"].sum().reindex(cohorts.index, fill_value=0)
    )
    active = rows["customer"][sold].groupby(cells).nunique().reindex(cohorts.index, fill_value=0)
    assert cohorts["active"].tolist() == active.tolist()
    assert cohorts.query("months == 0")["customers"].sum() == rows["customer"].nunique()


def test_a_new_customers_worth_allows_for_those_who_were_there_before():
    """Customers from before the log spend five times as much as the 60 who arrive each month."""
    rng, days = np.random.default_rng(0), np.arange(730)
    first = np.append(np.full(1500, -1), rng.integers(730, size=1440))[:, None]
    customer, day = np.nonzero((days == first) | (days > first) & (rng.random((len(first), 730)) < 0.015))
    report = report_of(shops.rows(customer, day % 5, day).assign(amount=np.where(customer < 1500, 50.0, 10.0)))
    firsts = report.tables["cohorts"].query("months == 0")
    seen = pd.Series(day).groupby(customer).min()
    earlier = (
        pd.Series(seen.index < 1500)
        .groupby((shops.START + pd.to_timedelta(seen.to_numpy(), "D")).to_period("M"))
        .mean()
    )
    assert np.abs(firsts["earlier_share"].to_numpy() - earlier.to_numpy())[:6].mean() < 0.15
    assert firsts["first_year_spend"][:3].isna().all()
    said = next(sentence for sentence in report.sentences if sentence.startswith("A new customer"))
    assert float(said.split()[5]) == pytest.approx(10 * (1 + 0.015 * 365), rel=0.15)


@pytest.mark.parametrize("kept", [1.0, 0.5])
def test_the_record_has_what_came_and_warns_of_a_long_miss(log, past, folder, tmp_path, kept):
    shop, told = shutil.copytree(folder, tmp_path / "shop"), []
    later = log[shops.day_of(log) >= CUT].pipe(lambda rows: rows[rows["order"].str[-1].astype(int) < 10 * kept])
    for week in range(4):
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            load_model(shop).update(later[(shops.day_of(later) - CUT) // 7 == week], quick=True, client="serial")
        told.append(any("below the outlook's 80% interval" in str(each.message) for each in caught))
    assert told == [False, False, kept < 1, kept < 1]
    record, rows = answer(shop, "track_record").query("measure == 'spend'"), pd.concat([past, later])
    daily = rows["amount"].groupby(rows["time"].dt.floor("D")).sum()
    assert record["as_of"].nunique() == 5
    assert record["actual"].count() == 4 + 3 + 2 + 1
    for row in record.dropna(subset="actual").itertuples():
        assert row.actual == pytest.approx(daily[row.first : row.last].sum())
        assert row.last_year == pytest.approx(daily[row.first - 364 * DAY : row.last - 364 * DAY].sum())
        # A last day that ended early is left out.
        assert row.last_weeks in [pytest.approx(daily[: row.as_of - skip * DAY].tail(28).sum() / 4) for skip in (0, 1)]
        assert row.held == (row.low <= row.actual <= row.high)
    page = (shop / "report.html").read_text()
    scored = record.dropna(subset="actual")
    error = (scored["expected"] - scored["actual"]).abs().sum() / scored["actual"].sum()
    assert f"The outlook<td>{100 * error:.1f}".removesuffix(".0") in page
    assert ("below the outlook" in page) == (kept < 1)
    load_model(shop).report(remember=True)
    pd.testing.assert_frame_equal(answer(shop, "track_record").query("measure == 'spend'"), record)
