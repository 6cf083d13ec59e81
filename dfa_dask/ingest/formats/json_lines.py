"""JSON Lines. Arrow parses a block whose fields each keep one type, and Python any other."""

import contextlib
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.json as arrow_json

from dfa_dask.errors import InputError
from dfa_dask.ingest.cells import PADDING, text_of_cells
from dfa_dask.ingest.columns.roles import listed, stamped
from dfa_dask.ingest.columns.vocabulary import simplify
from dfa_dask.ingest.formats.text import Block, Head, TextTable
from dfa_dask.ingest.table import SKIP_HINT, Chunk, whole

_ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64()}
_COMMENTS = r"(?:(?:#|//|```)[^\r\n]*[\r\n]+)*"
AS_WRITTEN = json.JSONDecoder(parse_int=str, parse_float=str)  # so that long ids keep every digit


def _record(line: str, decoder: json.JSONDecoder = AS_WRITTEN) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(record := decoder.decode(line.strip(PADDING)), dict):
            return record
    return None


@dataclass(frozen=True, kw_only=True)
class JsonTable(TextTable):
    nested: tuple[str, ...]  # names whose first value is a list or an object
    unit = "line"

    def hint(self, merit: Callable[[Sequence[str]], float]) -> str:
        if not self.nested:
            return ""
        return f" Values inside {listed(self.nested)} are not read: flatten the file to one object for each purchase."

    def _chunks(self, fields: dict[str, int], peek: bool) -> Iterator[Chunk]:
        names = {key: self.names[at] for key, at in fields.items()}
        for block in self.blocks(peek):
            yield self._with_arrow(block, names) or self._with_python(block, names)

    def _lines(self, block: Block) -> Iterator[tuple[int, str]]:
        lines = io.TextIOWrapper(io.BytesIO(block.data), "utf-8", newline=self.newline.decode())
        return ((number, line) for number, line in enumerate(lines, block.first_line) if line.strip(PADDING))

    def _with_arrow(self, block: Block, names: dict[str, str]) -> Chunk | None:
        if block.data.startswith(b"null") or self.newline + b"null" in block.data:
            return None  # Arrow would make a row of it
        plain = json.JSONDecoder()
        first = [_record(line, plain) or {} for _, line in itertools.islice(self._lines(block), 100)]
        types = {}
        for name in names.values():
            value = next((record[name] for record in first if record.get(name) is not None), "")
            types[name] = _ARROW_TYPES.get(type(value), pa.string())
        try:
            table = arrow_json.read_json(
                pa.BufferReader(block.data),
                arrow_json.ReadOptions(use_threads=False, block_size=len(block.data) + 16),
                arrow_json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return None
        columns = {key: whole(table.column(name)) for key, name in names.items()}
        for key, column in columns.items():
            # Arrow gives null for a key that is spelt another way, and rounds long numbers among floats.
            if column.null_count and self._is_respelt(block, names[key], column):
                return None
            if column.type == pa.float64() and (abs(column.fill_null(0).to_numpy()) >= 2**53).any():
                return None
        return Chunk(columns, len(table), partial(self._where, block)) if names else None

    def _is_respelt(self, block: Block, name: str, column: pa.Array) -> bool:
        if block.data.count(json.dumps(name).encode()) >= len(column):
            return False
        lines = itertools.compress(self._lines(block), column.is_null().to_pylist())
        keys = {key for _, line in lines for key in _record(line) or ()}
        return any(key != name and simplify(key) == simplify(name) for key in keys)

    def _where(self, block: Block, _key: str, row: int) -> str:
        return f"{self.label}, line {next(itertools.islice(self._lines(block), row, None), ('?',))[0]}"

    def _with_python(self, block: Block, names: dict[str, str]) -> Chunk:
        return self._from_records(((number, _record(line), line) for number, line in self._lines(block)), names)

    def _from_records(self, records: Iterable[tuple[int, Any, str]], names: dict[str, str]) -> Chunk:
        values: dict[str, list[Any]] = {key: [] for key in names}
        numbers, malformed, roles = [], 0, [key.isalpha() for key in names]
        for number, record, line in records:
            row = [_value(record, name) for name in names.values()] if isinstance(record, dict) else None
            if row is not None and not any(isinstance(value, dict | list) for value in itertools.compress(row, roles)):
                numbers.append(number)
                for column, value in zip(values.values(), row, strict=True):
                    column.append(value)
            elif self.skip_bad_rows:
                malformed += 1
            elif row is not None and (nested := [names[k] for k in names if k.isalpha() and names[k] in self.nested]):
                raise InputError(
                    f"{self.label}, {self.unit} {number}: {listed(nested[:1])} holds a list or an object, not one "
                    "plain value. Flatten the file to one object for each purchase."
                )
            else:
                raise InputError(
                    f"{self.label}, {self.unit} {number}: {line.strip()!r:.120} is not a JSON object with one plain "
                    f"value for each column. Correct it, {SKIP_HINT}."
                )
        columns = {key: text_of_cells(column) for key, column in values.items()}
        return Chunk(
            columns,
            len(numbers),
            lambda _, row: f"{self.label}, {self.unit} {numbers[row]}",
            {"malformed": malformed},
        )


def _value(record: dict[str, Any], name: str) -> Any:
    if name in record:
        return record[name]
    return next((value for key, value in record.items() if simplify(key) == simplify(name)), None)


def is_json(head: Head) -> bool:
    return bool(re.match(_COMMENTS + r'\s*(\{\s*["}]|\[\s*\{)', head.text))


def json_table(head: Head) -> JsonTable:
    records = [record for line in re.split(r"[\r\n]", head.text) if (record := _record(line))]
    if not records:
        raise InputError(
            f"{head.blob.label} is not JSON Lines, which has one whole object on each line, nor an array of objects. "
            "Convert it, for instance with jq -c '.orders[]' if the rows are under 'orders'."
        )
    start = re.compile(_COMMENTS).match(head.text)
    return JsonTable(**head.table_options(start.end() if start else 0), **json_names(records))


def json_names(records: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """What the first records tell about a table's columns."""
    keys = dict.fromkeys(key for record in records for key in record)
    spellings: dict[str, str] = {}
    names = tuple(key for key in keys if spellings.setdefault(simplify(key), key) == key or key in records[0])
    first = [records[0].get(name) for name in names]
    nested = tuple(name for name, value in zip(names, first, strict=True) if isinstance(value, dict | list))
    return {"names": names, "stamped": stamped(names, first), "nested": nested}
