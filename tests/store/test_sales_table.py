import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from dfa_dask import DynamicFactorAnalysis, load_model
from dfa_dask.core import sales_table
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.store import calendar_table


@pytest.mark.parametrize("seed", range(12))
def test_a_table_gives_back_its_sales_whatever_their_size_and_gaps(seed, monkeypatch):
    random = np.random.default_rng(seed)
    monkeypatch.setattr(sales_table, "_CELLS_A_RUN", int(random.choice([1, 900, 2**20])))
    shape = random.integers(1, 40), random.choice([1, 7, 256, 300])
    dense = random.integers(1, random.choice([3, 300, 70_000, 2**33]), shape) * (random.random(shape) < seed / 11)
    dense[random.random(shape[0]) < 0.3] = 0
    table, some = SalesTable.of(sparse.csr_array(dense.astype(float))), random.integers(shape[0], size=9)
    assert np.array_equal(np.vstack([run.toarray() for _, run in table.runs()]), dense)
    assert np.array_equal(table.of_products(some), dense[some])
    assert np.array_equal(table.by_product, dense.sum(axis=1))
    assert np.array_equal(table.by_period, dense.sum(axis=0))


def test_a_busy_calendar_travels_in_under_two_bytes_a_cell():
    random = np.random.default_rng(0)
    sales = sparse.csr_array(random.poisson(random.lognormal(1, 1, (2000, 1)), (2000, 365)).astype(float))
    assert len(pickle.dumps(SalesTable.of(sales))) < 2 * sales.nnz


def test_a_calendar_is_stored_and_read_in_pieces_without_loss(tmp_path, monkeypatch):
    monkeypatch.setattr(sales_table, "_CELLS_A_RUN", 100)
    monkeypatch.setattr(calendar_table, "_ROWS_AT_ONCE", 17)
    random = np.random.default_rng(0)
    log = pd.DataFrame({name: random.integers(30, size=900) for name in ("customer", "product", "time")})
    DynamicFactorAnalysis(method="retail", rank=0, period=1).fit(log, client="serial", out=tmp_path, report=False)
    counted = log.astype({"product": str}).groupby(["product", "time"]).size().to_dict()
    for table in (pd.read_parquet(tmp_path / "calendar.parquet"), load_model(tmp_path).calendar()):
        assert table.query("purchases > 0").set_index(["product", "time"])["purchases"].to_dict() == counted
