import datetime

import numpy as np
import pandas as pd
import pytest

from dfa_dask import InputError
from dfa_dask.answers.spans import Spans
from dfa_dask.core.window import Clock, Window

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("value", "hours"),
    [("28d", 672), ("1d12h", 36), ("2w", 336), ("3 days", 72), ("3600 second", 1), (datetime.timedelta(days=1), 24)],
)
def test_durations_of_a_dated_log(value, hours):
    assert Clock(dated=True).duration(value) == 3600 * hours


@pytest.mark.parametrize(
    ("dated", "value"),
    [
        (True, "28"),
        (True, 28),
        (True, "-3d"),
        (True, "soon"),
        (True, "3m"),
        (True, "3M"),
        (False, "28d"),
        (False, 0),
        (False, "nan"),
    ],
)
def test_durations_that_would_be_misread_are_refused(dated, value):
    with pytest.raises(InputError, match="duration"):
        Clock(dated).duration(value)


def test_times_without_a_zone_are_placed_in_the_logs():
    clock = Clock(dated=True, timezone="Europe/Berlin")
    assert clock.to_numbers("2026-07-01T02:00") == clock.to_numbers("2026-07-01T00:00Z")
    assert clock.label(clock.to_numbers("2026-07-01")[0]) == "2026-07-01 00:00:00+02:00"


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "America/New_York"])
def test_times_of_any_offsets_are_read_together_as_they_are_alone(zone):
    times = ["2026-01-05 10:00:00+01:00", "2026-07-05T10:00-0400", "2026-07-05T10:00:00.5Z", "2026-07-05", "2026-11"]
    stamps = [pd.Timestamp(time) for time in times]
    placed = [stamp if zone and stamp.tz else stamp.tz_localize(None).tz_localize(zone or "UTC") for stamp in stamps]
    for given in (times, stamps):
        assert Clock(True, zone).to_numbers(given).tolist() == [stamp.timestamp() for stamp in placed]


@pytest.mark.parametrize("last", ["2026-04-10", "2026-11-10"])
def test_whole_days_go_by_the_shops_clock(last):
    clock = Clock(True, "Europe/Berlin")
    days = clock.to_numbers(pd.date_range(end=last, periods=100))
    assert clock.shifted(days[:-28], 28 * 86400).tolist() == days[28:].tolist()
    assert (clock.shifted(days, 12 * 3600) - days == 12 * 3600).all()
    assert clock.elapsed(days[-29], days[-1]) == 28 * 86400
    window = Window(clock, days[0], days[-1])
    within = Spans.of(window, 28 * 86400).within(window.scale(days))
    assert [np.flatnonzero(within[name]).tolist() for name in ("before", "latest")] == [
        [*range(44, 72)],
        [*range(72, 100)],
    ]
