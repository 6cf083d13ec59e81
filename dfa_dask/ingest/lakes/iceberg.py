"""The current snapshot of an Iceberg table, through `pyiceberg` and without a catalog."""

import gzip
import io
import re
import warnings
from collections import defaultdict
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io import FileIO, InputFile
from pyiceberg.io.pyarrow import schema_to_pyarrow
from pyiceberg.manifest import DataFile, FileFormat
from pyiceberg.table import FileScanTask, StaticTable
from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
from pyiceberg.table.metadata import TableMetadata, TableMetadataUtil
from pyiceberg.table.puffin import PuffinFile
from pyiceberg.transforms import IdentityTransform

from dfa_dask.errors import ClusterError, DataWarning, InputError
from dfa_dask.ingest.lakes.snapshot import Column, LiveFile, Projection, Snapshot, pack_rows
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact

_HINT = "version-hint.text"
_METADATA = re.compile(r"v?(\d*)[^/]*\.metadata\.json(?:\.gz)?")


def read_snapshot(root: str, metadata_url: str | None = None) -> Snapshot:
    try:
        metadata = _load(metadata_url) if metadata_url else _latest(root)
        return _read(root, metadata)
    except (InputError, ClusterError):
        raise
    except Exception as error:  # pyiceberg's errors have no common base
        if "equality deletes" in str(error):
            raise _unreadable(root, "has equality deletes, which cannot be applied here") from None
        reason = redact(" ".join(f"{type(error).__name__}: {error}".split()))
        raise _unreadable(root, f"cannot be read ({reason:.300})") from None


def _unreadable(root: str, why: str) -> InputError:
    return InputError(
        f"The Iceberg table {redact(root)} {why}. Rewrite its data files as Parquet, as compaction does, "
        "or export it as plain Parquet."
    )


