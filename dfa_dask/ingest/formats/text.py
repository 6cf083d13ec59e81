"""Text files as blocks of whole records in UTF-8, whatever their encoding, packing and line ends."""

import codecs
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import AS_WINDOWS
from dfa_dask.ingest.formats.code_pages import likely_encoding
from dfa_dask.ingest.formats.quotes import last_record_end
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_PEEKED_BYTES = 64 * 1024
_ROW_BYTES = 64  # about
_MARKUP = re.compile(
    r"\s*(?:(?P<web>mime-version:|<(?:!doctype html|html|table|meta|head|body|style|div)\b)|<\?xml|<!)", re.I
)
JSON_ARRAY = re.compile(r"\s*\[\s*(?:\{|\]\s*$)")
_PACKING = 8  # about how far packed text expands, to size pieces by
# Until a scan has settled it: UTF-8, with any byte that breaks it taken as Windows-1252.
UNSETTLED = "unsettled"


@dataclass(frozen=True)
class Head:
    """The first whole lines of a file. `complete` means that there are no more."""

    blob: Blob
    encoding: str
    text: str
    mark_bytes: int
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
            "start": self.mark_bytes,
            "head_lines": lines,
            "weight": size / limits.PIECE_BYTES,
        }


def read_head(blob: Blob, encoding: str | None) -> Head:
    size = limits.HEAD_BYTES
    data = blob.start(size)
    if len(data) == size and max(data.count(b"\n"), data.count(b"\r")) < 3:
        data = blob.start(size := 3 * limits.LINE_BYTES)
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or {"utf-8-sig": "utf-8", "utf-16": None}.get(encoding or "", encoding)
    if encoding is None:
        even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
        wide = max(even, odd) > len(data[:400]) / 4 and min(even, odd) < max(even, odd) / 8
        encoding = UNSETTLED if not wide else "utf-16-le" if odd > even else "utf-16-be"
    data, complete = data[len(mark) :], len(data) < size
    text = data.decode("utf-8", AS_WINDOWS) if encoding == UNSETTLED else data.decode(encoding, "replace")
    _check_is_text(blob, text)
    if JSON_ARRAY.match(text):  # often one line
        return Head(blob, encoding, text, len(mark), complete)
    end = max(text.rfind("\n"), text.rfind("\r")) + 1
    if not complete and not end:
        raise too_long(blob.label, 1)
    return Head(blob, encoding, text if complete else text[:end], len(mark), complete)


def _check_is_text(blob: Blob, text: str) -> None:
    if markup := _MARKUP.match(text):
        kind = "HTML" if markup["web"] or "<html" in text[:4096].lower() else "XML"
        raise InputError(
            f"{blob.label} is not in a format that can be read: whatever its name, it is {kind}. "
            "Open it in a spreadsheet and save it as xlsx or CSV."
        )
    if len(re.findall(r"[\x00-\x08]", text[:4096])) > len(text[:4096]) / 100 or text.lstrip().startswith("%PDF-"):
        raise InputError(
            f"{blob.label} is not in a format that can be read. Use Parquet, Feather, ORC, CSV, TSV, JSON or xlsx, "
            "as it is or packed with gzip, zstd or zip."
        )


def too_long(label: str, line: int) -> InputError:
    return InputError(
        f"{label}, line {line}: the line is longer than the limit of {limits.LINE_BYTES:,} bytes. "
        "A log has one row a line; check that this is the right file."
    )


def count_lines(data: bytes, newline: bytes, stop: int | None = None) -> int:
    raw, step = np.frombuffer(data, np.uint8)[:stop], 2**18  # steps that stay in the processor's cache
    return sum(int(np.count_nonzero(raw[at : at + step] == newline[0])) for at in range(0, len(raw), step))


