"""From whatever the user hands over to tables whose columns are known."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from dfa_dask.errors import EmptyLog, InputError
from dfa_dask.ingest.columns.roles import Wanted, bind, listed
from dfa_dask.ingest.formats import find_tables
from dfa_dask.ingest.formats.frames import frame_table, is_frame
from dfa_dask.ingest.formats.parquet import ParquetTable
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.sources.joins import Schema
from dfa_dask.ingest.sources.queries import Database, by_name, columns_of
from dfa_dask.ingest.table import Table
from dfa_dask.runtime import access
from dfa_dask.runtime.progress import logger
from dfa_dask.runtime.redaction import redact

NO_PRODUCT = "none"  # the column of products, in a log of receipts
_RECEIPT = "(receipt)"  # and their one product


@dataclass(frozen=True)
class Source:
    label: str
    paths: list[str]
    columns: dict[str, str]
    tables: list[Table]  # those with rows
    query: str | None = None  # whose result the table is
    database: Database | None = None  # holds that result alive


def open_source(
    source: Any,
    wanted: Wanted,
    encoding: str | None,
    *,
    timezone: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    sql: str | Literal[False] | None = False,
    skip_bad_rows: bool = False,
    notes: Notes | None = None,
) -> Source:
    """`sql` is a query over the tables. None asks for them to be joined if they must be."""
    tables: list[Table]
    if is_frame(source):
        paths, tables = list[str](), [frame_table(source)]
        label = tables[0].label
    else:
        given = list(source) if isinstance(source, list | tuple) or hasattr(source, "__next__") else [source]
        if odd := [path for path in given if not isinstance(path, str | os.PathLike)]:
            raise InputError(
                f"Cannot read a {type(odd[0]).__name__}. Give a path, a list of paths, or one pandas or Dask frame."
            )
        if not given:
            raise InputError("The list of paths is empty. Name at least one file.")
        access.grant(storage_options, given)
        paths, tables = find_tables(given, wanted, encoding)
        label = redact(paths[0]) if len(paths) == 1 else f"{len(paths):,} files from {redact(paths[0])} on"
    if not any(table.names for table in tables):
        raise EmptyLog(f"Nothing to read in {label}: it is empty. Check the export.")
    database, notes = None, notes or Notes()
    if sql or (sql is None and "product" in wanted.roles and len({columns_of(table) for table in tables}) > 1):
        schema = Schema(named := by_name(tables), wanted)
        if sql or (ways := schema.paths()):
            database = Database(named, skip_bad_rows)
            if not sql:
                sql, unused = schema.query(database, ways, tables)
                notes.tell(f"The tables are joined by this query, which --sql overrides: {sql}")
                if unused:
                    notes.tell(f"The join does not use {listed(unused)}.")
            tables = [database.run(sql)]
            if database.malformed:
                notes.tell(f"{database.malformed:,} malformed row(s) were left out before the query ran.")
    filled = [table for table in tables if not table.empty]
    columns, bound, others = bind(filled or tables, wanted)
    for table in others:
        logger.info(f"Left out, as it has other columns: {table.label}")
    if "time" in columns:
        bound = _with_utc_stated(bound, timezone)
    if "time" in columns and "product" not in columns:
        columns = {"customer": columns["customer"], "product": NO_PRODUCT} | columns
        bound = list(map(_with_one_product, bound))
    return Source(label, paths, columns, bound if filled else [], sql or None, database)


def _with_one_product(table: Table) -> Table:
    fields = table.fields | {"product": len(table.all_names)}
    return replace(table, partition=(*table.partition, (NO_PRODUCT, _RECEIPT)), fields=fields)


def _with_utc_stated(tables: list[Table], timezone: str | None) -> list[Table]:
    """Spark's times get their zone only where it matters, so that a model fitted without one still takes its logs."""
    if not (timezone or any(getattr(table.type_of("time"), "tz", None) for table in tables)):
        return tables
    return [table.with_utc_stated() if isinstance(table, ParquetTable) else table for table in tables]
