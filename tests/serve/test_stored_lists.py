"""The lists that a night stores, against those that are scored for one customer."""

import re
import shutil
import weakref

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from dfa_dask import load_model
from dfa_dask.core.hashing import hash_one, hash_text
from dfa_dask.forecast.learners import learning
from dfa_dask.runtime.runner import ThreadRunner
from dfa_dask.serve import lookups
from dfa_dask.serve.served_model import ServedModel
from dfa_dask.store import switching
from dfa_dask.store.reading import read_model
from tests import shops
from tests.serve.servers import CUT, ODD_IDS, odd_shop

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
SOME = [*ODD_IDS, *(f"c{number}" for number in range(100, 150, 2))]


def opened(folder, horizon=None):
    return ServedModel(read_model(str(folder), ThreadRunner()), horizon)


def stored(served, customer, top=10):
    return lookups.stored_list(served, customer, top, wait=True)


def assert_as_scored(served, customers, top=10):
    for customer in customers:
        found, expected = pd.DataFrame(stored(served, customer, top)), served.scored_list(customer, top, [])
        assert len(found) == top
        pd.testing.assert_frame_equal(found, pd.DataFrame(expected), rtol=1e-4, check_like=True)


def deliver(folder, first, days):
    log = odd_shop()[0]
    rows = log[shops.day_of(log).between(first, first + days, inclusive="left")]
    load_model(folder).update(rows, quick=True, client="serial")
    return set(rows["customer"])


def test_one_id_has_the_hash_that_it_has_among_many():
    rng = np.random.default_rng(0)
    ids = ["".join(rng.choice(list("0a é字🛒"), length)) for length in range(40) for _ in range(5)]
    assert [hash_one(each) for each in ids] == hash_text(pa.array(ids)).tolist()


def test_they_equal_the_scored_ones_and_the_table(analysed):
    served, table = opened(analysed), pd.read_parquet(analysed / "answers/_lists")
    assert_as_scored(served, [*SOME, "nobody"])
    assert_as_scored(served, [*SOME[:5], "nobody"], top=3)
    assert stored(served, "c100", 11) is None
    assert table["probability"].tolist() == pytest.approx(
        pd.read_csv(analysed / "answers/next_purchases.csv")["probability"].tolist(), rel=1e-5
    )


def test_the_copy_goes_with_its_model(analysed):
    (served := opened(analysed)).warm()
    copy = weakref.ref(served.lists())
    del served
    assert copy() is None


def test_a_model_opened_in_a_switch_finds_them_while_its_staging_folder_is_emptied(analysed, tmp_path, monkeypatch):
    folder, found = shutil.copytree(analysed, tmp_path / "shop"), []
    settle = switching.settle

    def settle_and_look(*arguments):
        served = opened(folder)
        settle(*arguments)
        if staging := served.model.manifest.data_folder:
            shutil.rmtree(folder / staging / "answers")
            found.append(stored(served, "c100"))

    monkeypatch.setattr(switching, "settle", settle_and_look)
    load_model(folder).update(forget=["c101"], client="serial")
    assert found == [stored(opened(folder), "c100")] != [None]


def test_they_equal_the_scored_ones_after_a_quick_update_and_nothing_of_the_forgotten_remains(analysed, tmp_path):
    deliver(folder := shutil.copytree(analysed, tmp_path / "shop"), CUT, 2)
    assert_as_scored(opened(folder), SOME)
    load_model(folder).update(forget=["c101"], client="serial")
    assert_as_scored(served := opened(folder), [*SOME, "c101"])
    assert not stored(served, "c101")[0]["personal"]
    customers = [set(pd.read_parquet(path)["customer"]) for path in folder.rglob("_lists/*")]
    assert set().union(*customers) == set(load_model(analysed).customers) - {"c101"}
    load_model(folder).update(forget=["c102"], client="serial", report=False)
    assert not list(folder.rglob("_lists/*"))


def test_a_large_shops_kept_lists_have_their_own_date_and_todays_days_ago(analysed, tmp_path, monkeypatch):
    monkeypatch.setattr(learning, "_SAMPLE_CUSTOMERS", 149)
    deliver(folder := shutil.copytree(analysed, tmp_path / "shop"), CUT, 1)
    before = {customer: stored(served, customer) for served in [opened(folder)] for customer in SOME}
    came, served, log = deliver(folder, CUT + 1, 3), opened(folder), odd_shop()[0]
    assert 0 < len(came & set(SOME)) < len(SOME)
    assert_as_scored(served, came & set(SOME))
    today = served.shared.window.times([1])[0].round("s")
    last, checked = log[log["time"].dt.round("s") <= today].groupby(["customer", "product"])["time"].max(), 0
    for customer in set(SOME) - came:
        for row, then in zip(stored(served, customer), before[customer], strict=True):
            assert row | {"reasons": None} == then | {"reasons": None}
            if ago := re.search(r"(\d+) days? ago", row["reasons"][0]):
                assert int(ago[1]) == (today.normalize() - last[customer, row["product"]].normalize()).days
                checked += 1
    assert checked


def test_lists_that_are_absent_damaged_or_of_another_model_or_horizon_are_scored(analysed, tmp_path):
    folder = shutil.copytree(analysed, tmp_path / "shop")
    assert opened(folder, "3d").lists() is None
    first, second = sorted(folder.glob("answers/_lists/*"))
    of_first, of_second = (pd.read_parquet(path)["customer"][0] for path in (first, second))
    first.unlink()
    second.write_bytes(second.read_bytes()[:-9])
    served = opened(folder)
    for customer in (of_first, of_second):
        assert stored(served, customer) is None
        assert lookups.recommendations(served, customer, 10, []) == served.scored_list(customer, 10, [])
    shutil.copytree(analysed / "answers", folder / "answers", dirs_exist_ok=True)
    served.warm()  # as when `report` has written them
    assert stored(served, of_first)

    load_model(folder).update(forget=[of_first], client="serial", report=False)
    shutil.copytree(analysed / "answers", folder / "answers", dirs_exist_ok=True)
    assert not lookups.recommendations(opened(folder), of_first, 10, [])[0]["personal"]
