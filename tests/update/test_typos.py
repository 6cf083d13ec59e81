"""A mistyped date or id loses nothing, and what the messages advise works."""

import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dfa_dask
from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, analyze, load_model
from dfa_dask.cli import cli, main

START, DAY = pd.Timestamp("2023-01-01"), pd.Timedelta(days=1)
QUIET = {"client": "serial", "report": False}
RETAIL = DynamicFactorAnalysis(method="retail", rank=0, blocks=2)
pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


def days(first, last):
    """Twenty baskets of two lines on each day."""
    visit = np.repeat(np.arange(20 * first, 20 * last), 2)
    return pd.DataFrame(
        {
            "customer": [f"00700{number:04d}" for number in visit * 7 % 61],
            "product": [f"p{number}" for number in (visit**2 + np.arange(len(visit)) % 2) % 11],
            "time": START + visit // 20 * DAY + pd.to_timedelta(8 * 60 + visit % 20 * 30, unit="min"),
        }
    )


def shifted(rows, by):
    return rows.assign(time=rows["time"] + by * DAY)


def assert_holds(folder, rows):
    stored, columns = pd.read_parquet(folder / "history"), ["time", "customer", "product"]
    assert sorted(stored[columns].to_numpy().tolist()) == sorted(rows[columns].to_numpy().tolist())
    assert load_model(folder).info["window"]["end_label"] == str(rows["time"].max())


