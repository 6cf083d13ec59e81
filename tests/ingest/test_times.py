import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dfa_dask import DataWarning, InputError
from dfa_dask.ingest.times.dates import parse_dates


def log(*times):
    return "customer;product;time\n" + "".join(f"c;p;{time}\n" for time in times)


def frame_of(times):
    return pd.DataFrame({"customer": 1, "product": 2, "time": times})


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2015-07-21", "2015-07-21"),
        ("2015-07-21T08:26:01.250", "2015-07-21 08:26:01.25"),
        ("2015-07-21 08:26:01.250000000", "2015-07-21 08:26:01.25"),
        ("2015/7/21 8:26", "2015-07-21 08:26"),
        ("2015年7月21日", "2015-07-21"),
        ("2015-07", "2015-07-01"),
        ("21-07-2015", "2015-07-21"),
        ("28.11.2019", "2019-11-28"),
        ("12/13/2010 8:26", "2010-12-13 08:26"),
        ("12/13/10 12:05 AM", "2010-12-13 00:05"),
        ("12/13/2010 12:05:09\u202fp.m.", "2010-12-13 12:05:09"),
        ("12/13/2010 3pm", "2010-12-13 15:00"),
        ("5-Jan-20", "2020-01-05"),
        ("05JAN2020:08:26:00", "2020-01-05 08:26"),
        ("Sunday, January 5th, 2020", "2020-01-05"),
        ("Sun Jan  5 08:26:00 2020", "2020-01-05 08:26"),
        ("5. März 2020", "2020-03-05"),
        ("5. Mrz 2020", "2020-03-05"),
        ("5 października 2020", "2020-10-05"),
        ("5 марта 2020", "2020-03-05"),
        ("5 de enero de 2020", "2020-01-05"),
        ("2024. 1. 15. 오후 1:44:00", "2024-01-15 13:44"),
        ("2024-01-15 오전 12:05:00", "2024-01-15 00:05"),
        ("2024/1/15 下午1:44", "2024-01-15 13:44"),
        ("2024年1月15日午後1:44", "2024-01-15 13:44"),
        ("20060413", "2006-04-13"),
        ("20060413.0", "2006-04-13"),
        ("13042006", "2006-04-13"),
        ("20060413T082600", "2006-04-13 08:26"),
        ("1600000000", "2020-09-13 12:26:40"),
        ("1600000000.5", "2020-09-13 12:26:40.5"),
        ("1600000000250", "2020-09-13 12:26:40.25"),
        ("1600000000000000000", "2020-09-13 12:26:40"),
        ("40513", "2010-12-01"),
        ("40513,35139", "2010-12-01 08:26"),
        ("2015-07-21T08:26:00Z", "2015-07-21 08:26Z"),
        ("2015-07-21 08:26:00 UTC", "2015-07-21 08:26Z"),
        ("2015-07-21 08:26:00-03", "2015-07-21 11:26Z"),
        ("Tue, 21 Jul 2015 08:26:00 +0530", "2015-07-21 02:56Z"),
    ],
)
def test_spellings(written, meant, write, read):
    assert list(read(write(log(written)))["time"]) == [pd.Timestamp(meant)]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ((1, 2, 711), [1, 2, 711]),
        (("0,25", "1,5", "3"), [0.25, 1.5, 3]),
        (("1.250", "2.500"), [1.25, 2.5]),
        (("999", "1,000", "1,001.5"), [999, 1000, 1001.5]),
        ((-3, 0, 40513), [-3, 0, 40513]),
    ],
)
def test_plain_numbers_keep_their_unit(written, meant, write, read):
    assert list(read(write(log(*written)))["time"]) == meant


@pytest.mark.parametrize(
    ("times", "meant"),
    [
        (np.array([20060413], np.int32), pd.Timestamp("2006-04-13")),
        ([20060413.0], pd.Timestamp("2006-04-13")),
        ([1600000000], pd.Timestamp("2020-09-13 12:26:40")),
        (np.array([0.25], np.float32), 0.25),
        (pd.array([7, None], "Int8"), 7),
        ([datetime.date(2020, 2, 29), None], pd.Timestamp("2020-02-29")),
        (np.array(["2020-02-29T10:00", "NaT"], "datetime64[ns]"), pd.Timestamp("2020-02-29 10:00")),
        (pd.to_datetime(["2020-07-01 10:00"]).tz_localize("Asia/Tokyo"), pd.Timestamp("2020-07-01 01:00Z")),
    ],
)
def test_typed_columns_in_frames_and_parquet(times, meant, write, read):
    for source in (frame_of(times), write(frame_of(times).to_parquet())):
        assert list(read(source)["time"]) == [meant]


