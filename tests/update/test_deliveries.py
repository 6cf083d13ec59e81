"""Any way of delivering a log ends at the books of its final rows, to the cent and the visit."""

import functools
import json
import shutil
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from dfa_dask import DynamicFactorAnalysis, InputError, analyze, load_model, read_events
from dfa_dask.ledger.lines import RETURN, Lines
from dfa_dask.ledger.migration import itemised
from tests import shops

RETAIL, QUIET = DynamicFactorAnalysis(method="retail", rank=0, blocks=3), {"client": "serial", "report": False}
LINE = ["order_id", "customer", "product", "time", "quantity", "amount", "store"]
FIXTURES = Path(__file__).parents[1] / "store" / "models"

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def till(seed=0, dates_only=False):
    """Sixty days of order lines. `at` is the true day of each, which the exports are cut by and do not show."""
    rng, log = np.random.default_rng(seed), shops.plain(customers=50, products=12, visits=14, days=60, seed=seed)
    log = pd.concat([log, log.sample(frac=0.05, random_state=seed)], ignore_index=True)  # a product twice in an order
    order = log.groupby(["customer", "time"]).ngroup()
    log = shops.priced(log).assign(order_id=order.map("A{}".format), quantity=rng.integers(2, 5, len(log)))
    log = log.assign(customer=log["customer"].mask(order % 8 == 0), store=(order % 2).map({0: "north", 1: "south"}))
    back = log.sample(frac=0.15, random_state=seed)
    back = pd.concat([back, back[::2]], ignore_index=True)
    hours = np.where(rng.random(len(back)) < 0.3, 30 + rng.random(len(back)), rng.uniform(-30, 200, len(back)))
    back = back.assign(
        order_id="R" + back.index.astype(str), quantity=-1, time=back["time"] + pd.to_timedelta(hours, "h")
    )
    rows = pd.concat([log, back], ignore_index=True).eval("amount = amount * quantity").assign(status="paid")
    rows = rows.assign(at=shops.day_of(rows)).query("at < 60").sort_values("time", ignore_index=True)
    return rows.assign(time=rows["time"].dt.floor("D" if dates_only else "s"))


def corrected(rows, rng, since):
    """With some later orders cancelled, refunded, emptied, repriced or moved, and some returns repriced."""
    orders = rows["order_id"][rows["at"] >= since].unique()
    fate = rows["order_id"].map(pd.Series(rng.integers(14, size=len(orders)), orders))
    sale = rows["quantity"] > 0
    return rows.assign(
        status=rows["status"].mask(sale & (fate == 0), "cancelled").mask(sale & (fate == 1), "refunded"),
        quantity=rows["quantity"].mask(fate == 2, 0),
        amount=rows["amount"].mask(fate == 2, 0).mask(fate == 3, rows["amount"] / 2),
        customer=rows["customer"].mask(fate == 4, "c1").mask(fate == 5, None),
    )


def standing(rows):
    return rows[(rows["status"] == "paid") & (rows["quantity"] != 0)]


def export(rows, first=-np.inf, end=np.inf):
    return rows[rows["at"].between(first, end, "left")].drop(columns="at")


def ledger(folder):
    """As another tool would read it: the lines whose signs do not cancel."""
    lines = pd.read_parquet(folder / "ledger").astype(
        dict.fromkeys(("order_id", "customer", "product", "store"), "str")
    )
    lines[["quantity", "amount"]] = lines[["quantity", "amount"]].mul(lines["sign"], axis="index")
    copies = lines.groupby(LINE, dropna=False)["sign"].sum()
    assert (copies >= 0).all()
    return copies.index.repeat(copies).to_frame(index=False)


def assert_books(folder, rows, columns=LINE):
    def listed(frame):
        frame = frame.astype({"quantity": float, "amount": float})[columns].round({"amount": 6})
        return sorted(map(repr, frame.astype(object).where(frame.notna(), None).to_numpy().tolist()))

    assert listed(ledger(folder)) == listed(rows)
    assert pd.read_parquet(folder / "ledger")["amount"].sum() == pytest.approx(rows["amount"].sum())
    model, sales = load_model(folder, client="serial"), rows[rows["quantity"] > 0]
    assert model.info["ledger"]["total"] == pytest.approx(rows["amount"].sum())
    ours = model.features("2060-01-01").compute(scheduler="sync").set_index("customer").sort_index()
    visits = sales.groupby("customer")["order_id" if "order_id" in columns else "time"].nunique()
    assert ours["frequency"].to_dict() == visits.to_dict()
    assert ours["purchases"].to_dict() == sales.groupby("customer").size().to_dict()
    np.testing.assert_allclose(ours["spend"], rows.groupby("customer")["amount"].sum()[visits.index], atol=0.005)


