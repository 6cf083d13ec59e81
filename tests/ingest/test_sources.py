"""Paths, frames, remote storage and workers."""

import gzip
import pickle

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pytest
import s3fs
from fsspec.implementations.memory import MemoryFileSystem

from dfa_dask import InputError
from dfa_dask.ingest import limits, read_events
from dfa_dask.runtime.files import write_bytes
from dfa_dask.runtime.runner import DaskRunner, Runner

FRAME = pd.DataFrame(
    {
        "customer": [f"c{n % 7}" for n in range(200)],
        "product": np.arange(200) % 11,
        "date": pd.Timestamp("2020-01-11") + pd.to_timedelta(np.arange(200) % 3, "D"),
        "price": 1.5,
    }
)
EVENTS = sorted(zip(FRAME["customer"], FRAME["product"].astype(str), FRAME["date"], strict=True))


def test_folders_globs_and_lists(write, rows, tmp_path, monkeypatch):
    first, second = (
        write(FRAME[:50].to_csv(), "in/a[1].csv"),
        write(FRAME[50:].to_parquet(), "in/more/b.parquet"),
    )
    for clutter in ("_SUCCESS", ".a.csv.crc", "_temporary/c.csv", "README.md", "~$a.xlsx"):
        write("clutter", f"in/{clutter}")
    monkeypatch.chdir(tmp_path)
    for source in (
        "in",
        "in/",
        "in/*",
        "i?/**",
        ["in/a[1].csv", second],
        ["in", first],
        f"file://{tmp_path}/in",
    ):
        assert read_events(source).paths == [str(first), str(second)]
    assert rows("in") == EVENTS