def test_float32_cannot_hold_a_packed_date(read):
    with pytest.raises(InputError, match="float32"):
        read(frame_of(np.array([20060413], np.float32)))


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_spark_timestamps_do_not_wrap_around(tmp_path, read):
    table = pa.table({"customer": [1], "product": [2], "time": [datetime.datetime(9999, 12, 31)]})
    pq.write_table(table, tmp_path / "log", use_deprecated_int96_timestamps=True)
    assert read(tmp_path / "log")["time"][0].year == 9999


def test_dates_agree_with_pandas_over_two_centuries():
    seconds = np.random.default_rng(0).integers(-2e9, 4e9, 3000)
    stamps = pd.to_datetime(seconds, unit="s")
    for order, pattern in [
        ("dmy", "%d/%m/%Y %H:%M:%S"),
        ("mdy", "%b %d %Y %I:%M:%S %p"),
        ("ymd", "%Y%m%d%H%M%S"),
    ]:
        np.testing.assert_array_equal(parse_dates(pa.array(list(stamps.strftime(pattern))), order)[0], seconds)


@pytest.mark.parametrize(
    "bad",
    ["2021-02-29", "2021-13-01", "2021-01-01 25:00", "2021-01-01 13:00 PM", "soon", "44000"],
)
def test_a_value_outside_the_format_stops_the_run(bad, write, read):
    path = write(log("2021-01-01", "2021-01-02", bad, "2021-01-03"))
    with pytest.raises(InputError, match=f"log.csv, line 4: column 'time' holds '{bad}'"):
        read(path)
    assert read(path, skip_bad_rows=True).attrs["dropped"] == {"malformed": 1}


def test_a_day_first_date_among_early_year_first_ones_stops_the_run_and_the_advice_cures_it(write, read):
    path = write(log("2021-01-01", "2021-01-02", "13/01/2021", "2021-01-03"))
    with pytest.raises(InputError, match=r"log.csv mixes .* such as '13/01/2021'.*time_format='dmy'"):
        read(path)
    with pytest.warns(DataWarning, match="swapped"):
        assert read(path, time_format="dmy")["time"].dt.day.tolist() == [1, 2, 13, 3]


def test_one_bad_packed_date_does_not_turn_the_rest_into_counts(write, read):
    with pytest.raises(InputError, match=r"line 4.*20060231"):
        read(write(log(20060413, 20060414, 20060231)))


def test_placeholders_at_the_top_do_not_decide(read):
    frame = read(frame_of([0] * 5000 + [1600000000 + n for n in range(50_000)]))
    assert frame["time"].iloc[-1].year == 2020


@pytest.mark.parametrize(("last", "month"), [("25.11.2019", 11), ("11.25.2019", 8)])
def test_the_last_value_of_the_last_file_settles_the_order(last, month, write, read, tmp_path):
    write(log("08.11.2019"), "a.csv")
    write(log(*["08.11.2019"] * 6000, last), "b.csv")
    assert read(tmp_path)["time"][0].month == month


@pytest.mark.parametrize(
    ("form", "meant"),
    [
        ("dmy", "2010-01-12"),
        ("mdy", "2010-12-01"),
        ("%d/%m/%Y", "2010-01-12"),
        ("%m/%d/%Y %H:%M", "2010-12-01"),
    ],
)
def test_ambiguous_dates_ask_for_the_format(form, meant, write, read):
    path = write(log("12/1/2010 8:26", "12/2/2010 9:00"))
    with pytest.raises(InputError, match=r"12/1/2010 8:26.*time_format='dmy'.*time_format='mdy'"):
        read(path)
    assert read(path, time_format=form)["time"][0] == pd.Timestamp(meant + " 08:26")


@pytest.mark.parametrize("pattern", ["%d-%m-%y", "%y-%m-%d", "%m/%d/%y"])
def test_years_of_two_digits(pattern, write, read):
    days = pd.date_range("2014-01-01", "2015-12-31")
    assert list(read(write(log(*days.strftime(pattern))))["time"]) == list(days)


