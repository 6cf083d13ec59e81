"""Tastes for groups of products: what a catalogue gives, and what a poor one cannot spoil."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, load_model
from dfa_dask.cli import main
from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.methods.retail.groups.within import Repeats
from dfa_dask.simulate import RetailDesign, simulate
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
# Most products sell a few times, so only their categories can show which taste each suits.
LONG_TAIL = RetailDesign(
    customers=300, products=4000, categories=30, events_per_customer=40, habit=1.0, separable=True, constant=True
)
RETAIL = DynamicFactorAnalysis(method="retail", rank=2)
BARE = ["customer", "product", "time", "basket"]


@pytest.fixture(scope="module")
def shop():
    log, truth = simulate(LONG_TAIL)
    return log.astype({"customer": str, "product": str}), truth


@pytest.fixture(scope="module")
def log(shop):
    return shop[0]


@pytest.fixture(scope="module")
def products(log):
    return log[["product", "department", "category"]].drop_duplicates(ignore_index=True)


@pytest.fixture(scope="module")
def model(log):
    return RETAIL.fit(log, client="serial")


def tastes(model):
    return model.loadings.filter(like="factor")


def explained(true, found):
    """The least share of a true column's variance that the found columns explain."""
    found = np.column_stack([np.ones(len(found)), found])
    residuals = true - found @ np.linalg.lstsq(found, true)[0]
    return (1 - residuals.var(axis=0) / true.var(axis=0)).min()


def test_a_long_tail_shows_its_planted_tastes_through_its_categories(shop):
    log, truth = shop
    nested = DynamicFactorAnalysis(method="retail").fit(log, client="serial")
    assert (nested.rank, nested.info["catalogue"]["level"]) == (2, "category")
    assert all(row["stable"] for row in nested.info["stability"])
    assert explained(truth.loadings.loc[nested.loadings.index].to_numpy()[:, 1:], tastes(nested)) > 0.95
    found = nested.factor_array.compute(scheduler="sync").mean(axis=1)
    assert explained(truth.factors([0.5], nested.customers)[:, 0, 1:], found) > 0.7
    bare = RETAIL.fit(log[BARE], client="serial")
    assert explained(truth.loadings.loc[bare.loadings.index].to_numpy()[:, 1:], tastes(bare)) < 0.6


def test_the_groups_are_fitted_as_a_log_of_groups_would_be(log, model):
    of_groups = RETAIL.fit(log.assign(product=log["category"])[BARE], client="serial")
    found = tastes(model).groupby(log.groupby("product")["category"].first()).first()
    assert explained(tastes(of_groups).loc[found.index].to_numpy(), found) > 0.99
    asked = model.customers[:8], "2025-07-01"
    rates = model.rate(asked[0], model.loadings.index, asked[1])
    summed = rates.groupby(["customer", rates["product"].map(log.groupby("product")["category"].first())])["rate"].sum()
    expected = of_groups.rate(asked[0], found.index, asked[1]).set_index(["customer", "product"])["rate"]
    assert np.corrcoef(np.log(summed.loc[expected.index]), np.log(expected))[0, 1] > 0.98


def test_shares_within_a_group_follow_the_formula_from_the_stored_files(log, model, tmp_path):
    model.save(tmp_path, report=False)
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 4
    stored = pd.read_parquet(tmp_path / "arrays.parquet")
    arrays = {row.name: np.reshape(row.values, row.shape) for row in stored.itertuples()}
    ids, group, calendar = model.loadings.index, arrays["fit/group"], model.calendar()
    lift, sales = (
        calendar.pivot(index="product", columns="time", values=name).loc[ids] for name in ("lift", "purchases")
    )
    share = lift.mul(sales.sum(axis=1) + 0.5, axis=0)
    share = (share / share.groupby(group).transform("sum")).to_numpy()
    customer, now = log["customer"].value_counts().index[2], pd.Timestamp("2025-09-10")
    own, (*powers, half_life) = log[log["customer"] == customer], arrays["fit/within_habit"]
    lasting, passing = (np.exp(powers[at] + powers[at + 1] * arrays["fit/within_log_shape"]) for at in (0, 2))
    period, counts, exposures = lift.columns.searchsorted(now, "right") - 1, np.zeros((2, len(ids))), 0
    for product, when in zip(ids.get_indexer(own["product"]), lift.columns.searchsorted(own["time"], "right") - 1):  # noqa: B905
        weights = np.array([1, 0.5 ** (abs(when - period) / half_life)])
        counts[:, product] += weights
        exposures += np.outer(weights, share[:, when] * (group == group[product]))
    habit = (lasting + counts[0]) / (lasting + exposures[0])
    weight = pd.Series(share[:, period] * habit * (passing + counts[1]) / (passing + habit * exposures[1]))
    rates = load_model(tmp_path).rate(customer, ids, now)["rate"]
    within = [values / values.groupby(group).transform("sum") for values in (rates, weight)]
    np.testing.assert_allclose(*within, rtol=1e-3)


