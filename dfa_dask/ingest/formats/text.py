"""Text files as blocks of whole records in UTF-8, whatever their encoding, packing and line ends."""

import codecs
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

import chardet
import numpy as np

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.formats.quotes import last_record_end, runaway_quote
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Table

WESTERN = ("cp1252", "iso8859-1")  # what text is taken for if it is not Unicode
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", *WESTERN)
_PEEKED_BYTES = 64 * 1024
_ROW_BYTES = 64  # about
_MARKUP = re.compile(
    r"\s*(?:(?P<web>mime-version:|<(?:!doctype html|html|table|meta|head|body|style|div)\b)|<\?xml|<!)", re.I
)
JSON_ARRAY = re.compile(r"\s*\[\s*(?:\{|\]\s*$)")
_PACKING = 8  # about how far packed text expands, to size pieces by


@dataclass(frozen=True)
class Head:
    """The first whole lines of a file. `complete` means that there are no more."""

    blob: Blob
    encoding: str
    text: str
    complete: bool

    def table_options(self, header_end: int = 0) -> dict[str, Any]:
        """What a TextTable needs to read the rows after a header, whose line end stands for all."""
        ending = re.compile(r"\r*\n|\r|\Z").search(self.text, max(0, header_end - 1))
        assert ending
        newline = ending[0][-1:] or "\n"
        lines = self.text.count(newline, 0, ending.start()) + 1 if header_end else 0
        size = self.blob.size * (_PACKING if self.blob.packed else 1)
        return {
            "label": self.blob.label,
            "blob": self.blob,
            "encoding": self.encoding,
            "newline": newline.encode(),
            "head_lines": lines,
            "weight": size / limits.PIECE_BYTES,
        }


def _encoding_of(blob: Blob, head: bytes, searched: int) -> str:
    """chardet sees the head and the first run of bytes that are not ASCII, as a file's first accent may come late."""
    data = head
    if searched and head.isascii():
        with blob.open() as stream:
            runs = itertools.islice(iter(partial(stream.read, limits.HEAD_BYTES), b""), searched // limits.HEAD_BYTES)
            data += next((run + stream.read(4) for run in runs if not run.isascii()), b"")  # 4 end a cut character
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS, compat_names=False)
    return "utf-8" if found["encoding"] in (None, "ascii") else found["encoding"]


def read_head(blob: Blob, encoding: str | None, searched: int) -> Head:
    size = limits.HEAD_BYTES
    data = blob.start(size)
    if len(data) == size and max(data.count(b"\n"), data.count(b"\r")) < 3:
        data = blob.start(size := 3 * limits.LINE_BYTES)
    complete = len(data) < size
    encoding = encoding or _encoding_of(blob, data, 0 if complete else searched)
    text = data.decode(encoding, "replace").removeprefix("\ufeff")
    _check_is_text(blob, text)
    if JSON_ARRAY.match(text):  # often one line
        return Head(blob, encoding, text, complete)
    end = max(text.rfind("\n"), text.rfind("\r")) + 1
    if not complete and not end:
        raise _too_long(f"{blob.label}, line 1")
    return Head(blob, encoding, text if complete else text[:end], complete)


def _check_is_text(blob: Blob, text: str) -> None:
    if markup := _MARKUP.match(text):
        kind = "HTML" if markup["web"] or "<html" in text[:4096].lower() else "XML"
        raise InputError(
            f"{blob.label} is not in a format that can be read: whatever its name, it is {kind}. "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        )
    if len(re.findall(r"[\x00-\x08]", text[:4096])) > len(text[:4096]) / 100 or text.lstrip().startswith("%PDF-"):
        raise InputError(
            f"{blob.label} is not in a format that can be read. Use Parquet, Feather, ORC, CSV, TSV, JSON, SQLite "
            "or xlsx, as it is or packed with gzip, zstd or zip."
        )


def _too_long(place: str) -> InputError:
    return InputError(
        f"{place}: the line is longer than the limit of {limits.LINE_BYTES:,} bytes. "
        "A log has one row a line; check that this is the right file."
    )


def count_lines(data: bytes, newline: bytes, stop: int | None = None) -> int:
    raw, step = np.frombuffer(data, np.uint8)[:stop], 2**18  # steps that stay in the processor's cache
    return sum(int(np.count_nonzero(raw[at : at + step] == newline[0])) for at in range(0, len(raw), step))


@dataclass(frozen=True)
class Block:
    """Whole records. If `unclosed`, it is instead the one line on which a quote opens and never closes."""

    data: bytes
    first_line: int  # counted from the start of the table's range
    line_ends: int
    last: bool  # of the file
    unclosed: bool = False


