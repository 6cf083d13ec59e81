"""A night is whole or not at all, reads its delivery as the model's log was read, and keeps the forgotten out."""

import errno
import functools
import io
import json
import shutil
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, analyze, load_model, read_events
from dfa_dask.answers.tables import read_answer
from dfa_dask.cli import main
from dfa_dask.runtime import copying, files, spreadsheet
from dfa_dask.store import switching, writing
from tests import shops
from tests.store.folders import after_first, contents

RETAIL, QUIET = DynamicFactorAnalysis(method="retail", rank=0, blocks=2), {"client": "serial", "report": False}
CUT = 197

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


@pytest.fixture(scope="module")
def log():
    """In the last three days, one regular takes to a product that they never had."""
    regular = shops.rows(999, 1, np.arange(0, CUT, 2) + 0.5)
    convert = shops.rows(999, np.tile([1, 7], 12), np.repeat(np.linspace(CUT + 0.3, CUT + 2.8, 12), 2))
    return shops.priced(
        pd.concat([shops.plain(customers=150, products=12, days=200), regular, convert], ignore_index=True)
    )


@pytest.fixture(scope="module")
def analysed(log, tmp_path_factory):
    analyze(log[shops.day_of(log) < CUT], out=(folder := tmp_path_factory.mktemp("analysed")), rank=0, client="serial")
    return folder


@pytest.fixture
def shop(analysed, tmp_path):
    return shutil.copytree(analysed, tmp_path / "shop")


def night(log):
    return log[shops.day_of(log) >= CUT]


def exit_code(*words):
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return stop.value.code


def assert_whole(folder):
    """The model and the answers that a reader gets are of one night. Returns its number of events."""
    model = load_model(folder, client="serial")
    customers, totals = (read_answer(model._data, name) for name in ("customers", "totals"))
    assert (
        customers["past_purchases"].sum() == totals.set_index("measure")["past"]["purchases"] == model.info["n_events"]
    )
    assert model.features("2030-01-01").compute(scheduler="sync")["purchases"].sum() == model.info["n_events"]
    for name in ("report.html", "answers/customers.csv", "answers/next_purchases.csv"):
        assert files.exists(f"{folder}/{name}")
    return model.info["n_events"]


def new_shifts(folder):
    shifts = pd.read_csv(io.BytesIO(files.read_bytes(f"{folder}/answers/shifts.csv")))
    return shifts[shifts["new"]][["customer", "category"]].to_numpy().tolist()


@pytest.mark.parametrize("quick", [False, True])
def test_a_kill_at_any_moment_leaves_one_night_whole_and_a_rerun_ends_as_if_undisturbed(log, shop, monkeypatch, quick):
    left = []

    def and_copy(action):
        def step(*args, **options):
            action(*args, **options)
            if "_scratch" not in str(args[-1] if action is duplicate else args[0]):
                left.append(
                    shutil.copytree(shop, shop.with_name(str(len(left))), ignore=shutil.ignore_patterns("_claim*"))
                )

        return step

    duplicate = copying.duplicate
    with monkeypatch.context() as patch:
        for module, name in ((files, "write_bytes"), (files, "remove"), (copying, "duplicate")):
            patch.setattr(module, name, and_copy(getattr(module, name)))
        load_model(shop).update(night(log), quick=quick, client="serial")
    sizes = [assert_whole(folder) for folder in left]
    assert sizes == sorted(sizes)
    assert set(sizes) == {len(log) - len(night(log)), len(log)}
    assert ["c999", "p7"] in new_shifts(shop)
    switch = sizes.index(len(log))
    for folder in (left[switch - 1], left[switch], left[-2]):
        model = load_model(folder).update(night(log), quick=quick, client="serial")
        assert (assert_whole(folder), new_shifts(folder)) == (len(log), new_shifts(shop))
        assert model.shifts()["new"].sum() == len(new_shifts(shop))
        assert not (folder / "_scratch").exists()


@pytest.mark.parametrize("moment", [(writing, "retire"), (switching, "write_manifest")], ids=["before", "after"])
def test_so_it_is_on_s3_on_either_side_of_the_switch(log, analysed, s3, monkeypatch, moment):
    def die():
        raise KeyboardInterrupt

    for name, content in contents(str(analysed)).items():
        files.write_bytes(f"{(home := f's3://logs/nights/{moment[1]}')}/{name}", content)
    with after_first(monkeypatch, *moment, die), suppress(KeyboardInterrupt):
        load_model(home).update(night(log), quick=True, client="serial")
    assert assert_whole(home) == len(log) - len(night(log)) * (moment[1] == "retire")
    load_model(home).update(night(log), quick=True, client="serial")
    assert assert_whole(home) == len(log)
    assert ["c999", "p7"] in new_shifts(home)


