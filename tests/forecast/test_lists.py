import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, load_model
from dfa_dask.cli import main
from dfa_dask.forecast.scoring import candidates, forecasters
from dfa_dask.numerics import arrays


@pytest.fixture(autouse=True)
def as_few_candidates_as_in_a_large_shop(monkeypatch):
    monkeypatch.setattr(candidates, "_CHEAP_PAIRS", 0)


@pytest.fixture(scope="module")
def model(retail):
    return DynamicFactorAnalysis(rank=3, blocks=3).fit(retail[0], client="serial")


@pytest.fixture(scope="module")
def stored(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("forecast") / "model"
    model.save(path, report=False)
    return path


@pytest.fixture(scope="module")
def pairs(model, retail, dense):
    """Every pair's expected purchases, and whether it was bought."""
    rows = dense(model.forecast("28d")).stack().rename("expected").reset_index()
    bought = pd.MultiIndex.from_frame(retail[0][["customer", "product"]].astype(str))
    return rows.assign(bought=pd.MultiIndex.from_frame(rows[["customer", "product"]]).isin(bought))


def in_order(rows):
    return rows.sort_values(["customer", "position"], ignore_index=True)


def test_the_papers_rule_is_the_last_rate_times_the_horizon(model, dense):
    rates = model.rate(model.customers, model.loadings.index, model.times[-1])
    wanted = 28 * rates.pivot(index="customer", columns="product", values="rate")
    np.testing.assert_allclose(dense(model.forecast("4w", rule="paper")), wanted, rtol=1e-4)


@pytest.mark.parametrize("new_only", [False, True])
def test_lists_and_totals_are_views_of_one_forecast(model, pairs, new_only, monkeypatch):
    monkeypatch.setattr(arrays, "_BATCH_CELLS", 3000)
    forecast, pairs = model.forecast(pd.Timedelta(days=28)), pairs[~(pairs["bought"] & new_only)]
    ranked = pairs.sort_values(["customer", "expected"], ascending=[True, False], ignore_index=True)
    wanted = ranked.assign(position=ranked.groupby("customer").cumcount() + 1).query("position <= 40")
    lists = in_order(forecast.top_products(40, new_only=new_only).compute(scheduler="sync"))
    assert lists.columns.tolist() == ["customer", "product", "expected", "position"]
    assert lists["position"].tolist() == wanted["position"].tolist()
    np.testing.assert_allclose(lists["expected"], wanted["expected"], rtol=1e-4)
    both = lists.merge(pairs, on=["customer", "product"], how="left")
    np.testing.assert_allclose(both["expected_x"], both["expected_y"], rtol=1e-4)

    totals = forecast.product_totals(new_only=new_only)
    np.testing.assert_allclose(totals, pairs.groupby("product")["expected"].sum()[totals.index], rtol=1e-4)
    product = totals.index[5]
    best = forecast.top_customers(product, 7, new_only=new_only)
    assert best["customer"].tolist() == pairs.query("product == @product").nlargest(7, "expected")["customer"].tolist()
    assert best["position"].tolist() == list(range(1, 8))


@pytest.mark.parametrize("by_pair", [(False, False), (False, True), (True, False), (True, True)])
def test_restricted_lists_are_the_best_of_what_is_allowed(model, pairs, by_pair):
    def chosen(by_pair, share, seed):
        columns = ["customer", "product"] if by_pair else ["product"]
        listed = pairs[columns].drop_duplicates().sample(frac=share, random_state=seed)
        marks = pd.MultiIndex.from_frame(pairs[columns]).isin(pd.MultiIndex.from_frame(listed))
        return pd.concat([listed, listed[:1].assign(product="unknown")]), marks

    (only, wanted), (exclude, barred) = chosen(by_pair[0], 0.6, 0), chosen(by_pair[1], 0.3, 1)
    lists = model.forecast("28d").top_products(5, only=only, exclude=exclude).compute(scheduler="sync")
    best = pairs[wanted & ~barred].sort_values(["customer", "expected"], ascending=[True, False]).groupby("customer")
    np.testing.assert_allclose(in_order(lists)["expected"], best.head(5)["expected"], rtol=1e-4)


def test_lists_stay_full_when_all_candidates_are_excluded(model, pairs, monkeypatch):
    monkeypatch.setattr(forecasters.HabitForecaster, "pool", lambda self, allowed, wanted: allowed[:20])
    exclude = pairs[pairs["product"].isin(model.loadings.index[:70])]
    lists = model.forecast("28d").top_products(4, exclude=exclude).compute(scheduler="sync")
    assert len(lists) == 4 * len(model.customers)
    assert lists.merge(exclude, on=["customer", "product"]).empty


def test_an_audience_of_one_product_has_its_pairs_figures(model, pairs):
    forecast, product = model.forecast("28d"), model.loadings.index[3]
    audience, theirs = forecast.audience(product, 10**6).set_index("customer"), pairs[pairs["product"] == product]
    assert audience["probability"].is_monotonic_decreasing
    theirs = theirs.set_index("customer").loc[audience.index]
    np.testing.assert_allclose(audience["expected"], theirs["expected"], rtol=1e-4)
    strangers = audience.index[~theirs["bought"]]
    assert forecast.audience(product, 9, new_only=True)["customer"].tolist() == strangers[:9].tolist()


def test_expected_purchases_grow_with_the_horizon(model):
    hour, week, month = (model.forecast(span).product_totals().sum() for span in ("1h", "7d", "28d"))
    assert [28 * 24 * hour, 4 * week] == pytest.approx([month, month], rel=0.1)
    with pytest.warns(DataWarning, match="longer than"):
        model.forecast("400d")


def test_a_stored_model_forecasts_the_same_on_a_cluster(model, stored, client, tmp_path):
    wanted = in_order(model.forecast("28d").top_products(3).compute(scheduler="sync"))
    forecast = load_model(stored, client=client).forecast("28d")
    assert forecast.save(tmp_path / "lists.parquet", top=3) == len(wanted) == 3 * len(model.customers)
    pd.testing.assert_frame_equal(in_order(pd.read_parquet(tmp_path / "lists.parquet")), wanted, rtol=1e-4)
    pd.testing.assert_frame_equal(in_order(forecast.top_products(3).compute(scheduler=client)), wanted, rtol=1e-4)


def test_customers_who_have_bought_everything_get_no_new_products(tmp_path):
    log = pd.DataFrame({"customer": list("aabb"), "product": list("xyxy"), "time": [0, 1, 2, 3]})
    forecast = DynamicFactorAnalysis(method="static", rank=1, min_events=1).fit(log, client="serial").forecast(1)
    assert forecast.save(tmp_path / "none.csv", new_only=True) == 0
    assert pd.read_csv(tmp_path / "none.csv").columns.tolist() == ["customer", "product", "expected", "position"]
    assert forecast.top_customers("x", new_only=True).empty


def test_similar_products_share_their_buyers():
    random = np.random.default_rng(0)
    customer = random.integers(0, 200, 8000)
    aisle = np.where(random.random(8000) < 0.7, customer % 3, random.integers(0, 3, 8000))
    log = pd.DataFrame({"customer": customer, "product": 10 * aisle + random.geometric(0.3, 8000) % 5})
    model = DynamicFactorAnalysis(method="static", rank=3).fit(log.assign(time=random.random(8000)), client="serial")
    similar = model.similar_products(12, top=100)
    assert len(similar) == 14
    assert set(similar["product"][:4]) == {"10", "11", "13", "14"}
    assert similar["similarity"][3] > 0.8 > 0 > similar["similarity"][4]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda model: model.forecast(28), "with a unit"),
        (lambda model: model.forecast("-3D"), "positive"),
        (lambda model: model.forecast("3d", rule="best"), "habit, paper"),
        (lambda model: model.forecast("3d").top_products(0), "whole number"),
        (lambda model: model.forecast("3d").top_customers("no such"), "no product"),
        (lambda model: model.forecast("3d").audience([]), "needs a product"),
        (lambda model: model.forecast("3d").top_products(only=["no such"]), "No product of the model is left"),
        (lambda model: model.forecast("3d").top_products(exclude=pd.DataFrame({"x": [1]})), "No product column"),
        (lambda model: model.forecast("3d", rule="paper").customers(), "does not forecast visits"),
        (lambda model: model.forecast("3d").save("lists.xlsx"), r"\.parquet or \.csv"),
        (lambda model: model.similar_products(list(model.loadings.index[:2])), "one product"),
        (lambda model: model.similar_products(model.loadings.index[0], top=2.5), "whole number"),
    ],
)
def test_bad_requests_are_refused(model, call, words):
    with pytest.raises(InputError, match=words):
        call(model)


