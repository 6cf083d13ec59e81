"""Names and categories from the log's own columns."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import read_events
from dfa_dask.ingest.columns.labels import read_labels_of_products
from dfa_dask.runtime.runner import Runner

PRODUCTS = np.array(["0", "1", "2", "3", "4"], object)


@pytest.fixture
def log():
    random = np.random.default_rng(0)
    days = pd.Timestamp("2025-01-01") + pd.to_timedelta(random.integers(90, size=200), "D")
    return pd.DataFrame({"customer_id": random.integers(20, size=200), "sku": np.arange(200) % 5, "date": days})


def labels_of(source, known=None):
    log = read_events(source).open(Runner())
    return read_labels_of_products(Runner(), log.pieces, log.labels, PRODUCTS, known or {})


@pytest.mark.parametrize("form", ["frame", "dask", "csv", "parquet", "jsonl", "xlsx"])
def test_the_commonest_value_that_is_not_blank(log, form, tmp_path):
    log = log.assign(Description="thing " + log["sku"].astype(str), Category=np.where(log["sku"] < 2, "tea", "cups"))
    log.loc[0, "Description"] = "damaged"
    log.loc[log.index[log["sku"] == 1][2:], "Description"] = " "
    log.loc[log["sku"] == 4, "Description"] = None
    source = tmp_path / f"log.{form}"
    if form == "frame":
        source = log
    elif form == "dask":
        source = pytest.importorskip("dask.dataframe").from_pandas(log, npartitions=3)
    elif form == "jsonl":
        log.to_json(source, orient="records", lines=True, date_format="iso")
    else:
        getattr(log, {"xlsx": "to_excel"}.get(form, f"to_{form}"))(source, index=False)
    labels, columns = labels_of(source)
    assert columns == {"name": "Description", "category": "Category", "level:Category": "Category"}
    assert labels["name"].dropna().to_dict() == {id: f"thing {id}" for id in "0123"}
    assert labels["category"].tolist() == ["tea", "tea", "cups", "cups", "cups"]


@pytest.mark.parametrize("header", ["Name", "Title", "Description", "Category", "Customer Name"])
@pytest.mark.parametrize("loyal", [False, True])
def test_never_what_describes_the_customer(log, header, loyal):
    if loyal:  # each product has one buyer, so it does tell the name
        log["customer_id"] = log["sku"]
    assert labels_of(log.assign(**{header: "Person " + log["customer_id"].astype(str)}))[1] == {}


def test_a_sure_header_wins_and_a_second_id_is_no_name(log):
    named = log.assign(name="Person " + log["customer_id"].astype(str), product_name="cup " + log["sku"].astype(str))
    assert labels_of(named)[1] == {"name": "product_name"}
    assert labels_of(log.assign(item=log["sku"] + 1000))[1] == {}


def test_a_column_that_the_model_accepted_needs_no_proof(log):
    row = log[:1].assign(Description="cup")
    assert labels_of(row)[1] == {}
    assert labels_of(row, {"name": "description"})[0]["name"].to_dict() == {"0": "cup"}


def test_files_may_lack_the_column_or_hold_anything_in_it(log, tmp_path):
    log[:50].to_parquet(tmp_path / "a.parquet")
    log[50:100].assign(product_name=[[1, 2]] * 50).to_parquet(tmp_path / "b.parquet")
    log[100:].assign(product_name="cup").to_parquet(tmp_path / "c.parquet")
    assert labels_of(tmp_path)[0]["name"].tolist() == ["cup"] * 5


def test_a_log_without_such_columns_gets_no_further_pass(log):
    assert read_events(log).open(Runner()).labels == ()
    named = log.rename(columns={"sku": "product_name"})
    assert read_events(named).open(Runner()).labels == ()
