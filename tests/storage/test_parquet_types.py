"""Parquet as Spark, Athena and DuckDB write it."""

import datetime
import zoneinfo
from decimal import Decimal
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from dfa_dask import InputError, read_events

NOON = [datetime.datetime(2024, 7, day, 12) for day in (1, 2, 3)]
YEAR_10000 = 253402300800 * 10**6
WRITERS = {"parquet": pq.write_table, "feather": pyarrow.feather.write_feather, "orc": pyarrow.orc.write_table}


@pytest.fixture
def parquet(tmp_path):
    def write(name="log.parquet", notes=None, options=None, **columns):
        table = pa.table(
            {"customer": ["a", "b", "c"], "product": ["x", "y", "z"], "time": NOON} | columns, metadata=notes
        )
        WRITERS[name.partition(".")[2]](table, str(tmp_path / name), **options or {})
        return tmp_path / name

    return write


def read(source, **options):
    return read_events(source, **options).to_pandas()


@pytest.mark.parametrize(
    ("zone", "notes", "schema", "hour"),
    [
        (None, None, False, 8),
        (None, {"org.apache.spark.version": "3.5.1"}, True, 8),
        ("UTC", None, True, 8),
        (None, None, True, 12),  # Arrow's schema says that these have no zone
    ],
)
def test_int96_times_are_instants(parquet, zone, notes, schema, hour):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": schema}
    path = parquet(time=pa.array(NOON, pa.timestamp("us", zone)), notes=notes, options=options)
    assert set(read(path, timezone="America/New_York")["time"].dt.hour) == {hour}
    assert read(path)["time"].dt.tz_localize(None).tolist() == NOON


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_int96_times_gain_a_zone_only_beside_files_that_have_one(parquet, tmp_path):
    assert read(parquet(options={"use_deprecated_int96_timestamps": True, "store_schema": False}))["time"].dt.tz is None
    parquet("more.parquet", time=pa.array(NOON, pa.timestamp("us", "UTC")))
    assert read(tmp_path)["time"].nunique() == 3


def test_zones_need_no_files_of_the_system(parquet):
    zoneinfo.reset_tzpath([])
    try:
        assert zoneinfo.ZoneInfo.no_cache("US/Eastern")
        assert set(read(parquet(), timezone="US/Eastern")["time"].dt.tz_convert("UTC").dt.hour) == {16}
    finally:
        zoneinfo.reset_tzpath()


@pytest.mark.parametrize("far", [2**63 - 1, -(2**63) + 1, YEAR_10000])
@pytest.mark.parametrize("kind", [pa.timestamp("us"), pa.timestamp("us", "Europe/Paris"), pa.date32()], ids=str)
@pytest.mark.parametrize("name", ["log.parquet", "log.feather"])
def test_times_outside_the_calendar(parquet, far, kind, name):
    parquet = partial(parquet, name)
    column = pa.array([1_700_000_000 * 10**6, far, 1_700_100_000 * 10**6]).view(pa.timestamp("us"))
    if kind == pa.date32():
        column = pa.array([19_000, int(np.clip(far // 86_400_000_000, 1 - 2**31, 2**31 - 1)), 19_001], pa.int32())
    column = column.view(kind)
    assert len(read(parquet(valid_to=column))) == 3
    with pytest.raises(InputError, match=r"row 2: column 'time' holds '(after the year 9999|before the year 1)'"):
        read(parquet(time=column))
    kept = read(parquet(time=column), skip_bad_rows=True)
    assert kept.attrs["dropped"] == {"malformed": 1}
    assert kept["time"].tolist() == read(parquet(time=column.take([0, 2, 2])))["time"][:2].tolist()


IDS = [Decimal(0), Decimal(7), Decimal(120)]


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array(IDS, kind) for kind in (pa.decimal32(9, 0), pa.decimal64(18, 7), pa.decimal128(38, 9))),
        pa.array(IDS, pa.decimal256(50, 20)),
        pa.array(["0", "7", "120"], pa.string_view()),
        pa.array([b"0", b"7", b"120"], pa.binary_view()),
        pa.array(['"0"', "7", '"\\u003120"'], pa.json_()),
        pa.array(np.array([0, 7, 120], np.float16)),
    ],
    ids=lambda column: str(column.type),
)
@pytest.mark.parametrize("name", ["log.parquet", "log.feather"])
@pytest.mark.filterwarnings("ignore:Customer '0'")
def test_rarer_types_in_every_role(parquet, column, name):
    parquet = partial(parquet, name)
    ids = read(parquet(customer=column, product=column, basket=column))
    assert ids["product"].tolist() == ["0", "7", "120"]
    assert ids["customer"].tolist() == ["0", "7", "120"]
    assert read(parquet(time=column), time_format="number")["time"].tolist() == pytest.approx([0, 7, 120])
    assert read(parquet(quantity=column)).attrs["dropped"] == {"nonpositive_quantity": 1}


def test_orc_with_decimal_ids_and_a_date_outside_the_calendar(parquet):
    days = pa.array([19_000, 2**31 - 1, 19_001], pa.int32()).view(pa.date32())
    path = parquet("log.orc", product=pa.array(IDS, pa.decimal128(38, 9)), time=days)
    with pytest.raises(InputError, match="row 2: column 'time' holds 'after the year 9999'"):
        read(path)
    assert read(path, skip_bad_rows=True)["product"].tolist() == ["0", "120"]


def test_an_orc_time_that_arrow_cannot_read_matters_only_where_it_is_used(parquet):
    never = [datetime.datetime(9999, 12, 31)] * 3
    assert read(parquet("log.orc", valid_to=never))["time"].tolist() == NOON
    with pytest.raises(InputError, match=r"after 2262.*Parquet"):
        read(parquet("log.orc", time=never))


def test_athenas_files_beside_its_results_are_no_data(frame, tmp_path):
    query = "0b0c3f5e-6a0e-4c0a-9c55-0d6f5a1b2c3d"
    frame.to_csv(tmp_path / f"{query}.csv")
    for ending in (".csv.metadata", ".metadata", "-manifest.csv"):
        (tmp_path / f"{query}{ending}").write_bytes(b"\n\x1b\x00\x01")
    assert len(read(tmp_path)) == 300
