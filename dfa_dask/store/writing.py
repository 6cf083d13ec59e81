"""Writing a model so that, whenever the writer dies, the folder holds one whole model or none.

S3 has no rename, but one upload is atomic. So model.json is the switch: a model that replaces another is
written beside it, model.json is pointed at that copy, and only then are the files moved into place.
"""

import json
import os
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dfa_dask.core.manifest import FileEntry, Manifest
from dfa_dask.core.model_data import Layout, Shared, open_part
from dfa_dask.runtime import files
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import tables
from dfa_dask.store.arrow_bytes import pack_arrays, to_parquet
from dfa_dask.store.calendar_table import calendar_arrays, calendar_table
from dfa_dask.store.claim import check_claim
from dfa_dask.store.folder import MANIFEST, REPORT, SCRATCH, is_forecast_rule, is_model_data


def format_version(layout: Layout) -> int:
    """The oldest that can hold the model, so that earlier releases open what they can."""
    return 2 if layout.calendar else 1


def write_model(folder: str, manifest: Manifest, shared: Shared, sources: Iterable[Any], runner: Runner) -> None:
    check_claim(folder)
    replacing = files.exists(f"{folder}/{MANIFEST}")
    staging = f"{SCRATCH}/next-{os.urandom(4).hex()}"
    target = f"{folder}/{staging}" if replacing else folder
    arrays = {**shared.arrays, "grid": shared.grid, "counts": shared.counts}
    written = _write(target, "loadings.parquet", to_parquet(tables.loadings_table(shared)))
    if shared.calendar is not None:
        arrays |= calendar_arrays(shared.calendar)
        written |= _write(target, "calendar.parquet", to_parquet(calendar_table(shared)))
    written |= _write(target, "arrays.parquet", pack_arrays(arrays))
    for of_part in runner.stream(_write_part, enumerate(sources), (target, shared)):
        written |= of_part
    manifest = replace(manifest, files=written, data_folder=None)
    check_claim(folder)
    files.remove(f"{folder}/{REPORT}")  # before the switch, so that a report is always of the model beside it
    if replacing:
        write_manifest(folder, replace(manifest, data_folder=staging))
        for _ in runner.stream(_copy, written, (target, folder)):
            pass
    check_claim(folder)
    for name in files.list_files(folder):
        if (is_model_data(name) and name not in written) or is_forecast_rule(name):
            files.remove(f"{folder}/{name}")
    write_manifest(folder, manifest)


def write_manifest(folder: str, manifest: Manifest) -> None:
    check_claim(folder)
    text = json.dumps(manifest.as_json(), indent=1, allow_nan=False)
    files.write_bytes(f"{folder}/{MANIFEST}", text.encode(), durable=True)


def _write(folder: str, name: str, data: bytes) -> dict[str, FileEntry]:
    files.write_bytes(f"{folder}/{name}", data, durable=True)
    return {name: FileEntry(len(data), zlib.crc32(data))}


def _write_part(numbered_source: tuple[int, Any], job: tuple[str, Shared]) -> dict[str, FileEntry]:
    (number, source), (folder, shared) = numbered_source, job
    part, name = open_part(source, shared, history=True), f"part-{number:05d}.parquet"
    factors = to_parquet(tables.factors_table(part, shared), use_dictionary=["customer", "t", "time"])
    written = _write(folder, f"factors/{name}", factors)
    assert part.purchases is not None
    history = tables.history_table(part.purchases, shared)
    data = to_parquet(
        history, store_schema=False, use_dictionary=["customer", "product", "time"], write_statistics=False
    )
    return written | _write(folder, f"history/{name}", data)


def _copy(name: str, folders: tuple[str, str]) -> None:
    files.write_bytes(f"{folders[1]}/{name}", files.read_bytes(f"{folders[0]}/{name}"), durable=True)
