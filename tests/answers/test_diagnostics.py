from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.answers import diagnostics
from dfa_dask.core.one_pass import answered


@pytest.fixture(scope="module")
def fitted(retail):
    return DynamicFactorAnalysis(rank=2, blocks=6).fit(retail[0], client="serial")._data


def test_counts_agree_with_the_log_and_the_dense_rates(retail, retail_model, monkeypatch):
    monkeypatch.setattr(diagnostics, "_BATCH", 5000)
    sample, loadings = answered(retail_model._data, diagnostics.Diagnostics), retail_model.loadings
    log = retail[0].astype({"customer": str, "product": str})
    log = log[log["customer"].isin(retail_model.customers) & log["product"].isin(loadings.index)]
    assert sample.by_product.set_index("product")["observed"].to_dict() == log["product"].value_counts().to_dict()
    assert dict(zip(sample.paths.customers, sample.events, strict=True)) == log["customer"].value_counts().to_dict()
    periods = sample.by_time.iloc[:-1].itertuples()
    in_log = [log["time"].between(period.start, period.end, inclusive="left").sum() for period in periods]
    assert sample.by_time["observed"].tolist() == [*in_log, len(log) - sum(in_log)]

    rates, grid = np.exp(np.asarray(retail_model.factor_array, float) @ loadings.to_numpy().T).sum(0), retail_model.grid
    expected = np.trapezoid(rates, grid, axis=0) + grid[0] * rates[0] + (1 - grid[-1]) * rates[-1]
    np.testing.assert_allclose(sample.by_product["fitted"], expected, rtol=1e-4)
    np.testing.assert_allclose(sample.by_time["fitted"][1:-1], rates.sum(1)[1:-1] * np.diff(grid)[0], rtol=1e-4)


def test_a_sample_reads_few_parts_and_is_the_same_for_any_number_of_them(fitted, retail_model, monkeypatch):
    monkeypatch.setattr(diagnostics, "MOST_CUSTOMERS", 110)
    monkeypatch.setattr(diagnostics, "_MOST_RATES", 1)
    unreadable_end = replace(fitted, sources=[*fitted.sources[:4], None, None])
    one, other = (
        answered(unreadable_end, diagnostics.Diagnostics),
        answered(retail_model._data, diagnostics.Diagnostics),
    )
    assert (len(one.events), one.compared) == (110, 100)
    assert one.paths.customers.tolist() == other.paths.customers.tolist()
    assert one.by_time["observed"].sum() == one.events[:100].sum()
    pd.testing.assert_series_equal(one.by_time["observed"], other.by_time["observed"])
    rates = np.exp(one.paths.factors[:100] @ fitted.shared.loadings.T).sum(axis=(0, 2))
    np.testing.assert_allclose(one.by_time["fitted"][1:-1], rates[1:-1] * np.diff(fitted.shared.grid)[0], rtol=1e-4)
