"""Local and remote paths: whole-file writes, retries, and messages free of secrets."""

import contextlib
import glob
import os
import re
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime.redaction import redact

T = TypeVar("T")
PathLike = str | os.PathLike[str]

OUTAGE_SECONDS = 120.0
_TRANSIENT = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStream|HTTPClient|Disconnected")
_BUSY_ERRNOS = {5, 16, 110, 121}  # how s3fs reports a 5xx answer or a timeout


def absolute(path: PathLike) -> str:
    """A URL as it is, or a local path that means the same in a worker's working directory."""
    text = os.fspath(path).removeprefix("file://")
    if "::" in text:  # fsspec would take the part before it for the whole path
        raise InputError(f"A path cannot contain '::', as {redact(text)} does. Choose another name.")
    return text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text))


def locate(url: PathLike) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a URL and the path inside it. Listings are never cached."""
    url = absolute(url)
    options = {"use_listings_cache": False} if url.startswith(("s3://", "s3a://")) else {}
    try:
        return fsspec.core.url_to_fs(url, **options)
    except (ValueError, ImportError) as error:
        raise InputError(f"Cannot open {redact(url)}: {error}. Use a local path or an s3:// URL.") from None


def retry(action: Callable[[], T], url: str, seconds: float = OUTAGE_SECONDS) -> T:
    """Run a repeatable storage action, sitting out a brief outage and explaining a refusal."""
    deadline, pause = time.monotonic() + seconds, 0.25
    while True:
        try:
            return action()
        except (InputError, ClusterError):
            raise
        except Exception as error:
            if refusal := _refusal(error, url):
                raise InputError(refusal) from None
            if "://" not in url or not _is_transient(error):
                raise
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The storage behind {redact(url)} does not answer ({redact(str(error))}). "
                    "Check AWS_ENDPOINT_URL and the network, then run the same command again."
                ) from None
            time.sleep(pause)
            pause = min(2 * pause, 4.0)


def _is_transient(error: Exception) -> bool:
    return bool(_TRANSIENT.search(type(error).__name__)) or getattr(error, "errno", None) in _BUSY_ERRNOS


def _refusal(error: Exception, url: str) -> str | None:
    where = redact(url)
    if "Credential" in type(error).__name__ or (isinstance(error, PermissionError) and "://" in url):
        return (
            f"Access to {where} was refused: the credentials are missing or wrong. Set AWS_ACCESS_KEY_ID "
            "and AWS_SECRET_ACCESS_KEY, or a role, for the driver and for every worker."
        )
    if isinstance(error, PermissionError):
        return f"No permission for {where}. Change its permissions or choose another path."
    if isinstance(error, FileNotFoundError) and "bucket" in str(error).lower() and "://" in url:
        return f"The bucket of {where} does not exist. Create it or correct the name."
    return None


def read_bytes(url: str) -> bytes:
    fs, path = locate(url)
    return retry(lambda: fs.cat_file(path), url)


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

    local = isinstance(fs, LocalFileSystem)
    retry(write_local if local else lambda: fs.pipe_file(path, data), absolute(url))


def exists(url: str) -> bool:
    fs, path = locate(url)

    def look() -> bool:
        try:
            fs.info(path)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    return retry(look, url)


def file_sizes(url: str) -> dict[str, int]:
    """Every file below a folder, by its name relative to it. A folder that is absent has none."""
    fs, path = locate(url)
    prefix = path.rstrip("/") + "/"
    entries = retry(lambda: fs.find(path, detail=True), url)
    return {name.removeprefix(prefix): facts["size"] for name, facts in entries.items() if name.startswith(prefix)}


def size_of(url: str) -> int | None:
    fs, path = locate(url)
    return retry(lambda: fs.size(path), url) if exists(url) else None


def top_names(url: str) -> list[str]:
    """The names directly inside a folder."""
    fs, path = locate(url)
    try:
        names = retry(lambda: fs.ls(path, detail=False), url)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name.rstrip("/").removeprefix(path).strip("/") for name in names)


def list_files(url: str) -> list[str]:
    return sorted(file_sizes(url))


def remove(url: str) -> None:
    """Delete a file, or a folder with all in it, if it is there."""
    fs, path = locate(url)
    with contextlib.suppress(FileNotFoundError):
        if isinstance(fs, LocalFileSystem) or not glob.has_magic(path):
            retry(lambda: fs.rm(path, recursive=True), url)
            return
        # A remote `rm` would take the name for a pattern, and delete its neighbours.
        for name in retry(lambda: fs.find(path), url):
            retry(partial(fs.rm_file, name), url)


def check_bucket(url: str) -> None:
    """Fail now on a missing bucket or bad credentials. Some S3 servers would make the bucket unasked."""
    if url.startswith(("s3://", "s3a://")):
        fs, path = locate(url)
        bucket, _, prefix = path.partition("/")
        retry(lambda: fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1), url, 30.0)


def read_ranges(urls: list[str], spans: list[tuple[int, int]]) -> list[bytes]:
    """One run of bytes from each file; on S3 the requests overlap."""
    fs, paths = locate(urls[0])[0], [url.split("://")[-1] for url in urls]
    starts, ends = ([span[side] for span in spans] for side in (0, 1))

    def read() -> list[bytes]:
        ranges = fs.cat_ranges(paths, starts, ends)
        for item in ranges:
            if isinstance(item, Exception):
                raise item
        return ranges

    return retry(read, urls[0])
