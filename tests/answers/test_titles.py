import numpy as np
import pandas as pd
import pytest

from dfa_dask.views.titles import Phrases, category_title

NAMES = pd.Series(
    [
        *(f"{colour} JUMBO BAG" for colour in ("RED", "BLUE", "PINK")),
        *(f"{colour} hot water bottle, 2 l" for colour in ("Red", "Grey")),
        *(f"RED {thing}" for thing in ("MUG", "CLOCK", "LAMP", "DOORMAT")),
        None,
    ]
)


@pytest.mark.parametrize(
    ("weights", "title"),
    [
        ([5, 5, 5, 0, 0, 0, 0, 0, 0, 0], "JUMBO BAG"),
        ([4, 4, 4, 9, 9, 0, 0, -4, 0, 9], "hot water bottle · JUMBO BAG"),
        ([3, 0, 0, 3, 0, 3, 3, 3, 3, 0], "RED"),
        ([0, 0, 0, 0, 0, 0, 0, 0, 0, 9], None),
        ([-1] * 10, None),
    ],
)
def test_a_title_is_what_the_weighted_products_have_in_common(weights, title):
    assert Phrases(NAMES, np.full(10, 50)).title(np.array(weights, float)) == title


def test_names_with_nothing_in_common_give_no_title():
    assert Phrases(pd.Series(["Mug", "12", None]), np.ones(3, int)).title(np.ones(3)) is None


def test_minor_categories_are_left_out_and_codes_are_called_categories():
    assert category_title(pd.Series({"Cats": 0.8, "Litter": 0.15, "Soup": 0.05})) == "Cats · Litter"
    assert category_title(pd.Series({"110": 0.5, "120": 0.5})) == "Categories 110, 120"


def test_a_size_at_the_end_of_the_names_can_be_a_title():
    names = pd.Series([f"{kind} - {size}" for size in ("M", "XL") for kind in ("Suede boots", "Rubber boots", "Parka")])
    assert Phrases(names, np.full(6, 100)).title(np.repeat([1.0, -1], 3)) == "… - M"
