"""Every headline of an analysis, worked out again from the raw rows, on shops that have misled the page."""

import functools
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.receipts import Receipts
from dfa_dask import analyze, load_model
from dfa_dask.answers.shop import fair_gains
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def grocer():
    """With money, names and aisles. Wine triples, one pack replaces another, and every third basket pays postage."""
    log, table = shops.plain(), shops.catalogue()
    extra = shops.plain(seed=2, visits=40)
    extra = extra[(shops.day_of(extra) > 245) & extra["product"].isin(table["product"][table["category"] == "Wine"])]
    postage = log.drop_duplicates(["customer", "time"])[::3].assign(product="p99")
    log = pd.concat([log, extra, postage], ignore_index=True)
    log["product"] = log["product"].mask((log["product"] == "p0") & (shops.day_of(log) > 200), "p60")
    table = pd.concat([table, pd.DataFrame({"product": ["p60", "p99"], "category": ["Baby", "Other"]})])
    return shops.priced(log), table.assign(name=table["product"].replace({"p99": "Next day delivery"}))


def summer():
    """Open from May to September. The log ends with its second season."""
    log = shops.priced(shops.plain(customers=200, visits=100, days=638))
    return log[log["time"].dt.month.between(5, 9)]


def summer_begun():
    return summer().pipe(lambda log: log[shops.day_of(log) < 515])


def one_time_buyers():
    log = shops.priced(shops.plain(customers=100))
    return log.assign(customer=log.groupby(["customer", "time"]).ngroup())


def hyperinflation():
    """Prices double each month. Two products fall to a fifth: p0, which sells most, and p40."""
    log = shops.priced(shops.plain(visits=40))
    log = log[~log["product"].isin(["p0", "p40"]) | (shops.day_of(log) < 245) | (np.arange(len(log)) % 5 == 0)]
    return log.assign(amount=(log["amount"] * 2 ** (shops.day_of(log) / 30)).round(2))


MAKERS = {name: getattr(shops, name) for name in ("plain", "wholesaler", "subscribers", "renumbered", "house_card")}
MAKERS |= {"reopened": shops.reopened, "stepped_up": shops.stepped_up}
WITHOUT_TASTES = {each.__name__: each for each in (summer, summer_begun, one_time_buyers, hyperinflation)}
MAKERS |= WITHOUT_TASTES


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    @functools.cache
    def analysed(name):
        (log, products), out = grocer() if name == "grocer" else (MAKERS[name](), None), tmp_path_factory.mktemp(name)
        analyze(
            log,
            products=products,
            out=out,
            rank=0 if name in ("subscribers", "stepped_up", *WITHOUT_TASTES) else 3,
            client="serial",
        )
        return Receipts(out, log, products)

    return analysed


@pytest.mark.parametrize("name", [*MAKERS, "grocer"])
def test_every_headline_holds_and_every_table_is_dated(shop, name):
    receipts = shop(name)
    assert receipts.check() == []
    assert len(receipts.sentences) >= 3
    page = (receipts.folder / "report.html").read_text()
    for table in re.findall(r"<code>answers/(\w+)\.csv", page):
        assert (pd.to_datetime(receipts.answer(table)["as_of"]) == receipts.end).all()


def test_the_check_notices_a_false_headline(shop):
    receipts = shop("plain")
    with pytest.raises(AssertionError, match="is false"):
        Receipts(receipts.folder, receipts.log[1:]).check()


@pytest.mark.parametrize("name", ["plain", "wholesaler", "house_card", "reopened"])
def test_where_no_product_moved_none_is_said_to(shop, name):
    assert not re.search("rising|falling|are new|are gone|clearly changed", " ".join(shop(name).sentences))


def test_a_summer_shop_is_told_of_its_closures_and_no_other_is(shop):
    assert "if the shop stays open. A year ago it was closed" in " ".join(shop("summer").sentences)
    assert "was closed, or nearly, for about" in (said := " ".join(shop("summer_begun").sentences))
    assert "coming and going" not in said
    assert "closed" not in " ".join(shop("grocer").sentences)


def test_a_shop_of_one_time_buyers_is_told_nothing_of_regulars(shop):
    assert not re.search("known customers|coming and going|slipping", " ".join(shop("one_time_buyers").sentences))


def test_inflation_does_not_hide_the_largest_fall(shop):
    assert re.search(
        r"“Product p0” fell [^.]*\.\d[^(]*\(−[\d,]+ at recent prices", " ".join(shop("hyperinflation").sentences)
    )


def test_one_bulk_buyer_is_told_as_that(shop):
    receipts = shop("wholesaler")
    assert set(receipts.answer("products").query("trend == 'one buyer'")["product"]) == {f"p{n}" for n in range(40, 50)}
    assert "gained most" not in " ".join(receipts.sentences)


