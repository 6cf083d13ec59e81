"""Features as of a day: against pandas, and unmoved by anything later."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfa_dask import CustomerFeatures, DynamicFactorAnalysis, InputError, Model, load_model
from dfa_dask.answers.features import categories_before, counts_before
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Clock, Window
from tests import shops

DATES = pd.to_datetime(["2025-01-20", "2025-07-01", "2026-03-01"])


@pytest.fixture(scope="module")
def log():
    log = shops.priced(shops.plain(customers=120))
    log = log.assign(time=log["time"].dt.normalize())  # so that some rows fall on the dates themselves
    return pd.concat([log, log[::50].assign(amount=-1.0, time=lambda rows: rows["time"] + pd.Timedelta(days=9))])


@pytest.fixture(scope="module")
def model(log, tmp_path_factory):
    estimator = DynamicFactorAnalysis(method="retail", rank=3, blocks=3, end="2025-12-31")
    return estimator.fit(
        log, products=shops.catalogue(), client="serial", out=tmp_path_factory.mktemp("m"), report=False
    )


def table(model, dates=DATES):
    return model.features(dates).compute(scheduler="sync").set_index(["as_of", "customer"]).sort_index()


def test_counts_are_those_of_the_rows_before_each_date(log, model):
    found = table(model)
    assert found.notna().all(axis=None)
    for date in DATES:
        past = log[log["time"] < min(date, pd.Timestamp("2026-01-01"))]
        bought = past[past["amount"] > 0]
        by, lately = bought.groupby("customer"), bought[bought["time"] >= date - pd.Timedelta(days=91)]
        expected = {
            "recency": (date - by["time"].max()).dt.days,
            "tenure": (date - by["time"].min()).dt.days,
            "frequency": by["time"].nunique(),
            "purchases": by.size(),
            "purchases_91": lately.groupby("customer").size(),
        }
        expected = pd.DataFrame(expected).fillna(0)
        np.testing.assert_allclose(found.loc[date][expected.columns], expected, atol=1e-6)
        assert found.loc[date, "spend"].sum() == pytest.approx(past["amount"].sum(), abs=3)


def test_returns_and_categories_are_those_of_the_rows_before_each_date(log, model):
    found = model.features(DATES[:2], level="category").compute(scheduler="sync").set_index(["as_of", "customer"])
    for date in DATES[:2]:
        past = log[log["time"] < date].merge(shops.catalogue())
        back, wine = past[past["amount"] < 0], past[past["category"] == "Wine"]
        bought, since = wine[wine["amount"] > 0], date - pd.Timedelta(days=91)
        expected = {
            "returns": back.groupby("customer").size(),
            "returned_91": -back[back["time"] >= since].groupby("customer")["amount"].sum(),
            "purchases_in_Wine": bought.groupby("customer").size(),
            "purchases_91_in_Wine": bought[bought["time"] >= since].groupby("customer").size(),
            "spend_in_Wine": wine.groupby("customer")["amount"].sum(),
            "recency_in_Wine": (date - bought.groupby("customer")["time"].max()).dt.days,
        }
        expected = pd.DataFrame(expected, found.loc[date].index)
        expected = expected.fillna({"recency_in_Wine": (date - log["time"].min()).days}).fillna(0)
        np.testing.assert_allclose(found.loc[date][expected.columns], expected, atol=1e-6)
    named = model.features(DATES[:2], category="wine").compute(scheduler="sync").set_index(["as_of", "customer"])
    pd.testing.assert_frame_equal(named, found.loc[:, ~found.columns.str.contains("_in_(?!Wine)")])


def test_every_span_goes_by_the_shops_clock_whatever_the_length_of_the_log():
    """Summer time begins between the span's start and the date, so the purchase at 23:30 is outside it."""
    clock = Clock(True, "Europe/Berlin")
    date, start = clock.to_numbers("2025-04-02"), clock.to_numbers("2024-11-01")[0]
    times = clock.to_numbers(["2024-12-31 23:30", "2025-01-01 00:00"])
    for end in date[0] + 1000.0 * np.arange(50):
        shared = SimpleNamespace(window=(window := Window(clock, start, end)), spend=None)
        past = Purchases(np.array(["c"], object), np.array([0, 2]), np.zeros(2, int), window.scale(times), np.arange(2))
        assert counts_before(past, shared, date)["purchases_91"] == [1]
        assert categories_before(past, shared, date, pd.Categorical(["Tea"]))["purchases_91_in_Tea"] == [1]


