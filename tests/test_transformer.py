"""`CustomerFeatures` as scikit-learn's users expect a fitted step to behave."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dfa_dask import CustomerFeatures, DataWarning, DynamicFactorAnalysis, InputError, load_model
from tests import shops

LOG = shops.plain(customers=60, products=20).assign(time=lambda rows: rows["time"].dt.tz_localize("Europe/Berlin"))
EARLY = LOG["time"] < "2025-12-01"
DATES = pd.to_datetime(["2025-03-01", "2025-07-01", "2025-11-01"]).tz_localize("Europe/Berlin")
ROWS = pd.DataFrame({"customer": ["c3", "c1", "stranger"], "as_of": DATES, "label": [0, 1, 1]})


def fitted(log, **options):
    return DynamicFactorAnalysis(method="retail", rank=1).fit(log, client="serial", **options)


@pytest.fixture(scope="module")
def model():
    return fitted(LOG[EARLY])


def test_it_notices_an_update_and_refuses_a_refit(model, tmp_path):
    model.save(folder := tmp_path / "model", report=False)
    step = pickle.loads(pickle.dumps(CustomerFeatures(folder).fit(ROWS)))
    held = CustomerFeatures(opened := load_model(folder, client="serial")).fit(ROWS)
    model.save(folder, report=False, overwrite=True)  # the same model again is no change
    pd.testing.assert_frame_equal(step.transform(ROWS), held.transform(ROWS))
    opened.update(LOG[~EARLY], client="serial", report=False)
    for each in (step, held):
        with pytest.warns(DataWarning, match=r"1 update\(s\) since") as caught:
            each.transform(ROWS)
        assert caught[0].filename == __file__
    fitted(LOG, out=folder, overwrite=True, report=False)
    with pytest.raises(InputError, match="fitted anew"):
        step.transform(ROWS)
    assert step.fit(ROWS).transform(ROWS).shape[0] == 3


@pytest.mark.parametrize("chosen", [{"level": "category"}, {"category": ["Baby", "Wine"]}], ids=str)
def test_it_notices_a_new_table_of_products(chosen, tmp_path):
    table = shops.catalogue()
    model = fitted(LOG[EARLY], products=table, out=tmp_path, report=False)
    step = CustomerFeatures(tmp_path, **chosen).fit(ROWS)
    model.report(products=table.assign(category=table["category"].mask(table.index == 0, "Wine")), remember=True)
    with pytest.warns(DataWarning, match=r"1 product\(s\) have changed category"):
        step.transform(ROWS)
    model.report(products=table.replace("Wine", "Drinks"), remember=True)
    with pytest.raises(InputError, match="'Wine'"):
        step.transform(ROWS)


def test_it_records_the_names_of_its_input(model):
    step = CustomerFeatures(model).fit(ROWS)
    assert (step.feature_names_in_.tolist(), step.n_features_in_) == (list(ROWS), 3)
    assert step.transform(ROWS[["as_of", "customer"]]).equals(step.transform(ROWS))  # columns are found by name
    assert not hasattr(step.set_params(as_of="2025-07-01").fit(["c1", "c2"]), "feature_names_in_")


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
def test_it_takes_and_gives_polars_frames(model, kind):
    rows = pl.from_pandas(ROWS).with_columns(pl.col("customer").cast(kind))
    step, expected = CustomerFeatures(model), CustomerFeatures(model).fit_transform(ROWS)
    pd.testing.assert_frame_equal(step.fit_transform(rows), expected)
    assert step.feature_names_in_.tolist() == list(ROWS)
    found = step.set_output(transform="polars").transform(rows)
    assert found.columns == list(expected)
    np.testing.assert_allclose(found.to_numpy(), expected)
    pipeline = make_pipeline(CustomerFeatures(model, as_of="2025-07-01"), StandardScaler())
    np.testing.assert_allclose(pipeline.fit_transform(rows["customer"]), pipeline.fit_transform(ROWS["customer"]))


def test_dates_may_have_any_offsets(model):
    step = CustomerFeatures(model).fit(ROWS)
    written = ROWS.assign(as_of=["2025-02-28T23:00Z", "2025-07-01 00:00:00+02:00", "2025-11-01"])
    pd.testing.assert_frame_equal(step.transform(written), step.transform(ROWS))


def test_polars_is_not_needed():
    code = "import sys; sys.modules['polars'] = None; from dfa_dask import CustomerFeatures"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
