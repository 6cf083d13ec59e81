"""JSON Lines, and JSON arrays of objects. DuckDB parses both."""

import contextlib
import functools
import re
import tempfile
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.columns.roles import listed, stamped
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.formats.text import JSON_ARRAY, Head, TextTable
from dfa_dask.ingest.table import SKIP_HINT, Chunk

JSON_START = re.compile(r'((?:(?:#|//|```)[^\r\n]*[\r\n]+)*)\s*(?:\{\s*["}]|\[\s*\{|\[\s*\]\s*$)')  # after comments
_NEXT_PAGE = re.compile(rb"\][ \r]*\n\s*\[")  # where one array ends and another begins, as the pages of an API do


def _parse(objects: pa.Array) -> pa.MapArray:
    """Each object's values as JSON text, by their keys. Anything but an object gives null."""
    return evaluate("TRY(json::JSON::MAP(VARCHAR, JSON))", objects)


@functools.cache
def _database() -> Any:
    import duckdb

    return duckdb.connect(config={"threads": 1})


def evaluate(expression: str, json: pa.Array) -> pa.Array:
    """The result of an expression of SQL on a column named `json`."""
    with _database().cursor() as database:
        return cells.whole(database.from_arrow(pa.table({"json": json})).select(expression).to_arrow_table().column(0))


@dataclass(frozen=True, kw_only=True)
class JsonTable(TextTable):
    array: bool
    nested: tuple[str, ...] = ()  # names whose first value is a list or an object

    @property
    def splittable(self) -> bool:
        return super().splittable and not self.array

    def hint(self) -> str:
        cure = "flatten the file to one object for each purchase"
        return f" Values inside {listed(self.nested)} are not read: {cure}." if self.nested else ""

    def objects(self, peek: bool) -> Generator[tuple[pa.Array, np.ndarray]]:
        """The text of some objects, and the number of each one's line, or its place in the array."""
        if not self.array:
            for block in self.blocks(peek):
                lines = cells.as_text(pc.split_pattern(pa.array([block.data]), self.newline).flatten())
                filled = np.flatnonzero(~cells.among(lines, [""]))
                yield lines.take(filled), block.first_line + filled
            return
        from duckdb import InvalidInputException

        with tempfile.NamedTemporaryFile(prefix="dfa-dask-") as copy, _database().cursor() as database:
            copy.writelines(_NEXT_PAGE.sub(b",", data) for data, _ in self.utf8(limits.BLOCK_BYTES))
            copy.flush()
            try:
                database.execute("SET VARIABLE path = ?", [copy.name])  # a query with parameters would not stream
                rows, first = database.sql("FROM read_json_objects(getvariable('path'), format = 'array')"), 1
                for batch in rows.to_arrow_reader(limits.SAMPLE_ROWS // 8 if peek else limits.PIECE_ROWS // 20):
                    yield batch.column(0).cast(pa.string()), first + np.arange(len(batch))
                    first += len(batch)
            except (InvalidInputException, OSError):
                raise InputError(f"{self.label}: the JSON array is cut short or broken. Export it again.") from None

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        for text, numbers in self.objects(peek):
            parsed, columns = _parse(text), {}
            bad, spellings = cells.nulls(parsed), parsed.keys.unique().to_pylist()
            for key, name in ((key, self.names[at]) for key, at in fields.items()):
                alike = [other for other in spellings if simplify(other) == simplify(name) and other not in self.names]
                values = pc.coalesce(*(pc.map_lookup(parsed, each, "last") for each in (name, *alike)))
                columns[key] = evaluate("json ->> '$'", values)
                if key.isalpha() and name in self.nested and not self.skip_bad_rows:
                    raise InputError(
                        f"{self.label}: {name!r} holds a list or an object, not one plain value. Flatten the file to "
                        "one object for each purchase."
                    )
                bad |= key.isalpha() and cells.matches(values, r"[\[{].*")
            if bad.any() and not self.skip_bad_rows:
                raise InputError(
                    f"{self._where(numbers, '', row := int(bad.argmax()))}: {text[row].as_py()!r:.120} is not a JSON "
                    f"object with one plain value for each column. Correct it, {SKIP_HINT}."
                )
            columns = {key: column.filter(~bad) for key, column in columns.items()}
            yield Chunk(
                columns, int((~bad).sum()), functools.partial(self._where, numbers[~bad]), {"malformed": int(bad.sum())}
            )

    def _where(self, numbers: np.ndarray, _key: str, row: int) -> str:
        return f"{self.label}, object {numbers[row]}" if self.array else self.place(numbers[row])


def json_table(head: Head, start: int) -> JsonTable:
    """`start` is where the first object begins."""
    table = JsonTable(**head.table_options(start), names=(), array=bool(JSON_ARRAY.match(head.text)))
    if table.array:
        with contextlib.closing(table.objects(True)) as objects:
            text = next(objects, [pa.array([], pa.string())])[0]
    else:
        text = pa.array(re.split(r"[\r\n]+", head.text[start:]))
    records = _parse(text).drop_null()
    if not len(records) and not table.array:
        raise InputError(
            f"{head.blob.label} is not JSON Lines, which has one whole object on each line, nor an array of objects. "
            "Convert it, for instance with jq -c '.orders[]' if the rows are under 'orders'."
        )
    first, spellings = dict(records[0].as_py() if len(records) else ()), dict[str, str]()
    keys = records.keys.unique().to_pylist()
    names = tuple(key for key in keys if spellings.setdefault(simplify(key), key) == key or key in first)
    nested = tuple(name for name in first if str(first[name]).startswith(("[", "{")))
    values = [str(first.get(name)).strip('"') for name in names]
    return replace(table, names=names, stamped=stamped(names, values), nested=nested)
