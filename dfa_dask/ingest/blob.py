"""The bytes of a file, local or remote, packed or not, as a stream that outlasts an outage."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.runtime import files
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

    def _open_file(self) -> IO[bytes]:
        if "://" in self.url:
            return io.BufferedReader(_Remote(self), limits.HEAD_BYTES)
        try:
            if os.path.getsize(self.url) != self.size:
                raise self.changed()
            return files.retry(lambda: open(self.url, "rb"), self.url)
        except FileNotFoundError:
            raise self.vanished() from None

    def _open_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        try:
            return archive.open(str(self.member))
        except RuntimeError:
            raise InputError(
                f"{self.label} has a password or an unusual compression method. Unpack it first."
            ) from None

    def changed(self) -> InputError:
        return InputError(f"{self.label} changed while it was being read. Run again once it is complete.")

    def vanished(self) -> InputError:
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


class _Remote(io.RawIOBase):
    """Reads by ranges, each retried alone, so that an outage never makes a reader start over."""

    def __init__(self, blob: Blob) -> None:
        self.blob, self.at = blob, 0
        self.fs, self.path = files.locate(blob.url)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.at = max(0, offset + (0, self.at, self.blob.size)[whence])
        return self.at

    def readall(self) -> bytes:
        return self.read(max(0, self.blob.size - self.at)) or b""

    def readinto(self, buffer: Any) -> int:
        start, stop = self.at, min(self.at + len(buffer), self.blob.size)
        if stop <= start:
            return 0
        try:
            data = files.retry(lambda: self.fs.cat_file(self.path, start=start, end=stop), self.blob.url)
        except FileNotFoundError:
            raise self.blob.vanished() from None
        if len(data) != stop - start:
            raise self.blob.changed()
        buffer[: len(data)] = data
        self.at = stop
        return len(data)
