"""Writing a model so that, whenever the writer dies, the folder holds one whole model or none.

S3 has no rename, but one upload is atomic. So model.json is the switch: a model that replaces another is
written beside it, model.json is pointed at that copy, and only then are the files moved into place.
"""

import json
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dfa_dask.core.manifest import FileEntry, Manifest
from dfa_dask.core.model_data import ModelData, Shared, open_part
from dfa_dask.errors import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import generations, label_tables, tables
from dfa_dask.store.arrow_bytes import pack_arrays, to_parquet
from dfa_dask.store.calendar_table import calendar_arrays, calendar_file
from dfa_dask.store.claim import check_claim, fence_for, fenced
from dfa_dask.store.folder import BACKTEST, MANIFEST, SCRATCH, remove_answers, remove_forecast_rules
from dfa_dask.store.reading import read_model
from dfa_dask.store.row_groups import indexed_parquet


def format_version(shared: Shared) -> int:
    """The oldest that can hold the model, so that earlier releases open what they can."""
    return 3 if shared.groups is not None else 2 if shared.layout.calendar else 1


def write_model(
    folder: str,
    manifest: Manifest,
    shared: Shared,
    sources: Iterable[Any],
    runner: Runner,
    *,
    keep_previous: bool = False,
    kept: Mapping[str, Any] | None = None,
) -> None:
    """With `keep_previous`, a model that is replaced stays readable for those who have it open.

    `kept` are the model's labels and side tables.
    """
    check_claim(folder)
    replacing = files.exists(f"{folder}/{MANIFEST}")
    staging = f"{SCRATCH}/next-{os.urandom(4).hex()}"
    target = f"{folder}/{staging}" if replacing else folder
    arrays = {**shared.arrays, "grid": shared.grid, "counts": shared.counts}
    written = _write(target, "loadings.parquet", to_parquet(tables.loadings_table(shared)))
    if shared.calendar is not None:
        arrays |= calendar_arrays(shared.calendar)
    written |= _write(target, "arrays.parquet", pack_arrays(arrays))
    written |= _write_kept(target, kept or {})
    pieces = chain([None] * (shared.calendar is not None), enumerate(sources))
    for of_part in runner.stream(_write_part, fenced(folder, pieces), (target, shared)):
        written |= of_part
    manifest = replace(manifest, files=written, data_folder=None)
    check_claim(folder)
    if keep_previous and replacing:
        generations.keep_current(folder, runner)
    else:  # before the switch, so that no crash leaves a model beside purchases that it was to forget
        generations.drop_previous(folder)
    fence_for(folder)()
    remove_answers(folder)  # before the switch, so that a report is always of the model beside it
    if replacing:
        remove_forecast_rules(folder)
        manifest = replace(manifest, data_folder=staging)
        write_manifest(folder, manifest)
    settle(folder, manifest, runner)


def amend(model: ModelData, kept: Mapping[str, Any], analysis: Mapping[str, Any]) -> ModelData:
    """Give a stored model other side tables, or another horizon. The caller holds its folder's claim."""
    folder, runner = model.folder, model.runner
    assert folder is not None
    manifest = read_model(folder, runner, model.shared.link, model.shared.calendar).manifest
    if (manifest.fingerprint, manifest.files) != (model.manifest.fingerprint, model.manifest.files):
        raise InputError(f"The model at {redact(folder)} was replaced after it was opened. Open it again.")
    if manifest.data_folder is not None:  # a crash cut the last write short
        manifest = settle(folder, manifest, runner)
    check_claim(folder)
    others = {name: entry for name, entry in (manifest.files or {}).items() if not label_tables.kind_of(name)}
    manifest = replace(manifest, files=others | _write_kept(folder, kept), analysis=analysis)
    if analysis:
        remove_answers(folder, but=BACKTEST)  # which says itself what it is of
    write_manifest(folder, manifest)
    generations.remove_model_files(folder, but=manifest.files or {})
    return read_model(folder, runner, model.shared.link, model.shared.calendar)


def settle(folder: str, manifest: Manifest, runner: Runner) -> Manifest:
    """The last step of a write, which can be repeated after a crash: these files in place, and no others."""
    assert manifest.files is not None
    if manifest.data_folder is not None:
        generations.copy_files(fenced(folder, manifest.files), f"{folder}/{manifest.data_folder}", folder, runner)
    check_claim(folder)
    generations.remove_model_files(folder, but=manifest.files)
    manifest = replace(manifest, data_folder=None)
    write_manifest(folder, manifest)
    return manifest


def write_manifest(folder: str, manifest: Manifest) -> None:
    check_claim(folder)
    text = json.dumps(manifest.as_json(), indent=1, allow_nan=False)
    files.write_bytes(f"{folder}/{MANIFEST}", text.encode(), durable=True)


def _write(folder: str, name: str, data: bytes) -> dict[str, FileEntry]:
    files.write_bytes(f"{folder}/{name}", data, durable=True)
    return {name: FileEntry(len(data), zlib.crc32(data))}


def _write_kept(folder: str, kept: Mapping[str, Any]) -> dict[str, FileEntry]:
    written: dict[str, FileEntry] = {}
    for kind, data in label_tables.contents(kept).items():
        written |= _write(folder, label_tables.file_name(kind, data), data)
    return written


def _write_part(numbered_source: tuple[int, Any] | None, job: tuple[str, Shared]) -> dict[str, FileEntry]:
    """None stands for the calendar, which can be too large for the driver."""
    folder, shared = job
    if numbered_source is None:
        return _write(folder, "calendar.parquet", calendar_file(shared))
    number, source = numbered_source
    part, name = open_part(source, shared, history=True), f"part-{number:05d}.parquet"
    keys = ["customer", "t", "time"]  # the other columns are floats that do not compress
    options: dict[str, Any] = {
        "use_dictionary": keys,
        "write_statistics": keys,
        "compression": dict.fromkeys(keys, "snappy"),
    }
    factors = tables.factors_table(part, shared).replace_schema_metadata(tables.segments_note(part))
    starts = np.arange(len(part.customers) + 1) * len(shared.grid)
    written = _write(folder, f"factors/{name}", indexed_parquet(factors, part.customers, starts, shared, **options))
    assert part.purchases is not None
    history, coded = tables.history_table(part.purchases, shared), ["customer", "product", "time", "store"]
    options = {"use_dictionary": coded, "write_statistics": False, "store_schema": False}
    data = indexed_parquet(history, part.customers, part.purchases.starts, shared, **options)
    return written | _write(folder, f"history/{name}", data)