def said(call, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        call(*args, **options)
    return "\n".join(str(each.message) for each in caught)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    RETAIL.fit(days(0, 200), out=(folder := tmp_path_factory.mktemp("fitted")), **QUIET)
    return folder


@pytest.fixture
def folder(fitted, tmp_path):
    return shutil.copytree(fitted, tmp_path / "model")


@pytest.mark.parametrize("by", [30, 365, 10_000, -365, -19_000])
@pytest.mark.parametrize("honest", [0, 2, 40])
def test_stray_rows_are_set_aside_counted_and_named(folder, by, honest):
    strays, model = shifted(days(200, 201)[:6], by), load_model(folder)
    with pytest.warns(DataWarning, match=f"6 row.* stray .*{strays['time'].min()}.*--trust-dates"):
        model.update(pd.concat([days(200, 201)[:honest], strays]), keep="365d", **QUIET)
    assert_holds(folder, pd.concat([days(0, 200), days(200, 201)[:honest]]))
    info = load_model(folder).info
    assert info["window"]["start_label"] == "2023-01-01 08:00:00"
    assert info["updates"][-1]["dropped"] == {"stray_date": 6}
    assert info["updates"][-1]["strays"] == {str(strays["time"].min()): 6}


@pytest.mark.parametrize("cure", ["insist", "more trade", "the missing days"])
def test_rows_that_were_set_aside_are_accepted_later(folder, cure):
    model, few = load_model(folder), days(240, 241)[:2]
    assert "stray" in said(model.update, few, **QUIET)
    again = {"insist": few, "more trade": days(240, 241), "the missing days": pd.concat([days(200, 240), few])}[cure]
    assert "stray" not in said(model.update, again, trust_dates=cure == "insist", **QUIET)
    model.update(following := days(241, 242)[:1], **QUIET)
    assert_holds(folder, pd.concat([days(0, 200), again, following]))


def test_keep_waits_for_trade_after_a_gap_unless_dates_are_trusted(folder):
    model = load_model(folder)
    for day in (300, 301):
        assert "--keep counts back from 2023-07-19" in said(model.update, days(day, day + 1), keep="90d", **QUIET)
    assert_holds(folder, pd.concat([days(109, 200)[38:], days(300, 302)]))
    assert model.update(keep="90d", trust_dates=True, out=folder.with_name("cut"), **QUIET).info["n_events"] == 80
    assert "--keep" not in said(model.update, days(302, 320), keep="90d", **QUIET)
    assert_holds(folder, days(300, 320))


@pytest.mark.parametrize(("by", "rows"), [(365, 1), (30, 1), (-900, 1), (60, 40)])
def test_a_spoiled_model_keeps_its_history_and_its_warning_mends_it(folder, fitted, by, rows):
    model, strays = load_model(folder), shifted(days(200, 201)[:rows], by).assign(product="typo")
    model.update(strays, trust_dates=True, **QUIET)
    warning = said(model.update, days(200, 201), keep=None if by < 0 else "220d", **QUIET)
    model.update(days(201, 203), **QUIET)
    assert model.info["n_events"] == len(days(0, 203)) + rows
    (command,) = re.findall(r"`dfa-dask (update MODEL .*?)`", warning)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(shlex.split(command.replace("MODEL", shlex.quote(str(folder)))))
    assert_holds(folder, days(0, 203))
    mended, clean = load_model(folder), load_model(fitted).update(days(200, 203), out=folder.with_name("b"), **QUIET)
    assert mended.info["window"] == clean.info["window"]
    asked = clean.customers, clean.loadings.index, clean.times[-1]
    np.testing.assert_allclose(mended.rate(*asked)["rate"].sum(), clean.rate(*asked)["rate"].sum(), rtol=0.05)
    assert said(mended.update, days(203, 204), **QUIET) == ""
    assert mended.info["updates"][-1]["late"] == 0


def test_history_that_was_dropped_can_be_let_back_in_and_a_bare_end_keeps_its_day(folder):
    model = load_model(folder).update(keep="5d", **QUIET)
    assert "earlier --start" in said(model.update, days(0, 100), **QUIET)
    model.update(days(0, 200), start="2023-01-01", end="2023-07-18", **QUIET)
    assert_holds(folder, days(0, 199))
    for bounds in ({"end": "2013-07-18"}, {"start": "2023-07-18 17:30"}):
        with pytest.raises(InputError, match="Check `start` and `end`"):
            model.update(**bounds, **QUIET)


def test_the_stored_days_of_trade_follow_every_kind_of_change(folder):
    model, late = load_model(folder), days(190, 191).assign(customer="late")
    changes = {"forget": ["007000007"]}, {"keep": "100d"}, {"end": "2023-07-10"}, {"start": "2023-05-01"}
    for rows, asked in [(days(200, 202), {"quick": True}), (late, {}), *((None, change) for change in changes)]:
        model.update(rows, **asked, **QUIET)
        history = pd.read_parquet(folder / "ledger").eval("day = time.dt.date")
        history["time"] = (history["time"] - pd.Timestamp(0)).dt.total_seconds()
        by_day = history.groupby("day").agg({"time": ["min", "max", "size"], "customer": "nunique"})
        np.testing.assert_array_equal(load_model(folder)._data.shared.arrays["trading_days"], by_day.to_numpy().T)


def test_numeric_times(tmp_path):
    def numbered(rows):
        return rows.assign(time=(rows["time"] - START) / (7 * DAY))

    model, night = RETAIL.fit(numbered(days(0, 200)), client="serial"), days(200, 201)
    model.update(numbered(pd.concat([night, shifted(night[:1], 30)])), client="serial")
    assert model.info["updates"][-1]["dropped"] == {"stray_date": 1}
    assert model.info["window"]["end"] == pytest.approx(numbered(night)["time"].max())


def test_analyze_fit_and_evaluate_set_strays_aside_unless_told_otherwise(tmp_path):
    log = pd.concat([days(0, 60), shifted(days(59, 60)[:2], 30), shifted(days(0, 1)[:1], -365)])
    with pytest.warns(DataWarning, match="3 row.* stray .*2022-01-01 08:00:00, 2023-03-31 08:00:00 .2 rows"):
        model = analyze(log, out=tmp_path / "shop", rank=0, client="serial")
    assert_holds(tmp_path / "shop", days(0, 60))
    assert (model.info["dropped"], model.info["rows_read"]) == ({"stray_date": 3}, len(log))
    assert said(analyze, log, out=tmp_path / "shop", rank=0, client="serial").count("stray") == 1  # reused
    log.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["analyze", str(path), "--out", str(tmp_path / "b"), "--rank=0", "--trust-dates", "--start=2023-01-01"])
    assert_holds(tmp_path / "b", log[:-1])
    assert RETAIL.fit(log, client="serial").info["dropped"] == {"stray_date": 3}
    assert RETAIL.fit(log, client="serial", trust_dates=True).info["n_events"] == len(log)
    scores = RETAIL.evaluate(log, holdout="7d", client="serial").info
    assert (scores["training"]["window"]["start_label"], scores["held_out"]["until"]) == tuple(
        map(str, days(0, 60)["time"].iloc[[0, -1]])
    )


