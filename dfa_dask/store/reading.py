"""Opening a stored model, and noticing damage."""

import json
import re
import socket
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.links import LINKS, Link
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.errors import InputError
from dfa_dask.ledger.lines import Lines, open_lines
from dfa_dask.ledger.purchases import purchases_of
from dfa_dask.methods import METHODS, method_named
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact
from dfa_dask.runtime.runner import SHARING_CURE, Runner
from dfa_dask.store import tables
from dfa_dask.store.arrow_bytes import from_parquet, parquet_file, unpack_arrays
from dfa_dask.store.calendar_table import calendar_from
from dfa_dask.store.carrying import carried
from dfa_dask.store.folder import FORMAT_VERSION, MANIFEST, SCRATCH, read_manifest_json
from dfa_dask.store.generations import PREVIOUS
from dfa_dask.store.label_tables import kind_of
from dfa_dask.store.ledger_files import lines_in

_OPENINGS = 8  # a write changes model.json twice


@dataclass(frozen=True)
class StoredFile:
    folder: str
    place: str  # where model.json said that the files were
    name: str
    crc32: int
    size: int
    # With the storage options, for the tasks of Dask frames, which no runner submits.
    fetch: Callable[[str], bytes] = field(default_factory=lambda: access.carrying(files.read_bytes), compare=False)

    @property
    def places(self) -> list[str]:
        """Where a writer may have put it since, in the order in which files move."""
        return [*dict.fromkeys([self.place, self.folder, f"{self.folder}/{PREVIOUS}"])]

    def read(self) -> bytes:
        for place in self.places:
            if (data := self._at(place)) is not None:
                return data
        try:
            now = json.loads(self.fetch(f"{self.folder}/{MANIFEST}"))
            replaced = now["files"].get(self.name, {}).get("crc32") != self.crc32
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError):  # as on a worker that no check has met, such as a late one
            raise InputError(
                f"{socket.gethostname()} cannot see the model at {redact(self.folder)}. Either it was moved after it "
                f"was opened, or that host is a worker with a disk of its own. {SHARING_CURE}."
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            now, replaced = {}, False
        if replaced:
            raise InputError(
                f"The model at {redact(self.folder)} was replaced after it was opened. "
                "Open it again, or run the command again."
            )
        place = _place(self.folder, now.get("data_folder")) if now else self.place
        if (data := self._at(place)) is not None:
            return data
        url = f"{place}/{self.name}"
        raise _damaged(url, "is missing" if self._bytes(url) is None else "has changed since model.json was written")

    def _at(self, place: str) -> bytes | None:
        data = self._bytes(f"{place}/{self.name}")
        return data if data is not None and zlib.crc32(data) == self.crc32 else None

    def _bytes(self, url: str) -> bytes | None:
        try:
            return self.fetch(url)
        except (FileNotFoundError, NotADirectoryError):
            return None


@dataclass(frozen=True)
class StoredLines:
    file: StoredFile

    def read(self) -> Lines:
        return lines_in(self.file.read())


@dataclass(frozen=True)
class StoredPart:
    """Its purchases follow from its ledger, or in a model without one, are read from its histories."""

    factors: StoredFile
    histories: tuple[StoredFile, ...]
    ledger: tuple[StoredLines, ...]  # as it was last written whole, and then what quick updates have appended
    min_events: int
    seed: int
    old_window: Window | None  # of the factors, if they lag
    paths: bool = True

    @property
    def without_paths(self) -> "StoredPart":
        return replace(self, paths=len(self.histories) > 1)  # only the factors give the order of further customers

    def read(self, history: bool, shared: Shared) -> Part:
        if self.ledger and (history or not self.paths or self.old_window):
            purchases = self.purchases_in(self.lines(), shared)
            return self.with_paths(purchases, shared) if self.paths else Part.pathless(purchases)
        wanted = self.histories if history or not self.paths else ()
        events = [from_parquet(file.read(), read_dictionary=["customer", "product"]) for file in wanted]
        return tables.part_from(self._factors() if self.paths else None, events, shared)

    def lines(self) -> Lines:
        return open_lines(self.ledger)

    def purchases_in(self, lines: Lines, shared: Shared) -> Purchases:
        return purchases_of(lines, shared.window, shared.product_ids, self.min_events)[0]

    def with_paths(self, purchases: Purchases, shared: Shared, activity: bool = True) -> Part:
        """For some or all of its customers. Where the paths lag, their `activity` takes work."""
        return self.joined(purchases, self._factors(), [each.read() for each in self.ledger[1:]], shared, activity)

    def joined(
        self, purchases: Purchases, factors: pa.Table, appended: list[Lines], shared: Shared, activity: bool = True
    ) -> Part:
        """From those customers' rows of its files."""
        stored = tables.part_from(factors, [], shared)
        if self.old_window is not None:
            touched = (lines := Lines.join(appended)).customers(lines.is_purchase)
            return carried(stored, self.old_window, purchases, touched, shared, self.seed, activity)
        if not np.array_equal(stored.customers, purchases.customers):
            stored = stored.take(
                pd.Index(stored.customers, dtype=object).get_indexer(pd.Index(purchases.customers, dtype=object))
            )
        return replace(stored, purchases=purchases)

    def _factors(self) -> pa.Table:
        file = parquet_file(self.factors.read(), read_dictionary=["customer"])
        return file.read(use_threads=False).replace_schema_metadata(file.metadata.metadata)


def read_model(folder: str, runner: Runner, link: Link | None = None, calendar: Calendar | None = None) -> ModelData:
    """A writer who still holds the folder may pass the `calendar` that it stored, to save reading it."""
    files.check_bucket(folder)
    stored = read_manifest_json(folder)
    for _ in range(_OPENINGS):
        try:
            return _read_as(folder, stored, runner, link, calendar)
        except (InputError, FileNotFoundError):
            before, stored = stored, read_manifest_json(folder)
            if stored == before:  # no writer is to blame
                raise
    raise InputError(f"The model at {redact(folder)} was replaced each time it was being opened. Open it again.")


def _place(folder: str, data_folder: str | None) -> str:
    return folder if data_folder is None else f"{folder}/{data_folder}"


def _read_as(
    folder: str, stored: dict[str, Any] | None, runner: Runner, link: Link | None, calendar: Calendar | None
) -> ModelData:
    if stored is None:
        if files.exists(f"{folder}/{MANIFEST}"):
            raise _damaged(f"{folder}/{MANIFEST}", "cannot be read as a dfa-dask model")
        unfinished = files.exists(f"{folder}/{SCRATCH}")
        cure = "Its fit has not finished: run the same command again" if unfinished else "Name a folder that fit wrote"
        raise InputError(f"{redact(folder)} is not a model: it has no {MANIFEST}. {cure}.")
    version = stored["format_version"]
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{redact(folder)} has format_version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade dfa-dask."
        )
    try:
        return _open(folder, Manifest.from_json(stored), runner, link, calendar)
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError) as error:
        raise _damaged(f"{folder}/{MANIFEST}", f"lacks an entry or has a wrong one ({error})") from None