def test_links_are_followed(write, rows, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.csv").symlink_to(write(FRAME[:50].to_csv(), "a.csv"))
    (tmp_path / "in/b").symlink_to(write(FRAME[50:].to_csv(), "b/b.csv").parent)
    assert rows(tmp_path / "in") == rows([tmp_path / "in/a.csv", tmp_path / "in/b"]) == EVENTS


@pytest.mark.parametrize("keys", [["price"], ["date"], ["date", "customer"]])
def test_hive_keys_are_columns(keys, rows, tmp_path):
    FRAME.to_parquet(tmp_path / "log", partition_cols=keys)
    assert rows(tmp_path / "log") == EVENTS


@pytest.mark.parametrize("sign", ["_delta_log/0.json", ".hoodie/hoodie.properties"])
def test_a_versioned_table_whose_live_files_are_not_known_is_refused(sign, write, tmp_path):
    write(FRAME.to_parquet(), "part.parquet")
    write("{}", sign)
    with pytest.raises(InputError, match=r"versioned.*plain Parquet"):
        read_events(tmp_path)


def test_bad_sources(tmp_path):
    (tmp_path / "empty").mkdir()
    for source, message in [
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path / "*.csv", "No such file"),
        (tmp_path / "empty", "holds no data files"),
        ("/dev/null", "Save it first"),
        ("", "empty"),
        ([], "empty"),
        (FRAME[:0], "empty"),
        (np.zeros(3), "Cannot read a ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            read_events(source)


def test_a_file_that_changes_or_vanishes_is_noticed(write):
    events = read_events(path := write(FRAME.to_csv()))
    write(FRAME[:5].to_csv())
    with pytest.raises(InputError, match="changed"):
        events.to_pandas()
    path.unlink()
    with pytest.raises(InputError, match="every worker"):
        events.to_pandas()


def test_frames(rows):
    before = FRAME.copy()
    lazy = dd.from_pandas(FRAME, npartitions=3)
    indexed = FRAME.set_index(["date", "customer"])
    for frame in (
        FRAME,
        indexed,
        FRAME.astype(object),
        FRAME.astype("category"),
        lazy,
        lazy.set_index("date"),
    ):
        assert rows(frame) == EVENTS
    assert rows(FRAME.set_axis(range(4), axis=1), customer=0, product=1, time=2) == EVENTS
    pd.testing.assert_frame_equal(FRAME, before)
    columns = "customer='customer', product='product', time='date', price='price'"
    assert repr(read_events(FRAME)) == f"<Events in the frame: {columns}>"


class Idle(Runner):
    def submit(self, function, *args):
        raise AssertionError(f"{function} was run")


def test_typed_parquet_opens_without_a_task_into_small_bounded_pieces(write, tiny_pieces):
    log = read_events(write(FRAME.to_parquet(row_group_size=20))).open(Idle())
    assert len(log.pieces) == 5
    assert len(pickle.dumps((log.read, log.pieces[0]))) < 3000
    log = read_events(write(FRAME.to_parquet())).open(Idle())
    assert [batch.rows_read for batch in log.read(log.pieces[0])] == [limits.PIECE_ROWS] * 5


def test_small_files_share_a_piece_and_a_batch(write, tmp_path):
    for start in range(0, 200, 20):
        write(FRAME[start : start + 20].to_csv(), f"{start}.csv")
    log = read_events(tmp_path).open(Runner())
    (piece,) = log.pieces
    (batch,) = log.read(piece)
    assert (batch.rows_read, len(batch.customer.dictionary)) == (200, 7)


class Flaky(MemoryFileSystem):
    """Storage that fails every other request for bytes."""

    protocol = "flaky"
    requests = 0

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("flaky://"))

    def cat_file(self, path, start=None, end=None):
        Flaky.requests += 1
        if Flaky.requests % 2:
            raise ConnectionError
        return super().cat_file(path, start, end)


def test_remote_reads_outlast_an_outage(rows, tiny_pieces, monkeypatch):
    monkeypatch.setattr("dfa_dask.runtime.files.time", type("Time", (), {"monotonic": float, "sleep": float}))
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    Flaky().pipe({"/log/a.csv": FRAME[:150].to_csv().encode(), "/log/b.parquet": FRAME[150:].to_parquet()})
    try:
        assert rows("flaky://log") == EVENTS
    finally:
        Flaky().rm("/log", recursive=True)
    assert Flaky.requests > 10


def _rows_read(piece, read):
    return sum(batch.rows_read for batch in read(piece))


@pytest.mark.filterwarnings("ignore::dfa_dask.DataWarning")
def test_every_kind_of_piece_is_read_on_a_cluster(write, tmp_path, client):
    write(FRAME.to_csv(date_format="%d/%m/%Y"))
    FRAME.to_excel(tmp_path / "log.xlsx")
    runner = DaskRunner(client)
    for source, total in [(tmp_path, 400), (FRAME, 200), (dd.from_pandas(FRAME.astype(str), 3), 200)]:
        log = read_events(source).open(runner)
        assert log.clock.dated
        assert sum(runner.stream(_rows_read, log.pieces, log.read)) == total


def test_s3(s3, rows, tiny_pieces):
    write_bytes("s3://logs/ingest/a.csv", FRAME[:150].to_csv().encode())
    write_bytes("s3://logs/ingest/b.csv.gz", gzip.compress(FRAME[150:160].to_csv().encode()))
    write_bytes("s3://logs/ingest/_SUCCESS", b"")
    for date, part in FRAME[160:].groupby("date"):
        write_bytes(f"s3://logs/ingest/date={date:%Y-%m-%d}/0.parquet", part.drop(columns="date").to_parquet())
    assert rows("s3://logs/ingest/") == EVENTS
    assert rows(["s3://logs/ingest/a.csv", "s3://logs/ingest/*.gz", "s3://logs/ingest/date=*"]) == EVENTS


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("s3://logs/absent.csv", "No such file"),
        ("s3://logs/absent/*.csv", "No such file"),
        ("s3://absent/log.csv", "bucket"),
        ("s3://absent/*.csv", "bucket"),
    ],
)
def test_what_s3_lacks(url, message, s3):
    with pytest.raises(InputError, match=message):
        read_events(url)


def test_wrong_credentials(s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "another-secret")
    s3fs.S3FileSystem.clear_instance_cache()
    try:
        with pytest.raises(InputError, match="credentials"):
            read_events("s3://logs/ingest")
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