@pytest.mark.parametrize(
    ("command", "sources"),
    [
        ("update", ["engine/update/*.py", "engine/partition/trading_days.py", "methods/retail/update.py"]),
        ("analyze", ["engine/fit.py", "engine/partition/*.py", "methods/ranks.py", "runtime/runner.py", "workflow.py"]),
        ("transform", ["engine/transform.py", "engine/partition/sizing.py", "runtime/runner.py"]),
    ],
)
def test_a_command_takes_the_flags_that_its_messages_advise(command, sources):
    """Advice to fit anew may name the flags of `fit`."""
    package = Path(dfa_dask.__file__).parent
    lines = [
        line for source in sources for path in package.glob(source) for line in path.read_text("utf-8").split("\n")
    ]
    advice = [re.split(r"#|\bfit (?=with|again|it|LOG|--)", line)[0] for line in lines]
    advised = set(re.findall(r"--[a-z][a-z-]+", "\n".join(advice))) - {"--missing"}  # named only to those who gave it
    assert advised
    assert advised <= {flag for option in cli.get_command(None, command).params for flag in option.opts}


@pytest.mark.parametrize("written", [str, int], ids=["padded table", "table of numbers"])
def test_every_miss_is_named_and_purchases_and_side_table_agree(folder, written):
    model = load_model(folder)
    people = pd.DataFrame({"customer": [*map(written, model.customers), written("009")], "age": np.arange(62) % 7})
    model.report(customers=people, remember=True)
    newcomer = days(200, 201)[:1].assign(customer="Ann-1")
    listed = ["7000007", "007000008", str(written("009")), "ann1", "nobody"]
    warning = said(model.update, newcomer, forget=listed, **QUIET)
    assert "3 of the 5 ids" in warning
    assert re.search(r"'7000007' \(did you mean '007000007'\?\), 'ann1' \(did you mean 'Ann-1'\?\), 'nobody'", warning)
    assert_holds(folder, pd.concat([days(0, 200).query("customer != '007000008'"), newcomer]))
    (table,) = map(pd.read_parquet, folder.glob("side_tables/customers*"))
    assert set(people["customer"].astype(str)) - set(table.index) == {str(written(id)) for id in ("007000008", "009")}
    assert model.info["updates"][-1]["unmatched"] == 3
    assert not re.search("nobody|ann1|700000", (folder / "model.json").read_text())


@pytest.mark.parametrize("still_held", [True, False])
def test_no_half_written_file_keeps_a_forgotten_id(folder, still_held):
    customer = "007000008" if still_held else "gone-before"
    names = [
        "model.json",
        "report.html",
        "answers/customers.csv",
        "forecast/x.parquet",
        "_previous/model.json",
        "a.csv",
    ]
    for path in (folder / name for name in names):
        path.parent.mkdir(exist_ok=True)
        path.with_name(f".{path.name}.0a1b2c3d.partial").write_text(customer)
    (folder / "notes.partial").write_text("mine")
    said(load_model(folder).update, forget=[customer], **QUIET)
    assert [path.name for path in folder.rglob("*.partial")] == ["notes.partial"]