def deliveries(rows, rng):
    """Files that cover the last ten days in any order, overlap or come twice. Then corrections, and the final rows."""
    cuts = np.sort(np.append([50, 60], rng.uniform(50, 60, 4)))
    files = [export(rows, first - rng.choice([0, 0, 1.5]), end) for first, end in pairwise(cuts)]
    files = [files[at] for at in rng.permutation([*range(len(files)), rng.integers(len(files))])]
    final = corrected(rows, rng, since=48)
    changed = final[(final.fillna("") != rows.fillna("")).any(axis="columns")]
    corrections = export(final, 47) if rng.random() < 0.5 else changed.drop(columns="at")
    return [export(rows, end=50), *files, corrections], standing(final)


@pytest.mark.parametrize("seed", range(8))
def test_late_repeated_and_corrected_deliveries_end_at_the_final_rows(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (first, *later), final = deliveries(till(seed, dates_only=seed % 2), rng)
    model = RETAIL.fit(first, out=tmp_path, **QUIET)
    for rows in (*later, later[-1]):
        model.update(rows, quick=seed > 1, trust_dates=True, **QUIET)
    assert_books(tmp_path, final)
    assert not model.info["updates"][-1].keys() & {"returns", "repriced", "cancelled", "of_guests"}


@pytest.mark.parametrize("seed", range(6))
def test_so_do_the_same_files_in_one_run(seed, tmp_path):
    rng = np.random.default_rng(seed)
    files, final = deliveries(till(seed, dates_only=seed % 2), rng)
    paths = [tmp_path / f"{number}.csv" for number in range(len(files))]
    for rows, path in zip(files, paths, strict=True):
        rows.to_csv(path, index=False)
    if seed < 3:
        RETAIL.fit(paths, out=tmp_path / "model", **QUIET)
    else:
        RETAIL.fit(paths[0], out=tmp_path / "model", **QUIET).update(paths[1:], **QUIET)
    assert_books(tmp_path / "model", final)


def test_analyze_and_the_papers_method_count_overlapping_files_once(tmp_path):
    rows = till()
    export(rows, end=31).to_csv(tmp_path / "a.csv", index=False)
    export(rows, 30).to_parquet(tmp_path / "b.parquet")
    paths, purchases = [tmp_path / "a.csv", tmp_path / "b.parquet"], rows.dropna().query("quantity > 0")
    analyze(paths, out=tmp_path / "shop", rank=0, client="serial")
    assert_books(tmp_path / "shop", rows)
    info = DynamicFactorAnalysis(method="static", rank=1, min_events=1).fit(paths, client="serial").info
    assert (info["n_events"], info["dropped"]["repeated"]) == (len(purchases), len(export(purchases, 30, 31)))


@pytest.mark.parametrize("columns", [LINE, LINE[1:], ["customer", "time", "quantity", "amount"]], ids=len)
@pytest.mark.parametrize("dates_only", [False, True])
@pytest.mark.parametrize("split", ["dealt", "cut", "cut by customer"])
def test_a_log_that_is_only_split_into_files_loses_nothing(split, dates_only, columns, tmp_path):
    rows = till(dates_only=dates_only)
    rows = rows.sort_values("customer", kind="stable") if split == "cut by customer" else rows
    file = np.random.default_rng(0).integers(7, size=len(rows)) if split == "dealt" else np.arange(len(rows)) // 97
    (tmp_path / "log").mkdir()
    for number, some in rows[columns].groupby(file):
        some.to_parquet(tmp_path / "log" / f"{number:02d}.parquet")
    events = read_events(tmp_path / "log", product=None if "product" in columns else False)
    assert RETAIL.fit(events, client="serial").info["ledger"]["lines"] == len(rows)


@pytest.mark.parametrize("dates_only", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_without_order_ids_days_may_overlap_go_on_or_be_corrected(seed, dates_only, tmp_path):
    rows = till(seed, dates_only).drop(columns="order_id")
    final = rows.assign(amount=rows["amount"].mask((rows["at"] >= 55) & (rows.index % 5 == 0), rows["amount"] * 1.5))
    model = RETAIL.fit(export(rows, end=50.6), out=tmp_path, **QUIET)
    for some in (export(rows, 50.6, 53.6), export(rows, 50.6, 53.6), export(rows, 52, 58), export(final, 54)):
        model.update(some, quick=True, **QUIET)
    assert_books(tmp_path, final, LINE[1:])


@pytest.mark.parametrize("ids", [True, False])
def test_a_second_order_on_one_date_is_added(ids, tmp_path):
    columns = LINE[not ids :]
    rows = till(dates_only=True)
    orders = rows.dropna().query("quantity > 0").iloc[[-1, -1]].assign(order_id=["X1", "X2"], amount=[500.0, 20.0])
    orders["customer"] = "twice"
    model = RETAIL.fit(pd.concat([rows, orders[:1]])[columns], out=tmp_path, **QUIET)
    for _ in range(2):
        model.update(orders[1:][columns], **QUIET)
    assert_books(tmp_path, pd.concat([rows, orders]), columns)


def test_receipt_numbers_that_customers_share_move_nothing(tmp_path):
    rows = till(dates_only=True).assign(store="north")
    rows["order_id"] = (
        rows.groupby(["customer", "time"], dropna=False)["order_id"].rank("dense").astype(int).astype(str)
    )
    late = rows["customer"].isin(["c1", "c2", "c3"])
    RETAIL.fit(export(rows[~late]), out=tmp_path, **QUIET).update(export(rows[late]), **QUIET)
    assert len(ledger(tmp_path)) == len(rows)


@pytest.mark.parametrize("years", [-10, 1, 10])
def test_a_return_with_a_mistyped_year_blocks_no_other_and_can_be_put_right(years, tmp_path):
    rows = till()
    right = rows[(rows["quantity"] < 0) & rows["customer"].notna() & (rows["at"] < 50)][-3:]
    typed = rows.copy()
    typed.loc[right.index, "time"] += pd.DateOffset(years=years)
    model = RETAIL.fit(export(typed, end=50), out=tmp_path, **QUIET).update(export(typed, 45), **QUIET)
    assert_books(tmp_path, typed)
    assert model.info["window"]["end_label"].startswith("2025-03-01")
    assert_books(Path(model.update(export(right), **QUIET)._data.folder), rows)


@pytest.mark.parametrize("quick", [False, True])
def test_keep_and_end_cut_returns_and_guests_too(quick, tmp_path):
    rows = till()
    model = RETAIL.fit(export(rows, end=59.7), out=tmp_path, **QUIET)
    model.update(export(rows, 55), keep="59.1d", quick=quick, **QUIET)
    kept = rows[rows["time"] >= pd.Timestamp(model.info["window"]["end_label"]) - pd.Timedelta(days=59.1)]
    assert ("lagging" in model.info, len(kept) < len(rows)) == (quick, True)
    assert_books(tmp_path, kept)
    model.update(export(rows), end="2025-02-15", quick=quick, **QUIET)
    assert_books(tmp_path, kept[kept["at"] < 46])


def test_light_customers_and_their_products_enter_as_in_one_fit(tmp_path):
    rows, picky = till(), replace(RETAIL, min_events=30)
    rows.loc[(rows["at"] < 20) & (rows["product"] == "p3"), "product"] += rows["customer"].fillna("")
    model = picky.fit(export(rows, end=30), out=tmp_path, **QUIET).update(export(rows, 30), **QUIET)
    whole = picky.fit(export(rows), client="serial")
    assert set(model.loadings.index) == set(whole.loadings.index)
    for key in ("n_customers", "n_events", "dropped"):
        assert model.info[key] == whole.info[key]


def test_features_count_each_return_on_its_own_day():
    rows = till()
    model = RETAIL.fit(export(rows), client="serial")
    for day in (20.5, 41, 70):
        ours = model.features(shops.START + pd.Timedelta(days=day)).compute(scheduler="sync").set_index("customer")
        for column, span in (("spend", np.inf), ("spend_7", 7), ("spend_28", 28)):
            spend = export(rows, day - span, day).groupby("customer")["amount"].sum().reindex(ours.index, fill_value=0)
            np.testing.assert_allclose(ours[column], spend, atol=1e-6)


@pytest.mark.parametrize("kind", ["stored", "appended", "in memory", "zoned"])
def test_receipts_are_the_customers_rows(kind, tmp_path):
    rows = till()
    rows["time"] = rows["time"].dt.tz_localize("Europe/Paris" if kind == "zoned" else None)
    model = RETAIL.fit(export(rows, end=59.3), out=None if kind == "in memory" else tmp_path, **QUIET)
    final = corrected(rows, np.random.default_rng(0), since=59)
    model.update(export(final, 59), quick=kind == "appended", **QUIET)
    assert ("lagging" in model.info) == (kind == "appended")
    for customer, own in standing(final).groupby("customer"):
        receipts = model.receipts(customer)
        assert receipts.columns.tolist() == [*LINE, "kind"]
        assert receipts["time"].is_monotonic_increasing
        assert ((receipts["kind"] == "return") == (receipts["quantity"] < 0)).all()
        ours, theirs = (each[LINE].sort_values(LINE, ignore_index=True) for each in (receipts, own))
        pd.testing.assert_frame_equal(ours, theirs, check_dtype=False)
    with pytest.raises(InputError, match="no customer 'nobody'"):
        model.receipts("nobody")


def test_blanks_are_nulls_in_every_file(tmp_path):
    rows = till()
    rows.loc[::9, "amount"] = np.nan
    RETAIL.fit(export(rows), out=tmp_path, **QUIET)
    for table in (pq.read_table(tmp_path / name) for name in ("history", "ledger")):
        floats = [column for column in table.columns if column.type in ("float", "double")]
        assert floats
        assert not any(pc.any(pc.is_nan(column)).as_py() for column in floats)
    returned = pc.sum(pq.read_table(tmp_path / "history")["returned"]).as_py()
    assert returned == pytest.approx(-rows.dropna().query("quantity < 0")["amount"].sum())


@pytest.mark.parametrize("starts", [[80], [85, 70], [88.5, 83, 0]], ids=str)
@pytest.mark.parametrize("quick", [False, True])
def test_a_released_folder_takes_overlapping_deliveries_and_counts_nothing_twice(starts, quick, tmp_path):
    folder, rows = (
        shutil.copytree(FIXTURES / "v2-money", tmp_path / "shop"),
        pd.read_parquet(FIXTURES / "v2-money-log.parquet"),
    )
    model, known = load_model(folder, client="serial"), rows.dropna()
    assert model.receipts("c1")["amount"].sum() == pytest.approx(
        known[shops.day_of(known) < 90].query("customer == 'c1'")["amount"].sum()
    )
    for start in (*starts, starts[0]):
        model.update(rows[shops.day_of(rows) >= start], quick=quick, **QUIET)
        ours = model.features("2030-01-01").compute(scheduler="sync").set_index("customer").sort_index()
        np.testing.assert_allclose(ours["spend"], known.groupby("customer")["amount"].sum(), atol=0.005)
        assert (
            ours["frequency"].to_dict()
            == known.query("quantity > 0").groupby("customer")["order_id"].nunique().to_dict()
        )
    assert json.loads((folder / "model.json").read_text())["format_version"] == 4
    if 0 in starts:  # the whole log has put its own lines in the place of all that were migrated
        assert_books(folder, rows.assign(store=None))


def single_lines(rows):
    return rows.drop_duplicates("order_id")


AMENDMENTS = {
    "moved": lambda rows: rows.assign(customer="c1"),
    "repriced": lambda rows: rows.assign(amount=rows["amount"] / 2),
    "cancelled": lambda rows: rows.assign(status="cancelled"),
    "in another store": lambda rows: rows.assign(store="east"),
    "cancelled a day later": lambda rows: rows.assign(status="cancelled", time=rows["time"] + pd.Timedelta(days=1)),
}


@pytest.fixture(scope="module")
def first_days(tmp_path_factory):
    """The file of a shape's first fifty days, and the folder of its model."""

    @functools.cache
    def made(shape):
        folder = tmp_path_factory.mktemp("first-days")
        export(shape(till()), end=50).to_csv(folder / "a.csv", index=False)
        RETAIL.fit(folder / "a.csv", out=folder / "model", **QUIET)
        return folder / "a.csv", folder / "model"

    return made


@pytest.mark.parametrize("amendment", AMENDMENTS)
@pytest.mark.parametrize("shape", [single_lines, pd.DataFrame.copy])
@pytest.mark.parametrize("runs", [1, 2])
def test_one_amended_order_in_the_next_days_file_takes_the_place_of_the_first(
    amendment, shape, runs, first_days, tmp_path
):
    rows, (first, fitted) = shape(till()), first_days(shape)
    old = rows[(rows["at"] < 48) & (rows["quantity"] > 0) & (rows["customer"].fillna("c1") != "c1")]
    is_amended = rows["order_id"] == old["order_id"].iloc[-1]
    amended, second = AMENDMENTS[amendment](rows[is_amended]), tmp_path / "b.csv"
    pd.concat([export(amended), export(rows, 50)]).to_csv(second, index=False)
    if runs == 1:
        RETAIL.fit([first, second], out=tmp_path / "model", **QUIET)
    else:
        load_model(shutil.copytree(fitted, tmp_path / "model")).update(second, quick=True, **QUIET)
    assert_books(tmp_path / "model", standing(pd.concat([rows[~is_amended], amended])))


@pytest.mark.parametrize("quick", [False, True])
def test_a_refund_beyond_its_line_and_a_wrong_currency_can_be_put_right(quick, tmp_path):
    rows = till().query("quantity > 0").dropna().assign(refund_amount=0.0, currency="GBP")
    wrong = rows.copy()
    wrong.loc[single_lines(rows).index[-5:], "refund_amount"] = 500.0
    wrong.loc[rows.index[-80:-70], "currency"] = "EUR"
    model = RETAIL.fit(export(wrong), out=tmp_path, **QUIET).update(export(rows, 50), quick=quick, **QUIET)
    assert_books(tmp_path, rows)
    assert not model.info["ledger"].get("other_currencies")


@pytest.mark.parametrize("quick", [False, True])
def test_an_orders_total_counts_once_when_its_lines_come_on_two_nights(quick, tmp_path):
    rows = till().query("quantity > 0").dropna().drop_duplicates(["order_id", "product"])
    totals = rows.assign(order_total=rows.groupby("order_id")["amount"].transform("sum")).drop(columns="amount")
    late = totals.duplicated("order_id") & (totals["at"] > 59)
    model = RETAIL.fit(export(totals[~late]), out=tmp_path, **QUIET).update(export(totals[late]), quick=quick, **QUIET)
    assert late.any()
    assert_books(tmp_path, rows.assign(amount=rows.groupby("order_id")["amount"].transform("mean")))
    assert model.info["ledger"]["lines"] == len(rows)


@pytest.mark.parametrize(("guests", "first", "second"), [(False, 0.6, 0.4), (True, 0.5, 0.5), (True, 1, 0)])
def test_a_bare_date_without_order_ids_may_be_sent_in_parts(guests, first, second, tmp_path):
    rows = till(dates_only=True)[LINE[1:]].query("quantity > 0")
    day = rows.dropna().drop_duplicates(["customer", "product"]).sample(150, random_state=0)
    day = day.assign(time=rows["time"].max() + pd.Timedelta(days=1), **({"customer": None} if guests else {}))
    model = RETAIL.fit(pd.concat([rows, day[: int(150 * first)]]), out=tmp_path, **QUIET)
    model.update(day[int(150 * second) :], **QUIET)
    assert_books(tmp_path, pd.concat([rows, day]), LINE[1:])


def test_a_resent_return_leaves_the_migrated_sum_of_its_own_day():
    def text(*values):
        return pa.array(values).dictionary_encode()

    lines = Lines(
        customer=text("c", "c", "c"),
        product=text("", "p", "p"),
        time=np.array([1.0, 9.0, 1.0]),
        kind=np.full(3, RETURN, np.int8),
        amount=np.array([-5.0, -7.0, -5.0]),
        old_basket=np.array([0, 1, np.nan]),
    )
    after, stands, _ = itemised(lines, np.ones(3, bool), np.arange(3) == 2, 1e-6)
    assert dict(zip(after.time[stands], after.amount[stands], strict=True)) == {9: -7, 1: -5}


def test_a_customer_becomes_guests_only_with_all_their_rows(tmp_path):
    rows = till()
    model = RETAIL.fit(export(rows, end=50), out=tmp_path, **QUIET)
    with pytest.raises(InputError, match="holds c3 as a customer"):
        model.update(read_events(export(rows, 45), guests="c3"), **QUIET)
    model.update(read_events(export(rows, end=55), guests="c3"), forget=["c3"], **QUIET)
    model.update(export(rows, 45), **QUIET)
    assert_books(tmp_path, rows.replace({"customer": {"c3": None}}))
