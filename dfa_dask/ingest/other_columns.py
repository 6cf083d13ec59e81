"""Columns whose values look like event types or statuses, under names that do not say so."""

import contextlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import pyarrow as pa

from dfa_dask.ingest import cells
from dfa_dask.ingest import vocabulary as words
from dfa_dask.ingest.columns import listed
from dfa_dask.ingest.filters import Status
from dfa_dask.ingest.formats.frames import FrameTable
from dfa_dask.ingest.formats.workbook import Sheet
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.table import Table
from dfa_dask.ingest.vocabulary import simplify

_ROWS = 2000
_MOST_VALUES = 12
_MOST = 0.9


def review_other_columns(table: Table, used: Iterable[str], notes: Notes) -> None:
    """Only a warning: with no name to go by, values are too little to leave rows out for."""
    for name, values in _first_values(table, set(map(simplify, used))).items():
        if len(values) > _MOST_VALUES or not words.SALE_WORDS.intersection(map(simplify, values)):
            continue
        verdicts = {value: Status(name).is_purchase(value) for value in values}
        others = sorted(value for value in values if verdicts[value] is False)
        if others and sum(values[value] for value in values if verdicts[value] is not None) > _MOST * values.total():
            condition = f"{name}!={','.join(others)}"
            notes.warn(
                f"Column {name!r} holds {listed(others)}, but those rows count as purchases. Leave them out with "
                f"--where {condition!r}, or accept all with --keep-non-purchases."
            )


def _first_values(table: Table, used: set[str]) -> dict[str, Counter[str]]:
    """Of the unused columns of text. Only the first rows are read, since a log may have hundreds of columns."""
    if isinstance(table, FrameTable) and table.lazy:
        return {}
    fields = {
        f"={name}": at
        for at, name in enumerate(table.names)
        if name and simplify(name) not in used and not words.OTHER_STATUS_NAME.search(simplify(name))
    }
    table = replace(table, fields=fields, skip_bad_rows=True)
    keys = [key for key in fields if _may_be_text(table.type_of(key))]
    with contextlib.suppress(ValueError, TypeError, pa.ArrowException):  # an unused column may hold anything
        table = table.top() if isinstance(table, Sheet) else table
        for chunk in table.chunks(keys, peek=True) if keys else ():
            texts = {key[1:]: column[:_ROWS] for key, column in chunk.columns.items() if _may_be_text(column.type)}
            return {name: Counter(filter(None, cells.as_text(text).to_pylist())) for name, text in texts.items()}
    return {}


def _may_be_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        kind = kind.value_type
    return pa.types.is_null(kind) or pa.types.is_string(kind) or pa.types.is_large_string(kind)