def test_those_who_cancelled_have_lapsed_on_the_page_and_in_the_tables(shop):
    receipts = shop("subscribers")
    assert set(receipts.answer("lapsing")["customer"]) == {f"c{n}" for n in range(60)}
    assert any(sentence.startswith("60 customers have lapsed.") for sentence in receipts.sentences)


def test_a_step_in_other_products_is_no_season(shop):
    assert set(shop("stepped_up").answer("products").set_index("product")["trend"][["p0", "p1", "p2"]]) == {"no trend"}


def test_a_closure_does_not_widen_the_interval_past_use(shop):
    total = shop("reopened").answer("totals").iloc[-1]
    assert total["high"] / total["low"] < 1.6


def test_tastes_keep_the_credit_in_a_shop_without_habits(shop):
    gains = {gain.term: gain.gain for gain in fair_gains(load_model(shop("plain").folder)._data.manifest)}
    assert gains["lasting tastes"] > 0.15 > 0.01 > gains["habit"]


def test_money_and_categories_lead_and_a_replaced_pack_is_linked(shop):
    receipts = shop("grocer")
    assert re.match("Customers spent .*In the next", " ".join(receipts.sentences[:2]))
    assert "1 category is rising. From" in (said := " ".join(receipts.sentences))
    assert "“Wine” rose" in said
    assert "gone" not in said
    products = receipts.answer("products").set_index("product")
    assert (products.loc["p0", "replaced_by"], products.loc["p60", "replaces"]) == ("p60", "p0")
    sold = receipts.log.groupby("product")["time"].agg(["min", "max"])
    assert (products.loc[sold.index, ["first_sold", "last_sold"]].apply(pd.to_datetime).to_numpy() == sold).all(
        axis=None
    )
    total = receipts.customers["expected_spend"].sum()
    for name in ("products", "categories", "segments"):
        assert receipts.answer(name)["expected_spend"].sum() == pytest.approx(total, rel=1e-3)


def test_every_segment_buys_more_of_what_it_is_named_by(shop):
    receipts = shop("grocer")
    segment = receipts.log["customer"].map(receipts.customers["segment"])
    aisle = receipts.log["product"].map(receipts.labels["category"])
    lifts = pd.crosstab(segment, aisle, normalize="index") / aisle.value_counts(normalize=True)
    named = receipts.answer("segments").query("title != 'Nothing stands out'")
    assert len(named) >= 3
    assert all((lifts.loc[row.segment, row.title.split(" · ")] >= 1.2).all() for row in named.itertuples())


def test_fees_are_spotted_and_the_user_overrules(shop):
    receipts = shop("grocer")
    log, out = receipts.log.drop(columns="value"), receipts.folder
    assert receipts.answer("products").query("fee")["product"].tolist() == ["p99"]
    for asked in ({}, {"fees": True}):
        lists = load_model(out).forecast("28d").top_products(**asked).compute(scheduler="sync")
        assert ("p99" in set(lists["product"])) == bool(asked)
    for fees, barred in ((False, set()), (["p1"], {"p1"}), (None, {"p1"})):
        analyze(log, out=out, rank=3, fees=fees, client="serial")
        assert {"p1", "p99"} - set(receipts.answer("next_purchases")["product"]) == barred


def test_numbers_have_sensible_digits_and_the_exact_tables_agree(shop):
    folder = shop("grocer").folder / "answers"
    for path in folder.glob("*.csv"):
        assert not re.search(r"\.\d*[1-9]\d{7}", path.read_text()), path.name
    exact, rounded = pd.read_parquet(folder / "parquet/customers.parquet"), pd.read_csv(folder / "customers.csv")
    np.testing.assert_allclose(rounded["p_visit"], exact["p_visit"], rtol=1e-5)
    np.testing.assert_allclose(rounded["expected_spend"], exact["expected_spend"], atol=0.00501)


def test_tastes_that_cut_across_the_categories_are_not_named_after_them(tmp_path):
    log = shops.plain()
    table = pd.DataFrame({"product": log["product"].unique()}).sample(frac=1, random_state=0)
    table = table.assign(category=np.resize(["Boots", "Coats", "Hats"], len(table)), name="Item " + table["product"])
    analyze(log, products=table, out=tmp_path, rank=2, client="serial")
    for name in ("tastes", "segments"):
        assert pd.read_csv(tmp_path / f"answers/{name}.csv")["title"].str.contains("Item").all()


def test_a_shop_of_a_few_days_is_told_of_no_lapses(tmp_path):
    log = shops.plain(visits=400)
    day, leaver = shops.day_of(log), log["customer"].isin(log["customer"].unique()[:40])
    model = analyze(log[day < np.where(leaver, 8, 20)], out=tmp_path, rank=0, client="serial")
    assert len(pd.read_csv(tmp_path / "answers/lapsing.csv")) >= 5
    assert not re.search("slipping|lapsed", " ".join(model.report().sentences))
