from dataclasses import replace

import numpy as np
import pandas as pd

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.answers.changes import taste_changes
from dfa_dask.answers.trends import TRENDS
from dfa_dask.simulate import RetailDesign, simulate
from tests.answers.logs import coded, trends_of

STILL = RetailDesign(customers=400, products=100, events_per_customer=300, separable=True, constant=True, mood=0.3)


def shifts(purchases, shared):
    return taste_changes(purchases, shared, trends_of(shared)["trend"].isin(TRENDS).to_numpy())


def test_a_favourite_that_is_launched_or_withdrawn_is_no_change_of_taste():
    design = replace(STILL, mood=0, basket_size=3, habit=1, launches=0.2, withdrawals=0.2)
    assert not shifts(*coded(*simulate(design)))["changed"].any()


def states(log):
    model = DynamicFactorAnalysis(method="retail", rank=0, tolerance=0.01).fit(log, client="serial")
    return model.forecast("28d").customers().compute(scheduler="sync").set_index("customer")["lapse_state"]


def test_next_to_nobody_lapses_or_changes_where_nobody_does():
    log, truth = simulate(STILL)
    assert not shifts(*coded(log, truth))["changed"].any()
    assert (states(log) == "lapsed").mean() < 0.005
    closed = log[~log["time"].between(truth.end - pd.Timedelta(days=70), truth.end - pd.Timedelta(days=8))]
    assert (states(closed) == "lapsed").mean() < 0.005


def test_visits_in_bursts_are_not_taken_for_lapses():
    log, truth = simulate(replace(STILL, events_per_customer=60))
    bursts = pd.concat(
        log.assign(time=log["time"] + pd.Timedelta(days=day), basket=4 * log["basket"] + day) for day in range(4)
    )
    lapsed = states(bursts[bursts["time"] < truth.end]) == "lapsed"
    lapsed.index = lapsed.index.astype(str)
    customers = log.groupby(log["customer"].astype(str)).agg(bursts=("basket", "nunique"), last=("time", "max"))
    assert lapsed[customers["bursts"] >= 5].mean() < 0.005
    # One burst and then nothing does look like leaving, but only after months.
    assert customers["last"][lapsed].max() < truth.end - pd.Timedelta(days=60)


def test_planted_leavers_are_found():
    log, truth = simulate(replace(STILL, leavers=0.3))
    found, left = states(log), truth.leavers()
    assert found.index[found == "lapsed"].isin(left.index).mean() > 0.92
    assert found[found.index.intersection(left.index[left["t"] < 0.7])].isin(["slipping", "lapsed"]).mean() > 0.85


def test_planted_jumps_are_found():
    log, truth = simulate(replace(STILL, jump_share=0.3, jump_size=2))
    table = shifts(*coded(log, truth))
    named = table["customer"][table["changed"]]
    assert named.isin(truth.jumps().index).mean() > 0.9
    assert np.isin(truth.jumps().index, named).mean() > 0.7
