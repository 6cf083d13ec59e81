"""The files that paths, folders and globs stand for."""

import logging
import re
import warnings
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

from dfa_dask.errors import DataWarning, InputError
from dfa_dask.ingest.blob import Blob
from dfa_dask.runtime import files
from dfa_dask.runtime.redaction import redact

_FIRST_ANSWER_SECONDS = 15.0  # storage that is silent from the start is more likely mistyped than down
_HIDDEN = re.compile(r"(^|/)(\.|~\$|_(?![^/]*=))|_\$folder\$$")
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|jsonl?|xlsx|parquet|gz|zst|bz2|xz|zip))+$", re.IGNORECASE)
_NOT_DATA = re.compile(
    r"(^|/)((readme|licen[cs]e|manifest)(\.\w+)?|thumbs\.db)$"
    r"|\.(md|pdf|docx?|html?|png|jpe?g|crc|md5|sha\d+|ya?ml|ini|py|ipynb|sql|sh|tmp|bak)$",
    re.IGNORECASE,
)


def data_names(names: Sequence[str], place: str) -> list[str]:
    """The names inside a folder or an archive, without markers, hidden files and documents."""
    visible = [name for name in names if name and not name.endswith("/") and not _HIDDEN.search(name)]
    if documents := [name for name in visible if _NOT_DATA.search(name)]:
        shown = ", ".join(documents[:5]) + (", ..." if len(documents) > 5 else "")
        logging.getLogger("dfa_dask").info(f"Left out of {place}, as not data: {shown}")
    return [name for name in visible if not _NOT_DATA.search(name)]


def list_blobs(paths: Sequence[files.PathLike]) -> list[Blob]:
    """Each file once, in the order of the paths and then of the names."""
    by_url: dict[str, Blob] = {}
    for path in paths:
        if not str(path):
            raise InputError("The path is empty. Name a file, a folder or a glob.")
        by_url |= {blob.url: blob for blob in _list(files.absolute(path))}
    return list(by_url.values())


def _list(url: str) -> list[Blob]:
    fs, path = files.locate(url)
    where = redact(url)

    def look() -> tuple[str | None, dict[str, Any]]:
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

    folder, entries = files.retry(look, url, _FIRST_ANSWER_SECONDS)
    if folder is None:
        return [Blob(url, entries[path]["size"])]
    names = {name.removeprefix(folder).lstrip("/"): name for name in sorted(entries)}
    if any(name.startswith(("_delta_log/", ".hoodie/")) for name in names):
        warnings.warn(
            f"{where} is a versioned table, and all its files are read, also those of rows that were since "
            "changed or deleted. Unless it was only ever appended to, export it as plain Parquet.",
            DataWarning,
            stacklevel=2,
        )
    names = _without_models(names)
    scheme = url[: url.index("://") + 3] if "://" in url else ""
    blobs = []
    for name in (names[short] for short in data_names(list(names), where)):
        if entries[name].get("islink") and not fs.isfile(name):
            blobs += _list(name)
        else:
            blobs.append(Blob(scheme + name, fs.size(name) if entries[name].get("islink") else entries[name]["size"]))
    if blobs:
        _doubt_copies(blobs)
        return blobs
    bucket = path.partition("/")[0]
    if url.startswith("s3") and not files.retry(lambda: fs.exists(bucket), url, _FIRST_ANSWER_SECONDS):
        raise InputError(f"The bucket of {where} does not exist. Create it or correct the name.")
    if entries or files.exists(url):
        raise InputError(f"{where} holds no data files. Name a file or a folder with Parquet or CSV in it.")
    raise InputError(f"No such file or folder: {where}. Check the path.")


def _doubt_copies(blobs: list[Blob]) -> None:
    first_of: dict[str, str] = {}
    for blob in blobs:
        if (twin := first_of.setdefault(_ENDINGS.sub("", blob.url), blob.url)) != blob.url:
            warnings.warn(
                f"{redact(twin)} and {redact(blob.url)} are both read. If one is a copy of the other, its rows "
                "count twice: name only one of them.",
                DataWarning,
                stacklevel=2,
            )
            return


def _without_models(names: dict[str, str]) -> dict[str, str]:
    """A model may be kept inside its log's folder, whole or half written. Its tables are no part of the log."""
    models = tuple(
        name.removesuffix(sign)
        for name in names
        for sign in ("arrays.parquet", "_scratch/dfa-dask")
        if name.endswith(f"/{sign}") and (sign[0] == "_" or name.replace(sign, "loadings.parquet") in names)
    )
    return {short: name for short, name in names.items() if not short.startswith(models)}


def partition_of(url: str) -> tuple[tuple[str, str], ...]:
    """The keys and values of the hive folders above a file."""
    pairs = (folder.partition("=") for folder in url.split("/")[:-1])
    values = {unquote(key): unquote(value) for key, equals, value in pairs if key and equals}
    return tuple((key, "" if value == "__HIVE_DEFAULT_PARTITION__" else value) for key, value in values.items())
