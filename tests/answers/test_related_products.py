"""Complements, substitutes and a basket's list, in a shop where they are planted."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from tests import shops

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
NAMES = {"p8": "Spaghetti", "sauce": "Tomato sauce", "post": "Postage", "p10": "Wicker picnic basket, small"}
NAMES |= {"p14": "Wicker picnic basket, large", "rare": "Wicker picnic basket, huge", "p2": "Paper chain"}


@pytest.fixture(scope="module")
def log():
    """Half of the baskets with spaghetti have sauce, and all pay postage. One household has a pair of its own."""
    log = shops.plain()
    pasta, baskets = log[log["product"] == "p8"], log.drop_duplicates(["customer", "time"])
    added = [pasta[::2].assign(product="sauce"), baskets[::40].assign(product="sauce"), pasta.assign(product="post")]
    habit = shops.rows("own", np.tile([50, 51], 60), np.arange(60).repeat(2) * 5.0)
    rare = log[log["product"] == "p10"][:1].assign(product="rare")
    return pd.concat([log, *added, habit, rare]).drop_duplicates()


def fitted(log, **options):
    table = pd.DataFrame({"product": log["product"].unique()})
    table["name"] = table["product"].map(NAMES).fillna("Item " + table["product"])
    return DynamicFactorAnalysis(method="retail", **options).fit(log, products=table, client="serial")


@pytest.fixture(scope="module")
def model(log):
    return fitted(log, rank=3, blocks=3)


def test_a_planted_pair_is_found_with_the_figures_of_its_baskets(log, model):
    found, baskets = model.complements("p8"), log.groupby(["customer", "time"])["product"].agg(set)
    held = baskets[["p8" in basket for basket in baskets]]
    assert found["product"].tolist() == ["sauce"]
    assert found["baskets"][0] == sum("sauce" in basket for basket in held)
    assert found["share"][0] == pytest.approx(found["baskets"][0] / len(held))
    assert found["lift"][0] > 5
    pd.testing.assert_frame_equal(fitted(log, rank=0, blocks=1).complements("p8"), found)


def test_a_shared_taste_a_best_seller_or_one_households_habit_makes_no_complement(model):
    assert sum(len(model.complements(f"p{number}")) for number in range(20, 60)) <= 2
    assert model.complements("p50").empty
    assert model.complements("post").empty


def test_a_basket_brings_its_complement_into_the_list_and_says_why(model):
    customers = ["nobody", *(f"c{number}" for number in range(1, 40, 4))]
    lists = [[model.recommend(customer, 5, basket=[held]) for customer in customers] for held in ("p8", "p12")]
    with_pasta, without = (np.mean(["sauce" in set(each["product"]) for each in some]) for some in lists)
    assert with_pasta > 0.8 > 0.2 > without
    assert lists[0][0].set_index("product")["reasons"]["sauce"][0] == "often bought with “Spaghetti”"
    assert not any("post" in set(each["product"]) for each in lists[0])


def test_without_categories_substitutes_have_a_like_name_and_thin_evidence_is_marked(log, model):
    found, buyers = model.substitutes("p10").set_index("product"), log.groupby("product")["customer"].agg(set)
    assert found["weak"].to_dict() == {"p14": False, "rare": True}
    assert found["buyers"].to_dict() == {rival: len(buyers["p10"] & buyers[rival]) for rival in found.index}
    assert model.substitutes("p2").empty
    assert model.substitutes("post").empty


def test_a_like_taste_alone_is_weak_evidence_and_no_fee_is_a_rival(log):
    log = log.replace({"product": {"post": "POSTAGE"}})
    found = DynamicFactorAnalysis(method="retail", rank=3).fit(log, client="serial").substitutes("p8", 30)
    assert found["weak"].all()
    assert len(found) == 30
    assert "POSTAGE" not in set(found["product"])