@dataclass(frozen=True, kw_only=True)
class TextTable(Table):
    blob: Blob
    encoding: str
    newline: bytes
    delimiter: bytes | None = None  # None where quotes never hide a line end
    start: int = 0
    stop: int | None = None
    aligned: bool = True  # whether `start` and `stop` lie between records
    head_lines: int = 0  # those from `start` to the first row

    @property
    def splittable(self) -> bool:
        """Whether the file can be entered at any byte, and its line ends and quotes found in the raw bytes."""
        single_byte = re.match(r"utf-8|ascii|cp125\d|iso8859", self.encoding)
        return bool(single_byte) and not self.blob.packed

    def split(self) -> Sequence[Table]:
        size = self.blob.size
        if not self.splittable or (count := -(-size // limits.PIECE_BYTES)) <= 1:
            return [self]
        return self._ranges([size * at // count for at in range(count + 1)], aligned=False, weight=1)

    def spots(self, count: int, rows: int) -> Sequence[Table]:
        if not self.aligned:
            return self._align().spots(count, rows)
        stop = self.blob.size if self.stop is None else self.stop
        if not self.splittable or stop - self.start <= rows * _ROW_BYTES:
            return [self]
        with self.blob.open() as stream:
            edges = [self._line_start(stream, self.start + (stop - self.start) * at // count) for at in range(1, count)]
        return self._ranges([self.start, *edges, stop], skip_bad_rows=True)  # these edges may lie inside quotes

    def _ranges(self, edges: Sequence[int], **changes: Any) -> list[Table]:
        return [
            replace(self, start=start, stop=stop, head_lines=0 if start else self.head_lines, **changes)
            for start, stop in itertools.pairwise(edges)
        ]

    def _align(self) -> "TextTable":
        """The range with its edges moved back to where records end. Its neighbours find the same places."""

        def record_end(position: int) -> int:
            if position == self.blob.size:
                return position
            # No record is longer than the limit, so that is far enough to look back.
            start = self._line_start(stream, position - limits.LINE_BYTES) if position > limits.LINE_BYTES else 0
            stream.seek(start)
            data = stream.read(max(0, position - start))
            end = last_record_end(data, self.delimiter, self.newline)
            if start and self.delimiter and runaway_quote(data[:end], self.delimiter, self.newline) is not None:
                end = last_record_end(data, self.delimiter, self.newline, quoted=True)  # it began inside a value
            return start + end

        with self.blob.open() as stream:
            return replace(self, start=record_end(self.start), stop=record_end(self.stop or 0), aligned=True)

    def place(self, line: int) -> str:
        """Names a line of the range. The lines before the range are counted only now, for a message."""
        start = (self if self.aligned else self._align()).start
        before = replace(self, start=0, stop=start, aligned=True)._raw(limits.BLOCK_BYTES) if start else ()
        return f"{self.label}, line {line + sum(data.count(self.newline) for data, _ in before)}"

    def hint(self) -> str:
        garbled = self.encoding in WESTERN and not "".join(self.names).isascii()
        return " The file is not UTF-8, so its names may be garbled: name its --encoding." if garbled else ""

    def blocks(self, peek: bool) -> Iterator[Block]:
        line, skip, carry = 1, self.head_lines, b""
        for fresh, final in self.utf8(_PEEKED_BYTES if peek else limits.BLOCK_BYTES):
            data = self._tidy(carry + fresh if carry else fresh)
            if final and data and not data.endswith(self.newline):
                data += self.newline
            self._check_lengths(data, line)
            at = 0
            while skip and (end := data.find(self.newline, at) + 1):
                at, line, skip = end, line + 1, skip - 1
            data = data[at:]
            while data and not skip:
                end = last_record_end(data, self.delimiter, self.newline)
                unclosed = not end and (final or len(data) > limits.LINE_BYTES)
                if unclosed:
                    end = data.find(self.newline) + 1
                if not end:
                    break
                block, data = data[:end], data[end:]
                ends = count_lines(block, self.newline)
                yield Block(block, line, ends, final and not data and self.stop in (None, self.blob.size), unclosed)
                line += ends
            carry = data

    def _tidy(self, data: bytes) -> bytes:
        return data

    def _check_lengths(self, data: bytes, line: int) -> None:
        at = 0
        while len(data) - at > limits.LINE_BYTES:
            end = data.rfind(self.newline, at, at + limits.LINE_BYTES + 1)
            if end < 0:
                raise _too_long(self.place(line + count_lines(data, self.newline, at)))
            at = end + 1

    def _raw(self, size: int) -> Iterator[tuple[bytes, bool]]:
        """The range's bytes as stored but unpacked, and whether they are its last."""
        with self.blob.open() as stream:
            if self.blob.packed:
                data = stream.read(size)
                while following := stream.read(size):
                    yield data, False
                    data = following
                yield data, True
                return
            at, stop = self.start, self.blob.size if self.stop is None else self.stop
            while at < stop:
                # Stopping at a line end spares `blocks` two copies of all the bytes.
                end = stop if stop - at < 1.25 * size else min(stop, self._line_start(stream, at + size))
                stream.seek(at)
                yield stream.read(end - at), end == stop
                at = end

    def _line_start(self, stream: IO[bytes], position: int) -> int:
        """Where the first line at or after a position starts, or that position if its line is too long."""
        stream.seek(position - 1)
        for at in range(position - 1, position + limits.LINE_BYTES, 4096):
            data = stream.read(4096)
            if (line_end := data.find(self.newline)) >= 0 or len(data) < 4096:
                return at + (line_end + 1 or len(data))
        return position

    def utf8(self, size: int) -> Iterator[tuple[bytes, bool]]:
        """The range's text in steps of about so many bytes, and whether each is its last."""
        decoder, line = codecs.getincrementaldecoder(self.encoding)(), 1
        for data, final in (self if self.aligned else self._align())._raw(size):
            try:
                if self.encoding != "utf-8" or not data.isascii() or decoder.getstate()[0]:  # else it needs no copy
                    data = decoder.decode(data, final).removeprefix("\ufeff").encode()
            except UnicodeDecodeError as error:
                line += error.object[: error.start].decode(self.encoding, "replace").count(self.newline.decode())
                raise InputError(
                    f"{self.place(line)}: the bytes {error.object[error.start : error.end]!r} are not {self.encoding} "
                    "text. Name the file's --encoding, such as cp1252 or shift_jis, or export it again as UTF-8."
                ) from None
            yield data, final
            line += count_lines(data, self.newline)
