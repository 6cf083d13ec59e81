"""Every path into a Delta or Iceberg table gives its live rows, or a warning."""

import ntpath
import os
import shutil
from contextlib import nullcontext
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.types import StringType

from dfa_dask import DataWarning, InputError, read_events
from dfa_dask.ingest import limits
from dfa_dask.ingest.lakes import tables
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import DaskRunner
from tests.storage import lakes
from tests.storage.aws import DENIED, empty_pages

pytestmark = pytest.mark.filterwarnings("error::dfa_dask.DataWarning")


def events_of(frame):
    return sorted(zip(frame["customer"], frame["product"], frame["time"], strict=True))


def read(source, **options):
    return events_of(read_events(source, **options).to_pandas())


@pytest.fixture(scope="module")
def lake(tmp_path_factory, frame):
    """Each table alone in a folder of its own."""
    folder = tmp_path_factory.mktemp("lake") / "a lake"
    lakes.delta(folder / "delta/log", frame, partition_by=["shop"])
    lakes.iceberg(folder / "iceberg/log", frame, partitioned=True)
    return folder


@pytest.fixture(scope="module")
def lake_on_s3(lake, s3):
    return lakes.upload(lake, "s3://logs/lake")


@pytest.mark.parametrize("place", ["lake", "lake_on_s3"])
@pytest.mark.parametrize(
    "path",
    [
        *(f"{kind}{rest}" for kind in ("delta", "iceberg") for rest in ("", "/log", "/l*", "/log/*", "/**/*.parquet")),
        *("delta/log/shop=north", "delta/log/shop=n*/*.parquet", "iceberg/log/data", "iceberg/log/data/shop=north"),
    ],
)
def test_any_path_gives_the_live_rows(request, frame, place, path):
    rows = frame[frame["shop"] == "north"] if "shop=n" in path else frame
    assert read(f"{request.getfixturevalue(place)}/{path}") == events_of(rows)


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_what_a_shell_or_a_link_makes_of_a_table(lake, frame, tmp_path, kind):
    root = lake / kind / "log"
    parts = sorted(root.rglob("*.parquet"))
    (tmp_path / "folder").symlink_to(next(root.rglob("shop=north")))
    (tmp_path / "files").mkdir()
    for number, part in enumerate(parts):
        (tmp_path / f"files/{number}.parquet").symlink_to(part)
    for source in (parts, sorted(root.iterdir()), [root, *parts], tmp_path / "files"):
        assert read(source) == events_of(frame)
    assert read(tmp_path / "folder") == events_of(frame[frame["shop"] == "north"])
    old = next(part for part in parts if pq.ParquetFile(part).read()["product"][0].as_py() == "old")
    with pytest.warns(DataWarning, match="no live file"):
        assert read(old)


INSIDE = ["delta/log/shop=north", "delta/log/shop=n*/*.parquet", "iceberg/log/data/shop=north"]


@pytest.mark.parametrize("path", INSIDE)
def test_a_listing_that_begins_with_empty_pages_hides_no_table(lake_on_s3, frame, aws, path):
    aws.rule = empty_pages
    assert read(f"{lake_on_s3}/{path}") == events_of(frame[frame["shop"] == "north"])


@pytest.mark.parametrize("path", INSIDE)
def test_backslashes_hide_no_table(lake, frame, monkeypatch, path):
    def leaning_back(function):
        return lambda path: function(path).replace("/", "\\")

    paths = vars(os.path) | {"abspath": leaning_back(os.path.abspath), "realpath": leaning_back(os.path.realpath)}
    monkeypatch.setattr(files, "os", SimpleNamespace(**vars(os) | {"sep": "\\", "path": SimpleNamespace(**paths)}))
    assert read(lake / path) == events_of(frame[frame["shop"] == "north"])


def test_the_names_of_a_file_on_windows(monkeypatch):
    monkeypatch.setattr(files, "os", SimpleNamespace(sep="\\", path=ntpath, fspath=os.fspath))
    for name in (r"C:\lake\a", "C:/lake/a", "file:///C:/lake/a", r"file://C:\lake\a"):
        assert files.absolute(name) == files.real_path(name) == "C:/lake/a"
    assert files.real_path("file:/C:/lake/a") == "C:/lake/a"
    assert files.real_path(r"\\server\share\a") == "//server/share/a"


def test_tables_and_plain_files_in_one_folder(frame, tmp_path):
    lakes.delta(tmp_path / "delta", frame[:100])
    lakes.iceberg(tmp_path / "iceberg", frame[100:200])
    frame[200:].to_csv(tmp_path / "more.csv")
    assert read(tmp_path) == events_of(frame)


def test_the_version_is_pinned_for_the_run(frame, tmp_path):
    table = lakes.iceberg(tmp_path / "iceberg", frame)
    opened = [read_events(lakes.delta(tmp_path / "delta", frame)), read_events(tmp_path / "iceberg")]
    pinned = table.metadata_location
    write_deltalake(tmp_path / "delta", lakes.arrow(frame[:5]), mode="overwrite")
    table.overwrite(lakes.arrow(frame[:5]))
    assert [events_of(events.to_pandas()) for events in opened] == [events_of(frame)] * 2
    assert read(tmp_path / "delta") == read(tmp_path / "iceberg") == events_of(frame[:5])
    assert read(pinned) == events_of(frame)
    with pytest.raises(InputError, match="two versions"):
        read([pinned, table.metadata_location])


