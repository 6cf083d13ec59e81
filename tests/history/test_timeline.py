"""A history's steps are the shop's own days, whenever its log ends."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import DynamicFactorAnalysis
from dfa_dask.core.window import Clock, Window
from dfa_dask.history.timeline import Timeline


def visits(days, end_hour, seed=0, count=4000, zone=None):
    """From 8:00 to 20:00, up to that hour of the last day."""
    rng = np.random.default_rng(seed)
    hours = 24 * rng.integers(days, size=count) + rng.uniform(8, 20, count)
    hours = np.sort(hours[hours < 24 * (days - 1) + end_hour])
    return (pd.Timestamp("2025-03-01") + pd.to_timedelta(hours, "h")).round("s").tz_localize(zone)


def timeline_of(times):
    clock = Clock(times.dtype.kind == "M", getattr(getattr(times, "tz", None), "key", None))
    numbers = clock.to_numbers(times)
    t = (window := Window(clock, numbers.min(), numbers.max())).scale(numbers)
    return Timeline.of(window, t), t, window


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Pacific/Auckland"])
@pytest.mark.parametrize("end_hour", [9, 14.5, 24])
@pytest.mark.parametrize("whole_days", [False, True])
def test_an_age_is_the_number_of_dates_back(zone, end_hour, whole_days):
    times = visits(70, end_hour, zone=zone)
    timeline, t, _ = timeline_of(times.normalize() if whole_days else times)
    dates = times.tz_localize(None).normalize()
    assert timeline.daily
    assert timeline.age(t).tolist() == (dates.max() - dates).days.tolist()
    assert timeline.steps == (dates.max() - dates.min()).days + 1


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (visits(5, 24), 3600),
        (visits(1, 11), 60),
        (visits(5, 24).normalize(), 86400),
        (pd.date_range("2025-01-06", periods=30, freq="7D"), 7 * 86400),
        (np.arange(60) * 7.0, 7),
        (np.random.default_rng(0).uniform(0, 365, 5000), 1),
        (np.random.default_rng(0).uniform(0, 1, 5000), 0.005),
    ],
)
def test_other_logs_get_round_steps_no_finer_than_their_times(times, step):
    timeline, _, window = timeline_of(times)
    assert timeline.step * window.length == pytest.approx(step)


@pytest.mark.parametrize(("hours", "days"), [(3, 0.25), (6, 0.5), (12, 0.5), (23, 11 / 12), (24, 1), (30, 1.5)])
def test_a_horizon_counts_by_the_trade_in_its_hours(hours, days):
    timeline, t, window = timeline_of(visits(70, 14, count=40_000))
    assert timeline.steps_of_trade(t, hours * 3600 / window.length) == pytest.approx(days, abs=0.01)


@pytest.mark.parametrize(("end_hour", "horizon", "days"), [(24, "23h", 11 / 12), (24, "6h", 0), (10, "7d", 7)])
def test_visits_are_expected_only_while_the_shop_is_open(end_hour, horizon, days):
    times, rng = visits(60, end_hour, count=18_000), np.random.default_rng(1)
    log = pd.DataFrame(rng.integers([2000, 20], size=(len(times), 2)), columns=["customer", "product"])
    forecast = (
        DynamicFactorAnalysis(method="retail", rank=0).fit(log.assign(time=times), client="serial").forecast(horizon)
    )
    expected = forecast.customers().compute(scheduler="sync")["expected_visits"].sum()
    assert expected == pytest.approx(300 * days, rel=0.07, abs=1)