@pytest.mark.parametrize("concentration", [0.5, 4.0])
def test_loyalty_within_a_group_recovers_a_dirichlet(concentration):
    rng, share = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    counts = rng.multinomial(12, rng.dirichlet(concentration * share, 3000))
    product = np.repeat(np.tile(np.arange(3, dtype=np.int32), len(counts)), counts.ravel())
    customers, starts = np.arange(len(counts)).astype(str).astype(object), 12 * np.arange(len(counts) + 1)
    purchases = Purchases(customers, starts, product, np.zeros(len(product)), 0 * product)
    group = np.zeros(3, np.int32)
    np.testing.assert_allclose(np.exp(Repeats.of(purchases, group).log_shapes(group)), concentration * share, rtol=0.12)


def test_a_table_of_products_and_any_workers_give_the_model_of_the_logs_own_columns(log, products, model, client):
    other = replace(RETAIL, blocks=3).fit(log[BARE].sample(frac=1, random_state=0), products=products, client=client)
    pd.testing.assert_frame_equal(other.loadings, model.loadings, atol=5e-3, rtol=0)


@pytest.mark.parametrize("poor", ["random", "one category", "refused"])
def test_a_useless_catalogue_leaves_the_fit_as_it_is(poor):
    log, _ = simulate(RetailDesign(customers=200, products=60, events_per_customer=40, separable=True))
    labels = np.random.default_rng(0).integers(1 if poor == "one category" else 8, size=60)
    products = pd.DataFrame({"product": np.arange(1, 61), "category": [f"c{label}" for label in labels]})
    estimator = replace(RETAIL, levels="none" if poor == "refused" else None)
    fitted = estimator.fit(log, products=products, client="serial")
    assert fitted.info.get("catalogue", {}).get("level") is None
    pd.testing.assert_frame_equal(fitted.loadings, RETAIL.fit(log, client="serial").loadings)


def test_missing_and_changing_categories_and_levels_that_do_not_nest(shop):
    log, truth = shop
    rng, number = np.random.default_rng(0), log["product"].astype(int)
    untidy = log.assign(brand=[f"Brand {each}" for each in number % 7])
    untidy["category"] = log["category"].mask(number % 11 == 0).mask(rng.random(len(log)) < 0.03, "Category 1")
    fitted = replace(RETAIL, levels=["department", "brand", "category"]).fit(untidy, client="serial")
    assert (fitted.info["catalogue"]["level"], fitted.info["n_events"]) == ("category", len(log))
    labelled = fitted.loadings.index[fitted.loadings.index.astype(int) % 11 > 0]
    assert explained(truth.loadings.loc[labelled].to_numpy()[:, 1:], tastes(fitted).loc[labelled]) > 0.8
    nested = fitted.categories.dropna(subset="parent")
    assert set(nested["level"]) == {"category"}
    misfiled = nested[nested["category"] == "Category 1 in " + nested["parent"]]  # one for each department
    assert len(misfiled) > 1
    assert len(nested) - len(misfiled) == 29


