"""CSV and its kin. Arrow parses the rows; only those of the wrong width are looked at in Python."""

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
from dfa_dask.ingest.cells import PADDING
from dfa_dask.ingest.columns import Wanted, stamped
from dfa_dask.ingest.formats.quotes import runaway_quote
from dfa_dask.ingest.formats.text import Block, Head, TextTable, count_lines
from dfa_dask.ingest.table import SKIP_HINT, Chunk, Table, is_totals_row, whole

_DELIMITERS = ",;\t|"
_RULE = re.compile(r"[-=+|,;:\s\x1a\x00\ufeff]*")
_NOTE = re.compile(r"#.*|```|\(\d+ rows?( affected)?\)", re.DOTALL)
_TAIL_BYTES = 4096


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

    @property
    def splittable(self) -> bool:
        return super().splittable and not self.spaced

    def _tidy(self, data: bytes) -> bytes:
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
                    f"{self.label}, line {block.first_line + count_lines(data, self.newline, quote)}: a quote "
                    f"opens and is not closed in {data[start:end].decode().strip()!r:.120}. Correct it, {SKIP_HINT}."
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
            raise InputError(
                f"{self.label}, line {line}: {text!r:.120} has {len(row)} fields where the header has "
                f"{len(self.names)}. Complete the row or quote values that hold {self.delimiter.decode()!r}, "
                f"{SKIP_HINT}."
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
                return f"{self.label}, line {line}"
        return self.label


def delimited_table(head: Head, wanted: Wanted) -> Table:
    declared = re.match(r'"?sep=([ -~\t])"?[\r\n]', head.text)  # Excel's own hint
    choices = []
    for delimiter in declared[1] if declared else _DELIMITERS:
        records = list(itertools.islice(_records(head.text, delimiter, True), limits.HEAD_ROWS))
        merit, at = wanted.header([row for _, row in records])
        choices.append((merit, delimiter, records[at:]))
        if merit[0] >= 3:
            break
    merit, delimiter, records = max(choices, key=lambda choice: choice[0])
    if not merit[1]:
        return Table(label=head.blob.label, names=())
    (end, header), rows = records[0], [row for _, row in records[1:] if row]
    names = tuple(name.strip(PADDING) for name in header)
    return DelimitedTable(
        **head.table_options(end),
        names=names,
        stamped=stamped(names, rows[0] if rows else ()),
        empty=head.complete and not head.text[end:].strip(PADDING + delimiter),
        delimiter=delimiter.encode(),
        width=_usual_width(names, rows),
        spaced=_is_spaced(head.text, delimiter),
    )


def _usual_width(names: Sequence[str], rows: Sequence[Sequence[str]]) -> int:
    """The header's width, or the rows' where the two differ only by empty fields at the end."""
    widths = {len(row) for row in rows}
    if len(widths) == 1 and not any(names[min(widths) :]) and not any(any(row[len(names) :]) for row in rows):
        return widths.pop()
    return len(names)


def _is_spaced(text: str, delimiter: str) -> bool:
    """Whether quotes follow the delimiter after a space, outside any quoted value."""
    if f'{delimiter} "' not in text:
        return False
    return any(cell.startswith(' "') for _, row in _records(text, delimiter) for cell in row)
