"""Retail models that a release stored still open whole, forecast, report and update.

Their rates were written by that release too. A forecast's values are not pinned, as its learner may improve.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfa_dask import load_model
from tests import shops

FIXTURES = Path(__file__).parent / "models"
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
retail_folders = pytest.mark.parametrize(
    "name", ["v2-tastes", "v2-analyze", "v2-money", "v3-categories", "v4-ledger", "v4-zoned"]
)


def next_day(folder):
    """The log's last ten rows again, a day after its end, one of them by a new customer and one of a new product."""
    history = pd.read_parquet(folder / "history").sort_values("time")
    rows = (
        history.filter(["customer", "product", "time", "basket", "amount"])
        .tail(10)
        .assign(time=history["time"].max() + pd.Timedelta("1D"), basket=10**6)
    )
    rows = rows.astype({"customer": "str", "product": "str"}).reset_index(drop=True)
    rows.loc[0, "customer"] = "newcomer"
    rows.loc[1, "product"] = "novelty"
    return rows


def answer(folder, name):
    return pd.read_csv(folder / "answers" / f"{name}.csv")


@retail_folders
def test_it_opens_whole(name):
    folder = FIXTURES / name
    model = load_model(folder, client="serial")
    assert model.info == json.loads((folder / "model.json").read_text())
    pd.testing.assert_frame_equal(model.loadings, pd.read_parquet(folder / "loadings.parquet").set_index("product"))
    factors = model.factors.compute().reset_index(drop=True)
    pd.testing.assert_frame_equal(factors, pd.read_parquet(folder / "factors"), check_dtype=False)
    calendar = model.calendar().query("purchases > 0").reset_index(drop=True)
    pd.testing.assert_frame_equal(calendar, pd.read_parquet(folder / "calendar.parquet"), rtol=1e-4)
    expected = pd.read_parquet(FIXTURES / f"{name}-rates.parquet")
    rates = model.rate(*(expected[key].unique() for key in ("customer", "product", "time")))
    np.testing.assert_allclose(rates["rate"], expected["rate"], rtol=1e-4)
    assert model.segments["customers"].sum() == model.info["n_customers"]


@retail_folders
def test_it_forecasts_and_reports_and_takes_an_update(name, tmp_path):
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    model = load_model(folder, client="serial")
    before, loadings = model.info, model.loadings
    lists = model.forecast("28d").top_products(3).compute()
    assert lists.columns.tolist() == ["customer", "product", "probability", "expected", "position"]
    assert lists.groupby("customer").size().to_dict() == dict.fromkeys(model.customers, 3)
    assert lists["probability"].between(0, 1, inclusive="neither").all()
    report = model.report()
    assert report.tables["factors"]["factor"].tolist() == list(range(1, model.rank + 1))
    assert 'id="tastes"' in report.html

    model.update(next_day(folder), client="serial")
    after = load_model(folder).info
    assert after["updates"][:-1] == before.get("updates", [])
    grown = {key: after[key] - before[key] for key in ("n_events", "n_customers", "n_products")}
    assert grown == {"n_events": 10, "n_customers": 1, "n_products": 1}
    np.testing.assert_allclose(model.loadings.loc[loadings.index], loadings, atol=0.1)
    assert (folder / "report.html").exists()


def test_an_analysis_keeps_its_side_tables_and_the_columns_of_its_answers(tmp_path):
    released = FIXTURES / "v2-analyze"
    folder = shutil.copytree(released, tmp_path / "shop")
    model = load_model(folder, client="serial").update(next_day(folder), client="serial")
    assert model.info["analysis"] == {"horizon": "28 days"}
    assert "regression" in model.report().tables
    for name in ("customers", "products", "next_purchases"):
        columns = answer(released, name).columns.tolist()
        assert answer(folder, name).columns[: len(columns)].tolist() == columns
    for name, facts in (("customers", ["customer", "age", "region"]), ("products", ["product", "name", "category"])):
        then, now = (answer(place, name)[facts].set_index(facts[0]) for place in (released, folder))
        pd.testing.assert_frame_equal(now.loc[then.index], then, check_dtype=False)
    then, now = (json.loads((place / "answers/backtest.json").read_text()) for place in (released, folder))
    assert now["evaluation"].keys() >= then["evaluation"].keys()
    assert now["evaluation"]["held_out"]["until"] == model.info["window"]["end_label"]


def test_a_ledger_with_appended_files_and_an_erasure_has_the_books_of_its_rows(tmp_path):
    """It is of the log up to day 88, with c3 forgotten, and then of a quick update that repriced day 86."""
    folder, rows = (
        shutil.copytree(FIXTURES / "v4-appended", tmp_path / "shop"),
        pd.read_parquet(FIXTURES / "v2-money-log.parquet"),
    )
    day, model = shops.day_of(rows) // 1, load_model(folder, client="serial")
    expected = pd.read_parquet(FIXTURES / "v4-appended-rates.parquet")
    rates = model.rate(*(expected[key].unique() for key in ("customer", "product", "time")))
    np.testing.assert_allclose(rates["rate"], expected["rate"], rtol=1e-3)
    rows = rows.assign(amount=rows["amount"].mask(day == 86, 2 * rows["amount"]))[day <= 88]
    for _ in ("as stored", "after the whole log came again"):
        kept = rows[rows["customer"] != "c3"]
        assert pd.read_parquet(folder / "ledger")["amount"].sum() == pytest.approx(kept["amount"].sum())
        spend = model.features("2030-01-01").compute(scheduler="sync").set_index("customer")["spend"]
        assert spend.to_dict() == pytest.approx(kept.groupby("customer")["amount"].sum().to_dict())
        model.update(rows, client="serial", report=False)