@pytest.mark.parametrize("full_at", ["ledger/", "backtest.json", "next_purchases.csv", "report.html"])
def test_a_full_disk_exits_1_and_changes_nothing(log, shop, monkeypatch, capsys, full_at):
    def until_full(write):
        def call(url, *args, **options):
            if "_scratch/next" in str(url) and full_at in str(url):
                raise OSError(errno.ENOSPC, "No space left on device")
            return write(url, *args, **options)

        return call

    monkeypatch.setattr(files, "write_bytes", until_full(files.write_bytes))
    monkeypatch.setattr(spreadsheet, "_whole_file", until_full(spreadsheet._whole_file))
    night(log).to_csv(path := shop.with_name("night.csv"), index=False)
    before = contents(str(shop))
    assert exit_code("update", shop, path) == 1
    assert "No space left" in capsys.readouterr().err
    assert {name: data for name, data in contents(str(shop)).items() if "_scratch" not in name} == before


@pytest.fixture(scope="module")
def half_year(log, tmp_path_factory):
    RETAIL.fit(log[shops.day_of(log) < 180], out=(folder := tmp_path_factory.mktemp("half-year")), **QUIET)
    return folder


@pytest.fixture
def fitted(half_year, tmp_path):
    return load_model(shutil.copytree(half_year, tmp_path / "model"), client="serial")


def days(log, first, end, factor=1):
    rows = log[shops.day_of(log).between(first, end, "left")]
    return rows.assign(amount=rows["amount"] * factor)


@pytest.mark.parametrize("factor", [100, 0.01, 7.5])
@pytest.mark.parametrize("ids", ["known", "new"])
def test_prices_that_break_with_the_ledgers_are_refused_unless_trusted(log, fitted, tmp_path, factor, ids):
    spoiled = days(log, 183, 185, factor)
    spoiled["product"] += "" if ids == "known" else "-new"
    rows, before = pd.concat([days(log, 170, 183), spoiled]), contents(str(tmp_path / "model"))
    with pytest.raises(InputError, match=r"prices are about .* on 2025-07-03 and 1 more day.*trust_prices=True"):
        fitted.update(rows, **QUIET)
    assert contents(str(tmp_path / "model")) == before
    fitted.update(rows, trust_prices=True, **QUIET).update(days(log, 185, 190, factor), **QUIET)
    assert fitted.info["n_events"] == len(days(log, 0, 190))


def test_so_are_pence_on_a_fifth_of_the_lines(log, fitted):
    rows = days(log, 180, 186)
    with pytest.raises(InputError, match="prices are about 100 times"):
        fitted.update(rows.assign(amount=rows["amount"] * np.where(rows.index % 5, 1, 100)), **QUIET)


def test_a_sale_or_one_large_order_is_no_break(log, fitted):
    bulk = days(log, 182, 183).assign(amount=lambda rows: rows["amount"].mask(rows.index == rows.index[0], 5000))
    for rows in (days(log, 180, 182, 0.4), bulk, days(log, 183, 184, 100)[:2]):
        assert fitted.update(rows, **QUIET).info["updates"][-1]["added"] == len(rows)


def test_a_delivery_is_read_with_the_zone_pattern_encoding_names_and_guests_of_the_log(log, tmp_path):
    rows = log.assign(customer=log["customer"].mask(log.index % 4 == 0, "0").replace("c5", "Жанна"))
    text = rows.assign(time=rows["time"].dt.strftime("%H.%M.%S am %d%m%Y"))
    for name, some in (("log", shops.day_of(log) < CUT), ("night", shops.day_of(log) >= CUT - 30)):
        text[some].to_csv(tmp_path / f"{name}.csv", index=False, header=False, encoding="cp1251")
    reading = {"time_format": "%H.%M.%S am %d%m%Y", "timezone": "Asia/Tokyo", "encoding": "cp1251", "names": list(rows)}
    RETAIL.fit(read_events(tmp_path / "log.csv", **reading), out=tmp_path / "model", **QUIET)
    for delivery in (tmp_path / "night.csv", rows[-50:], rows[-50:].astype({"time": str})):
        model = load_model(tmp_path / "model").update(delivery, **QUIET)
        assert (model.info["n_events"], model.info["ledger"]["lines"]) == ((rows["customer"] != "0").sum(), len(rows))
    own = rows[rows["customer"] == "Жанна"]
    assert model.receipts("Жанна")["time"].tolist() == sorted(own["time"].dt.tz_localize("Asia/Tokyo"))


