"""Local and remote paths: whole-file writes, retries, and messages free of secrets."""

import contextlib
import glob
import os
import re
import time
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem
from numpy.typing import NDArray

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime import access, failures
from dfa_dask.runtime.redaction import redact

T = TypeVar("T")
PathLike = str | os.PathLike[str]

OUTAGE_SECONDS = 120.0
_S3 = ("s3://", "s3a://")
_DELETE_PASSES = 3


def absolute(path: PathLike) -> str:
    """A URL as it is, or a local path that means the same in a worker's working directory. Slashes lean forward."""
    text = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", os.fspath(path))
    if "::" in text:  # fsspec would take the part before it for the whole path
        raise InputError(f"A path cannot contain '::', as {redact(text)} does. Choose another name.")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")


def real_path(url: str) -> str:
    """One name for a file, however it was reached, and also as Hadoop writes it."""
    url = re.sub("^s3[an]://", "s3://", re.sub(r"^file:/*(/|(?=[A-Za-z]:))", r"\1", url))
    return url if "://" in url else os.path.realpath(url).replace(os.sep, "/")


def is_s3(url: str) -> bool:
    return url.startswith(_S3)


def locate(url: PathLike) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a URL, with the options and keys of this moment, and the path inside it."""
    url = absolute(url)
    options = access.options_for(url)
    if is_s3(url):
        from dfa_dask.runtime import s3

        return s3.file_system(options), url.partition("://")[2]
    try:
        return fsspec.core.url_to_fs(url, **options)
    except (ValueError, ImportError) as error:
        raise InputError(redact(f"Cannot open {url}: {error}. Use a local path or an s3:// URL.")) from None


def retry(action: Callable[[], T], url: str, seconds: float = OUTAGE_SECONDS) -> T:
    """Run a repeatable storage action, sitting out `seconds` from its first failure and explaining a refusal."""
    deadline, pause, renewed = None, 0.25, False
    while True:
        try:
            return action()
        except (InputError, ClusterError):
            raise
        except Exception as error:
            if is_s3(url) and failures.blames_keys(error):
                from dfa_dask.runtime import s3

                s3.forget_keys()
                if not renewed:
                    renewed = True
                    continue
            if "://" not in url or not failures.is_transient(error):
                if refusal := failures.refusal(error, url):
                    raise refusal from None
                raise
            if deadline is None:
                deadline = time.monotonic() + seconds
            elif time.monotonic() > deadline:
                raise failures.outage(error, url) from None
            time.sleep(pause)
            pause = min(2 * pause, 4.0)


def request(url: PathLike, action: Callable[[Any, str], T], seconds: float = OUTAGE_SECONDS) -> T:
    """`retry` for `action(file system, path)`. Each attempt has the keys of its own moment."""
    return retry(lambda: action(*locate(url)), absolute(url), seconds)


def read_bytes(url: str) -> bytes:
    return request(url, lambda fs, path: fs.cat_file(path))


def read_array(url: str) -> NDArray[np.uint8]:
    """A file's bytes, writable. A local file is read without a copy."""
    fs, path = locate(url)
    if isinstance(fs, LocalFileSystem):
        return retry(lambda: np.fromfile(path, np.uint8), url)
    return np.frombuffer(read_bytes(url), np.uint8).copy()


