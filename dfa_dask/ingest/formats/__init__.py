"""Tells a file's format from its first bytes, whatever its name, and looks at its head."""

import codecs
import re
import zipfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from dfa_dask.errors import InputError
from dfa_dask.ingest import limits
from dfa_dask.ingest.columns.roles import Wanted
from dfa_dask.ingest.formats.columnar import MAGIC, columnar_table
from dfa_dask.ingest.formats.delimited import delimited_table
from dfa_dask.ingest.formats.json_objects import JSON_START, json_table
from dfa_dask.ingest.formats.parquet import parquet_table
from dfa_dask.ingest.formats.sqlite import sqlite_tables
from dfa_dask.ingest.formats.text import Head, read_head
from dfa_dask.ingest.formats.workbook import sheet_tables
from dfa_dask.ingest.sources.blob import CODECS, Blob
from dfa_dask.ingest.sources.listing import data_names, list_blobs, partition_of
from dfa_dask.ingest.table import Table
from dfa_dask.runtime import files

_REMOTE_THREADS = 32
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def find_tables(paths: Sequence[files.PathLike], wanted: Wanted, encoding: str | None) -> tuple[list[str], list[Table]]:
    """The URLs of the files behind some paths, and the tables with a header in them."""
    if encoding is not None:
        try:
            "".encode(encoding)
            encoding = codecs.lookup(encoding).name
        except LookupError:
            raise InputError(f"Unknown --encoding {encoding!r}. Use a name like cp1250 or shift_jis.") from None
    blobs = list_blobs(paths)
    head_of = partial(read_head, encoding=encoding, searched=limits.ENCODING_BYTES // max(len(blobs), 1))

    def look(blob: Blob) -> list[Table]:
        return [replace(table, partition=partition_of(blob.url)) for table in _tables(blob, wanted, head_of)]

    with ThreadPoolExecutor(_REMOTE_THREADS) as pool:
        by_file = (pool.map if any("://" in blob.url for blob in blobs) else map)(look, blobs)
        return [blob.url for blob in blobs], [table for tables in by_file for table in tables if table.names]


def _tables(blob: Blob, wanted: Wanted, head_of: Callable[[Blob], Head]) -> Sequence[Table]:
    magic = blob.start(8)
    codec = next((name for mark, name in CODECS.items() if re.match(mark, magic)), None)
    if codec and not blob.codec:
        return _tables(replace(blob, codec=codec), wanted, head_of)
    if magic.startswith(b"PAR1"):
        return [parquet_table(blob)]
    if magic == b"SQLite f":
        return list(sqlite_tables(blob))
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        return sheet_tables(blob, wanted)
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zipped_tables(blob, wanted, head_of)
    for mark, kind in MAGIC.items():
        if magic.startswith(mark) and re.search(rb"[\0-\x08]", blob.start(1024)):  # a header may start with ORC too
            return [columnar_table(blob, kind)]
    head = head_of(blob)
    json = JSON_START.match(head.text)
    return [json_table(head, json.end(1)) if json else delimited_table(head, wanted)]


def _zipped_tables(blob: Blob, wanted: Wanted, head_of: Callable[[Blob], Head]) -> Sequence[Table]:
    with blob.open_seekable() as file:
        members = zipfile.ZipFile(file).infolist()
    names = sorted({member.filename for member in members})
    blob.check_expansion(sum(member.file_size for member in members))
    if _WORKBOOK_PARTS.intersection(names):
        blob.check_fits_memory(sum(member.file_size for member in members))
        return sheet_tables(blob, wanted)
    if blob.packed:
        raise InputError(f"{blob.label} is an archive inside an archive. Unpack the outer one first.")
    return [
        replace(table, optional=True)
        for name in data_names(names, blob.label)
        for table in _tables(replace(blob, member=name), wanted, head_of)
    ]
