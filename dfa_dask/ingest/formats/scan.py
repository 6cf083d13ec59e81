"""One fast pass over the bytes of text files, to settle their encoding and where they can be split."""

import codecs
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from dfa_dask.ingest import limits
from dfa_dask.ingest.formats.quotes import last_record_end
from dfa_dask.ingest.formats.text import UNSETTLED, TextTable, count_lines
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.table import Piece, Table, pack
from dfa_dask.runtime.runner import Runner

_STEP = 4 * limits.MIB


@dataclass(frozen=True)
class _Cut:
    """The last place in a range where a record ends, the lines before it, and the state at the range's end."""

    position: int | None = None
    lines: int = 0
    quoted: bool = False


@dataclass(frozen=True)
class _Scan:
    valid: int  # characters beyond ASCII that are well-formed UTF-8
    invalid: int  # bytes that are not
    lines: int
    cuts: tuple[_Cut, _Cut]  # for a range that starts outside quotes, and inside


def split_tables(tables: Sequence[Table], runner: Runner, notes: Notes) -> list[Table]:
    """The tables as ranges that each fit a piece, with the encoding of text settled."""
    ranges = [_ranges(table) if isinstance(table, TextTable) else [] for table in tables]
    pieces = pack(itertools.chain.from_iterable(ranges))
    scans = itertools.chain.from_iterable(runner.stream(_scan_piece, pieces, None) if pieces else ())
    result: list[Table] = []
    guessed = []
    for table, own in zip(tables, ranges, strict=True):
        if not own or not isinstance(table, TextTable):
            result += table.split()
            continue
        own_scans = list(itertools.islice(scans, len(own)))
        valid, invalid = sum(scan.valid for scan in own_scans), sum(scan.invalid for scan in own_scans)
        if table.encoding == UNSETTLED and invalid > valid:
            table = replace(table, encoding="cp1252")
            guessed.append(table)
        elif table.encoding == UNSETTLED and invalid:
            notes.warn(
                f"{table.label} is mostly UTF-8, but {invalid:,} of its bytes are not, and are read as "
                "Windows-1252. If ids look garbled, name its --encoding or export it again."
            )
        result += _cut(table, own_scans)
    if guessed:
        more = f" and {len(guessed) - 1} more" if len(guessed) > 1 else ""
        likely = guessed[0].likely_encoding()
        cure = f"It looks more like --encoding {likely}." if likely else "--encoding names another code page."
        notes.tell(f"Not UTF-8, so read as Windows-1252: {guessed[0].label}{more}. {cure}")
    return result


def _ranges(table: TextTable) -> list[TextTable]:
    size = table.blob.size
    count = -(-size // limits.PIECE_BYTES) if table.splittable else 1
    if count <= 1:
        return [table] if table.encoding == UNSETTLED else []
    edges = [table.start, *(size * at // count for at in range(1, count)), size]
    return [replace(table, start=start, stop=stop, weight=1) for start, stop in itertools.pairwise(edges)]


def _cut(table: TextTable, scans: Sequence[_Scan]) -> Iterator[TextTable]:
    quoted, lines = False, 0
    for scan in scans[:-1]:
        cut = scan.cuts[quoted]
        if cut.position is not None and lines + cut.lines >= table.head_lines:
            yield replace(table, stop=cut.position, weight=1)
            table = replace(table, start=cut.position, lines_before=lines + cut.lines, head_lines=0)
        quoted, lines = cut.quoted, lines + scan.lines
    yield table


def _scan_piece(piece: Piece, _: None) -> list[_Scan]:
    return [_scan(table) for table in piece.tables if isinstance(table, TextTable)]


def _scan(table: TextTable) -> _Scan:
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    valid = invalid = lines = 0
    cuts = [_Cut(quoted=False), _Cut(quoted=True)]
    if table.stop is not None:  # a range takes the lines that start in it
        with table.blob.open() as stream:
            start = table.start if table.start <= len(codecs.BOM_UTF8) else table.line_start(stream, table.start)
            table = replace(table, start=start, stop=table.line_start(stream, table.stop))
    position = table.start
    for data, _ in table.raw(_STEP):
        if table.encoding == UNSETTLED and not data.isascii():
            text = decoder.decode(data)
            broken = text.count("\ufffd") - data.count("\ufffd".encode())
            invalid += max(0, broken)
            valid += len(text) - len(text.encode("ascii", "ignore")) - broken
        if table.stop is not None:
            lines += count_lines(data, table.newline)
            for at, cut in enumerate(cuts):
                if end := last_record_end(data, table.delimiter, table.newline, cut.quoted):
                    cuts[at] = _Cut(position + end, lines - data.count(table.newline, end), end < len(data))
                else:
                    cuts[at] = replace(cut, quoted=table.delimiter is not None)
            position += len(data)
    return _Scan(valid, invalid, lines, (cuts[0], cuts[1]))