def test_the_command_writes_new_products(stored, pairs, tmp_path, capsys):
    out = tmp_path / "lists.csv"
    with pytest.raises(SystemExit, match="0"):
        main(["forecast", str(stored), "--horizon", "28d", "--top", "2", "--new-only", "--out", str(out)])
    rows = pd.read_csv(out, dtype={"customer": str, "product": str}).merge(pairs, on=["customer", "product"])
    assert f"{len(rows):,} rows" in capsys.readouterr().out
    assert set(rows["position"]) == {1, 2}
    assert not rows["bought"].any()
    np.testing.assert_allclose(rows["expected_x"], rows["expected_y"], rtol=1e-4)


@pytest.mark.parametrize("command", ["forecast", "customers", "audience"])
def test_a_command_gives_a_warning_once(stored, model, command, tmp_path, capsys):
    more = ["--product", model.loadings.index[0]] * (command == "audience")
    with pytest.raises(SystemExit, match="0"):
        main([command, str(stored), *more, "--horizon", "400d", "--out", str(tmp_path / "out.csv")])
    assert capsys.readouterr().err.count("Warning: The horizon is longer") == 1


def test_the_commands_for_marketers(stored, model, tmp_path):
    def table(*words):
        with pytest.raises(SystemExit, match="0"):
            main([words[0], str(stored), *words[1:], "--horizon", "28d", "--out", str(tmp_path / "out.csv")])
        return pd.read_csv(tmp_path / "out.csv", dtype={"customer": str, "product": str})

    first, second, customer = *model.loadings.index[:2], model.customers[0]
    (tmp_path / "stock.csv").write_text(f"sku,store\n{first},a\n{first},b\n{second},a\n")
    (tmp_path / "opt-outs.csv").write_text(f"Customer ID,SKU\n{customer},{first}\n")
    lists = table("forecast", "--only", str(tmp_path / "stock.csv"), "--exclude", str(tmp_path / "opt-outs.csv"))
    assert len(lists) == 2 * len(model.customers) - 1
    assert lists.query("customer == @customer")["product"].tolist() == [second]
    audience = table("audience", "--product", first, second, "--top", "5")
    pd.testing.assert_frame_equal(audience, model.forecast("28d").audience([first, second], 5), rtol=1e-4)
    customers = table("customers").set_index("customer").loc[model.customers]
    assert customers.columns[:3].tolist() == ["p_visit", "expected_visits", "expected_purchases"]
    np.testing.assert_allclose(customers.iloc[:, 3:6], model.factor_array[:, -1].compute(scheduler="sync"), rtol=1e-5)


def test_a_retail_models_lists_go_by_a_calibrated_probability(shop):
    log, truth = shop(habit=0.5, customers=400)
    model = DynamicFactorAnalysis(method="retail", rank=0).fit(log, client="serial")
    lists = model.forecast(10).top_products().compute(scheduler="sync")
    assert lists.columns.tolist() == ["customer", "product", "probability", "expected", "position"]
    assert lists.groupby("customer")["probability"].is_monotonic_decreasing.all()
    assert (lists["probability"] <= lists["expected"]).all()
    rate = truth.stack()[pd.MultiIndex.from_frame(lists[["customer", "product"]])].to_numpy()
    tenths = lists.assign(truth=1 - np.exp(-10 * rate)).groupby(pd.qcut(lists["probability"], 10))
    np.testing.assert_allclose(tenths["probability"].mean(), tenths["truth"].mean(), atol=0.05)
