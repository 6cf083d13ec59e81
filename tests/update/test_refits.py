"""A refit that starts from a model keeps what was chosen for that model, and finds what its log lacked."""

import shutil

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, load_model, read_events
from tests import shops
from tests.update.test_nights import exit_code, mentions

RETAIL, QUIET = DynamicFactorAnalysis(method="retail", rank=0), {"client": "serial", "report": False}
BARE = shops.plain(customers=60, products=12, visits=10, days=90)
LOG = BARE.assign(quantity=1 + BARE.index % 3, unit_price=shops.priced(BARE)["amount"])
TOTAL = (LOG["quantity"] * LOG["unit_price"]).sum()

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def refitted(rows, start, **options):
    return RETAIL.fit(rows, start_loadings=start, **QUIET | options)


def total(model):
    return model.info["ledger"].get("total", 0)


def by_command(start, rows, tmp_path, *flags):
    start.save(tmp_path / "start", report=False)
    rows.to_csv(log := tmp_path / "log.csv", index=False)
    assert exit_code("fit", log, "--start-from", tmp_path / "start", "--rank", 0, "--out", tmp_path / "m", *flags) == 0
    return load_model(tmp_path / "m")


def test_prices_come_with_their_quantities_to_a_model_that_had_neither(tmp_path):
    model = RETAIL.fit(BARE, out=tmp_path / "m", **QUIET)
    assert total(refitted(LOG, model)) == pytest.approx(TOTAL)
    early = shops.day_of(LOG) < 88
    RETAIL.fit(BARE[early], out=tmp_path / "early", **QUIET)
    for rows, flags in ((LOG[early], ("--price", "unit_price")), (LOG[~early], ())):
        rows.to_csv(tmp_path / "log.csv", index=False)
        assert exit_code("update", tmp_path / "early", tmp_path / "log.csv", *flags) == 0
    assert total(load_model(tmp_path / "early")) == pytest.approx(TOTAL)


@pytest.mark.parametrize("role", ["quantity", "price", "basket", "store", "guests"])
def test_what_was_turned_off_stays_off_and_is_otherwise_found(role):
    order = LOG.groupby(["customer", "time"]).ngroup()
    rows = LOG.assign(order_id=order, store=order % 2, customer=LOG["customer"].mask(order % 3 == 0, "0"))

    def reading(model):
        return model.info["columns"], model.info["rows"].get("guests"), total(model)

    start, plain = (RETAIL.fit(read_events(rows, **flags), **QUIET) for flags in ({role: False}, {}))
    assert reading(refitted(rows, refitted(rows, start))) == reading(start) != reading(plain)
    assert reading(refitted(rows, RETAIL.fit(BARE, **QUIET))) == reading(plain)


def test_a_flag_about_tax_keeps_the_models_amounts(tmp_path):
    rows = shops.priced(BARE).assign(zq=2.0 + BARE.index % 2)
    start = RETAIL.fit(read_events(rows, amount="zq"), **QUIET)
    assert total(by_command(start, rows, tmp_path, "--tax", "none")) == pytest.approx(rows["zq"].sum())


def test_where_chooses_another_currency(tmp_path):
    rows = shops.priced(BARE).assign(currency=np.where(BARE.index % 3, "USD", "EUR"))
    refit = by_command(RETAIL.fit(rows, **QUIET), rows, tmp_path, "--where", "currency=EUR")
    assert total(refit) == pytest.approx(rows.query("currency == 'EUR'")["amount"].sum())


def test_tables_that_were_joined_unasked_still_take_a_flat_delivery(tmp_path):
    rows = shops.priced(BARE).assign(order_id=BARE.groupby(["customer", "time"]).ngroup())
    (export := tmp_path / "export").mkdir()
    rows[["order_id", "customer", "time"]].drop_duplicates().to_csv(export / "orders.csv", index=False)
    rows[["order_id", "product", "amount"]].to_csv(export / "lines.csv", index=False)
    rows[-20:].to_csv(tmp_path / "flat.csv", index=False)
    refit = refitted(export, RETAIL.fit(export, **QUIET))
    assert refit.update(tmp_path / "flat.csv", **QUIET).info["updates"][-1]["known"] == 20


@pytest.mark.parametrize("levels", [["klass"], False])
def test_the_levels_stay(levels):
    rows = BARE.merge(shops.catalogue(12).assign(klass=["x", "y"] * 6))
    start = DynamicFactorAnalysis(method="retail", rank=0, levels=levels).fit(rows, **QUIET)
    assert refitted(rows, start).info["settings"]["levels"] == start.info["settings"]["levels"] is not None


@pytest.mark.parametrize("before_backup", [[], ["Ada-Quill"]])
def test_a_refit_from_a_backup_brings_back_nobody_whom_the_folder_has_forgotten(before_backup, tmp_path):
    rows, shop = BARE.replace({"customer": {"c5": "Ada-Quill", "c6": "Bo-Quill"}}), tmp_path / "shop"
    model = RETAIL.fit(rows, out=shop, **QUIET)
    model.report(customers=pd.DataFrame({"customer": rows["customer"].unique()}).assign(age=1), remember=True)
    model.update(forget=before_backup, **QUIET)
    backup = load_model(shutil.copytree(shop, tmp_path / "backup"))
    model.update(forget=["Ada-Quill", "Bo-Quill"], **QUIET)
    refitted(rows, backup, out=shop, overwrite=True)
    assert mentions(shop, "Quill") == []


def test_two_models_that_have_each_forgotten_someone_are_not_mixed(tmp_path):
    one, _ = (RETAIL.fit(BARE, out=tmp_path / name, **QUIET).update(forget=[name], **QUIET) for name in ("c5", "c6"))
    with pytest.raises(InputError, match="each forgotten"):
        refitted(BARE, one, out=tmp_path / "c6", overwrite=True)
