"""`analyze`, and what the other commands do in its folder."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, analyze, load_model
from dfa_dask.answers.sales_review import SalesReviewer
from dfa_dask.cli import main
from dfa_dask.core.window import Clock
from dfa_dask.forecast.evaluation.backtest import replay
from dfa_dask.forecast.horizon import in_prose, in_words
from dfa_dask.simulate import RetailDesign, simulate

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
TABLES = ("customers", "products", "next_purchases")
CUT, ERASED = "2025-12-20", ("shopper-7-x", "shopper-999-x")


@pytest.fixture(scope="module")
def log():
    log, _ = simulate(RetailDesign(customers=80, products=15, rank=2, events_per_customer=60, separable=True))
    log = log.assign(customer="shopper-" + log["customer"].astype(str) + "-x", product=log["product"].astype(str))
    return log.assign(description="=thing " + log["product"])


@pytest.fixture(scope="module")
def analysed(log, tmp_path_factory):
    out, numbers = tmp_path_factory.mktemp("analysed") / "shop", [*range(50), 999]
    people = pd.DataFrame({"customer_id": [f"shopper-{n}-x" for n in numbers], "age": numbers, "customer": "Jo"})
    people["email"] = pd.Categorical(people["customer_id"] + "@example.com")
    kinds = pd.DataFrame({"product": range(1, 16), "category": ["cups", "jam", "tea"] * 5})
    analyze(log[log["time"] < CUT], out=out, products=kinds, customers=people, horizon="4w", client="serial")
    return out


@pytest.fixture
def shop(analysed, tmp_path):
    return shutil.copytree(analysed, tmp_path / "shop")


def table(folder, name):
    return pd.read_csv(folder / "answers" / f"{name}.csv", dtype={"product": str})


def run(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code


def files_naming(folder, text):
    def holds(path):
        if path.suffix != ".parquet":
            return text.encode() in path.read_bytes()
        frame = pd.read_parquet(path).reset_index(allow_duplicates=True)
        levels = [str(list(column.cat.categories)) for _, column in frame.select_dtypes("category").items()]
        return text in frame.to_csv() + "".join(levels)

    return [path for path in folder.rglob("*") if path.is_file() and holds(path)]


def test_the_tables_are_the_public_ones_with_names(analysed):
    model = load_model(analysed, client="serial")
    assert model.info["analysis"] == {"horizon": "28 days"}
    lists, people = table(analysed, "next_purchases"), table(analysed, "customers")
    expected = model.forecast("28d").top_products().compute().reset_index(drop=True)
    pd.testing.assert_frame_equal(lists[expected.columns], expected, rtol=1e-5)
    assert (lists["name"] == "'=thing " + lists["product"]).all()
    assert (lists["category"] == np.array(["tea", "cups", "jam"])[lists["product"].astype(int) % 3]).all()
    assert people["customer"].tolist() == model.customers.tolist()
    known = people.dropna(subset="email")
    assert set(known["customer (yours)"]) == {"Jo"}
    assert 0 < len(known) < len(people)
    assert (known["email"] == known["customer"] + "@example.com").all()
    assert table(analysed, "products")["purchases"].sum() == model.info["n_events"]
    assert "thing" in (analysed / "report.html").read_text()
    assert "regression" in model.report().tables
    assert "retail" in model._repr_html_()


def test_the_backtest_scores_the_last_horizon_and_sees_none_of_it(analysed, log):
    stored = json.loads((analysed / "answers/backtest.json").read_text())["evaluation"]
    log = log[log["time"] < CUT]
    early = log["time"] <= log["time"].max() - pd.Timedelta("28D")
    known = log["customer"].isin(log["customer"][early]) & log["product"].isin(log["product"][early])
    assert stored["held_out"]["n_events"] == (known & ~early).sum()
    assert set(stored["scores"]) == {"forecast", "own_counts", "recent_counts", "popularity"}

    # With other products in the hidden days, and other loadings, the forecast must stay the same.
    data = load_model(analysed, client="serial")._data
    cut, parts = 1 - 28 / data.shared.window.days, []
    for part in data.map(lambda part, _: part, history=True):
        product = np.where(part.purchases.t > cut + 1e-9, 0, part.purchases.product).astype(np.int32)
        parts.append(replace(part, purchases=replace(part.purchases, product=product)))
    other = replay(
        replace(data, sources=parts, shared=replace(data.shared, loadings=data.shared.loadings * 0)), 2419200
    )
    assert other["scores"] != stored["scores"]
    for name, deciles in stored["calibration"].items():
        assert [row["forecast"] for row in other["calibration"][name]] == [row["forecast"] for row in deciles]


def test_update_refreshes_the_answers_and_forgets_everywhere(shop, log):
    assert all(files_naming(shop, customer) for customer in ERASED)
    (shop / "answers/.customers.csv.0a1b2c3d.partial").write_text(ERASED[0])
    new = log[-1:].assign(customer="newcomer", product="99", description="novelty")
    model = load_model(shop).update(pd.concat([log[log["time"] >= CUT], new]), forget=ERASED[:1], client="serial")
    assert files_naming(shop, ERASED[0]) == []
    assert "newcomer" in set(table(shop, "customers")["customer"])
    assert table(shop, "products").set_index("product")["name"]["99"] == "novelty"
    backtest = json.loads((shop / "answers/backtest.json").read_text())
    assert backtest["evaluation"]["held_out"]["until"] == model.info["window"]["end_label"]

    model.update(forget=ERASED[1:], client="serial", report=False)  # only in the side table
    assert files_naming(shop, ERASED[1]) == []
    assert not (shop / "answers").exists()
    assert not (shop / "report.html").exists()
    assert run("report", shop) == 0
    assert table(shop, "customers")["email"].notna().any()


def test_save_carries_all_and_transform_what_is_of_products(shop, log, tmp_path):
    model = load_model(shop, client="serial")
    model.save(tmp_path / "copy")
    for name in TABLES:
        pd.testing.assert_frame_equal(table(tmp_path / "copy", name), table(shop, name))
    other = model.transform(log.drop(columns="description")[:300], client="serial", out=tmp_path / "t", report=False)
    assert {"name", "category"} <= set(other.report().tables["loadings"])
    assert "analysis" not in other.info
    assert files_naming(tmp_path / "t", "@example.com") == []


def test_another_fit_leaves_no_answers_and_no_side_tables(shop, log):
    (shop / "answers/notes.txt").write_text("mine")
    DynamicFactorAnalysis(method="static", rank=1).fit(log, client="serial", out=shop, overwrite=True, report=False)
    assert [path.name for path in (shop / "answers").iterdir()] == ["notes.txt"]
    assert files_naming(shop, "@example.com") == []


def test_the_command_resumes_without_a_fit_and_remembers(shop, log, tmp_path, capsys):
    log[log["time"] < CUT].to_parquet(path := tmp_path / "log.parquet")
    assert run("analyze", path, "--out", shop, "--horizon", "28") == 2
    assert "with a unit" in capsys.readouterr().err
    shutil.rmtree(shop / "answers")
    written = (shop / "loadings.parquet").stat().st_mtime_ns
    assert run("analyze", path, "--out", shop) == 0
    assert f"{shop}/answers/next_purchases.csv" in capsys.readouterr().out
    assert (shop / "loadings.parquet").stat().st_mtime_ns == written
    assert "category" in table(shop, "products")
    assert load_model(shop).info["analysis"]["horizon"] == "28 days"
    with pytest.raises(InputError, match="overwrite"):
        analyze(log, out=shop, client="serial")


def test_an_older_method_gets_names_and_report_remembers_a_table(log, tmp_path):
    estimator, out = DynamicFactorAnalysis(method="static", rank=1), tmp_path / "model"
    model = estimator.fit(log, client="serial", out=out, report=False)
    bare = estimator.fit(log.drop(columns="description"), client="serial")
    pd.testing.assert_frame_equal(model.loadings, bare.loadings)
    assert (model.info["format_version"], model.info["fingerprint"]) == (1, bare.info["fingerprint"])
    (tmp_path / "names.csv").write_text("product,name\n3,teapot\n")

    def names():
        return load_model(out).report().tables["loadings"].set_index("product")["name"][["3", "4"]].tolist()

    model.report(products=tmp_path / "names.csv")
    assert names() == ["=thing 3", "=thing 4"]
    assert run("report", out, "--products", tmp_path / "names.csv") == 0
    assert names() == ["teapot", "=thing 4"]
    with pytest.warns(UserWarning, match="replaced after it was opened"):
        model.report(products=tmp_path / "names.csv", remember=True)
    load_model(out).report(products=False, remember=True)
    assert names() == ["=thing 3", "=thing 4"]
    assert not list(out.glob("side_tables/*"))


@pytest.mark.parametrize("kind", ["20 customers", "one week", "one-time buyers", "numbers"])
def test_thin_logs_get_a_page(log, kind, tmp_path):
    few = log[log["customer"].isin(log["customer"].unique()[:20])]
    elapsed = log["time"] - log["time"].min()
    thin, horizon = {
        "20 customers": (few, "28 days"),
        "one week": (few.assign(time=log["time"].min() + elapsed / 53), "1 day"),
        "one-time buyers": (few.assign(customer=few["customer"] + few["time"].astype(str)), "28 days"),
        "numbers": (few.assign(time=elapsed.dt.days // 7), "4"),
    }[kind]
    model = analyze(thin, out=tmp_path / "shop", client="serial")
    assert model.info["analysis"]["horizon"] == horizon
    backtest = json.loads((tmp_path / "shop/answers/backtest.json").read_text())
    assert (backtest["evaluation"] is None) == (kind == "one-time buyers")
    assert table(tmp_path / "shop", "customers").notna().all(axis=None)
    assert (tmp_path / "shop/report.html").exists()


def test_on_s3_with_a_cluster(s3, client, log):
    from dfa_dask.scripting import Folder

    few = log[log["customer"].isin(log["customer"].unique()[:10])]
    kinds = pd.DataFrame({"product": range(15), "category": "tea"})
    model = analyze(few, out="s3://logs/analysis", products=kinds, client=client)
    folder = Folder("s3://logs/analysis")
    assert b'"tea"' in folder.read("answers/next_purchases.csv")
    model.update(forget=[few["customer"].iloc[0]], client=client, report=False)
    assert [name for name in folder.names() if name.startswith(("answers", "report"))] == []


@pytest.mark.parametrize("seconds", [0.5, 90.0, 3600.0, 129600.0, 2419200.0])
def test_a_horizon_in_words_reads_back(seconds):
    assert Clock(True).duration(in_words(seconds, Clock(True))) == seconds


def test_a_horizon_of_one_unit_reads_without_its_number():
    dated = [in_prose(hours * 3600, Clock(True)) for hours in (1, 24, 11 * 24)]
    numeric = [in_prose(length, Clock(False)) for length in (1, 1.5)]
    assert dated + numeric == ["hour", "day", "11 days", "unit of time", "1.5 units of time"]


def test_a_remembered_table_that_no_longer_serves_is_left_out_and_costs_no_second_study(shop, monkeypatch):
    def refuse(*_):
        raise InputError("Too few customers are left.")

    model, studies = load_model(shop, client="serial"), []
    monkeypatch.setattr("dfa_dask.answers.customer_facts.regress", refuse)
    monkeypatch.setattr("dfa_dask.answers.shop.SalesReviewer", lambda *args: studies.append(1) or SalesReviewer(*args))
    with pytest.warns(DataWarning, match="leaves out the table of customers. Too few"):
        report = model.report()
    assert report.tables["matches"]["table"].tolist() == ["products"]
    assert len(studies) == 1
    with pytest.raises(InputError, match="Too few"):
        model.report(formula="age")


def test_likelihoods_are_shown_only_when_asked_for(log, tmp_path, caplog):
    log[:800].to_parquet(path := tmp_path / "log.parquet")
    for flags in ([], ["--verbose"]):
        caplog.clear()
        assert run("analyze", path, "--out", tmp_path / str(len(flags)), "--rank", "0", *flags) == 0
        assert ("L = " in caplog.text) == bool(flags)
