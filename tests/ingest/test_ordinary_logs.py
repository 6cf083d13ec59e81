"""Plain logs that resemble an export's oddities are read as they are."""

import itertools

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, read_events

pytestmark = pytest.mark.usefixtures("no_warning")
PAIRS = [", ".join(pair) for pair in itertools.permutations(["Milk", "Chocolate", "Mint"], 2)]


def named(sales, names):
    return sales.assign(sku=np.take(names, sales["sku"].str[1:].astype(int) % len(names)))


@pytest.mark.parametrize(
    "names", [PAIRS, ["[FURN_1] Desk, oak [160x80]", "[FURN_2] Chair, red [S]"], ["[Men's hat]", "[Cap]"]]
)
def test_names_with_commas_or_brackets_stay_whole(names, sales, read):
    log = named(sales, names)
    assert list(read(log)["product"]) == list(log["sku"])


def test_cells_that_may_be_names_or_lists_warn_and_the_cure_works(sales, read):
    log = named(sales, PAIRS).drop_duplicates("order_id")
    with pytest.warns(DataWarning, match="each counts as one product.*'products'"):
        assert len(read(log)) == len(log)
    assert len(read(log.rename(columns={"sku": "products"}))) == 2 * len(log)


def test_accounts_with_many_contacts_are_the_customers():
    contact = np.arange(600) % 100
    log = pd.DataFrame({"customer_id": contact % 5, "customer_name": contact, "sku": 1, "day": range(600)})
    assert read_events(log).columns["customer"] == "customer_id"


def test_a_week_is_no_part_of_an_unrelated_date(sales):
    log = sales.assign(week=sales.index // 10 + 1, extract_date="2025-01-01").drop(columns="date")
    assert read_events(log).columns["time"] == "week"


def test_items_numbered_by_popularity_are_no_line_numbers():
    random = np.random.default_rng(0)
    items = random.permutation(np.repeat(np.arange(1, 9), np.arange(80, 0, -10)))
    log = pd.DataFrame({"customer": 1, "item_id": items, "description": random.choice(["gift", "rush"], 360), "day": 1})
    assert read_events(log).columns["product"] == "item_id"


def test_rows_that_lost_their_customer_and_time_take_no_others(sales, read):
    log = sales.drop(columns="order_id").sample(frac=1, random_state=0)
    log.iloc[5::12, [0, 2]] = None
    with pytest.warns(DataWarning, match="nothing in 'date'"):
        assert len(read(log)) == log["customer"].count()


def test_ids_in_thousands_are_told_from_lists_of_three_digit_ids(read):
    lists = [",".join(ids) for ids in itertools.permutations(["101", "102", "103"])]
    log = pd.DataFrame({"customer": 1, "sku": lists, "day": range(6)})
    assert len(read(log)) == 18
    assert len(read(log.replace("103,102,101", "103,102,001"))) == 6
