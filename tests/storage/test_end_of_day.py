"""`--end 2011-11-30` means midnight, and says so when that loses rows."""

import datetime

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DataWarning, DynamicFactorAnalysis, InputError, read_events
from dfa_dask.engine.partition.log_summary import summarise_log
from dfa_dask.runtime.progress import Stage
from dfa_dask.runtime.runner import Runner
from dfa_dask.settings import Settings


def summarise(frame, end, **options):
    said = []
    log = read_events(frame, **options).open(Runner())
    summary, _ = summarise_log(Runner(), log, Settings(end=end), Stage("", None), lambda text, _: said.append(text))
    return summary.n_events, said


@pytest.mark.parametrize("timezone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize(
    ("end", "kept", "lost"),
    [
        ("2024-01-05", 97, 23),
        ("20240105", 97, 23),
        (datetime.date(2024, 1, 5), 97, 23),
        (np.datetime64("2024-01-05"), 97, 23),
        ("2024-02", 97 + 27 * 24, 155),
    ],
    ids=str,
)
def test_an_end_without_a_time_of_day_warns_and_its_cure_works(frame, end, kept, lost, timezone):
    frame = frame.sample(900, replace=True).assign(time=pd.date_range("2024-01-01", periods=900, freq="h"))
    events, (message,) = summarise(frame, end, timezone=timezone)
    assert events == kept
    assert f"{lost} later row(s)" in message
    assert summarise(frame, message.split()[-1].rstrip("."), timezone=timezone) == (kept + lost, [])


def test_an_end_that_loses_no_row_of_its_day_or_states_midnight_is_silent(frame):
    assert summarise(frame, "2024-01-05T00:00") == summarise(frame, pd.Timestamp("2024-01-05")) == (97, [])
    assert summarise(frame.assign(time=frame["time"].dt.floor("D")), "2024-01-05") == (120, [])
    with pytest.raises(InputError, match="2024-01-01 23:59:59"):
        summarise(frame[1:], "2024-01-01")


def test_that_warning_is_kept_with_the_model(frame):
    with pytest.warns(DataWarning, match="first moment"):
        model = DynamicFactorAnalysis(rank=1, method="static", min_events=1, end="2024-01-05").fit(
            frame, client="serial"
        )
    assert "first moment" in str(model.info["warnings"])