def _load(url: str) -> TableMetadata:
    data = files.read_bytes(url)
    return TableMetadataUtil.parse_raw((gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode())


def _latest(root: str) -> TableMetadata:
    """Only a catalog knows for sure. Versions count up, but start again if a table is made anew in one place."""
    details = files.file_details(f"{root}/metadata")
    numbers = {name: int(match[1] or -1) for name in details if (match := _METADATA.fullmatch(name))}
    highest = max(numbers.values())
    newest = max(numbers, key=lambda name: (details[name].get("LastModified") or details[name].get("mtime", 0), name))
    hint = files.read_bytes(f"{root}/metadata/{_HINT}").decode(errors="replace").strip() if _HINT in details else ""
    hinted = _hinted(hint, numbers)
    candidates = hinted or [name for name in numbers if numbers[name] == highest or name == newest]
    rivals = {name: _load(f"{root}/metadata/{name}") for name in candidates}
    chosen = max(rivals, key=lambda name: rivals[name].last_updated_ms)
    tied = sum(numbers[name] == highest for name in rivals) > 1
    hint_is_off = hint and (not hinted or (hint.isdecimal() and int(hint) != highest))
    if numbers[chosen] != highest or tied or hint_is_off:
        warnings.warn(
            f"The Iceberg table {redact(root)} has several versions that could be the current one, and {chosen} "
            "is read. To be sure, name the .metadata.json file that its catalog points to.",
            DataWarning,
            stacklevel=2,
        )
    return rivals[chosen]


def _hinted(hint: str, numbers: dict[str, int]) -> list[str]:
    """A hint is a file's name or a number. A file `vN` is committed by its rename, so the hint may lag behind it."""
    if not hint.isdecimal():
        return [name for name in numbers if hint and f"{name}.".startswith(f"{hint.rpartition('/')[2]}.")]
    version = int(hint)
    while any(name.startswith(f"v{version + 1}.") for name in numbers):
        version += 1
    return [name for name in numbers if numbers[name] == version]


def _read(root: str, metadata: TableMetadata) -> Snapshot:
    storage = _Storage(root, metadata)
    table = StaticTable(("table",), metadata, root, storage, NoopCatalog("none"))
    mapped = {field.field_id: tuple(field.names) for field in metadata.name_mapping() or ()}
    columns = tuple(
        Column(field.name, field.field_id, mapped.get(field.field_id, (field.name,))) for field in table.schema().fields
    )
    tasks = list(table.scan().plan_files())
    if other := next((task.file for task in tasks if task.file.file_format != FileFormat.PARQUET), None):
        raise _unreadable(root, f"has {other.file_format.name} data files")
    deleted = _deleted_rows(tasks, storage)
    live = []
    for task in tasks:
        url = storage.url_of(task.file.file_path)
        usual = url if url.startswith(f"{root}/") else f"{root}/data/{url.rpartition('/')[2]}"
        projection = Projection(columns, _constants(table, task.file), deleted.get(task.file.file_path, b""))
        live.append(LiveFile(url, task.file.file_size_in_bytes, projection, usual))
    return Snapshot(f"snapshot {metadata.current_snapshot_id}", tuple(live))


def _constants(table: StaticTable, file: DataFile) -> dict[str, pa.Scalar]:
    """What stands for a column that a file lacks: its partition's value, or else the column's default."""
    fields = {field.field_id: field for field in table.schema().fields}
    values = {number: field.initial_default for number, field in fields.items()}
    for at, key in enumerate(table.specs()[file.spec_id].fields):
        if isinstance(key.transform, IdentityTransform) and key.source_id in fields:
            values[key.source_id] = file.partition[at]
    return {
        fields[number].name: pa.scalar(value, schema_to_pyarrow(fields[number].field_type))
        for number, value in values.items()
        if value is not None
    }


def _deleted_rows(tasks: list[FileScanTask], storage: "_Storage") -> dict[str, bytes]:
    """Each file of position deletes is read once, and counts only for the data files that the plan gives it."""
    targets: dict[DataFile, set[str]] = defaultdict(set)
    for task in tasks:
        for deletes in task.delete_files:
            targets[deletes].add(task.file.file_path)
    packed: dict[str, bytes] = {}
    for deletes, paths in targets.items():
        for path, rows in _positions(deletes, storage).items():
            if path in paths:
                earlier = np.flatnonzero(Projection((), deleted=packed.get(path, b"")).deleted_rows())
                packed[path] = pack_rows(np.concatenate([earlier, rows]))
    return packed


def _positions(deletes: DataFile, storage: "_Storage") -> dict[str, NDArray[np.int64]]:
    data = storage.read(deletes.file_path)
    if deletes.file_format == FileFormat.PUFFIN:
        vectors = deletion_vectors_from_puffin_file(PuffinFile(data))
        return {vector.referenced_data_file: vector.to_vector().to_numpy() for vector in vectors}
    if deletes.file_format != FileFormat.PARQUET:
        raise _unreadable(storage.root, f"has {deletes.file_format.name} files of position deletes")
    rows = pq.ParquetFile(pa.BufferReader(data)).read(["file_path", "pos"])
    groups = rows.group_by("file_path").aggregate([("pos", "list")])
    return {
        path.as_py(): pos.values.to_numpy() for path, pos in zip(groups["file_path"], groups["pos_list"], strict=True)
    }


class _Storage(FileIO):
    """Gives pyiceberg this package's keys, retries and messages. A table that was copied is read where it now is."""

    def __init__(self, root: str, metadata: TableMetadata) -> None:
        super().__init__()
        self.root, self.written_at = root, files.real_path(metadata.location).rstrip("/")
        if "write.metadata.path" in metadata.properties:  # then the folder above it is not the table's
            self.written_at = root
        self.read = access.carrying(self._read)  # pyiceberg calls it from threads of its own

    def url_of(self, location: str) -> str:
        url = files.real_path(location)
        return self.root + url.removeprefix(self.written_at) if url.startswith(f"{self.written_at}/") else url

    def _read(self, location: str) -> bytes:
        return files.read_bytes(self.url_of(location))

    def new_input(self, location: str) -> InputFile:
        return _Input(location, self.read(location))

    def new_output(self, location: str) -> NoReturn:
        raise NotImplementedError

    def delete(self, location: Any) -> NoReturn:
        raise NotImplementedError


class _Input(InputFile):
    def __init__(self, location: str, data: bytes) -> None:
        super().__init__(location)
        self.data = data

    def __len__(self) -> int:
        return len(self.data)

    def exists(self) -> bool:
        return True

    def open(self, seekable: bool = True) -> Any:
        return io.BytesIO(self.data)