GONE = [0, 39, 40, 41, *range(80, 160), 250]


def test_deltas_deletion_vectors_and_checkpoints(frame, tmp_path, aws, prefix, monkeypatch, client):
    monkeypatch.setattr(limits, "PIECE_ROWS", 40)
    root = lakes.delta(tmp_path / "a 100% log", frame, configuration={"delta.enableDeletionVectors": "true"})
    DeltaTable(root).create_checkpoint()
    lakes.delete_by_vector(root, GONE)
    url = lakes.upload(root, f"s3://logs/{prefix}")
    assert read(root) == read(url) == events_of(frame.drop(GONE))
    assert not [request for request in aws.seen if request.gets and request.key.endswith(f"{0:020}.json")]
    log = read_events(root).open(runner := DaskRunner(client))
    sizes = runner.stream(lambda piece, read: sum(batch.rows_read for batch in read(piece)), log.pieces, log.read)
    assert sum(sizes) == 300 - len(GONE)
    shutil.rmtree(root / "ab")
    with pytest.raises(InputError, match="Delta table"):
        read(root)


@pytest.mark.parametrize("name", ["a%20b", "a%2Fb", "a b#c+é"])
def test_a_tables_folder_may_have_any_name(frame, tmp_path, name):
    root = lakes.delta(tmp_path / "log", frame, configuration={"delta.enableDeletionVectors": "true"})
    lakes.delete_by_vector(root, GONE)
    lakes.iceberg(tmp_path / "iceberg", frame)
    assert read(root.rename(tmp_path / name)) == events_of(frame.drop(GONE))
    assert read((tmp_path / "iceberg").rename(tmp_path / f"{name}2")) == events_of(frame)


