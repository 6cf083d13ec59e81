"""A day ends at the shop's midnight: a log in a zone gives the answers of the same wall times without one."""

import numpy as np
import pandas as pd
import pytest

from dfa_dask import analyze
from dfa_dask.core.calendar import DAY, Periods
from dfa_dask.core.window import Clock, Window
from dfa_dask.history.timeline import Timeline
from tests import shops

ZONES = ["UTC", "Asia/Kolkata", "Europe/London", "America/Santiago", "Australia/Lord_Howe"]
CUT = 329  # a Wednesday in November

pytestmark = pytest.mark.filterwarnings("error::dfa_dask.DataWarning")


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("seed", range(4))
def test_periods_and_ages_go_by_the_date_that_the_clock_shows(zone, seed):
    rng, clock = np.random.default_rng(seed), Clock(True, zone)
    numbers = np.sort(1.7e9 + rng.integers(365) * DAY + rng.integers(500 * DAY, size=20_000))
    window, dates = Window(clock, numbers[0], numbers[-1]), clock.to_times(numbers).tz_localize(None).normalize()
    timeline = Timeline.of(window, t := window.scale(numbers))
    np.testing.assert_array_equal(timeline.age(t), (dates[-1] - dates).days)
    assert timeline.steps == (dates[-1] - dates[0]).days + 1
    for days, starts in ((1, dates), (7, dates.to_period("W").start_time)):
        periods = Periods.aligned(window, days * DAY)
        assert (periods.labels(clock)[periods.of(t, window)].tz_localize(None).normalize() == starts).all()


@pytest.fixture(scope="module")
def log():
    """From summer into winter. A third of the trade is within an hour of midnight."""
    rng, size = np.random.default_rng(0), 6000
    hour = np.where(rng.random(size) < 1 / 3, rng.uniform(-1, 1, size) % 24, rng.uniform(4, 23, size))
    day = rng.integers(180, CUT + 9, size) + hour / 24
    return shops.priced(shops.rows(rng.integers(150, size=size), rng.integers(12, size=size), day))


def answers(log, zone, folder):
    """Of an analysis and a night, with wall times."""
    is_early, rows = shops.day_of(log) < CUT, log.assign(time=log["time"].dt.tz_localize(zone))
    model = analyze(rows[is_early], out=folder, rank=0, horizon="7d", client="serial")
    model.update(rows[~is_early], client="serial")
    tables = {path.stem: pd.read_parquet(path) for path in folder.glob("answers/parquet/*")}
    for table in (tables := tables | {"calendar": model.calendar()}).values():
        for name in table.select_dtypes("datetimetz"):
            table[name] = table[name].dt.tz_localize(None)
    return tables


@pytest.fixture(scope="module")
def without_zone(log, tmp_path_factory):
    return answers(log, None, tmp_path_factory.mktemp("no-zone"))


@pytest.mark.parametrize("zone", ["UTC", "Europe/London"])
def test_the_answers_are_those_of_the_wall_times(log, without_zone, zone, tmp_path):
    found = answers(log, zone, tmp_path)
    assert found.keys() == without_zone.keys()
    for name in ("sales", "product_sales", "calendar", "bridge"):
        pd.testing.assert_frame_equal(found[name], without_zone[name], rtol=1e-3, obj=name)
    for name in ("outlook", "track_record", "totals"):
        pd.testing.assert_frame_equal(found[name], without_zone[name], rtol=0.02, obj=name)
    record = found["track_record"].query("measure == 'spend'").dropna(subset="actual")
    daily = log["amount"].groupby(log["time"].dt.normalize()).sum()
    assert record["actual"].tolist() == [
        pytest.approx(daily[row.first : row.last].sum()) for row in record.itertuples()
    ]
    assert len(record) > 0
