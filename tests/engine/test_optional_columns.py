"""A column that the reader adds reaches the stored history with its own event, by every route."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.core.event_columns import OPTIONAL
from dfa_dask.ingest import limits
from dfa_dask.ingest.rows.batch import Reader

QUIET = {"client": "serial", "report": False}
RETAIL = DynamicFactorAnalysis(method="retail", rank=0, blocks=3, min_events=12, top_products=8)


@pytest.fixture
def log():
    """Each row has a time of its own, from which its other columns follow."""
    rng = np.random.default_rng(0)
    ids = {"customer": rng.integers(60, size=900).astype(str), "product": rng.integers(9, size=900).astype(str)}
    return pd.DataFrame(ids | {"time": rng.permutation(900).astype(float)})


def of_time(time):
    stores = pa.array([f"store {number:.0f}" for number in time % 7], mask=time % 5 == 0).dictionary_encode()
    return {"amount": time / 100, "quantity": (time % 3).astype(np.float32), "store": stores}


def add_columns(monkeypatch):
    clean = Reader._clean
    monkeypatch.setattr(Reader, "_clean", lambda *args: replace(batch := clean(*args), **of_time(batch.time)))
    monkeypatch.setattr(limits, "PIECE_ROWS", 200)


def assert_rode_along(folder, since=0):
    history = pd.read_parquet(folder / "history")
    old, new = (history[rows] for rows in (history["time"] < since, history["time"] >= since))
    assert len(new) > 100
    assert old[list(OPTIONAL)].isna().all(axis=None)
    for name, column in of_time(new["time"].to_numpy()).items():
        assert pa.array(new[name]).to_pylist() == pa.array(column).to_pylist()


@pytest.mark.parametrize("through", ["memory", "files"])
def test_through_a_fit_a_copy_and_an_update(log, tmp_path, monkeypatch, through):
    add_columns(monkeypatch)
    model = RETAIL.fit(log[log["time"] < 800], out=tmp_path / "a" if through == "files" else None, **QUIET)
    model.save(tmp_path / "b", report=False)
    assert_rode_along(tmp_path / "b")
    load_model(tmp_path / "b").update(log[log["time"] >= 700], keep=850, forget=model.customers[:1], **QUIET)
    assert_rode_along(tmp_path / "b")


def test_a_model_without_them_pays_nothing_and_can_gain_them(log, tmp_path, monkeypatch):
    model = RETAIL.fit(log[log["time"] < 700], out=tmp_path, **QUIET)
    assert list(pd.read_parquet(tmp_path / "history")) == ["customer", "product", "time", "basket"]
    add_columns(monkeypatch)
    assert RETAIL.fit(log[log["time"] < 700], client="serial").info["fingerprint"] != model.info["fingerprint"]
    model.update(log[log["time"] >= 700], **QUIET)
    assert_rode_along(tmp_path, since=700)