def write_bytes(url: PathLike, data: bytes, *, durable: bool = False) -> None:
    """Write a file so that readers see all of it or none of it; if `durable`, also after a power cut."""
    fs, path = locate(url)

    def write_local() -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        folder, name = os.path.split(path)
        unfinished = os.path.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial")
        try:
            with open(unfinished, "wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(unfinished, path)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.remove(unfinished)

    if isinstance(fs, LocalFileSystem):
        retry(write_local, absolute(url))
    else:
        request(url, lambda fs, path: fs.pipe_file(path, data))


def details_of(url: str) -> dict[str, Any] | None:
    """fsspec's facts about a file or a folder, if it is there."""
    try:
        return request(url, lambda fs, path: fs.info(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(url: str) -> bool:
    return details_of(url) is not None


def is_folder(url: str) -> bool:
    """On S3 this takes one listing."""
    return request(url, lambda fs, path: fs.has_keys_below(path) if is_s3(url) else fs.isdir(path))


def file_details(url: str) -> dict[str, dict[str, Any]]:
    """Every file below a folder, by its name relative to it. A folder that is absent has none."""
    prefix = locate(url)[1].rstrip("/") + "/"
    entries = request(url, lambda fs, path: fs.find(path, detail=True))
    return {name.removeprefix(prefix): facts for name, facts in entries.items() if name.startswith(prefix)}


def file_sizes(url: str) -> dict[str, int]:
    return {name: facts["size"] for name, facts in file_details(url).items()}


def size_of(url: str) -> int | None:
    return None if (details := details_of(url)) is None else details["size"]


def top_names(url: str) -> list[str]:
    """The names directly inside a folder."""
    try:
        names = request(url, lambda fs, path: fs.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return []
    folder = locate(url)[1]
    return sorted(name.rstrip("/").removeprefix(folder).strip("/") for name in names)


def list_files(url: str) -> list[str]:
    return sorted(file_sizes(url))


def remove(url: str) -> None:
    """Delete a file, or a folder with all in it, if it is there, and see that it is gone."""
    left: set[str] = set()
    for _ in range(_DELETE_PASSES):
        with contextlib.suppress(FileNotFoundError):
            request(url, _delete)
        entries = request(url, lambda fs, path: fs.find(path, detail=True))
        before, left = left, {name for name, facts in entries.items() if facts["type"] == "file" and name[-1] != "/"}
        if not left:
            return
    if stuck := left & before:  # any others are new, from the last tasks of a run that was killed
        raise InputError(
            f"{redact(min(stuck))} is still there after it was deleted. "
            "Lift the lock or the rule that keeps it, or write elsewhere."
        )


def tidy(url: str) -> None:
    """Delete scratch files if that is allowed. The job's end reports any that stay."""
    with contextlib.suppress(InputError):
        remove(url)


def _delete(fs: Any, path: str) -> None:
    if isinstance(fs, LocalFileSystem) or not glob.has_magic(path):
        fs.rm(path, recursive=True)
    else:  # a remote `rm` would take the name for a pattern, and delete its neighbours
        for name in fs.find(path):
            fs.rm_file(name)


def check_deletable(folders: list[str]) -> None:
    """Fail now if files in these folders could not be deleted later. Nothing is written or lost."""
    if is_s3(folders[0]):  # S3 checks the permission even for a key that is absent
        absent = [f"{locate(folder)[1]}/.probe-{uuid.uuid4().hex}" for folder in folders]
        request(folders[0], lambda fs, _: fs.delete_keys(absent))
    for folder in folders:
        if os.path.isdir(folder) and not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"No permission to change {folder}. Change its permissions or choose another path.")


def check_bucket(url: str) -> None:
    """Fail now on a missing bucket or bad credentials. Some S3 servers would make the bucket unasked."""
    if is_s3(url):
        request(url, lambda fs, path: fs.has_keys_below(path), 30.0)


def read_ranges(urls: list[str], spans: list[tuple[int, int]]) -> list[bytes]:
    """One run of bytes from each file. On S3 the requests overlap, and only those that fail are repeated."""
    ranges: dict[int, bytes] = {}

    def read_more(fs: Any, _: str) -> dict[int, bytes]:
        wanted = [at for at in range(len(urls)) if at not in ranges]
        starts, ends = ([spans[at][side] for at in wanted] for side in (0, 1))
        answers = fs.cat_ranges([fs._strip_protocol(urls[at]) for at in wanted], starts, ends, on_error="return")
        if arrived := {at: data for at, data in zip(wanted, answers, strict=True) if not isinstance(data, Exception)}:
            return arrived
        raise answers[0]

    while len(ranges) < len(urls):
        ranges |= request(urls[0], read_more)
    return [ranges[at] for at in range(len(urls))]