def test_a_shared_name_is_another_group_under_each_parent():
    own = pd.DataFrame({"aisle": list("AAAAAAAABBBBBBBB"), "shelf": [*"xxxxyyy", "Other", *"zzzzwww", "Other"]})
    groups = Catalogue(levels=own.reindex(range(18))).groups("shelf")
    assert groups.tolist() == [0, 0, 0, 0, 1, 1, 1, 2, 3, 3, 3, 3, 4, 4, 4, 5, 6, 7]


def test_a_level_that_does_not_exist_is_named(log):
    with pytest.raises(InputError, match="names 'aisle', but neither"):
        replace(RETAIL, levels="aisle").fit(log, client="serial")


def test_another_catalogue_is_another_fit(log, products, tmp_path):
    def fingerprint(table):
        fitted = replace(RETAIL, rank=0).fit(
            log[BARE], products=table, client="serial", out=tmp_path, reuse=True, overwrite=True, report=False
        )
        return fitted.info["fingerprint"]

    moved = products.assign(category=products["category"].mask(products.index < 9, "Category 1"))
    assert fingerprint(products) == fingerprint(products.iloc[::-1]) != fingerprint(moved)


def test_an_interrupted_fit_resumes_from_s3(log, model, s3, monkeypatch, caplog):
    out, left, one_round = "s3://logs/catalogue/resumed", iter(range(14)), CustomerSet.round
    with monkeypatch.context() as patch, pytest.raises(StopIteration):  # noqa: PT012
        patch.setattr("dfa_dask.engine.solve.candidates._SECONDS_BETWEEN_CHECKPOINTS", 0)
        patch.setattr(CustomerSet, "round", lambda *args: (next(left), one_round(*args))[1])
        RETAIL.fit(log, client="serial", out=out)
    RETAIL.fit(log, client="serial", out=out, report=False)
    assert "Resuming" in caplog.text
    pd.testing.assert_frame_equal(load_model(out).loadings, model.loadings, atol=0.03, rtol=0)


def test_transform_gives_the_fitted_customers_their_own_paths_and_rates(log, model):
    some = model.customers[::9]
    again = model.transform(log[log["customer"].isin(some)], client="serial")
    np.testing.assert_allclose(again.factor_array.compute(), model.factor_array.compute()[::9], atol=5e-3)
    asked = some, model.loadings.index[:9], "2025-03-01"
    pd.testing.assert_frame_equal(again.rate(*asked), model.rate(*asked), rtol=1e-2)


@pytest.mark.parametrize("quick", [False, True])
@pytest.mark.parametrize("told_by", ["log", "table"])
def test_a_product_that_is_new_tonight_has_its_groups_tastes(log, products, model, told_by, quick, tmp_path):
    row = log.tail(1).assign(product="novelty", time=log["time"].max() + pd.Timedelta("2h"), basket=0)
    table = pd.concat([products, row[products.columns]]) if told_by == "table" else None
    rows = row if table is None else row[BARE]
    updated = model.update(rows, products=table, quick=quick, client="serial", out=tmp_path, report=False)
    sibling = log["product"].iloc[-1]
    np.testing.assert_array_equal(*tastes(updated).loc[["novelty", sibling]].to_numpy())
    np.testing.assert_allclose(tastes(updated).loc[model.loadings.index], tastes(model), atol=0.05)
    assert (load_model(tmp_path).rate(row["customer"], "novelty", row["time"])["rate"] > 0).all()


def test_categories_have_the_sizes_of_the_log_and_the_tastes_of_their_products(log, model):
    table = model.categories
    for level in ("department", "category"):
        rows = table[table["level"] == level].set_index("category")
        counted = log.groupby(level)["product"].agg(purchases="size", products="nunique")
        pd.testing.assert_frame_equal(rows.loc[counted.index, counted.columns], counted, check_names=False)
        by_purchase = tastes(model).loc[log["product"]].set_axis(log[level])
        means = (by_purchase - by_purchase.mean()).groupby(level).mean()
        np.testing.assert_allclose(rows.loc[means.index, means.columns], means, atol=1e-6)
    assert rows["parent"].to_dict() == log.groupby("category")["department"].first().to_dict()
    assert rows["trend"].notna().all()