@pytest.mark.parametrize("in_place", [False, True])
def test_a_refit_takes_over_the_reading_the_tables_and_the_horizon(log, tmp_path, in_place):
    rows = log.assign(card=log["customer"] + "x", channel=np.where(log.index % 3, "web", "till"))
    rows.to_csv(path := tmp_path / "log.csv", index=False)
    events = read_events(days(rows, 0, 180), customer="card", where="channel=web")
    first = analyze(events, products=shops.catalogue(12), out=tmp_path / "shop", rank=1, horizon="9d", client="serial")
    out = tmp_path / ("shop" if in_place else "refit")
    assert exit_code("fit", path, "--start-from", tmp_path / "shop", "--rank", 1, "--out", out, "--overwrite") == 0
    web, refit = rows[rows["channel"] == "web"], load_model(out)
    assert assert_whole(out) == len(web)
    assert set(refit.customers) == set(web["card"])
    assert refit.info["analysis"] == first.info["analysis"]
    assert set(pd.read_csv(out / "answers/categories.csv")["category"]) == set(shops.AISLES)
    assert pd.read_csv(out / "answers/track_record.csv")["as_of"].nunique() == 1


def test_a_refit_brings_money_to_a_model_that_had_none(log):
    start = RETAIL.fit(log.drop(columns="amount"), client="serial")
    refit = RETAIL.fit(log, start_loadings=start, client="serial")
    assert refit.info["ledger"]["total"] == pytest.approx(log["amount"].sum())


def test_no_file_of_a_model_says_where_its_logs_lie(log, tmp_path):
    """Each file writes its dates in two styles, and the warning of that names it."""
    text = log.assign(
        time=log["time"].dt.strftime("%d/%m/%Y").where(log.index % 2 == 0, log["time"].dt.strftime("%d.%m.%Y"))
    )
    (place := tmp_path / "Ada-Quill").mkdir()
    text[shops.day_of(log) < 170].to_csv(place / "log.csv", index=False)
    text[shops.day_of(log) >= 170].to_csv(place / "night.csv", index=False)
    for _ in range(2):  # the second keeps the model, and says its warnings once
        with pytest.warns(DataWarning, match="log.csv writes some dates") as said:
            model = RETAIL.fit(place / "log.csv", out=tmp_path / "model", reuse=True, client="serial")
        assert len(said) == 1
    assert (mentions(tmp_path / "model", "Ada-Quill"), model.info["warnings"][0][:14]) == ([], "log.csv writes")
    with pytest.warns(DataWarning, match="Ada-Quill/night.csv writes some dates"):
        model.update(place / "night.csv", client="serial")
    assert mentions(tmp_path / "model", "Ada-Quill") == []


def mentions(folder, customer):
    def text(path):
        return pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else path.read_text()

    return [path.name for path in folder.rglob("*") if path.is_file() and customer.lower() in text(path).lower()]


@pytest.fixture(scope="module")
def after_erasure(log, tmp_path_factory):
    """The rows, and a model that has forgotten one customer. If `late`, their earlier rows had not reached it."""
    rows = log.replace({"customer": {"c5": "Ada-Quill"}})

    @functools.cache
    def made(late):
        first, out = days(rows, 0, 150), tmp_path_factory.mktemp("erased")
        model = RETAIL.fit(first.query("customer != 'Ada-Quill'") if late else first, out=out, **QUIET)
        model.update(days(rows, 150, 180), forget=["Ada-Quill"], **QUIET)
        return rows, out

    return made


@pytest.mark.parametrize("comeback", ["update", "late", "refit", "start from", "transform"])
def test_no_later_export_brings_a_forgotten_customer_back(after_erasure, tmp_path, comeback):
    rows, erased = after_erasure(comeback == "late")
    model, export = load_model(out := shutil.copytree(erased, tmp_path / "model"), client="serial"), days(rows, 0, 180)
    if comeback in ("update", "late"):
        model.update(export, products=shops.catalogue(12), quick=True, **QUIET)
    elif comeback == "refit":
        RETAIL.fit(export, out=out, overwrite=True, **QUIET)
    elif comeback == "start from":
        RETAIL.fit(export, out=(out := tmp_path / "next"), start_loadings=model, **QUIET)
    else:
        model.transform(export, out=(out := tmp_path / "next"), **QUIET)
    model = load_model(out)
    model.report(customers=pd.DataFrame({"customer": rows["customer"].unique()}).assign(age=1), remember=True)
    assert mentions(out, "Ada-Quill") == []
    assert model.info["n_events"] == (export["customer"] != "Ada-Quill").sum()
    if comeback != "transform":  # what they buy after the erasure is a new customer's
        assert (
            len(model.update(rows, **QUIET).receipts("Ada-Quill"))
            == len(days(rows, 180, 999).query("customer == 'Ada-Quill'"))
            > 0
        )


