"""Writing a model's files: all of them, or only what a quick update or a new side table changes."""

import json
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np

from dfa_dask.core.manifest import FileEntry, Manifest
from dfa_dask.core.model_data import ModelData, Shared, open_part
from dfa_dask.errors import InputError
from dfa_dask.ledger.lines import Lines, open_lines
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import Runner
from dfa_dask.store import generations, label_tables, tables
from dfa_dask.store.arrow_bytes import pack_arrays, to_parquet
from dfa_dask.store.calendar_table import calendar_arrays, calendar_file
from dfa_dask.store.claim import check_claim, fenced
from dfa_dask.store.folder import MANIFEST, remove_answers
from dfa_dask.store.ledger_files import ledger_file
from dfa_dask.store.reading import StoredFile, read_model
from dfa_dask.store.row_groups import indexed_parquet, stamp_of
from dfa_dask.store.switching import Publish, retire, staging_folder, switch, write_manifest

Written = dict[str, FileEntry]
_LAGGING = ("factors", "history")


def write_model(folder: str, model: ModelData, *, keep_previous: bool = False, publish: Publish | None = None) -> None:
    """The model's `sources` are read once, in order. With `keep_previous`, a model that it replaces stays readable
    for those who have it open. Only a model that replaces another is published here, as it must be at one stroke."""
    manifest, shared, runner = replace(model.manifest, lagging={}, data_folder=None), model.shared, model.runner
    if model.ledger:
        stamp = zlib.crc32(json.dumps([manifest.fingerprint, model.first_buckets]).encode())
        manifest = replace(manifest, ledger={**manifest.ledger, "stamp": stamp})
    parts = enumerate(zip(model.sources, model.ledger or repeat(None), strict=False))

    def write(place: str) -> Written:
        return _write_files(folder, place, replace(model, manifest=manifest), _write_part, parts)

    check_claim(folder)
    if files.exists(f"{folder}/{MANIFEST}"):
        return _replace(folder, manifest, shared, runner, write, keep_previous, publish)
    written = write(folder)
    check_claim(folder)
    generations.drop_previous(folder)
    generations.remove_model_files(folder, but=written)
    remove_answers(folder)
    write_manifest(folder, replace(manifest, files=written).as_json())


def append(old: ModelData, model: ModelData, publish: Publish | None) -> None:
    """Store a model whose parts are those of `old`, with one more source of lines each. Its paths are left to lag."""
    folder, of_parts = old.folder, (*_LAGGING, "ledger")
    assert folder is not None
    lagging = old.manifest.lagging or {"files": list(_LAGGING), "window": old.manifest.window.as_json()}
    manifest = replace(model.manifest, lagging=lagging)
    staying = {name: entry for name, entry in (old.manifest.files or {}).items() if name.split("/")[0] in of_parts}
    names = (f"ledger/part-{number:05d}-{len(manifest.updates):05d}.parquet" for number in range(len(model.ledger)))
    pieces = zip(names, (sources[-1] for sources in model.ledger), strict=True)

    def write(place: str) -> Written:
        return staying | _write_files(folder, place, model, _write_appended, pieces, old.manifest.files)

    _replace(folder, manifest, model.shared, model.runner, write, True, publish)


def amend(model: ModelData, kept: Mapping[str, Any], publish: Publish | None) -> ModelData:
    """Give a stored model other side tables, or other answers. The caller holds its folder's claim."""
    folder, runner, shared = model.folder, model.runner, model.shared
    assert folder is not None
    manifest = read_model(folder, runner, shared.link, shared.calendar).manifest
    if (manifest.fingerprint, manifest.files) != (model.manifest.fingerprint, model.manifest.files):
        raise InputError(f"The model at {redact(folder)} was replaced after it was opened. Open it again.")
    others = {name: entry for name, entry in (manifest.files or {}).items() if not label_tables.kind_of(name)}
    with staging_folder(folder, runner) as staging:
        written = others | _write_kept(f"{folder}/{staging}", kept, manifest.files or {})
        switch(folder, replace(manifest, files=written, data_folder=staging), shared, runner, publish)
    return read_model(folder, runner, shared.link, shared.calendar)