def test_files_in_opposite_orders_each_keep_their_own(write, read, tmp_path):
    write(log("13/01/2020", "14/01/2020", "15/01/2020", "02/01/2020"), "a.csv")
    write(log("01/16/2020", "01/17/2020", "01/03/2020"), "b.csv")
    for skip in (False, True):
        assert list(read(tmp_path, skip_bad_rows=skip)["time"].dt.day_of_year) == [13, 14, 15, 2, 16, 17, 3]
    write(log("04/05/2020"), "c.csv")
    with pytest.warns(DataWarning, match="c.csv .* do not tell day from month"):
        read(tmp_path)


@pytest.mark.parametrize(
    "doubtful", [("01/13/2020", "01/13/2020", "01/02/2020"), ("01/13/2020", "01/14/2020", "16/01/2020")]
)
def test_a_file_that_may_be_in_the_opposite_order_is_never_mixed_in(doubtful, write, read, tmp_path):
    write(log("13/01/2020", "14/01/2020", "15/01/2020", "02/01/2020"), "a.csv")
    write(log(*doubtful), "b.csv")
    with pytest.raises(InputError, match=r"b.csv, line 2.*day/month/year"):
        read(tmp_path)
    with pytest.raises(InputError, match="mixes day-first and month-first"):
        read(tmp_path, skip_bad_rows=True)


@pytest.mark.parametrize(
    ("written", "form", "meant"),
    [
        ((200612, 200701), "%Y%m", pd.Timestamp("2007-01-01")),
        ((200652, 200701), "number", 200701),
        (("999", "1,250"), "number", 1250),
        (("999", "1,250"), "decimal-comma", 1.25),
    ],
)
def test_numbers_with_two_meanings_ask_for_the_format(written, form, meant, write, read):
    with pytest.raises(InputError, match="time_format"):
        read(write(log(*written)))
    assert read(write(log(*written)), time_format=form)["time"][1] == meant


def test_offsets_that_change_with_daylight_saving(write, read):
    path = write(log("2021-10-31T02:30:00+02:00", "2021-10-31T02:30:00+01:00"))
    meant = [pd.Timestamp("2021-10-31 00:30Z"), pd.Timestamp("2021-10-31 01:30Z")]
    assert list(read(path)["time"]) == meant
    local = read(path, timezone="Europe/Berlin")["time"]
    assert list(local) == meant
    assert list(local.dt.hour) == [2, 2]


def test_wall_clock_times_take_the_given_zone(write, read):
    path = write(log("2021-07-01 12:00", "2021-03-28 02:30", "2021-10-31 02:30", "2021-12-01 12:00Z"))
    with pytest.raises(InputError, match=r"line 2.*`timezone`"):
        read(path)
    meant = pd.to_datetime(["2021-07-01 10:00", "2021-03-28 01:00", "2021-10-31 00:30", "2021-12-01 12:00"], utc=True)
    assert list(read(path, timezone="Europe/Berlin")["time"]) == list(meant)


def test_an_epoch_is_an_instant_in_any_zone(write, read):
    assert read(write(log(1600000000)), timezone="Asia/Tokyo")["time"][0].timestamp() == 1600000000


def test_dates_and_counts_do_not_mix(write, read, tmp_path):
    write(log(1, 2), "a.csv")
    write(frame_of(pd.to_datetime(["2020-01-01"])).to_parquet(), "b.parquet")
    with pytest.raises(InputError, match="beside plain numbers"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "Mars/Olympus"}, "Unknown timezone='Mars/Olympus'"),
        ({"timezone": "UTC"}, "needs dates"),
        ({"time_format": "DD/MM/YYYY"}, "Cannot use time_format="),
        ({"time_format": "%Y %Q"}, "Cannot use time_format="),
        ({"time_format": "%Y-%m"}, "line 2.*dates like %Y-%m"),
    ],
)
def test_bad_time_options(options, message, write, read):
    with pytest.raises(InputError, match=message):
        read(write(log(1, 2)), **options)


@pytest.mark.parametrize("rows_a_time", [1, 3])
@pytest.mark.parametrize("pattern", ["%d/%m/%Y %H:%M", "%Y-%m-%d %H:%M"])
def test_times_that_never_repeat_and_times_in_runs(pattern, rows_a_time, write, read):
    times = pd.date_range("2020-01-08", periods=5000, freq="2min").repeat(rows_a_time)
    frame = read(write(log(*times.strftime(pattern), "")))
    assert list(frame["time"]) == list(times)
    assert frame.attrs["dropped"] == {"blank_time": 1}


