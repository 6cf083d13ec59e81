"""Spreadsheets. A sheet cannot be streamed, so it is parsed once and kept as Arrow columns."""

import contextlib
import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.blob import Blob
from dfa_dask.ingest.cells import PADDING, text_of_cells
from dfa_dask.ingest.columns import Wanted, stamped
from dfa_dask.ingest.table import Chunk, Piece, Table, is_totals_row

_EXACT = 1e15  # a spreadsheet keeps 15 digits of a number
_FOOTER_ROWS = 5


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


def _check_extent(blob: Blob, file: IO[bytes]) -> None:
    """A sheet takes memory for every cell up to its farthest, even the empty ones."""
    if not zipfile.is_zipfile(file):
        return
    archive = zipfile.ZipFile(file)
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as sheet:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                width = sum((letter - 64) * 26**at for at, letter in enumerate(corner[1][::-1]))
                if width * int(corner[2]) > limits.SHEET_CELLS:
                    raise InputError(
                        f"A sheet of {blob.label} reaches cell {(corner[1] + corner[2]).decode()}, past the limit "
                        f"of {limits.SHEET_CELLS:,} cells. Delete the stray rows and columns, or save it as CSV."
                    )


def _rows(book: Any, name: str) -> Iterator[list[Any]]:
    sheet = book.get_sheet_by_name(name)
    return sheet.iter_rows() if sheet.height else iter(())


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

    def load(self) -> "LoadedSheet":
        positions = sorted({at for at in self.fields.values() if at < len(self.names)})
        columns: list[list[Any]] = [[] for _ in positions]
        totals, tail = 0, list[list[Any]]()
        with _workbook(self.blob) as book:
            rows = itertools.islice(_rows(book, self.name), self.head_rows, None)
            while some := list(itertools.islice(rows, 10_000)):
                for at, column in zip(positions, columns, strict=True):
                    column += [row[at] for row in some]
                tail = (tail + some)[-_FOOTER_ROWS:]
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

    tables = []
    with _workbook(blob) as book:
        for sheet in book.sheets_metadata:
            if sheet.typ != SheetTypeEnum.WorkSheet:
                continue
            rows = list(itertools.islice(_rows(book, sheet.name), limits.HEAD_ROWS))
            (_, filled), at = wanted.header(rows)
            if filled:
                names = tuple((name or "").strip(PADDING) for name in text_of_cells(rows[at]).to_pylist())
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
                    )
                )
    return tables
