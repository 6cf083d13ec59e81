"""`--end 2011-11-30` takes in its whole day, in every command."""

import datetime

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis, read_events
from dfa_dask.engine.partition.log_summary import summarise_log
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings


def summarise(frame, end, **options):
    log = read_events(frame, **options).open(Runner())
    summary, window = summarise_log(Runner(), log, Settings(end=end), Stage("", None))
    return summary.n_events, window.clock.label(window.end)[:19]


@pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("end", "days"),
    [
        ("2024-01-05", 5),
        ("20240105", 5),
        (datetime.date(2024, 1, 5), 5),
        (np.datetime64("2024-01-05"), 5),
        ("2024-01", 31),
    ],
    ids=str,
)
def test_an_end_without_a_time_of_day_keeps_all_of_its_day_or_month(frame, end, days, timezone):
    frame = frame.sample(900, replace=True).assign(time=pd.date_range("2024-01-01", periods=900, freq="h"))
    assert summarise(frame, end, timezone=timezone) == (24 * days, f"2024-01-{days:02d} 23:00:00")


def test_an_end_that_states_midnight_means_it_and_a_log_of_dates_gains_no_empty_day(frame):
    midnight = "2024-01-05 00:00:00"
    assert summarise(frame, "2024-01-05T00:00") == summarise(frame, pd.Timestamp("2024-01-05")) == (97, midnight)
    assert summarise(frame.assign(time=frame["time"].dt.floor("D")), "2024-01-05") == (120, midnight)


def test_a_fit_keeps_that_day(frame):
    estimator = DynamicFactorAnalysis(rank=1, method="static", min_events=1, end="2024-01-05")
    assert estimator.fit(frame, client="serial").info["n_events"] == 120
