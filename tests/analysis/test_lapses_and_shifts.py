from dataclasses import replace

import numpy as np
import pandas as pd

from dfa_dask.analysis.changes import taste_changes
from dfa_dask.analysis.lapses import lapses
from dfa_dask.analysis.trends import TRENDS, product_trends
from dfa_dask.simulate import RetailDesign, simulate
from tests.analysis.logs import coded

STILL = RetailDesign(customers=400, products=100, events_per_customer=300, separable=True, constant=True, mood=0.3)


def shifts(purchases, shared):
    return taste_changes(purchases, shared, product_trends(shared)["trend"].isin(TRENDS).to_numpy())


def test_a_favourite_that_is_launched_or_withdrawn_is_no_change_of_taste():
    design = replace(STILL, mood=0, basket_size=3, habit=1, launches=0.2, withdrawals=0.2)
    assert not shifts(*coded(*simulate(design)))["changed"].any()


def test_nobody_lapses_or_changes_where_nobody_does():
    log, truth = simulate(STILL)
    purchases, shared = coded(log, truth)
    assert not lapses(purchases, shared)["lapsing"].any()
    assert not shifts(purchases, shared)["changed"].any()
    closed = log[log["time"] < truth.end - pd.Timedelta(days=60)]
    assert not lapses(*coded(closed, truth))["lapsing"].any()


def test_visits_in_bursts_are_not_taken_for_lapses():
    log, truth = simulate(replace(STILL, events_per_customer=60))
    bursts = pd.concat(
        log.assign(time=log["time"] + pd.Timedelta(days=day), basket=4 * log["basket"] + day) for day in range(4)
    )
    assert lapses(*coded(bursts[bursts["time"] < truth.end], truth))["lapsing"].mean() < 0.005


def test_planted_leavers_are_found():
    log, truth = simulate(replace(STILL, leavers=0.3))
    table, left = lapses(*coded(log, truth)).set_index("customer"), truth.leavers()
    named = table.index[table["lapsing"]]
    assert named.isin(left.index).mean() > 0.92
    assert table.index.intersection(left.index[left["t"] < 0.7]).isin(named).mean() > 0.85


def test_planted_jumps_are_found():
    log, truth = simulate(replace(STILL, jump_share=0.3, jump_size=2))
    table = shifts(*coded(log, truth))
    named = table["customer"][table["changed"]]
    assert named.isin(truth.jumps().index).mean() > 0.9
    assert np.isin(truth.jumps().index, named).mean() > 0.7
