import numpy as np
import pandas as pd
import pytest

from dfa_dask import InputError, load_model
from dfa_dask.ingest import read_side_table
from dfa_dask.scripting import run
from pipelines import grocery, grocery_data

HOMES = 60
AGES = ["19-24", "25-34", "35-44", "45-54", "55-64", "65+"]
INCOMES = ["Under 15K", "25-34K", "35-49K", "50-74K", "75-99K", "250K+"]
LEVELS = [1, 3, 4, 5, 6, 12]


def write_release(folder, newer):
    """Small files in dunnhumby's layout. Households on 75K or more prefer yogurt, and the others soft drinks."""
    rng, home = np.random.default_rng(0), np.arange(1, HOMES + 1)
    age, income = home % 6, home // 6 % 6
    buyer = np.repeat(home, np.where(home > 3, 300, 60))
    yogurt = rng.random(len(buyer)) < np.where(income[buyer - 1] >= 4, 0.9, 0.15)
    sales = {
        "household_key": buyer,
        "BASKET_ID": 26984851472 + np.arange(len(buyer)),
        "DAY": np.r_[1, rng.integers(2, 711, len(buyer) - 2), 711],
        "PRODUCT_ID": 1000 + 10 * yogurt + rng.integers(10, size=len(buyer)),
        "QUANTITY": rng.integers(3, size=len(buyer)),
        "SALES_VALUE": 1.39,
        "TRANS_TIME": "0630",
    }
    products = {
        "PRODUCT_ID": range(1000, 1021),
        "DEPARTMENT": "GROCERY",
        "COMMODITY_DESC": ["SOFT DRINKS"] * 10 + ["YOGURT"] * 10 + [" "],
        "SUB_COMMODITY_DESC": ["SFT DRNK"] * 10 + ["YOGURT NOT MULTI-PACKS"] * 10 + [" "],
        "CURR_SIZE_OF_PRODUCT": [" "] * 10 + ["6 OZ"] * 10 + [" "],
    }
    homes = {"AGE_DESC": np.take(AGES, age), "INCOME_DESC": np.take(INCOMES, income)}
    if newer:
        homes = {"classification_1": [f"Age Group{n + 1}" for n in age]}
        homes["classification_3"] = [f"Level{LEVELS[n]}" for n in income]
    homes |= {"KID_CATEGORY_DESC": np.where(home % 5 < 2, "3+", "None/Unknown"), "household_key": home}
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in {"transaction_data": sales, "product": products, "hh_demographic": homes}.items():
        pd.DataFrame(table).rename(columns=str.lower if newer else str).to_csv(folder / f"{name}.csv", index=False)


def pipeline(*args):
    with pytest.raises(SystemExit) as ended:
        run(grocery.command, list(map(str, args)))
    return ended.value.code


@pytest.mark.parametrize("newer", [False, True])
def test_both_releases_give_the_papers_variables(tmp_path, newer):
    write_release(tmp_path / "dunnhumby" / "CSV", newer)
    data, home = grocery_data.original(str(tmp_path)), np.arange(1, HOMES + 1)
    assert (data.customers["age"] == "55+").tolist() == (home % 6 >= 4).tolist()
    assert data.customers["income"].tolist() == [("under 35K", "35-74K", "75K+")[n // 2] for n in home // 6 % 6]
    assert data.customers["children"].tolist() == (home % 5 < 2).tolist()
    assert data.products["name"][[0, 10]].tolist() == ["Soft drink", "Yogurt not multi-packs, 6 oz"]
    assert data.products["category"].isna().sum() == 1
    assert data.log["day"][0] == pytest.approx(1 + 6.5 / 24)


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_the_pipeline_filters_as_the_paper_does_and_runs_twice(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_release(tmp_path / "data", newer=False)
    assert pipeline("--data", "data") == 0
    printed, info = capsys.readouterr().out, load_model("grocery-model").info
    sales = pd.read_csv("data/transaction_data.csv").query("DAY >= 1 + 0.15 * 710 and household_key > 3")
    assert (info["n_customers"], info["n_events"]) == (HOMES - 3, len(sales))
    assert [row["rank"] for row in info["selection"]] == [1, 2, 3, 4, 5]
    assert all(words in printed for words in ("<- chosen", "Yogurt", "Soft drinks", "income: 75K+ × children"))
    assert max(map(float, printed.split("R²")[1].splitlines()[0].split())) > 0.5
    assert "income: 75K+" in (tmp_path / "grocery-model" / "report.html").read_text("utf-8")
    assert pipeline("--data", "data") == 0
    assert capsys.readouterr().out == printed


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("hh_demographic", "65+", "old", "'old'"),
        ("hh_demographic", "AGE_DESC", "YEARS", "no column age_desc or classification_1"),
        ("transaction_data", "0630", "soon", "Cannot read"),
    ],
)
def test_altered_files_are_refused(tmp_path, name, old, new, cause):
    write_release(tmp_path, newer=False)
    file = tmp_path / f"{name}.csv"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        grocery_data.original(str(tmp_path))


def test_a_folder_without_the_files_exits_2(tmp_path, capsys):
    assert pipeline("--data", tmp_path, "--out", tmp_path / "model") == 2
    assert "transaction_data.csv" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_packaged_year_exports_whole(tmp_path):
    assert pipeline("--export", tmp_path) == 0
    sizes = {path.stem: pd.read_parquet(path).shape for path in tmp_path.iterdir()}
    assert sizes == {"transactions": (1_469_307, 5), "products": (92_331, 3), "customers": (801, 4)}
    assert read_side_table(tmp_path / "customers.parquet", "customer")["income"].cat.categories[0] == "under 35K"