def test_a_shallow_clone_is_read_from_its_source(lake, lake_on_s3, frame, tmp_path, monkeypatch):
    source = lake / "delta/log"
    clone = lakes.shallow_clone(source, tmp_path / "near/clone", f"file:{source}")
    far = lakes.upload(lakes.shallow_clone(source, tmp_path / "far", "s3a://logs/lake/delta/log"), "s3://logs/clone")
    assert read(clone) == read(clone / "*") == read(far) == events_of(frame)
    (more := frame[:5].assign(customer="new")).to_csv(clone.parent / "more.csv")
    lakes.shallow_clone(source, clone.parent / "_hidden", "file:/absent")
    assert read(clone.parent) == sorted(events_of(frame) + events_of(more))
    monkeypatch.setattr(tables, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '\.\[delta\]'"):
        read(clone)


def test_rows_that_were_deleted_from_a_shallow_clone(frame, tmp_path):
    source = lakes.delta(tmp_path / "a log", frame, configuration={"delta.enableDeletionVectors": "true"})
    lakes.delete_by_vector(clone := lakes.shallow_clone(source, tmp_path / "clone", f"file:{source}"), GONE)
    assert read(clone) == events_of(frame.drop(GONE))


@pytest.mark.parametrize("form", [FileFormat.PARQUET, FileFormat.PUFFIN])
def test_icebergs_position_deletes(frame, tmp_path, form):
    table = lakes.iceberg(root := tmp_path / "log", frame)
    for rows in (GONE[:3], GONE[2:]):
        lakes.delete_by_position(table, root, rows, form)
    assert read(root) == read(root / "data") == events_of(frame.drop(GONE))


def test_what_cannot_be_honoured_is_refused_by_name(frame, tmp_path):
    for name, content, form in [
        ("equality deletes", DataFileContent.EQUALITY_DELETES, FileFormat.PARQUET),
        ("ORC data files", DataFileContent.DATA, FileFormat.ORC),
    ]:
        lakes.add_file(lakes.iceberg(tmp_path / form.name, frame), tmp_path / "file", content, form)
        with pytest.raises(InputError, match=f"has {name}"):
            read(tmp_path / form.name)
    names = ["timestampNtz", "new"]
    features = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": names, "writerFeatures": names}
    lakes.commit(root := lakes.delta(tmp_path / "delta", frame), {"protocol": features})
    with pytest.raises(InputError, match=r"Delta table.*\bnew\b"):
        read(root)


def test_damaged_and_emptied_tables(lake, frame, tmp_path):
    copy = shutil.copytree(lake, tmp_path / "copy")
    DeltaTable(copy / "delta/log").delete("shop = 'north'")
    with pytest.raises(InputError, match="no file that is live at version 2"):
        read(copy / "delta/log/shop=north")
    DeltaTable(copy / "delta/log").delete()
    with pytest.raises(InputError, match="has no rows"):
        read(copy / "delta")
    for path in [*copy.rglob("*.avro"), *copy.rglob("_delta_log/*.json")]:
        path.write_text("{cut")
    for kind in ("delta", "iceberg"):
        with pytest.raises(InputError, match="cannot be read"):
            read(copy / kind)


def test_deltas_mapped_columns_and_partitions_without_folders(frame, tmp_path):
    days = frame.assign(time=frame["time"].dt.floor("D"))
    options = {"partition_by": ["time"], "configuration": {"delta.columnMapping.mode": "name"}}
    write_deltalake(tmp_path, lakes.arrow(days.assign(time=days["time"].dt.date)), **options)
    assert read(tmp_path) == events_of(days)


def test_columns_that_were_renamed_or_added(frame, tmp_path):
    table = lakes.iceberg(tmp_path / "iceberg", frame[:100].rename(columns={"customer": "shop", "shop": "customer"}))
    with table.update_schema() as schema:
        schema.delete_column("customer")
    with table.update_schema() as schema:
        schema.rename_column("shop", "customer").add_column("basket", StringType())
    table.append(lakes.arrow(frame[100:].drop(columns="shop").assign(basket="b")))
    write_deltalake(tmp_path / "delta", lakes.arrow(frame[:100]))
    write_deltalake(tmp_path / "delta", lakes.arrow(frame[100:].assign(basket="b")), mode="append", schema_mode="merge")
    for kind in ("iceberg", "delta"):
        rows = read_events(tmp_path / kind).to_pandas()
        assert events_of(rows) == events_of(frame)
        assert (rows["basket"] == 0).sum() == 100


def test_icebergs_files_outside_its_folder(frame, tmp_path):
    table = lakes.iceberg(tmp_path / "log", frame[:100], **{"write.data.path": f"file://{tmp_path}/elsewhere"})
    pq.write_table(lakes.arrow(frame[100:]), tmp_path / "added.parquet")
    table.add_files([f"file://{tmp_path}/added.parquet"])
    assert read(tmp_path / "log") == read(tmp_path / "log/*") == events_of(frame)
    with pytest.warns(DataWarning, match="metadata is not found"):
        read(tmp_path / "elsewhere")


def test_an_iceberg_table_that_was_made_anew_in_the_same_place(frame, tmp_path):
    lakes.iceberg(tmp_path, frame).append(lakes.arrow(frame))
    lakes.iceberg(tmp_path, frame[:10])
    with pytest.warns(DataWarning, match="several versions"):
        assert read(tmp_path) == events_of(frame[:10])


@pytest.mark.parametrize(
    ("hadoop", "hint", "version", "doubted"),
    [
        (False, "{earlier.name}", "earlier", True),  # the later commit failed
        (False, "{earlier.stem}", "earlier", True),
        (False, "2\n", "earlier", True),
        (False, "{later}", "later", False),
        (False, "99", "later", True),
        (False, "\0", "later", True),
        (True, "3", "later", False),
        (True, "2", "later", True),  # the rename was the commit
    ],
)
def test_icebergs_version_hint(frame, tmp_path, hadoop, hint, version, doubted):
    table = lakes.iceberg(tmp_path, frame[:100])
    table.append(lakes.arrow(frame[100:]))
    *_, earlier, later = versions = sorted(tmp_path.glob("metadata/*.json"))
    for number, path in enumerate(versions if hadoop else []):
        path.rename(path.with_name(f"v{number}.metadata.json"))
    (tmp_path / "metadata/version-hint.text").write_text(hint.format(earlier=earlier, later=later))
    with pytest.warns(DataWarning, match="several versions") if doubted else nullcontext():
        assert read(tmp_path) == events_of(frame if version == "later" else frame[:100])


def test_storage_options_and_a_narrow_policy_hold_for_a_tables_own_files(lake, lake_on_s3, frame, aws, no_keys):
    aws.allow_only("lake/delta/log")
    assert read(f"{lake_on_s3}/delta/log") == events_of(frame)
    aws.allow_only("lake/delta/log/shop=north")
    with pytest.warns(DataWarning, match="may be a partition"):
        read(f"{lake_on_s3}/delta/log/shop=north")
    aws.reset()
    aws.rule = lambda request: DENIED if request.signer else None
    no_keys()
    for path in ("delta/log/shop=north", "iceberg/log/data/shop=north"):
        assert len(read(f"{lake_on_s3}/{path}", storage_options={"anon": True})) == 200
    version = max((lake / "iceberg/log/metadata").glob("*.json")).relative_to(lake)
    assert len(read(f"{lake_on_s3}/{version}", storage_options={"anon": True})) == 300


def test_without_the_extras_and_for_hudi_the_table_is_refused(lake, frame, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "find_spec", lambda name: None)
    for path, extra in [("delta", "delta"), ("delta/log/*/*.parquet", "delta"), ("iceberg/log/data", "iceberg")]:
        with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]'"):
            read(lake / path)
    with pytest.raises(InputError, match=r"pip install '\.\[iceberg\]'"):
        read(lake / "iceberg")
    (tmp_path / ".hoodie").mkdir()
    (tmp_path / "2024").mkdir()
    frame.to_parquet(tmp_path / "2024/a.parquet")
    with pytest.raises(InputError, match=r"Hudi.*plain Parquet"):
        read(tmp_path / "2024")
