"""The files that paths, folders and globs stand for."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any
from urllib.parse import unquote

from fsspec.utils import glob_translate

from dfa_dask.errors import InputError
from dfa_dask.ingest.lakes.tables import Lakes
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.runtime import access, files
from dfa_dask.runtime.files import real_path
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact

_FIRST_ANSWER_SECONDS = 15.0  # storage that is silent from the start is more likely mistyped than down
_HIDDEN = re.compile(r"(^|/)(\.|~\$|_(?![^/]*=))|_\$folder\$$")
_DELTA_COMMIT = re.compile(r"(|.*/)_delta_log/\d{20}\.[^/]+")
_NOT_DATA = re.compile(
    r"(^|/)((readme|licen[cs]e|manifest)(\.\w+)?|thumbs\.db)$"
    r"|\.(md|pdf|docx?|html?|png|jpe?g|crc|md5|sha\d+|ya?ml|ini|py|ipynb|sql|sh|tmp|bak)$|\.(db|sqlite3?)-(wal|shm|journal)$"
    r"|\.(metadata|manifest)$|(^|/)[\da-f-]{36}-manifest\.csv$",  # Athena's, beside its results
    re.IGNORECASE,
)


def data_names(names: Sequence[str], place: str) -> list[str]:
    """The names inside a folder or an archive, without markers, hidden files and documents."""
    visible = [name for name in names if name and not name.endswith("/") and not _HIDDEN.search(name)]
    if documents := [name for name in visible if _NOT_DATA.search(name)]:
        shown = ", ".join(documents[:5]) + (", ..." if len(documents) > 5 else "")
        logger.info(f"Left out of {place}, as not data: {shown}")
    return [name for name in visible if not _NOT_DATA.search(name)]


def list_blobs(paths: Sequence[files.PathLike]) -> list[Blob]:
    """Each file once, in the order of the paths and then of the names."""
    by_url: dict[str, Blob] = {}
    lakes = Lakes()
    for path in paths:
        if not str(path):
            raise InputError("The path is empty. Name a file, a folder or a glob.")
        url = files.absolute(path)
        with access.as_for(url):
            by_url |= {blob.url: blob for blob in _list(url, lakes)}
    return lakes.conclude(list(by_url.values()))


def _list(url: str, lakes: Lakes) -> list[Blob]:
    where, path = redact(url), files.locate(url)[1]
    folder, entries = files.request(url, lambda fs, path: _look(fs, path, where), _FIRST_ANSWER_SECONDS)
    if folder is None:
        return lakes.live(url, [Blob.listed(url, entries[path])], real_path(url).__eq__)
    pattern = path.removeprefix(folder)
    base = url.removesuffix(pattern).removesuffix("/")  # unlike `folder`, it has the host and the account
    found = {name.removeprefix(folder).lstrip("/"): entries[name] for name in sorted(entries)}
    if "://" in url and not pattern:
        lakes.learn(real_path(url), (real_path(f"{base}/{name}") for name in found))
    listed, linked = [], []
    for name in data_names(_without_models(found), where) + _delta_commits(found):
        if found[name].get("islink") and not os.path.isfile(f"{base}/{name}"):
            linked.append(f"{base}/{name}")
        else:
            listed.append(Blob.listed(f"{base}/{name}", found[name]))
    if listed or linked:
        blobs = lakes.live(url, listed, _selector(real_path(base), pattern))
        blobs += [blob for name in linked for blob in _list(name, lakes)]
        blobs.sort(key=lambda blob: blob.url)
        return blobs
    files.check_bucket(url)
    if entries or files.exists(url):
        raise InputError(f"{where} holds no data files. Name a file or a folder with Parquet or CSV in it.")
    raise InputError(f"No such file or folder: {where}. Check the path.")


def _look(fs: Any, path: str, where: str) -> tuple[str | None, dict[str, Any]]:
    """The folder that names are relative to, if any, and the details of each file."""
    try:
        details = fs.info(path)
    except (FileNotFoundError, NotADirectoryError):
        if not (wildcard := re.search(r"[*?\[]", path)):
            return path, {}
        below: dict[str, Any] = {}
        for name, details in fs.glob(path, detail=True).items():
            below |= fs.find(name, detail=True) if details["type"] == "directory" else {name: details}
        return path[: wildcard.start()].rpartition("/")[0], below
    if details["type"] == "directory":
        return path, fs.find(path, detail=True)
    if details["type"] != "file" and not details.get("islink"):
        raise InputError(f"{where} is a pipe or a device, but a log is read more than once. Save it first.")
    return None, {path: details}


def _selector(folder: str, pattern: str) -> Callable[[str], bool]:
    """Whether a folder, or a glob inside it, takes in a URL. A table may have files that are newer than a listing."""
    matches = re.compile(glob_translate(pattern.strip("/"))).match if pattern else None

    def selects(url: str) -> bool:
        if not f"{url}/".startswith(f"{folder}/"):
            return False
        parts = url.removeprefix(folder).strip("/").split("/")
        return matches is None or any(matches("/".join(parts[: end + 1])) for end in range(len(parts)) if parts[0])

    return selects


def _delta_commits(names: Iterable[str]) -> list[str]:
    """One of each table, so that a shallow clone is seen too: it has no data files of its own."""
    by_table = {commit[1]: name for name in names if (commit := _DELTA_COMMIT.fullmatch(name))}
    return [name for table, name in by_table.items() if not _HIDDEN.search(table)]


def _without_models(names: Collection[str]) -> list[str]:
    """A model may be kept inside its log's folder, whole or half written. Its tables are no part of the log."""
    models = tuple(
        name.removesuffix(sign)
        for name in names
        for sign in ("arrays.parquet", "_scratch/dfa-dask")
        if name.endswith(f"/{sign}") and (sign[0] == "_" or name.replace(sign, "loadings.parquet") in names)
    )
    return [name for name in names if not name.startswith(models)]


def partition_of(url: str) -> tuple[tuple[str, str], ...]:
    """The keys and values of the hive folders above a file."""
    pairs = (folder.partition("=") for folder in url.split("/")[:-1])
    values = {unquote(key): unquote(value) for key, equals, value in pairs if key and equals}
    return tuple((key, "" if value == "__HIVE_DEFAULT_PARTITION__" else value) for key, value in values.items())
