"""CSV and its kin. Arrow parses the rows; only those of the wrong width are looked at in Python."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
import pyarrow.csv as arrow_csv

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import PADDING, whole
from dfa_dask.ingest.columns.roles import Wanted, stamped, wrong_count
from dfa_dask.ingest.formats.quotes import runaway_quote
from dfa_dask.ingest.formats.text import Block, Head, TextTable, count_lines
from dfa_dask.ingest.table import SKIP_HINT, Chunk, Table, is_totals_row

_DELIMITERS = ",;\t| "
_RULE = re.compile(r"[-=+|,;:\s\x1a\x00\ufeff]*")
_NOTE = re.compile(r"#.*|```|\(\d+ rows?( affected)?\)", re.DOTALL)
_ESCAPE = re.compile(rb'\\[\\"]')
_TAIL_BYTES = 4096
Records = list[tuple[int, list[str]]]


def _records(text: str, delimiter: str, spaced: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the position in the text at which it ends."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE_BYTES))
    lines = io.StringIO(text, newline="")
    for record in csv.reader(lines, delimiter=delimiter, skipinitialspace=spaced):
        yield lines.tell(), record


@dataclass(frozen=True, kw_only=True)
class DelimitedTable(TextTable):
    delimiter: bytes
    width: int  # of the rows, which may end in a delimiter that the header lacks
    spaced: bool  # whether spaces stand between a delimiter and an opening quote
    escaped: bool  # whether a quote in a value is written with a backslash

    @property
    def splittable(self) -> bool:
        return super().splittable and not (self.spaced or self.escaped or self.delimiter == b" ")

    def _tidy(self, data: bytes) -> bytes:
        if self.escaped:
            data = _with_doubled_quotes(data)
        if self.delimiter == b" ":  # columns may be aligned with runs of spaces
            return re.sub(rb'(?m)("[^"]*(?:"|\Z))|^ +| +(?=[ \r\n])', rb"\1", data)
        if not self.spaced:
            return data
        mark = re.escape(self.delimiter)
        field = rb'(?m)(^|%b) *("[^"]*(?:""[^"]*)*(?:"|\Z))(?: +(?=%b|[\r\n]))?' % (mark, mark)
        return re.sub(field, rb"\1\2", data)

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        for block in self.blocks(peek):
            yield self._parse(block, fields)

    def _parse(self, block: Block, fields: dict[str, int]) -> Chunk:
        skipped: Counter[str] = Counter()
        data = self._without_runaways(block, skipped) if block.unclosed else block.data
        if block.last:
            data = self._without_footer(data, skipped)
        table, odd = self._arrow(data, fields)
        if b'"' in data and len(table) + len(odd) + skipped.total() < block.line_ends:
            mended = self._without_runaways(replace(block, data=data), skipped)
            if mended is not data:
                table, odd = self._arrow(mended, fields)
        if padded := [row for text in odd if (row := self._odd_row(text, block, skipped))]:
            rewritten = io.StringIO()
            csv.writer(rewritten, delimiter=self.delimiter.decode()).writerows(padded)
            table = pa.concat_tables([table, self._arrow(rewritten.getvalue().encode(), fields)[0]])
        columns = {key: whole(table.column(str(at))) for key, at in fields.items()}
        return Chunk(columns, len(table), partial(self._where, block, fields, columns), dict(skipped))

    def _arrow(self, data: bytes, fields: dict[str, int]) -> tuple[pa.Table, list[str]]:
        odd: list[str] = []

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            odd.append(row.text)
            return "skip"

        used = sorted({str(at) for at in fields.values()}) or ["0"]
        table = arrow_csv.read_csv(
            pa.BufferReader(data or b"\n"),
            arrow_csv.ReadOptions(
                use_threads=False, block_size=len(data) + 16, column_names=list(map(str, range(self.width)))
            ),
            arrow_csv.ParseOptions(delimiter=self.delimiter.decode(), invalid_row_handler=set_aside),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(used, pa.string()), include_columns=used
            ),
        )
        return table, odd

    def _without_runaways(self, block: Block, skipped: Counter[str]) -> bytes:
        data = block.data
        while (quote := runaway_quote(data, self.delimiter, self.newline)) is not None:
            start, end = data.rfind(self.newline, 0, quote) + 1, data.find(self.newline, quote)
            if not self.skip_bad_rows:
                raise InputError(
                    f"{self.place(block.first_line + count_lines(data, self.newline, quote))}: a quote "
                    f"opens and is not closed in {data[start:end].decode().strip()!r:.120}. "
                    f"{_escape_cure(data[start:end].decode()) or 'Correct it'}, {SKIP_HINT}."
                )
            data = data[:start] + data[end:]
            skipped["malformed"] += 1
        return data

    def _without_footer(self, data: bytes, skipped: Counter[str]) -> bytes:
        """Cut off the totals and the notes that a report puts below its rows."""
        end, floor = len(data), len(data) - _TAIL_BYTES
        while end > max(0, floor):
            start = data.rfind(self.newline, 0, end - 1) + 1
            line = data[start:end].decode()
            row = self._split(line)
            if line.count('"') % 2:
                break
            if is_totals_row(row, self.fields):
                skipped["totals_row"] += 1
            elif len(row) == 1 < self.width and re.search(r"[^\W\d]\W? \S", line):
                skipped["note_row"] += 1
            elif line.strip(PADDING):
                break
            end = start
        return data[:end]

    def _split(self, text: str) -> list[str]:
        return next(_records(text, self.delimiter.decode()), (0, []))[1]

    def _odd_row(self, text: str, block: Block, skipped: Counter[str]) -> list[str] | None:
        """A row of the wrong width mended, or None once it is counted."""
        row = self._split(text)
        named = max((at + 1 for at, name in enumerate(self.names) if name), default=0)
        if _RULE.fullmatch(text):
            return None
        if is_totals_row(row, self.fields):
            skipped["totals_row"] += 1
        elif len(row) >= named and not any(cell.strip(PADDING) for cell in row[self.width :]):
            return (row + [""] * self.width)[: self.width]
        elif _NOTE.fullmatch(text.strip()) and len(row) == 1:
            skipped["note_row"] += 1
        elif self.skip_bad_rows:
            skipped["malformed"] += 1
        else:
            line = next((line for line, other in self._numbered(block) if other == row), block.first_line)
            cure = _escape_cure(text) or f"Complete the row or quote values that hold {self.delimiter.decode()!r}"
            header = "the header has" if self.head_lines or self.start else "--names gives"
            raise InputError(
                f"{self.place(line)}: {text!r:.120} has {len(row)} fields where {header} "
                f"{len(self.names)}. {cure}, {SKIP_HINT}."
            )
        return None

    def _numbered(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        text, line, start = block.data.decode(), block.first_line, 0
        for end, row in _records(text, self.delimiter.decode()):
            yield line, row
            line, start = line + text.count(self.newline.decode(), start, end), end

    def _where(self, block: Block, fields: dict[str, int], columns: dict[str, pa.Array], _: str, row: int) -> str:
        values = {fields[key]: [column[row].as_py()] for key, column in columns.items()}
        for line, record in self._numbered(block):
            if all(record[at : at + 1] == value for at, value in values.items()):
                return self.place(line)
        return self.label


def _with_doubled_quotes(data: bytes) -> bytes:
    return _ESCAPE.sub(lambda escape: b'""' if escape[0] == b'\\"' else escape[0], data)


def _escape_cure(line: str) -> str | None:
    if not re.search(r'\\[",;|\t]|\\$', line):
        return None
    return "It has a backslash escape. Export the file with such values in quotes, and their own quotes doubled"


def _first_records(text: str, delimiter: str) -> Records:
    return list(itertools.islice(_records(text, delimiter, True), limits.HEAD_ROWS))


def _find_header(head: Head, wanted: Wanted, delimiters: str) -> tuple[str, Records]:
    """The delimiter, and the records from the header on."""
    choices: list[tuple[tuple[float, int], str, Records]] = []
    for delimiter in delimiters:
        records = _first_records(head.text, delimiter)
        merit, at = wanted.header([row for _, row in records])
        if delimiter != " " or len(delimiters) == 1 or (merit[0] > 2 and all(best[1] < 3 for best, *_ in choices)):
            choices.append((merit, delimiter, records[at:]))
        if merit[0] >= 3:
            break
    merit, delimiter, records = max(choices, key=lambda choice: choice[0])
    return delimiter, records if merit[1] else []


def _supply_header(head: Head, wanted: Wanted, delimiters: str) -> tuple[str, Records]:
    """Like `_find_header`, for a file whose columns the user has named."""
    names = wanted.names
    records = {delimiter: _first_records(head.text, delimiter) for delimiter in delimiters}
    widths = {mark: Counter(len(row) for _, row in some if row) for mark, some in records.items()}
    usual = {mark: counts.most_common(1)[0][0] for mark, counts in widths.items() if counts}
    if not head.text.strip(PADDING):
        return ",", []
    marks = [mark for mark in usual if mark != " " and usual[mark] > 1] or list(usual)
    delimiter = max(marks, key=lambda mark: (usual[mark] == len(names), usual[mark]))
    rows = [row for _, row in records[delimiter] if len(row) == usual[delimiter]]
    if usual[delimiter] < len(names) or any(cell.strip(PADDING) for row in rows for cell in row[len(names) :]):
        raise wrong_count(head.blob.label, usual[delimiter], names)
    (end, first), *rest = records[delimiter]
    if wanted.score(first) > 2:  # it has a header after all
        return delimiter, [(end, list(names)), *rest]
    return delimiter, [(0, list(names)), *records[delimiter]]


def delimited_table(head: Head, wanted: Wanted) -> Table:
    declared = re.match(r'"?sep=([ -~\t])"?[\r\n]', head.text)  # Excel's own hint
    delimiters = declared[1] if declared else _DELIMITERS
    if wanted.names:
        delimiter, records = _supply_header(head, wanted, delimiters)
    else:
        delimiter, records = _find_header(head, wanted, delimiters)
    if not records:
        return Table(label=head.blob.label, names=())
    (end, header), rows = records[0], [row for _, row in records[1:] if row]
    names = tuple(name.strip(PADDING) for name in header)
    while delimiter == " " and not names[-1]:
        names, rows = names[:-1], []
    return DelimitedTable(
        **head.table_options(end),
        names=names,
        stamped=stamped(names, rows[0] if rows else ()),
        empty=head.complete and not head.text[end:].strip(PADDING + delimiter),
        delimiter=delimiter.encode(),
        width=_usual_width(names, rows),
        spaced=delimiter != " " and _is_spaced(head.text, delimiter),
        escaped=_is_escaped(head.text[end:], delimiter, len(names)),
    )


def _usual_width(names: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    """The header's width, or the rows' where the two differ only by empty fields at the end."""
    widths = {len(row) for row in rows}
    if len(widths) == 1 and not any(names[min(widths) :]) and not any(any(row[len(names) :]) for row in rows):
        return widths.pop()
    return len(names)


def _is_escaped(text: str, delimiter: str, width: int) -> bool:
    """Whether the rows make more sense if a backslash escapes a quote. A value may also just end in one."""

    def sound_rows(lines: str) -> int:
        count = 0
        with contextlib.suppress(csv.Error):
            for row in csv.reader(io.StringIO(lines, newline=""), delimiter=delimiter, strict=True):
                count += len(row) == width
        return count

    return '\\"' in text and sound_rows(_with_doubled_quotes(text.encode()).decode()) > sound_rows(text)


def _is_spaced(text: str, delimiter: str) -> bool:
    """Whether quotes follow the delimiter after a space, outside any quoted value."""
    if f'{delimiter} "' not in text:
        return False
    return any(cell.startswith(' "') for _, row in _records(text, delimiter) for cell in row)
