"""A row's amount, quantity and store reach the stored history with their own event, by every route."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.ingest import limits

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
QUIET = {"client": "serial", "report": False}
RETAIL = DynamicFactorAnalysis(method="retail", rank=0, blocks=3, min_events=12, top_products=8)
OPTIONAL = ["amount", "quantity", "store"]


@pytest.fixture
def log(monkeypatch):
    """Each row has a time of its own."""
    monkeypatch.setattr(limits, "PIECE_ROWS", 200)
    rng = np.random.default_rng(0)
    ids = {"customer": rng.integers(60, size=900).astype(str), "product": rng.integers(9, size=900).astype(str)}
    time = pd.Series(rng.permutation(900).astype(float))
    stores = ("store " + (time % 7).astype(int).astype(str)).mask(time % 5 == 0)
    return pd.DataFrame(ids | {"time": time, "amount": time / 100, "quantity": 1 + time % 3, "store": stores})


def assert_rode_along(folder, log):
    history = pd.read_parquet(folder / "history").set_index("time")
    assert len(history) > 100
    expected = log.set_index("time").loc[history.index, OPTIONAL]
    pd.testing.assert_frame_equal(history[OPTIONAL].astype(expected.dtypes), expected)


@pytest.mark.parametrize("through", ["memory", "files"])
def test_through_a_fit_a_copy_and_an_update(log, tmp_path, through):
    model = RETAIL.fit(log[log["time"] < 800], out=tmp_path / "a" if through == "files" else None, **QUIET)
    model.save(tmp_path / "b", report=False)
    assert_rode_along(tmp_path / "b", log)
    load_model(tmp_path / "b").update(log[log["time"] >= 700], keep=850, forget=model.customers[:1], **QUIET)
    assert_rode_along(tmp_path / "b", log)


@pytest.mark.parametrize("why", ["the log has none", "the method needs none"])
def test_a_model_without_them_pays_nothing(log, tmp_path, why):
    if why == "the log has none":
        RETAIL.fit(log.drop(columns=["amount", "store"]), out=tmp_path, **QUIET)
    else:
        DynamicFactorAnalysis(method="static", rank=1).fit(log, out=tmp_path, **QUIET)
    assert set(pd.read_parquet(tmp_path / "history")) - {"t", "time"} == {"customer", "product", "basket"}
