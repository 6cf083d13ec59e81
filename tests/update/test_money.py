"""A model's money agrees with the books through returns, resent rows and updates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, load_model, read_events

RETAIL, QUIET = DynamicFactorAnalysis(method="retail", rank=0), {"client": "serial", "report": False}
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def ledger(seed=0):
    """A tenth of the purchases come back up to 20 days later, some after the last purchase."""
    rng, size = np.random.default_rng(seed), 1500
    product = rng.integers(12, size=size)
    log = pd.DataFrame({"customer": rng.integers(40, size=size).astype(str), "product": product.astype(str)})
    log = log.assign(time=rng.uniform(0, 100, size).round(3), quantity=rng.integers(1, 4, size), price=1.25 + product)
    back = log.sample(frac=0.1, random_state=seed)
    return pd.concat([log, back.assign(time=back["time"] + rng.uniform(0, 20, len(back)).round(3), quantity=-1)])


def assert_balances(folder, log):
    if "lagging" in (model := load_model(folder)).info:
        model.save(folder := folder.with_name(f"{folder.name}-whole"), overwrite=True, report=False)
    history = pd.read_parquet(folder / "history")
    held = (history["amount"] - history["returned"].fillna(0)).groupby(history["customer"]).sum()
    pd.testing.assert_series_equal(held, (log["quantity"] * log["price"]).groupby(log["customer"]).sum())
    assert len(history) == (log["quantity"] > 0).sum()


@pytest.mark.parametrize(("seed", "quick"), [(0, False), (1, True), (2, False)])
def test_any_overlapping_deliveries_end_in_the_books_totals(seed, quick, tmp_path):
    log = ledger(seed)
    model = replace(RETAIL, blocks=3).fit(log[log["time"] < 60], out=tmp_path, **QUIET)
    assert_balances(tmp_path, log[log["time"] < 60])
    for start, end in ((50, 80), (70, 80), (80, 100), (100, 130), (0, 130)):  # the fourth has only returns
        model.update(log[log["time"].between(start, end, "left")], quick=quick, **QUIET)
        assert_balances(tmp_path, log[log["time"] < end])
    assert "returns" not in model.info["updates"][-1]
    assert sum(record.get("returns", 0) for record in model.info["updates"]) == len(
        log.query("time >= 60 > quantity + 60")
    )


def test_a_return_goes_to_the_latest_purchase_of_its_product_or_else_of_any(tmp_path):
    rows = [("x", 1, 10), ("x", 2, 10), ("y", 3, 10), ("x", 5, -4), ("z", 6, -1), ("x", 9, 10)]
    log = pd.DataFrame(rows, columns=["product", "time", "amount"]).assign(customer="a")
    RETAIL.fit(log, out=tmp_path, **QUIET)
    history = pd.read_parquet(tmp_path / "history").fillna(0)
    np.testing.assert_allclose(history[["returned", "return_delay"]], [[0, 0], [4, 3], [1, 3], [0, 0]], atol=1e-6)


def test_a_resent_row_takes_its_new_amount_but_part_of_a_set_of_equal_rows_changes_nothing(tmp_path):
    rows = [("x", 1, 3.0), ("x", 1, 5.0), ("y", 2, 7.0), ("x", 9, 1.0)]
    log = pd.DataFrame(rows, columns=["product", "time", "amount"]).assign(customer="a")
    model = RETAIL.fit(log, out=tmp_path, **QUIET)
    model.update(log.iloc[1:3].assign(amount=[5.0, 6.5]), **QUIET)
    assert sorted(pd.read_parquet(tmp_path / "history")["amount"]) == [1, 3, 5, 6.5]
    assert (model.info["updates"][-1]["added"], model.info["updates"][-1]["repriced"]) == (0, 1)


def test_a_small_delivery_is_read_as_the_model_was(tmp_path):
    log = ledger().query("quantity > 0")
    export = log.rename(columns={"price": "amount"})  # only the whole log shows that it is a price of one
    model = RETAIL.fit(export.iloc[:-3], out=tmp_path, **QUIET)
    model.update(export.iloc[-3:], **QUIET)
    assert_balances(tmp_path, log)


def test_a_model_without_money_gains_it_only_when_asked(tmp_path, caplog):
    log = ledger()
    model = RETAIL.fit(log[log["time"] < 60].drop(columns="price"), out=tmp_path, **QUIET)
    model.update(log[log["time"].between(60, 70)], **QUIET)
    assert "The model's log had no amounts" in caplog.text
    assert "past_spend" not in model.forecast(10).customers().columns
    model.update(read_events(log[log["time"] < 90], price="price"), **QUIET)
    model.update(log[log["time"] >= 90], **QUIET)
    assert_balances(tmp_path, log)
    assert model.forecast(10).customers()["past_spend"].sum().compute() == pytest.approx(
        log.eval("quantity * price").sum()
    )


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda rows: rows.drop(columns="price"), "has amounts from 'price', but this log has none"),
        (lambda rows: rows.assign(currency="EUR"), "Spend counts only 'USD'"),
    ],
)
def test_a_delivery_without_the_models_money_is_added_with_a_warning(change, warning, tmp_path):
    log = ledger().query("quantity > 0").assign(currency="USD")
    model = RETAIL.fit(log[log["time"] < 90], out=tmp_path, **QUIET)
    with pytest.warns(DataWarning, match=warning):
        model.update(change(log[log["time"] >= 90]), **QUIET)
    assert model.info["n_events"] == len(log)
    table = model.forecast(10).customers().compute()
    assert table["past_spend"].sum() == pytest.approx(log[log["time"] < 90].eval("quantity * price").sum())
    assert np.isfinite(table["expected_spend"]).all()


def test_prices_in_the_table_of_products_serve_the_fit_its_rerun_and_its_updates(tmp_path):
    log = ledger()
    prices = log[["product", "price"]].drop_duplicates().assign(price=lambda rows: "$" + rows["price"].astype(str))
    early, bare = log["time"] < 60, log.drop(columns="price")
    model = RETAIL.fit(bare[early], products=prices, out=tmp_path, **QUIET)
    assert RETAIL.fit(bare[early], out=tmp_path, reuse=True, **QUIET).info["fingerprint"] == model.info["fingerprint"]
    load_model(tmp_path).update(bare[~early], **QUIET)
    assert_balances(tmp_path, log)


def test_a_model_that_was_fitted_without_amounts_gains_them_without_overwrite(tmp_path):
    RETAIL.fit(read_events(log := ledger(), amount="none"), out=tmp_path, **QUIET)
    RETAIL.fit(log, out=tmp_path, reuse=True, **QUIET)
    assert_balances(tmp_path, log)


def test_a_return_of_what_the_customer_never_bought_lowers_their_spend_but_no_products(tmp_path):
    rows = [("x", 1, 10), ("y", 3, 10), ("x", 5, -4), ("z", 6, -15), ("x", 9, 10)]
    log = pd.DataFrame(rows, columns=["product", "time", "amount"]).assign(customer="a")
    model = RETAIL.fit(log[:3], out=tmp_path, **QUIET)
    for _ in range(2):
        model.update(log, **QUIET)
        tables = model.report().tables
        assert tables["product_trends"].set_index("product")["past_spend"].to_dict() == {"x": 16, "y": 10}
        assert tables["totals"].iloc[-1]["past"] == 11