def test_a_pattern_takes_the_halves_of_the_day_in_any_language(write, read):
    times = read(write(log("2024-01-15 오후 1:44:00")), time_format="%Y-%m-%d %p %I:%M:%S")["time"]
    assert list(times) == [pd.Timestamp("2024-01-15 13:44")]


def test_a_zone_of_several_meanings_is_named_and_the_cure_works(write, read):
    path = write(log("01/15/2024 13:44 CST", "07/15/2024 1:44 PM CDT"))
    with pytest.raises(InputError, match=r"line 2.*CST does not tell.*`timezone`: America/Chicago"):
        read(path)
    meant = pd.to_datetime(["2024-01-15 19:44", "2024-07-15 18:44"], utc=True)
    assert list(read(path, timezone="America/Chicago")["time"]) == list(meant)
    with pytest.raises(InputError, match="CST is no name of timezone='Europe/London'"):
        read(path, timezone="Europe/London")


def test_a_time_of_day_alone_asks_for_the_date(write, read, no_warning):
    with pytest.raises(InputError, match=r"without a date.*`time`"):
        read(write(log("09:04:00")))


def test_each_style_of_file_keeps_its_own_order(write, read, tmp_path, no_warning):
    for name, times in enumerate(
        [("13.01.2024", "04.07.2024"), ("1/13/2024", "7/4/2024"), ("2024-01-13", "2024-07-04")]
    ):
        write(log(*times).replace("c;p", f"{name};p"), f"{name}.csv")
    assert list(read(tmp_path)["time"]) == list(pd.to_datetime(["2024-01-13", "2024-07-04"] * 3))


@pytest.mark.parametrize("sure", ["13.01.2024", "13/01/2024"])
def test_a_file_of_another_style_that_cannot_tell_warns(sure, write, read, tmp_path):
    write(log(sure), "a.csv")
    write(log("4/9/2024"), "us.csv")
    with pytest.warns(DataWarning, match=r"us.csv writes dates such as 4/9/2024 in another style.*--time-format"):
        read(tmp_path)
    assert list(read(tmp_path, time_format="mdy")["time"]) == list(pd.to_datetime(["2024-01-13", "2024-04-09"]))


def test_daily_files_of_one_style_settle_it_together(write, read, tmp_path, no_warning):
    for name, day in enumerate(["12/1/2010", "12/10/2010", "12/13/2010"]):
        write(log(day), f"{name}.csv")
    assert list(read(tmp_path)["time"].dt.day) == [1, 10, 13]


def test_a_buddhist_leap_day_is_named(write, read):
    with pytest.raises(InputError, match=r"line 3.*Buddhist"):
        read(write(log("28/2/2567", "29/2/2567")))


def test_two_styles_in_one_file_warn(write, read):
    with pytest.warns(DataWarning, match="some dates with slashes"):
        read(write(log("13.01.2024", "4/9/2024")))


@pytest.mark.parametrize(
    ("year", "message"), [(2567, "Buddhist year for 2024"), (2200, "in the future.*--time-format")]
)
def test_dates_that_are_all_in_the_future_warn(year, message, write, read):
    with pytest.warns(DataWarning, match=message):
        read(write(log(f"14/1/{year}")))


@pytest.mark.parametrize("form", [None, "dmy", "%d/%m/%Y"])
def test_typed_dates_among_dates_of_text(form, tmp_path, read):
    frame = frame_of([datetime.datetime(2024, 1, 15, 9), "20/01/2024", "03/02/2024"])
    frame.to_excel(tmp_path / "log.xlsx")
    for source in (tmp_path / "log.xlsx", frame):
        times = read(source, time_format=form)["time"]
        assert list(times) == [pd.Timestamp(time) for time in ("2024-01-15 09:00", "2024-01-20", "2024-02-03")]


def test_typed_dates_that_a_spreadsheet_has_swapped_are_refused(tmp_path, read):
    frame = frame_of([datetime.datetime(2024, 3, 2), "20/01/2024"])
    frame.to_excel(tmp_path / "log.xlsx")
    for source in (tmp_path / "log.xlsx", frame):
        with pytest.raises(
            InputError, match=r"mixes typed or year-first dates with text such as '20/01/2024'.*swapped"
        ):
            read(source)
