"""What a night does not do again, and that its answers are none the worse for it."""

import json
import shutil
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

from dfa_dask import analyze, load_model
from dfa_dask.core import one_pass
from dfa_dask.forecast import storage
from dfa_dask.forecast.learners import learning
from dfa_dask.store.reading import StoredLines, StoredPart
from tests import shops
from tests.store.folders import contents

CUT = 356

pytestmark = pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")


@pytest.fixture(scope="module")
def log():
    return shops.priced(shops.plain(customers=400, products=24, visits=30))


def first_night(log, folder, **options):
    analyze(log[shops.day_of(log) < CUT], out=folder, rank=2, horizon="14d", **{"client": "serial"} | options)
    return folder


@pytest.fixture(scope="module")
def analysed(log, tmp_path_factory):
    return first_night(log, tmp_path_factory.mktemp("analysed"), blocks=3)


@pytest.fixture
def shop(analysed, tmp_path):
    return shutil.copytree(analysed, tmp_path / "shop")


@pytest.fixture
def learned(monkeypatch):
    """The last day of each model from which a stored forecaster is learned."""
    days = []

    def learn(model, horizon):
        days.append(int((model.shared.window.end - shops.START.timestamp()) // 86400))
        return learning.learn(model, horizon)

    monkeypatch.setattr(storage, "learn", learn)
    return days


def deliver(folder, log, day, client="serial"):
    rows = log[shops.day_of(log) // 1 == day]
    load_model(folder).update(rows, quick=True, client=client)
    return rows


def answer(folder, name):
    return pd.read_csv(folder / "answers" / f"{name}.csv")


def test_a_week_of_nights_learns_once_and_keeps_every_issued_total(log, shop, learned):
    totals = [answer(shop, "totals")]
    for day in range(CUT, CUT + 8):
        deliver(shop, log, day)
        totals.append(answer(shop, "totals"))
        so_far = log[shops.day_of(log) < day + 1].groupby("customer")["amount"].sum()
        spend = answer(shop, "customers").set_index("customer")["past_spend"]
        pd.testing.assert_series_equal(spend.sort_index(), so_far, check_names=False)
    assert learned == [CUT + 6]
    issued = answer(shop, "track_record").query("measure == 'spend'").groupby("as_of")["expected"].sum()
    np.testing.assert_allclose(issued, [each["till_expected"].iloc[-1] for each in totals], rtol=1e-4)


def test_a_falling_score_has_the_forecaster_learned_again(log, shop, learned):
    rows = log[shops.day_of(log) // 1 == CUT]
    other_aisle = "p" + ((rows["product"].str[1:].astype(int) + 1) % 24).astype(str)
    load_model(shop).update(shops.priced(rows.assign(product=other_aisle)), quick=True, client="serial")
    assert learned == [CUT]


def test_a_quick_night_writes_no_stored_row_again_and_says_what_lags(log, shop):
    before, end = contents(shop), load_model(shop).info["window"]["end"]
    rows = deliver(shop, log, CUT)
    after, lagging = contents(shop), json.loads((shop / "model.json").read_text())["lagging"]
    of_customers = [name for name in before if str(name).startswith(("factors", "history", "ledger"))]
    assert len(of_customers) == 9
    assert all(after[name] == before[name] for name in of_customers)
    assert sum(len(pd.read_parquet(path)) for path in shop.glob("ledger/part-*-*.parquet")) == len(rows)
    assert (lagging["files"], lagging["window"]["end"]) == (["factors", "history"], end)


def test_all_answers_read_a_block_once(log, shop, monkeypatch):
    opened = Counter()

    def counted(name, method, id_of):
        def call(part, *args):
            caller = sys._getframe(1).f_globals["__name__"]
            opened.update([(name, id_of(part))] * (caller == one_pass.__name__))
            return method(part, *args)

        return call

    for name in ("purchases_in", "read"):
        monkeypatch.setattr(StoredPart, name, counted(name, getattr(StoredPart, name), lambda part: part.factors.name))
    monkeypatch.setattr(StoredLines, "read", counted("lines", StoredLines.read, lambda layer: layer.file.name))
    deliver(shop, log, CUT)
    assert list(opened.values()) == [1] * 9  # three parts, each with two layers of lines
    assert {name for name, _ in opened} == {"lines", "purchases_in"}


def test_in_a_large_shop_those_who_came_get_a_fresh_list_and_the_others_keep_theirs(log, tmp_path, monkeypatch):
    monkeypatch.setattr(learning, "_SAMPLE_CUSTOMERS", 300)
    shop = first_night(log, tmp_path / "shop", blocks=3)
    before = answer(shop, "next_purchases")
    came = set(deliver(shop, log, CUT)["customer"])
    after = answer(shop, "next_purchases")
    is_fresh = after["customer"].isin(came)
    assert 0 < is_fresh.sum() < len(after) / 2
    assert (after["as_of"] > before["as_of"].max()).equals(is_fresh)
    pd.testing.assert_frame_equal(
        *(lists[~lists["customer"].isin(came)].reset_index(drop=True) for lists in (before, after))
    )
    now = load_model(shop, client="serial").forecast("14d").top_products(10).compute(scheduler="sync")
    now = now[now["customer"].isin(came)]
    assert after["product"][is_fresh].tolist() == now["product"].tolist()
    np.testing.assert_allclose(after["probability"][is_fresh], now["probability"], rtol=1e-4)

    gone = before["customer"].iloc[0]
    load_model(shop).update(None, forget=[gone], client="serial")
    assert not any(gone in set(pd.read_parquet(path)["customer"]) for path in shop.glob("answers/_kept/*"))


def test_sixteen_workers_share_a_night_and_give_the_answers_of_one_thread(log, tmp_path):
    alone = first_night(log, tmp_path / "alone", blocks=16)
    together = shutil.copytree(alone, tmp_path / "together")
    deliver(alone, log, CUT)
    options = {"processes": False, "threads_per_worker": 1, "protocol": "tcp://", "host": "127.0.0.1"}
    with (
        # Each worker would count the whole process's memory against its sixteenth of the machine's.
        LocalCluster(n_workers=16, memory_limit=None, dashboard_address="127.0.0.1:0", **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        with get_task_stream(client) as stream:
            deliver(together, log, CUT, client)
        for task in ("revise", "reduced"):
            assert len({each["worker"] for each in stream.data if task in str(each["key"])}) == 16
    for path in alone.glob("answers/*.csv"):
        pd.testing.assert_frame_equal(answer(together, path.stem), answer(alone, path.stem), rtol=1e-4)
