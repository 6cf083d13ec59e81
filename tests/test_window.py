import datetime

import pytest

from dfa_dask import InputError
from dfa_dask.core.window import Clock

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
