"""Shifts, against every order of a few baskets, and on shops where they are planted."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy
from scipy.stats import false_discovery_control

from dfa_dask import DynamicFactorAnalysis, InputError
from dfa_dask.answers.discoveries import q_values
from dfa_dask.cli import main
from dfa_dask.numerics.presence_scan import FEWEST_BESIDE, crossing_chance
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
KINDS = shops.catalogue().assign(category=[f"kind {n % 20}" for n in range(60)])  # kind k lies in aisle k % 4
STEADY = {"customers": 120, "visits": 90}


def fitted(log, products=KINDS, rank=0, blocks=2, **options):
    estimator = DynamicFactorAnalysis(method="retail", rank=rank, blocks=blocks)
    return estimator.fit(log, products=products, client="serial", report=False, **options)


def of_kind(log, kind):
    return log["product"].isin(KINDS["product"][KINDS["category"] == f"kind {kind}"])


@pytest.fixture(scope="module")
def steady():
    return shops.priced(shops.plain(**STEADY))


@pytest.fixture(scope="module")
def changed(steady):
    """Customers 0, 4 ... 36 stop buying kind 0 on day 180. Customers 1, 5 ... 37 put it in every other basket."""
    number, later = steady["customer"].str[1:].astype(int), shops.day_of(steady) >= 180
    stop, start = ((number < 40) & (number % 4 == aisle) for aisle in (0, 1))
    added = steady[start & later].drop_duplicates(["customer", "time"])[::2].assign(product="p0", amount=2.0)
    return pd.concat([steady[~(of_kind(steady, 0) & ((stop & later) | (start & ~later)))], added], ignore_index=True)


@pytest.mark.parametrize(("n", "k"), [(12, 3), (14, 7), (15, 11)])
def test_the_p_value_is_the_share_of_all_orders_that_reach_a_deviance(n, k):
    def entropy(count, among):
        return xlogy(count, count / among) + xlogy(among - count, 1 - count / among)

    orders = np.array([np.isin(np.arange(n), held) for held in combinations(range(n), k)])
    cuts = np.arange(FEWEST_BESIDE, n - FEWEST_BESIDE + 1)
    before = orders.cumsum(axis=1)[:, cuts - 1]
    best = 2 * (entropy(before, cuts) + entropy(k - before, n - cuts) - entropy(k, n)).max(axis=1)
    counts = np.arange(n + 1.0)
    for deviance in np.unique(best.round(10))[1:]:
        assert crossing_chance(xlogy(counts, counts), n, k, deviance) == pytest.approx((best >= deviance - 1e-9).mean())


def test_q_values_are_benjamini_and_hochbergs():
    p_values = np.random.default_rng(0).random(500) ** 4
    small, expected = p_values[p_values < 0.05], false_discovery_control(p_values)[p_values < 0.05]
    found = q_values(small, small, len(p_values))
    np.testing.assert_allclose(found[expected < 0.05], expected[expected < 0.05])
    assert (found >= expected - 1e-12).all()


def test_nothing_is_found_where_nobody_changed(steady):
    model = fitted(steady)
    assert model.shifts().empty
    assert 0 < len(model.shifts(all=True)) < 0.05 * STEADY["customers"] * 20


@pytest.mark.parametrize("what", ["a season", "renumbering", "smaller baskets", "runs"])
def test_what_is_not_a_customers_own_change_of_mix_is_not_found(steady, what):
    day, number = shops.day_of(steady), steady["customer"].str[1:].astype(int)
    if what == "a season":
        model = fitted(steady[~(of_kind(steady, 0) & (day < 200))])
    elif what == "renumbering":
        model = fitted(shops.renumbered(**STEADY), None)
        assert len(model.shifts(all=True)) > 0
    elif what == "smaller baskets":
        kept = np.random.default_rng(0).random(len(steady)) < 0.3
        model = fitted(steady[kept | (day < 180) | (number >= 30)])
    else:
        model = fitted(steady[(day // 14 + number + of_kind(steady, 0)) % 2 * of_kind(steady, 0) == 0])
    assert len(model.shifts()) <= 1


def test_planted_shifts_are_found_dated_and_true_to_the_receipts(changed):
    found = fitted(changed).shifts()
    planted = (found["category"] == "kind 0") & (found["customer"].str[1:].astype(int) < 40)
    assert planted.mean() > 0.85
    assert found[planted]["kind"].value_counts()[["started", "stopped"]].min() >= 7
    assert (shops.day_of(found[planted]) - 180).abs().median() < 7
    for row in found[planted].itertuples():
        own = changed[changed["customer"] == row.customer]
        baskets = (own["amount"] * of_kind(own, 0)).groupby(own["time"]).sum()
        before, after = baskets[baskets.index < row.time], baskets[baskets.index >= row.time]
        assert (row.before, row.after) == pytest.approx(((before > 0).mean(), (after > 0).mean()))
        assert (row.baskets_before, row.baskets_after) == (len(before), len(after))
        assert row.spend_change == pytest.approx(max(after.sum() - before.mean() * len(after), -before.sum()))
        assert f"“kind 0” in {row.time:%B %Y}" in row.story or row.kind in ("more", "less")
    pd.testing.assert_frame_equal(fitted(changed, blocks=5).shifts(), found)


def test_categories_of_one_taste_pool_their_evidence_into_one_story(steady):
    """Ten customers take up another aisle, with too few baskets of any one kind for that to show."""
    number, later = steady["customer"].str[1:].astype(int), shops.day_of(steady) >= 180
    movers, wine = (number < 40) & (number % 4 == 0), steady["product"].str[1:].astype(int) % 4 == 3
    added = steady[movers & later].drop_duplicates(["customer", "time"])[::2]
    added = added.assign(product=[f"p{4 * (at % 5) + 3}" for at in range(len(added))])
    log = pd.concat([steady[~(movers & wine)], added])
    alone, pooled = (fitted(log, rank=rank).shifts().query("after > before") for rank in (0, 3))
    assert pooled["customer"].nunique() >= max(7, 2 * alone["customer"].nunique())
    stories = pooled.groupby("customer").agg(rows=("story", "size"), stories=("story", "nunique"))
    assert stories["rows"].median() >= 3
    assert stories["stories"].median() == 1


def test_a_change_of_store_and_a_withdrawn_product_are_named_as_causes(changed, steady):
    moved = changed["customer"].isin(["c0", "c4", "c8"]) & (shops.day_of(changed) >= 180)
    causes = fitted(changed.assign(store=np.where(moved, "north", "south"))).shifts().query("category == 'kind 0'")
    assert set(causes["customer"][causes["cause"] == "change of store"]) == {"c0", "c4", "c8"}
    assert set(causes["cause"]) == {"", "change of store"}
    loyal = steady["customer"].isin(["c0", "c4", "c8"]) & of_kind(steady, 0)
    log = steady.assign(product=steady["product"].mask(loyal, "p40"))
    found = fitted(log[(log["product"] != "p40") | (shops.day_of(log) < 180)]).shifts().query("category == 'kind 0'")
    assert len(found) >= 2
    assert set(found["cause"]) == {"withdrawn product"}


def test_a_story_tells_products_of_one_name_apart(steady):
    loyal = steady[steady["customer"] == "c0"].drop_duplicates("time")
    loyal = loyal.assign(product=np.where(shops.day_of(loyal) < 180, "p58", "p59"))
    names = KINDS[["product"]].assign(name=[*(f"Thing {n}" for n in range(58)), "Cat food", "Cat food"])
    others = steady[(steady["customer"] != "c0") | ~steady["product"].isin(["p58", "p59"])]
    stories = " ".join(fitted(pd.concat([others, loyal]), names).shifts()["story"])
    assert "Stopped buying “Cat food” (product p58)" in stories
    assert "Started buying “Cat food” (product p59)" in stories


def test_an_update_lists_the_shifts_that_are_new(changed, tmp_path, capsys):
    def keys(table):
        return set(zip(table["customer"], table["category"], strict=True))

    early = shops.day_of(changed) < 230
    model = fitted(changed[early], out=tmp_path / "model")
    before = model.shifts()
    assert not before["new"].any()
    changed[~early].to_parquet(tmp_path / "later.parquet")
    for words in (["update", tmp_path / "later.parquet"], ["shifts", "--out", tmp_path / "shifts.parquet"]):
        with pytest.raises(SystemExit, match=r"^0$"):
            main([words[0], str(tmp_path / "model"), *map(str, words[1:])])
    after = pd.read_parquet(tmp_path / "shifts.parquet")
    borderline = keys(before[before["q_value"] > 0.02])
    assert keys(after[after["new"]]) - borderline == keys(after) - keys(before) != set()
    assert keys(after) & keys(before)
    assert after["story"][after["new"]].iloc[0] in capsys.readouterr().out


def test_other_methods_are_refused(retail_model):
    with pytest.raises(InputError, match="retail"):
        retail_model.shifts()
