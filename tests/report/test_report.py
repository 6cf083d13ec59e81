import io
import shutil
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from dfa_dask import ClusterError, DataWarning, DynamicFactorAnalysis, InputError, Model, load_model
from dfa_dask.answers import customer_facts, diagnostics
from dfa_dask.cli import main
from dfa_dask.core.links import LINKS
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.one_pass import answered
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Clock, Window
from dfa_dask.ingest.columns.product_table import product_labels
from dfa_dask.report import build_report
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store.reading import _AbsentLink
from dfa_dask.store.side_tables import read_given
from tests.report.pages import AWKWARD, Page


def planted(manifest, *, rank=2, n_customers=40, n_products=30, pooled=False, window=None, ids=None, **facts):
    """A model of any shape, without the wait for a fit."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 9)
    customers = np.array(ids or [str(at) for at in range(n_customers)], object)
    paths = rng.normal(size=(len(customers), len(grid), rank)).astype("f4")
    product = rng.integers(n_products, size=10 * len(customers)).astype("i4")
    purchases = Purchases(customers, 10 * np.arange(len(customers) + 1), product, rng.random(len(product)), 0 * product)
    part = Part(customers, paths, paths[..., 0] / 2 if pooled else None, np.abs(paths) if pooled else None, purchases)
    shared = Shared(
        np.array([f"{at:05d}" for at in range(n_products)], object),
        rng.normal(size=(n_products, rank)) / rank,
        rng.normal(size=n_products) if pooled else None,
        np.bincount(product, minlength=n_products),
        grid,
        window or Window(Clock(False), 1.0, 711.0),
        LINKS["exp"],
    )
    sizes = {"rank": rank, "n_customers": len(customers), "n_products": n_products, "n_events": len(product)}
    parts = [{"first_bucket": 0, "customers": len(customers)}]
    return ModelData(Manifest.from_json(manifest | sizes | {"parts": parts} | facts), shared, [part], Runner())


@pytest.fixture
def manifest(retail_model):
    return retail_model.info


@pytest.fixture(scope="module")
def stored(retail, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report") / "model"
    DynamicFactorAnalysis(rank=range(1, 5), blocks=3).fit(retail[0], client="serial", out=folder)
    return folder


def drawn_penalties(report):
    return next(line for line in report.figures["gain"].axes[0].patches if line.get_label() == "Penalty").get_data()[0]


def command(*args):
    with pytest.raises(SystemExit) as ended:
        main(["report", *map(str, args)])
    return ended.value.code


def test_every_fit_writes_a_whole_page_that_needs_nothing_else(stored):
    page, info = Page((stored / "report.html").read_text("utf-8")), load_model(stored).info
    assert not page.tags & {"script", "link", "img", "iframe", "image"}
    assert {link.removeprefix("#") for link in page.links} <= page.ids
    assert f"{info['rank']} factors behind {info['n_events']:,} purchases" in page.text
    assert {"Penalty", "Fitted", "Objective", "Middle half of customers", "Loading on factor 2"} <= set(page.drawn)
    assert "random sample" not in page.text


def test_tables_and_figures_agree_with_the_model(stored):
    model = load_model(stored)
    factors = model.factors.compute()
    customers = pd.DataFrame({"customer": model.customers.astype(int)[::-2]}).assign(x=lambda frame: frame.customer % 7)
    report = model.report(customers=customers)
    paths = report.tables["factor_paths"].query("factor == 2").set_index("time")
    np.testing.assert_allclose(paths["mean"], factors.groupby("time")["factor_2"].mean(), atol=1e-5)
    np.testing.assert_allclose(paths["q75"], factors.groupby("time")["factor_2"].quantile(0.75), atol=1e-5)
    scores = factors.groupby("customer")["factor_1"].agg(lambda path: np.trapezoid(path) / (len(path) - 1))
    slope, level = np.polyfit(customers["x"], scores[customers["customer"].astype(str)], 1)
    np.testing.assert_allclose(report.tables["regression"]["estimate"][:2], [level, slope], atol=1e-5)
    assert report.tables["matches"]["share"].item() == len(customers) / len(model.customers)

    assert all(isinstance(figure, Figure) and figure.canvas.manager is None for figure in report.figures.values())
    pairs = len(model.customers) * len(model.loadings)
    np.testing.assert_allclose(drawn_penalties(report), model.selection["penalty"][0] / pairs)


@pytest.mark.filterwarnings("error")
def test_awkward_names_stay_text(manifest):
    fitted = planted(manifest, ids=[f"{name} {at}" for at in range(5) for name in AWKWARD], warnings=AWKWARD[:1])
    fitted.manifest.columns["time"] = "$\\t{$"
    labels = np.resize(AWKWARD, 30)
    products = pd.DataFrame({"product": fitted.shared.products, "name": labels, "category": labels})
    customers = pd.DataFrame({"customer": fitted.sources[0].customers, "<b>$\\x$": np.resize(AWKWARD, 40)})
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        report = Model(fitted).report(products=products, customers=customers)
        page = Page(report.html)
        assert matplotlib.rcParams["text.usetex"]
    assert "script" not in page.tags
    assert all(name in page.text and name in page.drawn for name in AWKWARD)
    assert "<b>$\\x$: $5 off$" in page.drawn


@pytest.mark.filterwarnings("ignore:Glyph")
def test_figures_can_be_saved_later_whatever_their_labels(manifest):
    products = pd.DataFrame({"product": range(30), "category": np.resize([*AWKWARD, "a\0b\nc", "W" * 9999], 30)})
    figure = Model(planted(manifest)).report(products=products).figures["variability"]
    figure.savefig(image := io.BytesIO(), format="png")
    assert image.getvalue().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", [int, float, str, "category", "Int64"])
def test_ids_join_whatever_their_type(manifest, kind):
    numbers = pd.Series([*range(15), 999])
    products = pd.DataFrame({"sku": numbers.astype(kind), "Product Name": "n" + numbers.astype(str)})
    customers = pd.DataFrame({"id": numbers.astype(kind), "age": numbers})
    tables = Model(planted(manifest)).report(products=products, customers=customers).tables
    assert tables["matches"][["matched", "among"]].to_numpy().tolist() == [[15, 30], [15, 40]]
    assert tables["loadings"].set_index("product")["name"].dropna().to_dict() == {
        f"{n:05d}": f"n{n}" for n in range(15)
    }


def test_ids_that_differ_only_in_zeros_are_not_confused(manifest, monkeypatch):
    customers = pd.DataFrame({"customer": ["7", "08", "008", "9"], "x": [1, 2, 3, 4]})
    monkeypatch.setattr(customer_facts, "regress", lambda scores, covariates, formula: covariates)
    model = replace(planted(manifest, ids=["007", "7", "8", "09"]), tables=read_given(None, customers))
    assert answered(model, customer_facts.CustomerFacts).regression["x"].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("headers", "name", "category"),
    [
        (["Brand Name", "ItemName", "Category"], "ItemName", "Category"),
        (["DEPARTMENT", "SUB_COMMODITY_DESC", "COMMODITY_DESC"], "SUB_COMMODITY_DESC", "COMMODITY_DESC"),
        (["department", "product_type", "product_category"], "product_type", "product_category"),
        (["店", "品名", "分類"], "品名", "分類"),
    ],
)
def test_names_and_categories_are_found(headers, name, category):
    columns = ["x"] * 6, list("abcdef"), list("gghhii")
    table = pd.DataFrame({"product_id": range(6), **dict(zip(headers, columns, strict=True))})
    labels = product_labels(table.set_index("product_id"), None)[0][["name", "category"]]
    assert labels.to_dict("list") == {"name": table[name].tolist(), "category": table[category].tolist()}


def test_titles_name_the_leading_categories_on_either_side(manifest):
    fitted = planted(manifest, n_products=6)
    fitted.shared.loadings[:] = [[3, 0], [2, 0], [1, 0.1], [0, 2], [0, -2], [-0.1, 1]]
    products = pd.DataFrame({"product": range(6), "category": ["jam", "tea", "tea", "milk", "cola", "milk"]})
    factors = Model(fitted).report(products=products).tables["factors"].fillna("")
    assert factors["title"].tolist() == ["tea · jam", "milk · tea"]
    assert factors["opposite"].tolist() == ["", "cola"]


def test_tables_that_match_nothing_warn_and_say_so(manifest):
    strangers = pd.DataFrame({"id": ["x", "y"], "category": ["a", "b"]})
    with pytest.warns(DataWarning, match="No id") as caught:
        report = Model(planted(manifest)).report(products=strangers, customers=strangers)
    assert len(caught) == 2
    assert Page(report.html).text.count("Warning. No id") == 2


def test_rank_32_with_long_names_stays_small(manifest):
    fitted = planted(manifest, rank=32, n_products=20_000)
    products = pd.DataFrame({"product": fitted.shared.products, "name": "n" * 999, "category": "c" * 999})
    report = Model(fitted).report(products=products)
    assert {f"factor-{k}" for k in range(1, 33)} <= Page(report.html).ids
    assert len(report.html.encode()) < 5e6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "window",
    [Window(Clock(True, "Asia/Tokyo"), 1.7e9, 1.7e9 + 7200), Window(Clock(False), 0.0, 1e-3)],
    ids=["hours", "numbers"],
)
def test_the_smallest_model(manifest, window):
    report = build_report(planted(manifest, rank=1, n_customers=1, n_products=1, window=window, logliks=[-1.0, -1.0]))
    page = Page(report.html)
    assert "1 factor behind 10 purchases" in page.text
    assert "loadings_1" in report.figures
    assert ("07:13" in page.text and "08:00" in page.drawn) == window.clock.dated


def test_a_static_model(retail):
    report = DynamicFactorAnalysis(method="static", rank=2).fit(retail[0], client="serial").report()
    assert not {"variability", "customer_paths"} & set(report.tables)
    counts = report.tables["fit_by_time"]
    assert counts["fitted"].sum() == pytest.approx(counts["observed"].sum(), rel=0.02)
    assert "Scores across customers" in Page(report.html).text


def test_a_pooled_model_shows_intervals_and_counts_its_activity(manifest):
    columns = ("rank", "held_out", "penalty", "ic", "gain", "noise")
    rows = [(1, -9, 0, 18, None, None), (2, -4, 2, 10, 1.0, 0.2), (4, -3, 8, 14, 0.1, 0.3)]
    selection = [dict(zip(columns, row, strict=True), loglik=-1.0, rounds=5, converged=True) for row in rows]
    fitted = planted(manifest, pooled=True, method="pooled", bandwidth=None, selection=selection, transformed=True)
    report, part, shared = build_report(fitted), fitted.sources[0], fitted.shared
    rates = np.exp(part.factors @ shared.loadings.T + shared.intercept + part.activity[..., None]).sum(axis=0)
    np.testing.assert_allclose(report.tables["fit_by_product"]["fitted"], np.trapezoid(rates.T, shared.grid), rtol=1e-4)
    np.testing.assert_allclose(drawn_penalties(report), [0.2, 0.3])
    paths = report.tables["customer_paths"]
    np.testing.assert_allclose(paths["high"] - paths["low"], 2 * 1.96 * paths["score"].abs(), rtol=1e-3)
    assert all(words in Page(report.html).text for words in ("95% intervals", "Held-out", "an earlier model"))


def test_without_its_link_a_model_loses_only_the_counts(manifest):
    fitted = planted(manifest, converged=False)
    report = build_report(replace(fitted, shared=replace(fitted.shared, link=_AbsentLink("mine"))))
    assert "fit_by_time" not in report.tables
    assert all(words in Page(report.html).text for words in ("Fitted counts are left out", "no, stopped after"))


def test_the_page_says_where_it_samples(stored, monkeypatch):
    monkeypatch.setattr(diagnostics, "MOST_CUSTOMERS", 50)
    monkeypatch.setattr(customer_facts, "MOST_REGRESSED", 20)
    model = load_model(stored)
    report = model.report(customers=pd.DataFrame({"customer": model.customers}).assign(x=lambda frame: frame.index))
    assert report.tables["matches"]["among"].item() == model.info["parts"][0]["customers"]
    text = Page(report.html).text
    assert text.count(f"a random sample of 50 of the {len(model.customers)} customers") == 2
    assert "sampled at random" in text
    assert "They are a random sample" in text


def test_a_failing_report_is_an_error_that_never_costs_a_first_model(retail_model, tmp_path, monkeypatch):
    monkeypatch.setattr("dfa_dask.report.figures.draw_all", lambda findings: 1 / 0)
    with pytest.raises(ClusterError, match="could not be written"):
        retail_model.save(tmp_path)
    assert load_model(tmp_path).rank == retail_model.rank
    assert not (tmp_path / "report.html").exists()


def test_the_command_writes_the_page_and_safe_tables(stored, tmp_path):
    stored = shutil.copytree(stored, tmp_path / "model")  # it will remember the table
    ids = load_model(stored).loadings.index
    pd.DataFrame({"product": ids, "category": np.resize(AWKWARD, len(ids))}).to_csv(tmp_path / "p.csv", index=False)
    assert command(stored, "--products", tmp_path / "p.csv", "--out", tmp_path / "r.html", "--tables", tmp_path) == 0
    assert "牛乳" in Page((tmp_path / "r.html").read_text("utf-8")).drawn
    written = pd.read_csv(tmp_path / "variability.csv")["category"]
    assert set(written) == {name.replace("=1+1", "'=1+1") for name in AWKWARD}


def test_bad_requests_exit_2_and_change_nothing(stored, tmp_path, capsys):
    (tmp_path / "c.csv").write_text("customer,age\n1,20\n2,30\n3,35\n")
    before = {path: path.read_bytes() for path in stored.glob("*.*")}
    for args, cause in [
        ([tmp_path], "not a model"),
        ([stored, "--out", stored / "model.json"], ".html"),
        ([stored, "--formula", "age"], "--customers"),
        ([stored, "--customers", tmp_path / "c.csv", "--formula", "income"], "'income'"),
        ([stored, "--products", tmp_path / "absent.csv"], "absent.csv"),
        ([stored, "--tables", tmp_path / "c.csv"], "is a file"),
    ]:
        assert command(*args) == 2
        assert cause in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in stored.glob("*.*")}


def test_a_cluster_gives_the_same_page_and_s3_takes_it(stored, client, s3):
    load_model(stored, client=client).report().save("s3://logs/pages/report.html")
    assert files.read_bytes("s3://logs/pages/report.html") == (stored / "report.html").read_bytes()
    with pytest.raises(InputError, match="bucket"):
        load_model(stored).report().save("s3://absent/report.html")


def test_only_what_is_used_is_imported(stored):
    script = f"""
import sys, dfa_dask, dfa_dask.report
report = dfa_dask.load_model({str(stored)!r}).report()
assert report.tables and "matplotlib" not in sys.modules
dfa_dask.report.warm_up()
assert report.html and not {{"statsmodels", "matplotlib.pyplot"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
