"""Pipes, and web servers that only send a file whole. A log is read again and in parts, so they are copied first."""

import os
import re
import shutil
import stat
import sys
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dfa_dask.errors import InputError
from dfa_dask.runtime import access, files
from dfa_dask.runtime.redaction import redact

_STANDARD_INPUT = ("-", "/dev/stdin")
_OWN_DESCRIPTOR = re.compile(r"-|/dev/stdin|/(dev|proc/self)/fd/\d+")  # these mean another file in a worker


class Spool(os.PathLike[str]):
    """The copy of a pipe. It is deleted with this object."""

    def __init__(self, pipe: str) -> None:
        self.name = "standard input" if pipe in _STANDARD_INPUT else redact(pipe)
        if pipe in _STANDARD_INPUT and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("Nothing is piped to standard input. Pipe a log in, or name a file.")
        descriptor, self.path = tempfile.mkstemp(prefix="dfa-dask-pipe-")
        weakref.finalize(self, Path(self.path).unlink, missing_ok=True)
        with open(descriptor, "wb") as copy:
            if pipe in _STANDARD_INPUT:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            elif "://" in pipe:
                files.request(pipe, lambda fs, url: fs.get_file(url, self.path))
            else:
                with open(pipe, "rb") as stream:
                    shutil.copyfileobj(stream, copy)

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.path


def spooled(source: Any, storage_options: Mapping[str, Any] | None = None) -> Any:
    """A source that can be read again and again."""
    if isinstance(source, list | tuple) or hasattr(source, "__next__"):
        return [spooled(path, storage_options) for path in source]
    if isinstance(source, str) and source.startswith(("http://", "https://")):
        access.grant(storage_options, source)
        return Spool(source) if files.request(source, _ignores_ranges) else source
    if isinstance(source, str | os.PathLike) and _is_pipe(os.fspath(source)):
        return Spool(os.fspath(source))
    return source


def _is_pipe(path: str) -> bool:
    try:
        return path == "-" or stat.S_ISFIFO(os.stat(path).st_mode) or bool(_OWN_DESCRIPTOR.fullmatch(path))
    except (OSError, ValueError):
        return False


def _ignores_ranges(fs: Any, url: str) -> bool:
    try:
        with fs.open(url, cache_type="none") as file:
            file.seek(1)
            file.read(1)
    except (ValueError, FileNotFoundError) as error:  # what is absent is for the listing to explain
        return isinstance(error, ValueError)
    return False


def with_pipe_names(text: str, source: Any) -> str:
    """A label or a message that names pipes as the user did."""
    for spool in source if isinstance(source, list) else [source]:
        if isinstance(spool, Spool):
            text = text.replace(spool.path, spool.name)
    return text