def test_a_forecast_of_a_level_lists_its_categories_and_beats_popularity(log):
    past, later = log[log["time"] < "2025-11-01"], log[log["time"] >= "2025-11-01"]
    forecast = RETAIL.fit(past, client="serial").forecast("60d", level="Category")
    lists = forecast.top_products(3).compute()
    assert lists.columns.tolist() == ["customer", "category", "probability", "expected", "position"]
    bought = later[["customer", "category"]].drop_duplicates()
    popular = bought["category"].isin(past["category"].value_counts().index[:3]).sum()
    assert len(lists.merge(bought)) > 1.3 * popular
    assert len(lists.merge(bought)) == pytest.approx(lists["probability"].sum(), rel=0.2)
    assert forecast.product_totals().sum() == pytest.approx(len(later), rel=0.2)


@pytest.mark.parametrize("asked", ["category", "like"])
def test_the_audience_for_a_launch_is_those_who_truly_favour_its_category(shop, model, asked):
    log, truth = shop
    members = log["product"][log["category"] == "Category 4"].unique()
    true = (truth.factors([1.0], model.customers)[:, 0] @ truth.loadings.loc[members[0]]).round(9)
    given = {"category": "category 4"} if asked == "category" else {"like": members[:3]}
    audience = model.forecast("28d").audience(top=30, **given)
    assert pd.Series(true, model.customers).rank(pct=True)[audience["customer"]].mean() > 0.85


@pytest.mark.parametrize(
    ("given", "cure"),
    [
        ({"category": "Categry 4"}, "Did you mean 'Category 4'"),
        ({"category": ["Category 4", "Department 1"]}, "one level"),
        ({"category": "Category 4", "like": "1"}, "one of the three"),
        ({}, "one of the three"),
    ],
)
def test_an_audience_that_cannot_be_made_names_its_cure(model, given, cure):
    with pytest.raises(InputError, match=cure):
        model.forecast("28d").audience(**given)


def test_substitutes_are_what_its_own_buyers_also_choose_in_its_category():
    rng = np.random.default_rng(0)
    choices = [["decaf", "decaf", "herbal", "bread"]] * 20 + [["espresso", "filter", "espresso", "bread"]] * 80
    rows = [(who, rng.choice(own), day) for who, own in enumerate(choices) for day in rng.integers(300, size=20)]
    log = pd.DataFrame(rows, columns=["customer", "product", "time"])
    log["category"] = np.where(log["product"] == "bread", "Bakery", "Drinks")
    model = replace(RETAIL, rank=0).fit(log, client="serial")
    found = model.substitutes("decaf")
    assert found["product"].tolist() == ["herbal", "espresso", "filter"]
    assert found["share"].sum() == pytest.approx(1)
    with pytest.raises(InputError, match="Nothing is known to be like 'bread'"):
        model.substitutes("bread")


def test_the_commands_speak_of_categories(log, products, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    log.assign(name="Item " + log["product"]).to_parquet("log.parquet")
    for line in [
        "analyze log.parquet --rank 2 --out m",
        "forecast m --horizon 28d --level department --top 2 --out next.csv",
        f"audience m --horizon 28d --like {products['product'][0]} --top 7 --out like.csv",
        "analyze log.parquet --rank 0 --product category --out by-category",
    ]:
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())
    assert "Tastes are for groups of products, by 'category'." in caplog.text
    assert set(pd.read_csv("next.csv")["category"]) <= set(log["department"])
    assert len(pd.read_csv("like.csv")) == 7
    assert pd.read_csv("m/answers/categories.csv").groupby("level").size().tolist() == [30, 6]
    assert load_model("m").report().tables["factors"]["title"].str.fullmatch(r"(Category \d+( · )?)+").all()
    assert "Item" not in (tmp_path / "by-category/answers/products.csv").read_text()


def test_a_few_categories_that_are_the_tastes_themselves_do_not_swallow_them():
    model = DynamicFactorAnalysis(method="retail").fit(shops.plain(), products=shops.catalogue(), client="serial")
    assert (model.rank, model.info["catalogue"]["level"]) == (3, None)
