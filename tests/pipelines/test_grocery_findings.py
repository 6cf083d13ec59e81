"""The findings that docs/paper.md states, on the packaged year."""

import re
from pathlib import Path

import pytest

from dfa_dask import DynamicFactorAnalysis, read_events
from pipelines import grocery_data

LEADING = {
    1: {"Yogurt", "Berries"},
    2: {"Soft drinks", "Frozen meat/meat dinners"},
    3: {"Fluid milk products", "Baked bread/buns/rolls", "Cheese"},
}


def stated_r_squared():
    page = (Path(__file__).parents[2] / "docs/paper.md").read_text("utf-8")
    papers_and_ours = re.findall(r"\d\.\d+", re.search(r"^\| \*\*R²\*\*.*", page, re.MULTILINE)[0])
    return [float(ours) for ours in papers_and_ours[1::2]]


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_three_factors_with_the_stated_categories_and_r_squared():
    grocery = grocery_data.packaged()
    estimator = DynamicFactorAnalysis(rank=(2, 3, 4), **grocery.filters)  # the neighbours of 3 are enough
    model = estimator.fit(read_events(grocery.log, **grocery.columns), client="serial")
    assert model.rank == 3
    tables = model.report(products=grocery.products, customers=grocery.customers, formula=grocery_data.FORMULA).tables
    for factor, categories in tables["dominant_categories"].groupby("factor"):
        assert LEADING[factor] <= set(categories["category"].head(len(LEADING[factor]) + 1))
    assert tables["regression_fit"]["r_squared"].tolist() == pytest.approx(stated_r_squared(), abs=0.003)
