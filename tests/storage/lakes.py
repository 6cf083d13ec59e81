"""Delta and Iceberg tables for tests. What their Python libraries cannot write is made as the specifications say."""

import base64
import json
import string
import struct
import uuid
import zlib
from urllib.parse import quote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat
from pyiceberg.typedef import Record
from pyroaring import BitMap

from dfa_dask.runtime import files

_B85 = string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~"
_Z85 = string.digits + string.ascii_lowercase + string.ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#"


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def delta(root, frame, **options):
    """A table that was written twice, so that half of its files are superseded."""
    for rows in (frame.assign(product="old"), frame):
        write_deltalake(root, arrow(rows), mode="overwrite", **options)
    return root


def iceberg(root, frame, partitioned=False, **properties):
    """Likewise."""
    root.parent.mkdir(parents=True, exist_ok=True)
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{root.parent}")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.log", arrow(frame).schema, f"file://{root}", properties=properties)
    if partitioned:
        with table.update_spec() as spec:
            spec.add_identity("shop")
    table.append(arrow(frame.assign(product="old")))
    table.overwrite(arrow(frame))
    return table


def upload(folder, url):
    for path in folder.rglob("*"):
        if path.is_file():
            files.write_bytes(f"{url}/{path.relative_to(folder)}", path.read_bytes())
    return url


def commit(root, *actions):
    version = len(list((root / "_delta_log").glob("*.json")))
    (root / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def last_added(root):
    lines = max((root / "_delta_log").glob("*.json")).read_text().splitlines()
    return next(action["add"] for action in map(json.loads, lines) if "add" in action)


def _vector(rows):
    """A deletion vector, which both formats frame alike."""
    data = struct.pack("<IQI", 1681511377, 1, 0) + BitMap(rows).serialize()
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


def delete_by_vector(root, rows):
    add, name, vector = last_added(root), uuid.uuid4(), _vector(rows)
    files.write_bytes(root / f"ab/deletion_vector_{name}.bin", b"\x01" + vector)
    coded = base64.b85encode(name.bytes).decode().translate(str.maketrans(_B85, _Z85))
    facts = {"storageType": "u", "pathOrInlineDv": f"ab{coded}", "offset": 1, "sizeInBytes": len(vector) - 8}
    removal = {"path": add["path"], "dataChange": True, "deletionTimestamp": 0}
    commit(root, {"remove": removal}, {"add": add | {"deletionVector": facts | {"cardinality": len(rows)}}})


def add_file(table, path, content, form=FileFormat.PARQUET):
    file = DataFile.from_args(
        content=content,
        file_path=f"file://{path}",
        file_format=form,
        partition=Record(),
        record_count=1,
        file_size_in_bytes=1,
    )
    file.spec_id = 0
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(file)


def delete_by_position(table, root, rows, form):
    (task,) = table.scan().plan_files()
    path, target = root / f"data/{uuid.uuid4()}-deletes.{form.name.lower()}", task.file.file_path
    if form == FileFormat.PARQUET:
        pq.write_table(pa.table({"file_path": [target] * len(rows), "pos": rows}), path)
    else:
        vector = _vector(rows)
        blob = {"type": "deletion-vector-v1", "fields": [], "snapshot-id": -1, "sequence-number": -1, "offset": 4}
        blob |= {"length": len(vector), "properties": {"referenced-data-file": target}}
        footer = json.dumps({"blobs": [blob]}).encode()
        path.write_bytes(b"PFA1" + vector + b"PFA1" + footer + struct.pack("<II", len(footer), 0) + b"PFA1")
    add_file(table, path, DataFileContent.POSITION_DELETES, form)


def shallow_clone(source, root, location):
    """A log alone, which names the files of the table at `location` in full."""
    (root / "_delta_log").mkdir(parents=True)
    for path in sorted(source.glob("_delta_log/*.json")):
        actions = [json.loads(line) for line in path.read_text().splitlines()]
        for file in (action[kind] for action in actions for kind in ("add", "remove") if kind in action):
            file["path"] = f"{quote(location, safe=':/')}/{file['path']}"
        commit(root, *actions)
    return root
