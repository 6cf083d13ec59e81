"""Factors for other customers, from a model of each method."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, load_model
from dfa_dask.errors import InputError
from dfa_dask.simulate import PaperDesign, estimation_error, simulate


@pytest.fixture(scope="module")
def drawn():
    log, truth = simulate(PaperDesign(customers=600, products=50, pattern="C3", seed=3))
    return log[log["customer"] % 2 == 1], log[log["customer"] % 2 == 0], truth


@pytest.fixture(scope="module", params=["kernel", "static", "pooled"])
def model(request, drawn):
    estimator = DynamicFactorAnalysis(method=request.param, rank=3, start=0, end=1, min_events=1)
    return estimator.fit(drawn[0], client="serial")


def paths(model):
    return model.factors.compute().drop(columns="time").set_index(["customer", "t"]).sort_index()


def test_training_customers_get_their_fitted_factors_from_a_stored_model(model, drawn, tmp_path):
    model.save(tmp_path / "model", report=False)
    again = load_model(tmp_path / "model").transform(drawn[0], client="serial")
    pd.testing.assert_frame_equal(again.loadings, model.loadings)
    pd.testing.assert_frame_equal(paths(again), paths(model), atol=0.01, rtol=0)


def test_new_customers_are_estimated_about_as_well(model, drawn):
    _, new, truth = drawn
    held = model.transform(new, client="serial")
    assert set(held.customers) == set(new["customer"].astype(str))
    assert estimation_error(truth, held) < 1.2 * estimation_error(truth, model)


def test_a_customer_does_not_depend_on_who_else_is_in_the_log(model, drawn):
    alone = paths(model.transform(drawn[0].query("customer == 7"), client="serial"))
    pd.testing.assert_frame_equal(alone, paths(model).loc[["7"]], atol=0.01, rtol=0)


def test_unknown_products_and_times_are_counted_and_change_nothing(model, drawn):
    own = drawn[0].query("customer <= 7")
    extra = pd.DataFrame({"customer": [7, 7, 9999, 7], "product": [888, 999, 999, 1], "time": [0.5, 0.6, 0.7, 1.5]})
    with pytest.warns(DataWarning, match="outside the model's window"):
        transformed = model.transform(pd.concat([own, extra]), client="serial")
    assert transformed.info["dropped"] == {"unknown_product": 3, "outside_window": 1}
    pd.testing.assert_frame_equal(paths(transformed), paths(model.transform(own, client="serial")), atol=1e-4)


def test_one_event_gives_finite_factors(model):
    transformed = model.transform(pd.DataFrame({"customer": ["new"], "product": [5], "time": [0.4]}), client="serial")
    assert list(transformed.customers) == ["new"]
    assert np.isfinite(paths(transformed)).all(axis=None)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"product": "other"}, "Nothing is left|unknown"), ({"time": pd.Timestamp("2025-01-01")}, "plain numbers")],
)
def test_a_log_of_something_else_is_refused(model, drawn, change, message):
    with pytest.raises(InputError, match=message):
        model.transform(drawn[1].head(50).assign(**change), client="serial")
