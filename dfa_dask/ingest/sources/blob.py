"""The bytes of a file, local or remote, packed or not, as a stream that outlasts an outage."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import socket
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, Any

import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.lakes.snapshot import Projection
from dfa_dask.runtime import files
from dfa_dask.runtime.failures import ChangedError
from dfa_dask.runtime.ranges import RangeFile
from dfa_dask.runtime.redaction import redact

CODECS = {
    b"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",
    rb"BZh\d1AY": "bzip2",
    b"\xfd7zXZ\0": "xz",
}
_UNPACKERS: dict[str, Any] = {
    "gzip": gzip.open,
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
    "bzip2": bz2.open,
    "xz": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


@dataclass(frozen=True)
class Blob:
    """A file of `size` bytes, or a member of one that is a zip archive, perhaps under a codec."""

    url: str
    size: int
    member: str | None = None
    codec: str | None = None
    etag: str | None = None  # on S3, of the object that was listed
    modified: tuple[str, float] | None = None  # on a disk: the host that listed the file, and the time it saw
    projection: Projection | None = field(default=None, compare=False)  # for a file of a versioned table

    @staticmethod
    def listed(url: str, details: Mapping[str, Any]) -> "Blob":
        """The file as fsspec's `details` have it. If it changes from now on, reading it is refused."""
        if "://" in url:
            return Blob(url, details["size"], etag=details.get("ETag") if files.is_s3(url) else None)
        facts = os.stat(url)  # `details` may be those of a link
        return Blob(url, facts.st_size, modified=(socket.gethostname(), facts.st_mtime))

    @property
    def label(self) -> str:
        return redact(self.url) + (f" ({self.member})" if self.member else "")

    @property
    def packed(self) -> bool:
        return bool(self.member or self.codec)

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The unpacked bytes. Damage that is met while reading them becomes an InputError."""
        try:
            with contextlib.ExitStack() as stack:
                stream: Any = stack.enter_context(self._open_file())
                if self.member:
                    stream = stack.enter_context(self._open_member(zipfile.ZipFile(stream)))
                if self.codec:
                    stream = stack.enter_context(_UNPACKERS[self.codec](stream))
                yield _Bounded(stream, self) if self.packed else stream  # type: ignore[misc]
        except pa.ArrowMemoryError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{self.label} is damaged or cut short ({redact(str(error)):.200}). Copy or export it again."
            ) from None

    @contextlib.contextmanager
    def open_seekable(self) -> Iterator[IO[bytes]]:
        with self.open() as stream:
            if not self.packed:
                yield stream
                return
            copy = io.BytesIO()
            while data := stream.read(limits.BLOCK_BYTES):
                copy.write(data)
                self.check_fits_memory(copy.tell())
            copy.seek(0)
            yield copy

    def start(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def check_expansion(self, expanded: int) -> None:
        if expanded > max(limits.EXPANSION_FREE_BYTES, limits.EXPANSION_RATIO * self.size):
            raise InputError(
                f"{self.label} expands to over {limits.EXPANSION_RATIO} times its size, which is the limit for "
                "an archive or workbook. If it really is a log, unpack it or save it as CSV first."
            )

    def check_fits_memory(self, expanded: int) -> None:
        if expanded > limits.IN_MEMORY_BYTES:
            raise InputError(
                f"{self.label} expands past the limit of {limits.IN_MEMORY_BYTES // limits.MIB} MiB for a file "
                "that is unpacked in memory. Unpack it, or save it as CSV or Parquet."
            )

    @contextlib.contextmanager
    def _open_file(self) -> Iterator[IO[bytes]]:
        if "://" in self.url:
            if not files.is_s3(self.url) and files.size_of(self.url) not in (None, self.size):
                raise self._changed()
            with io.BufferedReader(RangeFile(self.size, self._fetch), limits.HEAD_BYTES) as stream:
                yield stream
            return
        try:
            file = files.retry(lambda: open(self.url, "rb"), self.url)  # noqa: SIM115
        except FileNotFoundError:
            raise self._vanished() from None
        with file:
            self._check_unchanged(file)
            yield file
            self._check_unchanged(file)

    def _fetch(self, start: int, stop: int) -> bytes:
        pin = {"etag": self.etag} if self.etag else {}
        try:
            data = files.request(self.url, lambda fs, path: fs.cat_file(path, start=start, end=stop, **pin))
        except ChangedError:
            raise self._changed() from None
        except FileNotFoundError:
            raise self._vanished() from None
        if len(data) != stop - start:
            raise self._changed()
        return data

    def _check_unchanged(self, file: IO[bytes]) -> None:
        facts = os.stat(self.url) if file.closed else os.fstat(file.fileno())
        host, modified = self.modified or (None, None)
        # Another host may have a copy of its own, with another time.
        if facts.st_size != self.size or (host == socket.gethostname() and facts.st_mtime != modified):
            raise self._changed()

    def _open_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        try:
            return archive.open(str(self.member))
        except RuntimeError:
            raise InputError(
                f"{self.label} has a password or an unusual compression method. Unpack it first."
            ) from None

    def _changed(self) -> InputError:
        return InputError(f"{self.label} changed while it was being read. Run again once it is complete.")

    def _vanished(self) -> InputError:
        return InputError(
            f"{self.label} cannot be found by the process that reads it. If it still exists, put it where every "
            "worker can see it, such as on S3 or a shared disk."
        )


class _Bounded:
    """Stops a stream that expands past the limit."""

    def __init__(self, stream: IO[bytes], blob: Blob) -> None:
        self.stream, self.blob, self.expanded = stream, blob, 0

    def read(self, size: int) -> bytes:
        data = self.stream.read(size)
        self.expanded += len(data)
        self.blob.check_expansion(self.expanded)
        return data
