"""Pipes and standard input. A log is read more than once, so they are first copied to a temporary file."""

import os
import re
import shutil
import stat
import sys
import tempfile
import weakref
from typing import Any

from dfa_dask.errors import InputError

_OWN_DESCRIPTOR = re.compile(r"-|/dev/stdin|/(dev|proc/self)/fd/\d+")  # these mean another file in a worker


class Spool(os.PathLike[str]):
    """The copy of a pipe. It is deleted with this object."""

    def __init__(self, pipe: str) -> None:
        self.name = "standard input" if pipe in ("-", "/dev/stdin") else pipe
        if self.name != pipe and (sys.stdin is None or sys.stdin.isatty()):
            raise InputError("Nothing is piped to standard input. Pipe a log in, or name a file.")
        descriptor, self.path = tempfile.mkstemp(prefix="dfa-dask-pipe-")
        weakref.finalize(self, _remove, self.path)
        with open(descriptor, "wb") as copy:
            if self.name != pipe:
                shutil.copyfileobj(sys.stdin.buffer, copy)
            else:
                with open(pipe, "rb") as stream:
                    shutil.copyfileobj(stream, copy)

    def __fspath__(self) -> str:
        return self.path

    def __str__(self) -> str:
        return self.path


def _remove(path: str) -> None:
    if os.path.exists(path):
        os.remove(path)


def spooled(source: Any) -> Any:
    """A source that can be read again and again."""
    if isinstance(source, list | tuple) or hasattr(source, "__next__"):
        return [spooled(path) for path in source]
    if isinstance(source, str | os.PathLike) and _is_pipe(os.fspath(source)):
        return Spool(os.fspath(source))
    return source


def _is_pipe(path: str) -> bool:
    try:
        return path == "-" or stat.S_ISFIFO(os.stat(path).st_mode) or bool(_OWN_DESCRIPTOR.fullmatch(path))
    except (OSError, ValueError):
        return False


def with_pipe_names(text: str, source: Any) -> str:
    """A label or a message that names pipes as the user did."""
    for spool in source if isinstance(source, list) else [source]:
        if isinstance(spool, Spool):
            text = text.replace(spool.path, spool.name)
    return text