def test_tastes_grow_surer_and_end_as_the_models_own(model):
    found, last = table(model), model.factors.compute(scheduler="sync").query("t == 1").set_index("customer")
    assert found.loc[DATES[0], "se_1"].mean() > found.loc[DATES[1], "se_1"].mean() > found.loc[DATES[2], "se_1"].mean()
    just_after = table(model, "2025-12-31 00:00:01").droplevel(0)
    columns = ["factor_1", "factor_3", "se_2"]
    np.testing.assert_allclose(just_after[columns], last.loc[just_after.index, columns], atol=2e-3)


def test_altering_later_rows_moves_nothing(model):
    data, rng = model._data, np.random.default_rng(0)
    cut, parts = data.shared.window.scale(data.shared.window.clock.to_numbers(DATES[1]))[0] - 1e-9, []
    for part in data.map(lambda part, _: part, history=True):
        rows = part.purchases.where((part.purchases.t < cut) | (rng.random(len(part.purchases.t)) < 0.5))
        later = rows.t >= cut
        product = np.where(later, rng.permutation(rows.product), rows.product)
        rows = replace(rows, product=product, amount=np.where(later, 99.0, rows.amount))
        parts.append(replace(part, factors=-part.factors, purchases=rows))
    altered, before = table(Model(replace(data, sources=parts))), table(model)
    pd.testing.assert_frame_equal(altered.loc[DATES[:2]], before.loc[DATES[:2]], check_exact=True)
    assert not np.allclose(altered.loc[DATES[2], "factor_1"], before.loc[DATES[2], "factor_1"], atol=0.1)


def test_the_transformer_gives_each_row_its_own_date_in_a_pipeline(model):
    expected = table(model).sample(60, random_state=0)
    rows = pd.concat([expected.index.to_frame(False), pd.DataFrame({"customer": ["stranger"], "as_of": DATES[1]})])
    step = CustomerFeatures(model._data.folder)
    found = pickle.loads(pickle.dumps(clone(step).fit(rows))).transform(rows)
    assert found.index.equals(rows.index)
    np.testing.assert_allclose(found[:-1], expected, atol=1e-5)
    assert found.iloc[-1][["factor_1", "se_1", "frequency", "spend"]].tolist() == [0, 1, 0, 0]

    ids = pd.Series(model.customers)
    pipeline = make_pipeline(CustomerFeatures(model, as_of="2025-09-01"), StandardScaler(), LogisticRegression())
    assert cross_val_score(pipeline, ids, ids.str[1:].astype(int) % 4, cv=2).mean() > 0.85
    with pytest.raises(InputError, match="none of these customers"):
        CustomerFeatures(model, as_of="2025-09-01").fit(["x", "y"])
    for as_of, given in (("as_of", ids), ("date", rows), ("2025-09-01", rows.to_numpy())):
        with pytest.raises(InputError, match="needs the columns"):
            CustomerFeatures(model, as_of=as_of).fit(given)
    with pytest.raises(InputError, match="one date"):
        CustomerFeatures(model, as_of=["2025-03-01", "2025-09-01"]).fit(ids)


def test_the_estimator_can_be_cloned_and_changed():
    estimator = DynamicFactorAnalysis(rank="2-3", seed=4)
    twin = clone(estimator)
    assert twin == estimator
    assert twin.set_params(method="retail") == DynamicFactorAnalysis(method="retail", rank="2-3", seed=4) == twin
    assert estimator.get_params()["method"] == "kernel"
    with pytest.raises(InputError, match="rank"):
        twin.set_params(rank=-1)


def test_bad_requests_are_refused(model, retail_model):
    with pytest.raises(InputError, match="No purchase comes before"):
        load_model(model._data.folder).features("2024-12-01")
    with pytest.raises(InputError, match="Cannot read"):
        model.features("soon")
    with pytest.raises(InputError, match="retail"):
        retail_model.features("2025-06-01")
