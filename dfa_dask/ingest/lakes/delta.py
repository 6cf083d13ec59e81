"""The latest version of a Delta table, through `deltalake`."""

import base64
import json
import re
import tempfile
import uuid
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable
from deltalake.exceptions import DeltaError

from dfa_dask.errors import InputError
from dfa_dask.ingest.lakes.snapshot import Column, LiveFile, Projection, Snapshot, pack_rows
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact

_FEATURES = re.compile(
    "(columnMapping|deletionVectors|timestampNtz|v2Checkpoint|vacuumProtocolCheck|typeWidening|variant[A-Za-z]+)"
    "(-preview)?"
)
_Z85_TO_B85 = str.maketrans(
    "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#",
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~",
)
_THREADS = 16


def read_snapshot(root: str) -> Snapshot:
    """The log is copied first: `deltalake` has its own keys, retries and errors, and misreads a `%` in a path."""
    try:
        with tempfile.TemporaryDirectory() as copy:
            _copy(_needed_log(root), root, Path(copy))
            return _read(root, Path(copy).resolve())
    except (DeltaError, OSError, pa.ArrowException) as error:
        reason = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split())
        raise _unreadable(root, f"cannot be read ({redact(reason):.300})") from None


def _unreadable(root: str, why: str) -> InputError:
    return InputError(f"The Delta table {redact(root)} {why}. Export it as plain Parquet, and name that.")


def _needed_log(root: str) -> list[str]:
    """The last checkpoint and all that follows it."""
    first = 0
    with suppress(FileNotFoundError, json.JSONDecodeError, KeyError):
        first = json.loads(files.read_bytes(f"{root}/_delta_log/_last_checkpoint"))["version"]
    return [
        f"_delta_log/{name}"
        for name in files.list_files(f"{root}/_delta_log")
        if name.endswith((".json", ".parquet"))
        and (name.startswith("_sidecars/") or (re.match(r"\d{20}\.", name) and int(name[:20]) >= first))
    ]


def _copy(names: Iterable[str], root: str, folder: Path) -> None:
    def copy(name: str) -> None:
        if ".." in name.split("/"):
            raise _unreadable(root, f"names a file outside itself, {name}")
        files.write_bytes(folder / name, files.read_bytes(f"{root}/{name}"))

    with ThreadPoolExecutor(_THREADS) as pool:
        list(pool.map(access.carrying(copy), names))


def _read(root: str, local: Path) -> Snapshot:
    table = DeltaTable(local)
    if unknown := [name for name in table.protocol().reader_features or () if not _FEATURES.fullmatch(name)]:
        raise _unreadable(root, f"uses the feature {unknown[0]}, which cannot be read here")
    columns = _columns(table)
    adds = pa.table(table.get_add_actions())
    urls = [_url(root, path) for path in adds["path"].to_pylist()]
    vectors = adds["deletion_vector"].to_pylist() if "deletion_vector" in adds.column_names else [None] * len(urls)
    deleted = _deleted_rows(table, root, local, {url: one for url, one in zip(urls, vectors, strict=True) if one})
    live = []
    for at, (url, size) in enumerate(zip(urls, adds["size_bytes"].to_pylist(), strict=True)):
        constants = dict(adds["partition"][at].items()) if "partition" in adds.column_names else {}
        folders = [f"{name}={value}" for name, value in constants.items()]
        usual = "/".join([root, *folders, url.rpartition("/")[2]])
        live.append(LiveFile(url, size, Projection(columns, constants, deleted.get(url, b"")), usual))
    return Snapshot(f"version {table.version()}", tuple(live))


def _url(root: str, uri: str) -> str:
    """A shallow clone names its source's files in full."""
    return files.real_path(unquote(uri)) if re.match(r"/|\w+:/", uri) else f"{root}/{unquote(uri)}"


def _columns(table: DeltaTable) -> tuple[Column, ...]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    partitions = table.metadata().partition_columns
    columns = []
    for field in json.loads(table.schema().to_json())["fields"]:
        name, mapping = field["name"], {} if mode == "none" else field["metadata"]
        if name in partitions:  # the log's value holds, whatever a file says
            columns.append(Column(name, None, ()))
        else:
            field_id = mapping.get("delta.columnMapping.id") if mode == "id" else None
            columns.append(Column(name, field_id, (mapping.get("delta.columnMapping.physicalName", name),)))
    return tuple(columns)


def _deleted_rows(table: DeltaTable, root: str, local: Path, vectors: dict[str, dict[str, Any]]) -> dict[str, bytes]:
    if not vectors:
        return {}
    if any(vector["storageType"] == "p" for vector in vectors.values()):
        raise _unreadable(root, "has deletion vectors in another table's folder, as a shallow clone does")
    stored = {vector["pathOrInlineDv"] for vector in vectors.values() if vector["storageType"] == "u"}
    _copy(map(_vector_file, stored), root, local)
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = _url(root, re.sub(f"^file:.*?/{local.name}/", "", uri))
            rows = np.flatnonzero(~kept.values.to_numpy(zero_copy_only=False))
            if path in vectors and len(rows) == vectors[path]["cardinality"]:
                deleted[path] = pack_rows(rows)
    if lost := [path for path, vector in vectors.items() if vector["cardinality"] and path not in deleted]:
        raise _unreadable(root, f"has a deletion vector that cannot be applied, for {redact(lost[0])}")
    return deleted


def _vector_file(coded: str) -> str:
    """The protocol names it by a folder, which may be empty, and then a UUID in Z85."""
    name = uuid.UUID(bytes=base64.b85decode(coded[-20:].translate(_Z85_TO_B85)))
    return f"{coded[:-20]}/deletion_vector_{name}.bin".lstrip("/")
