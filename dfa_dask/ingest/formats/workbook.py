"""Spreadsheets. A sheet cannot be streamed, so it is parsed once and kept as Arrow columns."""

import contextlib
import datetime
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.cells import PADDING, text_of_cells
from dfa_dask.ingest.columns.roles import Wanted, stamped, wrong_count
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Chunk, Piece, Table, is_totals_row

_EXACT = 1e15  # a spreadsheet keeps 15 digits of a number
_FOOTER_ROWS = 5
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
CellRange = tuple[tuple[int, int], tuple[int, int]]  # the row and column of its first and last cell


@contextlib.contextmanager
def _workbook(blob: Blob) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with blob.open_seekable() as file:
            _check_extent(blob, file)
            file.seek(0)
            with CalamineWorkbook.from_filelike(file) as book:
                yield book
    except CalamineError as error:
        raise InputError(
            f"{blob.label} cannot be opened as a workbook ({error}). Save it again without a password, or as CSV."
        ) from None


def _with_merged_cells(book: Any, name: str) -> tuple[Any, list[CellRange]]:
    """A sheet, and the corners of its merged cells, which calamine cannot give for OpenDocument."""
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), []
    return sheet, sheet.merged_cell_ranges or []


def _check_extent(blob: Blob, file: IO[bytes]) -> None:
    """A sheet takes memory for every cell up to its farthest value, even the empty ones."""
    if not zipfile.is_zipfile(file):
        return
    archive = zipfile.ZipFile(file)
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as sheet:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner and _number(corner[1]) * int(corner[2]) > limits.SHEET_CELLS:  # styles stretch that too
                with archive.open(name) as sheet:
                    column, row = _farthest_value(sheet)
                if _number(column) * row > limits.SHEET_CELLS:
                    raise InputError(
                        f"A sheet of {blob.label} reaches cell {column.decode()}{row}, past the limit of "
                        f"{limits.SHEET_CELLS:,} cells. Delete the stray rows and columns, or save it as CSV."
                    )


def _number(column: bytes) -> int:
    return sum((letter - 64) * 26**at for at, letter in enumerate(column[::-1]))


def _farthest_value(sheet: IO[bytes]) -> tuple[bytes, int]:
    columns, last, tail = {b"A"}, 0, b""
    while data := sheet.read(limits.BLOCK_BYTES):
        cells = _FILLED_CELL.findall(tail + data)
        columns |= {column for column, _ in cells}
        last, tail = max([last, *(int(row) for _, row in cells)]), data[-512:]
    return max(columns, key=_number), last


def _rows(sheet: Any) -> Iterator[list[Any]]:
    return sheet.iter_rows() if sheet.height else iter(())


def _unmerge(sheet: Any, merged: list[CellRange], head_rows: int, columns: dict[int, list[Any]]) -> None:
    """A merged cell keeps its value in its first row, but means it for all."""
    for (top, left), (bottom, _) in merged:
        column, first = columns.get(left - sheet.start[1], []), top - head_rows
        if 0 <= first < len(column):
            stop = min(bottom - head_rows + 1, len(column))
            column[first:stop] = [column[first]] * (stop - first)


def _column(cells: list[Any]) -> pa.Array:
    codes, values = pd.factorize(np.array(cells, dtype=object), use_na_sentinel=False)
    filled = {type(cell) for cell in values if cell != ""}
    if filled and filled <= {datetime.date, datetime.datetime}:
        return text_of_cells(cell or None for cell in values).cast(pa.timestamp("us")).take(codes)
    long = (f"{cell:.14E}" if type(cell) in (int, float) and abs(cell) >= _EXACT else cell for cell in values)
    return text_of_cells(long).take(codes).dictionary_encode()


@dataclass(frozen=True, kw_only=True)
class Sheet(Table):
    blob: Blob
    name: str
    head_rows: int
    first_rows: tuple[tuple[Any, ...], ...] = ()

    def top(self, names: Iterable[str]) -> "LoadedSheet":
        """The rows that were seen with the header. Any more would take a load of the whole sheet."""
        used = map(self.names.index, names)
        arrays = {at: text_of_cells(row[at] for row in self.first_rows) for at in used}
        return LoadedSheet(**vars(self), arrays=arrays, totals=0)

    def load(self) -> "LoadedSheet":
        positions = sorted({at for at in (*self.fields.values(), *self.carried) if at < len(self.names)})
        columns: list[list[Any]] = [[] for _ in positions]
        totals, tail = 0, list[list[Any]]()
        with _workbook(self.blob) as book:
            sheet, merged = _with_merged_cells(book, self.name)
            rows = itertools.islice(_rows(sheet), self.head_rows, None)
            while some := list(itertools.islice(rows, 10_000)):
                for at, column in zip(positions, columns, strict=True):
                    column += [row[at] for row in some]
                tail = (tail + some)[-_FOOTER_ROWS:]
            _unmerge(sheet, merged, self.head_rows, dict(zip(positions, columns, strict=True)))
        while tail and ((total := is_totals_row(tail[-1], self.fields)) or all(cell == "" for cell in tail[-1])):
            totals += total
            for column in (tail, *columns):
                column.pop()
        arrays = {at: _column(column) for at, column in zip(positions, columns, strict=True)}
        return LoadedSheet(**vars(self), arrays=arrays, totals=totals)

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        return self.load()._chunks(fields, peek)


@dataclass(frozen=True, kw_only=True)
class LoadedSheet(Sheet):
    arrays: dict[int, pa.Array]
    totals: int

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        yield Chunk(
            {key: self.arrays[at] for key, at in fields.items()},
            max(map(len, self.arrays.values()), default=0),
            lambda _, row: f"{self.label}, row {self.head_rows + row + 1}",
            {"totals_row": self.totals},
        )


def load_sheet(sheet: Sheet) -> Piece:
    return Piece((sheet.load(),))


def sheet_tables(blob: Blob, wanted: Wanted) -> list[Sheet]:
    from python_calamine import SheetTypeEnum

    tables, misfit = [], None
    with _workbook(blob) as book:
        for sheet in book.sheets_metadata:
            if sheet.typ != SheetTypeEnum.WorkSheet:
                continue
            loaded = book.get_sheet_by_name(sheet.name, load_merged_cells=False)
            rows = list(itertools.islice(_rows(loaded), limits.HEAD_ROWS))
            (_, filled), at = wanted.header(rows)
            if filled:
                names = tuple((name or "").strip(PADDING) for name in text_of_cells(rows[at]).to_pylist())
                if wanted.names and len(wanted.names) == len(names):
                    names, at = wanted.names, -1
                elif wanted.names:
                    misfit = wrong_count(f"{blob.label}, sheet {sheet.name!r},", len(names), wanted.names)
                    continue
                tables.append(
                    Sheet(
                        label=f"{blob.label}, sheet {sheet.name!r}",
                        names=names,
                        stamped=stamped(names, rows[min(at + 1, len(rows) - 1)]),
                        optional=True,
                        empty=at + 1 == len(rows) < limits.HEAD_ROWS,
                        blob=blob,
                        name=sheet.name,
                        head_rows=at + 1,
                        first_rows=tuple(map(tuple, rows[at + 1 :])),
                    )
                )
    if misfit and not tables:
        raise misfit
    return tables
