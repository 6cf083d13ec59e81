"""Invented exports whose right totals are in books/books.csv."""

from pathlib import Path

import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, analyze, load_model, read_events

BOOKS = Path(__file__).parent / "books"
ASKED = {"three-decimals.csv": {"decimal": "point"}, "minor-units.csv": {"minor_units": 2}}
ROWS = list(pd.read_csv(BOOKS / "books.csv").itertuples())


@pytest.mark.parametrize("row", ROWS, ids=[row.file for row in ROWS])
def test_an_export_adds_up_to_its_books(row):
    if flags := ASKED.get(row.file, {}):
        with pytest.raises(InputError, match=f"{row.net_spend:,.2f} with {next(iter(flags))}="):
            read_events(BOOKS / row.file).inspect()
    seen = read_events(BOOKS / row.file, **flags).inspect()
    assert seen.warnings == []
    assert pd.isna(row.events) or len(seen.events) == row.events
    if not pd.isna(row.net_spend):
        assert seen.money.purchases + seen.money.returns == pytest.approx(row.net_spend, abs=0.011)


@pytest.mark.parametrize("name", ["refund-with-tax.csv", "order-logged-twice.csv", "parent-and-child-lines.csv"])
def test_an_export_adds_up_wherever_it_is_cut(name, tiny_pieces):
    events, row = read_events(BOOKS / name).to_pandas(), next(row for row in ROWS if row.file == name)
    assert len(events) == row.events
    assert events["amount"].sum() + events.attrs["amounts"]["returns"] == pytest.approx(row.net_spend)


def test_inspect_shows_the_formula_and_what_is_left_out():
    shown = repr(read_events(BOOKS / "commission.csv").inspect())
    assert "Amounts are 'Quantity' × 'Unit Price'.\n  Left out: 'Commission Amount'." in shown


def test_the_page_shows_them_too_with_names_as_text(tmp_path):
    log = pd.read_csv(BOOKS / "commission.csv").rename(columns={"Commission Amount": "<b>Commission"})
    analyze(log, out=tmp_path, client="serial")
    page = (tmp_path / "report.html").read_text().replace("&#39;", "'")
    assert "Amounts are 'Quantity' × 'Unit Price'." in page
    assert "are left out: &lt;b&gt;Commission." in page


def test_parcel_insurance_is_in_no_list_and_variants_have_their_categories(tmp_path):
    with pytest.warns(DataWarning, match="product 'TEA' has several rows"):
        model = analyze(
            BOOKS / "parcel-insurance.csv", products=BOOKS / "catalogue-sku-twice.csv", out=tmp_path, client="serial"
        )
    products = model.report().tables["product_trends"].set_index("product")
    assert products["category"][["JAR", "POT"]].tolist() == ["Drinks", "Kitchen"]
    assert products.index[products["fee"]].tolist() == ["INS1"]
    assert "INS1" not in set(pd.read_csv(tmp_path / "answers" / "next_purchases.csv")["product"])


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
@pytest.mark.parametrize("name", [*ASKED, "refunded-on-both-rows.csv", "refund-with-tax.csv", "vat-beside-net.csv"])
def test_a_model_remembers_its_reading_and_asks_no_more(name, tmp_path):
    header, *lines = (BOOKS / name).read_text().splitlines(keepends=True)
    (tmp_path / "night.csv").write_text("".join([header, *lines[-2:]]))
    estimator = DynamicFactorAnalysis(method="retail", rank=0)
    estimator.fit(read_events(BOOKS / name, **ASKED.get(name, {})), client="serial").save(tmp_path / "model")
    model = load_model(tmp_path / "model").update(tmp_path / "night.csv", client="serial", report=False)
    total = next(row.net_spend for row in ROWS if row.file == name)
    assert model.info["ledger"]["total"] == pytest.approx(total, abs=0.011)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_a_method_without_money_is_not_stopped_by_it():
    estimator = DynamicFactorAnalysis(method="static", rank=1, min_events=1)
    assert estimator.fit(BOOKS / "three-decimals.csv", client="serial").info["n_events"] == 40