@dataclass(frozen=True)
class Block:
    """Whole records. If `unclosed`, it is instead the one line on which a quote opens and never closes."""

    data: bytes
    first_line: int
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
    lines_before: int = 0  # those before `start`
    head_lines: int = 0  # those from `start` to the first row

    @property
    def splittable(self) -> bool:
        """Whether the file can be entered at any byte, and its line ends and quotes found in the raw bytes."""
        single_byte = re.match(rf"{UNSETTLED}|utf-8|ascii|cp125\d|iso8859", self.encoding)
        return bool(single_byte) and not self.blob.packed

    def spots(self, count: int, rows: int) -> Sequence[Table]:
        stop = self.blob.size if self.stop is None else self.stop
        if not self.splittable or stop - self.start <= rows * _ROW_BYTES:
            return [self]
        with self.blob.open() as stream:
            edges = [self.line_start(stream, self.start + (stop - self.start) * at // count) for at in range(1, count)]
        spots = [replace(self, stop=[*edges, stop][0])] + [
            replace(
                self, label=f"{self.label} from byte {start:,} on", start=start, stop=end, head_lines=0, lines_before=0
            )
            for start, end in itertools.pairwise([*edges, stop])
        ]
        return [replace(spot, skip_bad_rows=True) for spot in spots]  # their edges may lie inside quotes

    def likely_encoding(self, merit: Callable[[str], float] = lambda _: 0) -> str | None:
        """Another code page than Windows-1252, if the head looks like one."""
        data = self.blob.start(_PEEKED_BYTES)
        if data.isascii() or self.encoding not in (UNSETTLED, "cp1252"):
            return None
        if "\ufffd" not in data.decode("utf-8", "replace")[:-1]:
            return None
        likely = likely_encoding(data, merit)
        return None if likely == "cp1252" else likely

    def hint(self, merit: Callable[[Sequence[str]], float]) -> str:
        if all(name.isascii() for name in self.names):
            return ""
        likely = self.likely_encoding(lambda text: merit(re.split(r'[,;\t|"\r\n]', text[:4096])))
        return f" The file is not UTF-8, so its names may be garbled: try --encoding {likely}." if likely else ""

    def blocks(self, peek: bool) -> Iterator[Block]:
        line, skip, carry = self.lines_before + 1, self.head_lines, b""
        for fresh, final in self._utf8(_PEEKED_BYTES if peek else limits.BLOCK_BYTES):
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
                raise too_long(self.label, line + count_lines(data, self.newline, at))
            at = end + 1

    def raw(self, size: int) -> Iterator[tuple[bytes, bool]]:
        """The range's bytes as stored but unpacked, and whether they are its last."""
        with self.blob.open() as stream:
            if self.blob.packed:
                stream.read(self.start)
                data = stream.read(size)
                while following := stream.read(size):
                    yield data, False
                    data = following
                yield data, True
                return
            at, stop = self.start, self.blob.size if self.stop is None else self.stop
            while at < stop:
                # Stopping at a line end spares `blocks` two copies of all the bytes.
                end = stop if stop - at < 1.25 * size else min(stop, self.line_start(stream, at + size))
                stream.seek(at)
                yield stream.read(end - at), end == stop
                at = end

    def line_start(self, stream: IO[bytes], position: int) -> int:
        """Where the first line at or after a position starts, or that position if its line is too long."""
        stream.seek(position - 1)
        for at in range(position - 1, position + limits.LINE_BYTES, 4096):
            data = stream.read(4096)
            if (line_end := data.find(self.newline)) >= 0 or len(data) < 4096:
                return at + (line_end + 1 or len(data))
        return position

    def _utf8(self, size: int) -> Iterator[tuple[bytes, bool]]:
        encoding = "utf-8" if self.encoding == UNSETTLED else self.encoding
        lenient = self.encoding in (UNSETTLED, "cp1252")
        decoder = codecs.getincrementaldecoder(encoding)(AS_WINDOWS if lenient else "strict")
        ascii_is_itself, line = encoding in ("utf-8", "cp1252"), self.lines_before + 1
        for data, final in self.raw(size):
            if not (ascii_is_itself and data.isascii() and not decoder.getstate()[0]):
                try:
                    data = decoder.decode(data, final).encode()
                except UnicodeDecodeError as error:
                    line += error.object[: error.start].decode(encoding, "replace").count(self.newline.decode())
                    raise InputError(
                        f"{self.label}, line {line}: the bytes {error.object[error.start : error.end]!r} are not "
                        f"{encoding} text. Name the file's encoding with --encoding, or export it again as UTF-8."
                    ) from None
            yield data, final
            if not lenient and not final:
                line += count_lines(data, self.newline)
