"""Finds the versioned tables that listed files lie in, and puts each table's live files in their place."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise

from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest.lakes.snapshot import Snapshot
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import real_path
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_CLOSED = "closed"  # a folder that may not be listed
_SIGNS = {
    "Delta": re.compile(r"(.*)/_delta_log/.+"),
    "Hudi": re.compile(r"(.*)/\.hoodie/.+"),
    "Iceberg": re.compile(r"(.*)/metadata/[^/]+\.metadata\.json(?:\.gz)?"),
}
_BOOKKEEPING = re.compile(r"/_delta_log/|/metadata/[^/]+\.(json|json\.gz|avro|text|stats|puffin)$")
_COLUMNAR = re.compile(r"\.(parquet|parq|pq|orc|avro|puffin)$|/[^./]+$", re.IGNORECASE)
_ICEBERG_FILE = re.compile(r"/\d{5}-\d+-[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}[-\w]*\.parquet$")
_THREADS = 32


class Lakes:
    """The tables met in one listing. Each is opened once, so that all paths into it see one version."""

    def __init__(self) -> None:
        self._kinds: dict[str, str | None] = {}  # by folder
        self._snapshots: dict[str, Snapshot] = {}  # by root
        self._named_versions: dict[str, str] = {}
        self._read: dict[str, set[str]] = defaultdict(set)
        self._said: set[str] = set()
        self._left_out: list[Blob] = []  # files that were named one by one

    def learn(self, folder: str, urls: Iterable[str]) -> None:
        """Take note of all the files below a folder, which spares asking about each folder inside it."""
        for url in urls:
            for above in _folders_above(url):
                if not f"{above}/".startswith(f"{folder}/") or above in self._kinds:
                    break
                self._kinds[above] = None
            for kind, sign in _SIGNS.items():
                if (root := sign.fullmatch(url)) and self._kinds.get(root[1]) in (None, "Iceberg"):
                    self._kinds[root[1]] = kind

    def live(self, url: str, blobs: Sequence[Blob], selects: Callable[[str], bool]) -> list[Blob]:
        """What to read for `url`, whose listing gave `blobs`. `selects` says if it stands for a file or a folder."""
        real = {blob.url: real_path(blob.url) for blob in blobs}
        self._ask_about([path for path in real.values() if _COLUMNAR.search(path) or _BOOKKEEPING.search(path)])
        by_root: dict[str | None, list[Blob]] = defaultdict(list)
        for blob in blobs:
            roots = (folder for folder in _folders_above(real[blob.url]) if self._kinds.get(folder) in _SIGNS)
            in_doubt = len(blobs) > 1 or _COLUMNAR.search(real[blob.url]) or _BOOKKEEPING.search(real[blob.url])
            by_root[next(roots, None) if in_doubt else None].append(blob)
        chosen = by_root.pop(None, [])
        self._doubt_strays(url, chosen)
        for root, inside in by_root.items():
            chosen += self._of_table(str(root), url, {real[blob.url]: blob for blob in inside}, selects)
        return chosen

    def conclude(self, blobs: list[Blob]) -> list[Blob]:
        """Say what is read of each table, once all paths are listed."""
        for root, snapshot in self._snapshots.items():
            table = f"{self._kinds[root]} table {redact(root)}"
            if blobs:
                counts = f"{len(self._read[root]):,} of its {len(snapshot.files):,} live file(s)"
                logger.info(f"Reading {snapshot.name} of the {table}: {counts}.")
            elif self._left_out:
                self._warn(
                    f"{self._left_out[0].label} is no live file of the {table}, and is read all the same. "
                    "Its rows may since have been changed or deleted: name the table's folder instead."
                )
                return self._left_out
            elif not snapshot.files:
                raise InputError(f"The {table} has no rows at {snapshot.name}. Check the job that writes it.")
            else:
                raise InputError(
                    f"The path leads into the {table}, but to no file that is live at {snapshot.name}. "
                    "Name the table's folder, or move the files out of it."
                )
        return blobs

    def _of_table(self, root: str, url: str, listed: dict[str, Blob], selects: Callable[[str], bool]) -> list[Blob]:
        version = real_path(url) if real_path(url) in listed and _SIGNS["Iceberg"].fullmatch(url) else None
        data = [blob for path, blob in listed.items() if not _BOOKKEEPING.search(path)]
        if root not in self._snapshots:
            self._snapshots[root] = self._open(root, version)
            self._named_versions[root] = version or ""
        elif version and version != self._named_versions[root]:
            raise InputError(f"The paths name two versions of the table {redact(root)}. Name one, or only its folder.")
        snapshot, whole = self._snapshots[root], bool(version) or selects(root)
        blobs = [
            replace(listed.get(file.url) or Blob(file.url, file.size), projection=file.projection)
            for file in snapshot.files
            if whole or file.url in listed or selects(file.url) or selects(file.usual_url)
        ]
        access.extend(url, [blob.url for blob in blobs])
        self._read[root] |= {real_path(blob.url) for blob in blobs}
        if not blobs:
            self._left_out += [blob for blob in data if blob.url == url]
        return blobs

    def _open(self, root: str, version: str | None) -> Snapshot:
        kind, where = str(self._kinds[root]), redact(root)
        if kind not in _LIBRARIES or (kind == "Delta" and not _has_commits(root)):
            cure = "Export its live rows as plain Parquet, outside the table's folder"
        elif find_spec(_LIBRARIES[kind]) is None:
            cure = f"To read only its live rows, run `pip install '.[{kind.lower()}]'` in dfa-dask's source folder"
        else:
            read = import_module(f"dfa_dask.ingest.lakes.{kind.lower()}").read_snapshot
            return read(root, version) if version else read(root)
        raise InputError(
            f"{where} is a versioned table ({kind}), whose files hold changed and deleted rows too. {cure}."
        )

    def _ask_about(self, urls: list[str]) -> None:
        """Find out which of the folders above some files are the roots of tables."""
        leaves = {url.rpartition("/")[0] + "/" for url in urls if not url.startswith(("http://", "https://"))}
        folders = sorted({folder for leaf in leaves for folder in _folders_above(leaf)} - self._kinds.keys())
        with ThreadPoolExecutor(_THREADS) as pool:
            ask = pool.map if any("://" in folder for folder in folders) else map
            self._kinds |= dict(zip(folders, ask(access.carrying(_kind_of), folders), strict=True))

    def _doubt_strays(self, url: str, blobs: list[Blob]) -> None:
        """Files that look like a table's, though none was found above them."""
        for blob in blobs:
            if _ICEBERG_FILE.search(blob.url):
                doubt = "holds files that are named as an Iceberg table's, but its metadata is not found"
            elif _COLUMNAR.search(blob.url) and self._is_below_closed_root(blob.url):
                doubt = "may be a partition of a versioned table, but the folder above it may not be listed"
            else:
                continue
            read = "All files are read, also those of rows that were since changed or deleted, if any"
            cure = "If it is part of one, name the table's own folder"
            return self._warn(f"{redact(url)} {doubt}. {read}. {cure}.", doubt)

    def _is_below_closed_root(self, url: str) -> bool:
        folders = _folders_above(url)
        return any(
            "=" in inner.rpartition("/")[2] and self._kinds.get(outer) == _CLOSED for inner, outer in pairwise(folders)
        )

    def _warn(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            self._said.add(topic or message)
            warnings.warn(message, DataWarning, stacklevel=2)


def _folders_above(url: str) -> list[str]:
    """Nearest first, up to the bucket, or to the last folder before the disk's root."""
    scheme, mark, path = url.rpartition("://")
    parts = path.split("/")
    return [scheme + mark + name for end in range(len(parts) - 1, 0, -1) if (name := "/".join(parts[:end]))]


def _kind_of(folder: str) -> str | None:
    try:
        for kind, name in (("Delta", "_delta_log"), ("Hudi", ".hoodie")):
            if files.is_folder(f"{folder}/{name}"):
                return kind
        names = files.top_names(f"{folder}/metadata") if files.is_folder(f"{folder}/metadata") else []
    except InputError:
        return _CLOSED
    return "Iceberg" if any(_SIGNS["Iceberg"].fullmatch(f"/metadata/{name}") for name in names) else None


def _has_commits(root: str) -> bool:
    return any(re.match(r"\d{20}\.", name) for name in files.top_names(f"{root}/_delta_log"))
