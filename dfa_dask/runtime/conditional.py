"""Small files that are made only if they are absent, and changed only if they are still one's own.

Neither call says whether it won: a put that is repeated after a lost answer fails against itself, and some stores
ignore conditions. The caller reads the file back.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from dfa_dask.runtime import files
from dfa_dask.runtime.failures import Reply

_UNSUPPORTED = {"NotImplemented", "InvalidArgument", "InvalidRequest", "UnsupportedHeader"}


def read(url: str, seconds: float = files.OUTAGE_SECONDS) -> bytes | None:
    try:
        return files.request(url, lambda fs, path: fs.cat_file(path), seconds)
    except FileNotFoundError:
        return None


def create(url: str, data: bytes) -> None:
    def attempt(fs: Any, path: str) -> None:
        if isinstance(fs, LocalFileSystem):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with suppress(FileExistsError), open(path, "xb") as file:
                file.write(data)
        elif (not files.is_s3(url) or not _put_if(fs, path, data, IfNoneMatch="*")) and not fs.exists(path):
            fs.pipe_file(path, data)

    files.request(url, attempt)


def rewrite(url: str, data: bytes, is_own: Callable[[bytes], bool], seconds: float) -> None:
    """A file that was deleted stays so, however long this process is held up between reading and writing."""

    def attempt(fs: Any, path: str) -> None:
        if isinstance(fs, LocalFileSystem):
            with open(path, "r+b") as file:
                if is_own(file.read()):
                    file.seek(0)
                    file.write(data)
                    file.truncate()
            return
        etag = fs.info(path).get("ETag") if files.is_s3(url) else None
        if is_own(fs.cat_file(path)) and not (etag and _put_if(fs, path, data, IfMatch=etag)):
            fs.pipe_file(path, data)

    with suppress(FileNotFoundError):
        files.request(url, attempt, seconds)


def _put_if(fs: Any, path: str, data: bytes, **condition: str) -> bool:
    """False if the store has no conditional puts."""
    try:
        fs.pipe_file(path, data, **condition)
    except FileExistsError:
        pass
    except OSError as error:  # s3fs makes EINVAL of most answers, so go by the answer itself
        answer = Reply.of(error)
        if answer and (answer.status == 501 or answer.code in _UNSUPPORTED):
            return False
        if not answer or answer.status not in (409, 412):
            raise
    return True
