"""Simulations on disk: the same log anywhere, a truth that loads, and nothing of the user's deleted."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dfa_dask import InputError
from dfa_dask.simulate import PaperDesign, RetailDesign, load_truth, simulate, write_simulation
from dfa_dask.simulate import truth as truth_module

RETAIL = RetailDesign(customers=120, products=40, events_per_file=2500, jump_share=0.2, seed=3)
SHOP = replace(RETAIL, launches=0.3, withdrawals=0.3, promotions=3, habit=1, leavers=0.3, separable=True)
PAPER = PaperDesign(customers=70, products=2000, rank=1, pattern="C3", rate="low", seed=3)


@pytest.mark.parametrize("design", [RETAIL, SHOP, PAPER], ids=["retail", "shop", "paper"])
def test_workers_write_the_log_that_memory_holds(design, tmp_path, client):
    write_simulation(design, tmp_path, client=client)
    assert len(list((tmp_path / "log").iterdir())) > 2
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "log"), simulate(design)[0])


def test_another_seed_gives_another_truth_and_log():
    (log, truth), (other_log, other) = simulate(RETAIL), simulate(replace(RETAIL, seed=4))
    assert not log.head(100).equals(other_log.head(100))
    assert not np.allclose(truth.loadings, other.loadings)
    assert abs(np.corrcoef(truth.factors(0.5)[:, 0, 1], other.factors(0.5)[:, 0, 1])[0, 1]) < 0.3


@pytest.mark.parametrize("remote", [False, True])
def test_the_stored_truth_is_the_truth(remote, tmp_path, monkeypatch):
    monkeypatch.setattr(truth_module, "CUSTOMERS_PER_FILE", 50)
    folder = f"memory://{tmp_path.name}" if remote else tmp_path
    truth, stored = write_simulation(RETAIL, folder), load_truth(folder)
    assert (stored.design, stored.start, stored.end) == (RETAIL, pd.Timestamp("2025"), pd.Timestamp("2026"))
    pd.testing.assert_frame_equal(stored.loadings, truth.loadings)
    pd.testing.assert_frame_equal(stored.jumps(), truth.jumps())
    assert np.array_equal(stored.factors([0.1, 0.9], ["120", "7", "51"]), truth.factors([0.1, 0.9])[[119, 6, 50]])


def test_overwriting_needs_the_flag_and_leaves_no_old_files(tmp_path):
    write_simulation(RETAIL, tmp_path)
    smaller = replace(RETAIL, customers=10)
    with pytest.raises(InputError, match="overwrite=True"):
        write_simulation(smaller, tmp_path)
    assert load_truth(tmp_path).design == RETAIL
    write_simulation(smaller, tmp_path, overwrite=True)
    assert len(pd.read_parquet(tmp_path / "log")) == len(simulate(smaller)[0])


@pytest.mark.parametrize("name", ["notes.txt", "log/part-000000.parquet"])
def test_a_users_files_are_never_deleted(name, tmp_path):
    (tmp_path / "log").mkdir()
    (tmp_path / name).write_text("mine")
    for out in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="new or empty folder"):
            write_simulation(RETAIL, out, overwrite=True)
    assert (tmp_path / name).read_text() == "mine"


def test_an_interrupted_simulation_does_not_load_and_can_be_run_again(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("dfa_dask.simulate.logs.write_truth", interrupt)
        with pytest.raises(KeyboardInterrupt):
            write_simulation(RETAIL, tmp_path)
    with pytest.raises(InputError, match="no finished simulation"):
        load_truth(tmp_path)
    write_simulation(RETAIL, tmp_path)
    assert load_truth(tmp_path).design == RETAIL


def test_a_newer_format_is_refused(tmp_path):
    write_simulation(RETAIL, tmp_path)
    (tmp_path / "truth/design.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="format version 2"):
        load_truth(tmp_path)


def test_stretches_without_events_keep_the_schema():
    log, _ = simulate(RetailDesign(customers=3, products=5, events_per_customer=10, events_per_file=1))
    assert log.dtypes.equals(simulate(RETAIL)[0].dtypes)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (PaperDesign, {"pattern": "C4"}, "C1, C2, C3"),
        (PaperDesign, {"customers": 0}, "`customers`"),
        (PaperDesign, {"seed": -1}, "`seed`"),
        (PaperDesign, {"products": 2}, "Lower the rank"),
        (PaperDesign, {"rank": 40}, "too many to draw"),
        (RetailDesign, {"products": 1.5}, "whole number"),
        (RetailDesign, {"jump_share": float("nan")}, "`jump_share`"),
        (RetailDesign, {"launches": 1.5}, "`launches`"),
        (RetailDesign, {"promotions": 53}, "0 to 52"),
        (RetailDesign, {"habit": -1}, "`habit`"),
        (RetailDesign, {"rank": 1, "jump_share": 0.1}, "rank 2 or more"),
    ],
)
def test_impossible_designs_are_explained(kind, options, message):
    with pytest.raises(InputError, match=message):
        simulate(kind(**options))


@pytest.mark.parametrize("customer", ["0", "121", "1.5", "anna"])
def test_unknown_customers_are_named(customer):
    with pytest.raises(InputError, match=f"no customer {customer}"):
        simulate(RETAIL)[1].factors(0.5, ["1", customer])