def _open(folder: str, manifest: Manifest, runner: Runner, link: Link | None, calendar: Calendar | None) -> ModelData:
    if manifest.files is None:
        raise KeyError("files")
    if manifest.method not in METHODS:
        raise InputError(
            f"{redact(folder)} has the method {manifest.method!r}, which this release lacks. Upgrade dfa-dask."
        )
    data = _place(folder, manifest.data_folder)
    sizes = files.file_sizes(data)
    if manifest.data_folder is not None:  # it holds only the files that change
        sizes = files.file_sizes(folder) | sizes
    for name, entry in manifest.files.items():
        size = sizes[name] if name in sizes else files.size_of(f"{folder}/{name}")  # a listing stops at links
        if size != entry.bytes:
            raise _damaged(f"{data}/{name}", "is missing" if size is None else "has the wrong size")
    stored = {name: StoredFile(folder, data, name, entry.crc32, entry.bytes) for name, entry in manifest.files.items()}
    table = from_parquet(stored["loadings.parquet"].read())
    _, arrays = unpack_arrays(stored["arrays.parquet"].read())

    def column(name: str) -> NDArray:
        return table[name].to_numpy()

    products, layout = column("product"), method_named(manifest.method).layout
    if layout.calendar and calendar is None:
        calendar = calendar_from(stored["calendar.parquet"].read(), arrays, products, manifest.window.clock)
    arrays = {name: array for name, array in arrays.items() if not name.startswith("calendar/")}
    factors = [column(name) for name in tables.numbered("factor", manifest.rank)]
    shared = Shared(
        products,
        np.column_stack([np.empty((len(products), 0)), *factors]),
        column("intercept") if layout.intercept else None,
        arrays.pop("counts").astype(np.int64),
        arrays.pop("grid"),
        manifest.window,
        _link(manifest.settings["link"], link),
        arrays,
        layout,
        calendar,
        manifest.method,
    )
    parts = _parts(manifest, stored)
    kept = {kind: file for name, file in stored.items() if (kind := kind_of(name))}
    ledger = [part.ledger for part in parts] if manifest.ledger else []
    return ModelData(manifest, shared, parts, runner, folder, kept, ledger)


def _parts(manifest: Manifest, stored: dict[str, StoredFile]) -> list[StoredPart]:
    added = defaultdict(list)  # ledger/part-00003-*.parquet holds further lines of part 3, and so for a history
    for name in sorted(stored):
        if match := re.fullmatch(r"(\w+/part-\d+)-\d+\.parquet", name):
            added[match[1]].append(stored[name])

    def files_of(kind: str, number: int) -> tuple[StoredFile, ...]:
        return stored[f"{kind}/part-{number:05d}.parquet"], *added[f"{kind}/part-{number:05d}"]

    old_window = Window.from_json(manifest.lagging["window"]) if manifest.lagging else None
    return [
        StoredPart(
            files_of("factors", number)[0],
            files_of("history", number),
            tuple(map(StoredLines, files_of("ledger", number))) if manifest.ledger else (),
            manifest.settings["min_events"],
            manifest.settings["seed"],
            old_window,
        )
        for number in range(len(manifest.parts))
    ]


def read_draft(folder: str, manifest: Manifest, runner: Runner, shared: Shared) -> ModelData:
    """A model that its writer has stored aside, and has yet to switch to."""
    return _open(folder, manifest, runner, shared.link, shared.calendar)


class _AbsentLink(Link):
    """Stands for a user's own link, so that all but the rates can be read without it."""

    def __init__(self, name: str) -> None:
        self.name = name

    def rate(self, x: Any) -> Any:
        raise InputError(f"This model uses the link {self.name!r}. Open it with load_model(path, link=...).")


def _link(name: str, given: Link | None) -> Link:
    if given is not None and given.name != name:
        raise InputError(f"This model was fitted with the link {name!r}, not {given.name!r}. Pass that one.")
    return given or LINKS.get(name) or _AbsentLink(name)


def _damaged(url: str, how: str) -> InputError:
    return InputError(f"The model is damaged: {redact(url)} {how}. Restore it from a copy, or fit it again.")
