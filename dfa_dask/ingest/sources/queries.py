"""A query of SQL over a shop's tables. DuckDB runs it within bounded memory, and its result is the log."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.columns.roles import listed, names_an_id
from dfa_dask.ingest.columns.vocabulary import says, simplify
from dfa_dask.ingest.formats.delimited import DelimitedTable
from dfa_dask.ingest.formats.parquet import parquet_table
from dfa_dask.ingest.formats.sqlite import quoted
from dfa_dask.ingest.money.spelling import decimal_mark
from dfa_dask.ingest.sources.blob import Blob
from dfa_dask.ingest.table import Chunk, Table

_WHOLE = r"-?(0|[1-9]\d{0,17})"  # 007 is an id
_TIME = r"(19|20)\d\d-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?"


def by_name(tables: Sequence[Table]) -> dict[str, list[Table]]:
    """Each table under its name or its file's. Files with like columns are also one table, under the name without its
    trailing numbers and under that of their folder, so that a query outlasts the dates in the names of exports."""
    own, shared = dict[str, list[Table]](), dict[str, list[Table]]()
    for table in tables:
        blob = getattr(table, "blob", None)
        path = PurePosixPath(blob.member or blob.url.replace(os.sep, "/") if blob else "log")
        name = getattr(table, "name", None) or re.sub(r"(\.[a-zA-Z]\w{0,6}){1,2}$", "", path.name)
        own.setdefault(name.lower(), []).append(table)
        folder = next((part for part in path.parts[-2::-1] if "=" not in part), "")
        for alias in {re.sub(r"[\W\d_]+$", "", name).lower(), folder.lower()} - {""}:
            shared.setdefault(alias, []).append(table)
    return {name: some for name, some in (shared | own).items() if len({columns_of(table) for table in some}) == 1}


def columns_of(table: Table) -> frozenset[str]:
    return frozenset(map(simplify, table.all_names))


class Database:
    """Tables that are copied to a temporary folder as a query needs them. The folder goes with this object."""

    def __init__(self, tables: Mapping[str, Sequence[Table]], skip_bad_rows: bool) -> None:
        import duckdb
        from dask.system import CPU_COUNT

        self.tables, self._skip, self._loaded = tables, skip_bad_rows, set[str]()
        self._folder, self.malformed = tempfile.TemporaryDirectory(prefix="dfa-dask-sql-"), 0
        settings = {"memory_limit": f"{limits.QUERY_BYTES}B", "python_enable_replacements": "false"}
        settings["threads"] = str(min(2, CPU_COUNT))
        self.connection = duckdb.connect(Path(self._folder.name, "tables.duckdb"), config={**settings})
        # A query may come with a model, so it sees these tables and nothing else.
        self.connection.execute("SET enable_progress_bar = false; SET enable_external_access = false")

    def load(self, name: str) -> dict[str, str]:
        """Copies a table, and gives the type of each column."""
        if name not in self._loaded:
            self._loaded.add(name)
            self._copy(name, self.tables[name])
        return {row[0]: row[1] for row in self.connection.execute(f"DESCRIBE {quoted(name)}").fetchall()}

    def _copy(self, name: str, tables: Sequence[Table]) -> None:
        first, table = tables[0], quoted(name)
        names = list({simplify(column): column for column in first.all_names if column}.values())
        declared = (
            dict(zip(first.names, first.types, strict=False)) if all(t.types == first.types for t in tables) else {}
        )
        kinds = {column: kind for column, kind in declared.items() if cells.is_number(kind) or cells.is_date(kind)}
        names = [column for column in names if not pa.types.is_nested(declared.get(column, pa.null()))]
        schema = pa.schema((column, kinds.get(column, pa.string())) for column in names)
        self.connection.from_arrow(schema.empty_table()).create(table)
        for chunk in self._chunks(tables, names):
            columns = [
                column if field.name in kinds else _text(column)
                for field, column in zip(schema, chunk.columns.values(), strict=True)
            ]
            self.connection.from_arrow(pa.table(columns, schema=schema)).insert_into(table)
        for column in (column for column in names if pa.types.is_null(declared.get(column, pa.null()))):
            self._type(table, column, isinstance(first, DelimitedTable))

    def _type(self, table: str, column: str, is_text_file: bool) -> None:
        """Gives a column of text the first type that all its values have. In a text file, 1.250 may be thousands."""
        value = quoted(column)
        marked = self.connection.sql(f"SELECT {value} FROM {table} WHERE regexp_matches({value}, '[.,]') LIMIT 4096")
        mark = decimal_mark(cells.whole(marked.to_arrow_table().column(0))) if is_text_file else "."
        is_id = says(column, "id") or any(names_an_id(role, [column]) for role in ("customer", "product"))
        decimals = r"(\.0)?" if is_id else rf"([{mark}]\d+(e-\d+)?)?" if mark else ""
        for kind, pattern in {
            "BIGINT": _WHOLE,
            "DOUBLE": rf"-?(0|[1-9]\d{{0,13}}){decimals}",
            "TIMESTAMP": _TIME,
        }.items():
            typed = f"TRY_CAST(replace({value}, ',', '.') AS {kind})"
            misfit = (
                f"FROM {table} WHERE NOT regexp_full_match({value}, ?) OR {value} NOTNULL AND {typed} ISNULL LIMIT 1"
            )
            if not self.connection.execute(misfit, [pattern]).fetchall():
                self.connection.execute(f"ALTER TABLE {table} ALTER {value} TYPE {kind} USING {typed}")
                break

    def _chunks(self, tables: Sequence[Table], names: Sequence[str]) -> Iterator[Chunk]:
        for table in (table for table in tables if not table.empty):
            places = {simplify(column): at for at, column in enumerate(table.all_names)}
            fields = {f"={column}": places[simplify(column)] for column in names}
            for chunk in replace(table, fields=fields, skip_bad_rows=self._skip).chunks(fields):
                self.malformed += chunk.skipped.get("malformed", 0)
                yield replace(chunk, columns={key: chunk.columns[key] for key in fields})

    def run(self, query: str) -> Table:
        """The query's result, as a file in the folder."""
        import duckdb

        path = os.path.join(self._folder.name, "result.parquet")
        try:
            with contextlib.closing(self.connection):
                if [one.type for one in duckdb.extract_statements(query)] != [duckdb.StatementType.SELECT]:
                    raise InputError("--sql takes one query that gives the log's rows, as in SELECT ... FROM ...")
                for name in self.tables:
                    if re.search(rf"(?<!\w){re.escape(quoted(name)[1:-1])}(?!\w)", query, re.IGNORECASE):
                        self.load(name)
                batches = self.connection.sql(query).select("*").to_arrow_reader(limits.PIECE_ROWS // 16)
                with pq.ParquetWriter(path, batches.schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch)
        except (duckdb.Error, OSError) as error:
            cause = str(error).partition("\n")[0].rstrip(".!")
            raise InputError(f"The query of --sql failed: {cause}. Its tables are {listed([*self.tables])}.") from None
        os.remove(os.path.join(self._folder.name, "tables.duckdb"))
        return replace(parquet_table(Blob(path, os.path.getsize(path))), label="the result of the query")


def _text(column: pa.Array) -> pa.Array:
    text = cells.as_text(column)
    return pc.if_else(cells.among(text, cells.NULL_MARKS), pa.scalar(None, pa.string()), text)