@pytest.mark.parametrize("behind", [1, 40])
def test_in_a_running_shop_the_erasure_reaches_to_today_whatever_a_mistyped_year_says(log, tmp_path, behind):
    rows = log.assign(time=log["time"] + (pd.Timestamp.now() - pd.Timedelta(days=1) - log["time"].max()))
    first = rows[rows["time"] < rows["time"].max() - pd.Timedelta(days=behind)]
    typo = first.query("customer == 'c6'")[:1].assign(amount=-1.0, time=rows["time"].max() + pd.DateOffset(years=9))
    model = RETAIL.fit(pd.concat([first, typo]), out=tmp_path, **QUIET).update(forget=["c5", "c6"], **QUIET)
    tomorrow = rows.query("customer == 'c5'")[:1].assign(time=pd.Timestamp.now() + pd.Timedelta(days=1))
    model.update(pd.concat([rows, tomorrow]), trust_dates=True, **QUIET)
    assert ("c6" in model.customers, len(model.receipts("c5"))) == (False, 1)


@pytest.mark.parametrize("where", ["customer!=Ada-Quill,c6", "customer=Ada-Quill,c6,c7,c8"])
def test_a_remembered_where_loses_a_forgotten_id_and_still_leaves_them_out(log, tmp_path, where):
    rows = log.replace({"customer": {"c5": "Ada-Quill"}})
    model = RETAIL.fit(read_events(days(rows, 0, 180), where=where), out=tmp_path, **QUIET)
    others = set(model.customers) - {"Ada-Quill"}
    model.update(forget=["Ada-Quill"], **QUIET).update(rows, **QUIET)
    assert mentions(tmp_path, "Ada-Quill") == []
    assert model.info["n_events"] >= rows["customer"].isin(others).sum()
    assert ("c6" in model.customers) == ("!" not in where)


@pytest.mark.parametrize("form", ["our table", "bare lines"])
def test_ids_in_our_own_files_read_back(log, tmp_path, form):
    odd = {f"c{n}": f"+1555{n:04d}" for n in range(60)} | {"c60": "=1", "c61": "'=1", "c62": "@home", "c63": "-5"}
    model = RETAIL.fit(log.replace({"customer": odd}), out=tmp_path / "model", **QUIET)
    model.forecast("7d").save_customers(path := tmp_path / "customers.csv")
    ours = pd.read_csv(path, dtype=str).query("~customer.str.startswith('c')")
    ours[["customer"] if form == "bare lines" else ours.columns].to_csv(path, index=False, header=form == "our table")
    assert model.effect(path, start="2025-06-01", end="2025-06-28").info["recipients"] == len(odd)
    assert model.update(forget=path, **QUIET).info["updates"][-1]["forgotten_customers"] == len(odd)


def test_totals_name_their_currency_and_what_they_leave_out(log, tmp_path, caplog):
    rows = log.assign(currency=np.where(log.index % 10 == 0, "EUR", "GBP"))
    pounds, euros = (rows["amount"][rows["currency"] == mark].sum() for mark in ("GBP", "EUR"))
    assert f"{euros:,.2f} EUR  in none of these" in str(read_events(rows).inspect())
    model = RETAIL.fit(rows, out=tmp_path, **QUIET)
    assert f"{pounds:,.2f} GBP after returns. That leaves out {euros:,.2f} EUR." in caplog.text
    assert f"of GBP alone, and leave out {euros:,.0f}\u00a0EUR" in model.report().sentences[0]
    assert model.report().tables["totals"]["currency"].dropna().tolist() == ["GBP"]
    assert json.loads((tmp_path / "model.json").read_text())["ledger"]["other_currencies"] == {"EUR": euros}
    receipts = model.receipts("c0")
    assert receipts["foreign_amount"].sum() == rows.query("customer == 'c0' and currency == 'EUR'")["amount"].sum() > 0
