"""Tables as Parquet, CSV or Excel files: whole or absent, and safe to open in a spreadsheet."""

import codecs
import contextlib
import io
import itertools
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from fsspec.implementations.local import LocalFileSystem

from dfa_dask.errors import InputError
from dfa_dask.runtime import files
from dfa_dask.runtime.files import PathLike
from dfa_dask.runtime.redaction import redact

_ENDINGS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv"}
_PIECE = 50_000  # rows
SHEET_ROWS = 2**20 - 1  # that a worksheet holds under its header
_LONGEST_CELL = 2**15 - 1  # characters
_EXACT_BELOW = 10**15  # a spreadsheet keeps 15 digits of a number
_FORMULA = r"^'*(?:\s*[=+\-@＝＋－＠]|[\t\r\n])"  # with apostrophes too, or '=1 could not be told from a shielded =1
_NEGATIVE_NUMBER = r"^-\d+(?:\.\d+)?$"


def check_ending(url: PathLike) -> str:
    """The format, "parquet" or "csv", that a file's name asks for. Cheap: call it before the work."""
    where = files.absolute(url)
    kind = _ENDINGS.get(os.path.splitext(where)[1].lower())
    if kind is None:
        raise InputError(f"Cannot tell the format of {redact(where)}. End its name in .parquet or .csv.")
    if os.path.isdir(where):
        raise InputError(f"{where} is a folder. Name a file to write.")
    parent, name = where.rsplit("/", 1)
    above, inside = parent.rsplit("/", 1) if "/" in parent else ("", parent)
    models = [parent] * (name in ("loadings.parquet", "arrays.parquet", "calendar.parquet")) + [above] * (
        inside in ("factors", "history", "ledger")
    )
    if any(files.exists(f"{model}/model.json") for model in models):
        raise InputError(f"Writing {redact(where)} would damage the model there. Choose another name.")
    return kind


def write_table(frames: Iterable[pd.DataFrame], url: PathLike, empty: pd.DataFrame | None = None) -> int:
    """Write frames with the same columns, without their index, and return the number of rows.

    `empty` gives the columns and their types, which otherwise come from the first frame. Only one frame is
    in memory at a time. A file for S3 is put together in the temporary folder, so that its upload can be retried.
    """
    write = _write_csv if check_ending(url) == "csv" else _write_parquet
    rows = 0

    def tables() -> Iterator[pa.Table]:
        nonlocal rows
        schema = None
        for frame in itertools.chain([] if empty is None else [empty.iloc[:0]], frames):
            if schema is None or len(frame):
                table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
                schema = schema or _plain(table.schema)
                rows += len(table)
                yield table.cast(schema)
        if schema is None:
            raise ValueError("Without `empty`, write_table needs at least one frame.")

    with _whole_file(files.absolute(url)) as file:
        write(tables(), file)
    return rows


def _plain(schema: pa.Schema) -> pa.Schema:
    """Categories differ from frame to frame, and a column of objects with no value yet is text."""
    kinds = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in schema.types)
    texts = (pa.string() if kind in (pa.null(), pa.large_string()) else kind for kind in kinds)
    return pa.schema(list(zip(schema.names, texts, strict=True)))


def _write_parquet(tables: Iterator[pa.Table], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in filter(len, itertools.chain([first], tables)):
            writer.write_table(table)


def _write_csv(tables: Iterator[pa.Table], file: BinaryIO) -> None:
    file.writelines(_csv_pieces(tables))


def csv_pieces(frame: pd.DataFrame, with_header: bool = True) -> Iterator[bytes]:
    """A frame as `write_table` would write it, a few rows at a time."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    table = table.cast(_plain(table.schema))
    return _csv_pieces((table.slice(first, _PIECE) for first in range(0, max(len(table), 1), _PIECE)), with_header)


def workbook(frame: pd.DataFrame) -> bytes:
    """An Excel file of at most `SHEET_ROWS` rows.

    Its cells have types, which a CSV file's lack: so an id such as 00024 or 1E5 stays as it is, and no text is run.
    """
    import xlsxwriter

    file = io.BytesIO()
    options = {"constant_memory": True, "default_date_format": "yyyy-mm-dd hh:mm:ss", "remove_timezone": True}
    with xlsxwriter.Workbook(file, options | {"nan_inf_to_errors": True}) as book:
        sheet, bold = book.add_worksheet(), book.add_format({"bold": True})
        sheet.add_write_handler(str, type(sheet).write_string)  # `write` would look in text for formulas and links
        sheet.freeze_panes(1, 0)
        for at, (name, column) in enumerate(frame.items()):
            width = max(len(str(value)) for value in [name, *column.head(100)])
            sheet.set_column(at, at, min(width, 50) + 2)
        sheet.write_row(0, 0, map(str, frame.columns), bold)
        for first in range(0, len(frame), _PIECE):
            columns = [_cells(column) for _, column in frame.iloc[first : first + _PIECE].items()]
            for row, cells in enumerate(zip(*columns, strict=True), first + 1):
                sheet.write_row(row, 0, cells)
    return file.getvalue()


def _cells(column: pd.Series) -> list[object]:
    """With None for a blank. Whole numbers that would be rounded, such as those of cards, become text."""
    if column.dtype.kind not in "biufM" or (column.dtype.kind in "iu" and (column.abs() >= _EXACT_BELOW).any()):
        column = column.astype("str").str[:_LONGEST_CELL].replace("", None)
    return column.astype(object).where(column.notna(), None).tolist()


def write_pieces(pieces: Iterable[bytes], url: str) -> None:
    with _whole_file(url) as file:
        file.writelines(pieces)


def _csv_pieces(tables: Iterator[pa.Table], with_header: bool = True) -> Iterator[bytes]:
    from pyarrow import csv

    yield codecs.BOM_UTF8 * with_header  # without it, Excel assumes the machine's own code page
    for number, table in enumerate(tables):
        columns = [_defused(column) if column.type == pa.string() else column for column in table.columns]
        names = _defused(pa.array(table.column_names, pa.string())).to_pylist()
        sink = pa.BufferOutputStream()
        csv.write_csv(
            pa.table(columns, names=names), sink, csv.WriteOptions(include_header=with_header and number == 0)
        )
        yield sink.getvalue().to_pybytes()


def _defused(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """An apostrophe before any text that a spreadsheet would run as a formula."""
    risky = pc.match_substring_regex(text, _FORMULA)
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _NEGATIVE_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", text, ""), text)


def without_shields(text: pa.Array) -> pa.Array:
    """Text as it was before a CSV file of ours put an apostrophe before it."""
    return pc.replace_substring_regex(text, f"^'({_FORMULA[1:]})", r"\1")


@contextlib.contextmanager
def _whole_file(url: str) -> Iterator[BinaryIO]:
    fs, path = files.locate(url)
    local = isinstance(fs, LocalFileSystem)
    files.check_bucket(url)
    folder = os.path.dirname(path) if local else tempfile.gettempdir()
    partial = os.path.join(folder, f".{os.path.basename(path)}.{uuid.uuid4().hex[:8]}.partial")
    try:
        os.makedirs(folder, exist_ok=True)
        file = open(partial, "wb")  # noqa: SIM115  (closed below; only a failure to open is the user's input)
    except OSError as error:
        cure = "Choose another path" if local else "Set TMPDIR to a folder that can be written"
        raise InputError(f"Cannot write in {folder} ({error.strerror}). {cure}.") from None
    try:
        with file:
            yield file
        files.request(url, lambda fs, path: os.replace(partial, path) if local else fs.put_file(partial, path))
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(partial)