def _replace(
    folder: str,
    manifest: Manifest,
    shared: Shared,
    runner: Runner,
    write: Callable[[str], Written],
    keep_previous: bool,
    publish: Publish | None,
) -> None:
    with staging_folder(folder, runner) as staging:
        manifest = replace(manifest, files=write(f"{folder}/{staging}"), data_folder=staging)
        switch(folder, manifest, shared, runner, publish, partial(retire, folder, manifest, keep_previous, runner))


def _write_files(
    folder: str,
    place: str,
    model: ModelData,
    write_piece: Callable[..., Written],
    pieces: Iterable[Any],
    in_place: Mapping[str, FileEntry] | None = None,
) -> Written:
    """What all customers share, and then on the workers, the calendar and each piece."""
    shared = model.shared
    arrays = {**shared.arrays, "grid": shared.grid, "counts": shared.counts}
    written = _write(place, "loadings.parquet", to_parquet(tables.loadings_table(shared)))
    if shared.calendar is not None:
        arrays |= calendar_arrays(shared.calendar)
    written |= _write(place, "arrays.parquet", pack_arrays(arrays))
    written |= _write_kept(place, model.tables, in_place or {})
    tasks = fenced(folder, chain([None] * (shared.calendar is not None), pieces))
    for of_piece in model.runner.stream(
        _write_piece, tasks, (write_piece, place, shared, stamp_of(model.manifest, shared))
    ):
        written |= of_piece
    return written


def _write(folder: str, name: str, data: bytes) -> Written:
    files.write_bytes(f"{folder}/{name}", data, durable=True)
    return {name: FileEntry(len(data), zlib.crc32(data))}


def _write_kept(folder: str, kept: Mapping[str, Any], in_place: Mapping[str, FileEntry]) -> Written:
    written: Written = {}
    for kind, table in kept.items():
        if isinstance(table, StoredFile) and in_place.get(table.name) == FileEntry(table.size, table.crc32):
            written[table.name] = in_place[table.name]  # unread, as a table of customers may be large
            continue
        data = label_tables.content(table)
        name, entry = label_tables.file_name(kind, data), FileEntry(len(data), zlib.crc32(data))
        written |= {name: entry} if in_place.get(name) == entry else _write(folder, name, data)
    return written


def _write_piece(piece: Any, job: tuple[Callable[..., Written], str, Shared, int]) -> Written:
    """None stands for the calendar, which can be too large for the driver."""
    write, folder, shared, stamp = job
    if piece is None:
        return _write(folder, "calendar.parquet", calendar_file(shared))
    return write(folder, *piece, shared, stamp)


def _write_appended(folder: str, name: str, source: Any, shared: Shared, stamp: int) -> Written:
    lines = source if isinstance(source, Lines) else source.read()
    return _write(folder, name, ledger_file(lines, shared.window.clock, stamp)) if len(lines) else {}


def _write_part(
    folder: str, number: int, sources: tuple[Any, Sequence[Any] | None], shared: Shared, stamp: int
) -> Written:
    (source, ledger), name = sources, f"part-{number:05d}.parquet"
    written = _write_paths_and_history(folder, name, source, shared, stamp)
    if ledger is not None:
        written |= _write(folder, f"ledger/{name}", ledger_file(open_lines(ledger), shared.window.clock, stamp))
    return written


def _write_paths_and_history(folder: str, name: str, source: Any, shared: Shared, stamp: int) -> Written:
    part = open_part(source, shared, history=True)
    keys = ["customer", "t", "time"]  # the other columns are floats that do not compress
    options: dict[str, Any] = {
        "use_dictionary": keys,
        "write_statistics": keys,
        "compression": dict.fromkeys(keys, "snappy"),
    }
    factors = tables.factors_table(part, shared).replace_schema_metadata(tables.segments_note(part))
    starts = np.arange(len(part.customers) + 1) * len(shared.grid)
    written = _write(folder, f"factors/{name}", indexed_parquet(factors, part.customers, starts, stamp, **options))
    assert part.purchases is not None
    history, coded = tables.history_table(part.purchases, shared), ["customer", "product", "time", "store"]
    options = {"use_dictionary": coded, "write_statistics": False, "store_schema": False}
    data = indexed_parquet(history, part.customers, part.purchases.starts, stamp, **options)
    return written | _write(folder, f"history/{name}", data)
