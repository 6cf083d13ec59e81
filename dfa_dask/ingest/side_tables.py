"""Small tables that go with a log: facts about customers or products, and lists of pairs."""

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import DataWarning, EmptyLog, InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.roles import Wanted, names_an_id
from dfa_dask.ingest.columns.vocabulary import known, simplify
from dfa_dask.ingest.formats.frames import is_frame
from dfa_dask.ingest.rows.ids import ROUNDED, parse_ids
from dfa_dask.ingest.rows.numerals import parse_numbers
from dfa_dask.ingest.sources.opening import Source, open_source
from dfa_dask.ingest.sources.pipes import spooled
from dfa_dask.ingest.table import Chunk, Table
from dfa_dask.runtime.spreadsheet import without_shields


@dataclass(frozen=True, eq=False)
class SideTable:
    """A table that is already read. A second reading might take another of its columns for the ids."""

    frame: pd.DataFrame


def read_side_table(source: Any, role: str, *, encoding: str | None = None) -> pd.DataFrame:
    """One row for each customer or product, indexed by its id as text. Rows without an id are left out."""
    if role not in ("customer", "product"):
        raise InputError(f"A side table describes a customer or a product, not a {role!r}.")
    if isinstance(source, SideTable):
        return source.frame
    if is_frame(source):
        source = _with_ids_in_a_column(source if isinstance(source, pd.DataFrame) else source.compute(), role)
    source = spooled(source)
    opened = _open(source, role, encoding)
    if not opened.tables:
        raise EmptyLog(f"There is a header but no rows in {opened.label}. Check the export.")
    first = opened.tables[0]
    if isinstance(source, pd.DataFrame):
        ids = pd.concat([_ids(chunk, role, first) for chunk in first.chunks([role])])
        frame = source.iloc[:, [at for at in range(source.shape[1]) if at != first.fields[role]]]
    else:
        alike = [table for table in opened.tables if not table.optional or _same_columns(table, first)]
        ids, frame = _read_files(alike, role)
    frame = _with_variants_filled(frame).set_axis(pd.Index(ids, name=role, dtype="str"))[ids.notna().to_numpy()]
    if not isinstance(source, pd.DataFrame):
        frame = frame.assign(**{name: _typed(frame[name], first) for name in frame if frame[name].dtype == "str"})
    return _without_repeats(frame, role, opened.label)


def read_pairs(source: Any, *, encoding: str | None = None) -> pd.DataFrame:
    """The distinct pairs in a table with a customer and a product column."""
    wanted = Wanted({"customer": None, "product": None}, cure="Name that column {role}")
    return _distinct_ids(open_source(spooled(source), wanted, encoding), list(wanted.roles))


def read_products_or_pairs(source: Any) -> pd.DataFrame:
    """The distinct pairs in a table if a column is named like a customer's id, and otherwise its products."""
    source = spooled(source)
    opened = _open(source, "product", None)
    if any(names_an_id("customer", table.names) for table in opened.tables):
        return read_pairs(source)
    return _distinct_ids(opened, ["product"])


def _distinct_ids(opened: Source, roles: list[str]) -> pd.DataFrame:
    parts = [
        pd.DataFrame({role: _ids(chunk, role, table) for role in roles}) for table, chunk in _chunks(opened.tables)
    ]
    ids = pd.concat(parts) if parts else pd.DataFrame(columns=roles, dtype="str")
    return ids.dropna().drop_duplicates().reset_index(drop=True)


def _open(source: Any, role: str, encoding: str | None) -> Source:
    """In a table about one kind of thing, a column named just "id" beats one like "description"."""
    cure = "Name the column of ids {role}_id"
    with contextlib.suppress(InputError):
        plain = open_source(source, Wanted({role: "id"}), encoding)
        if plain.tables and not any(
            simplify(name) != role and names_an_id(role, [name]) for name in plain.tables[0].names
        ):
            return plain
    return open_source(source, Wanted({role: None}, cure), encoding)


def _with_ids_in_a_column(frame: pd.DataFrame, role: str) -> pd.DataFrame:
    """The index holds the ids if no column is named like them, and it is more than row numbers."""
    if names_an_id(role, [*frame.columns, *frame.index.names]) or frame.index.nlevels > 1:
        levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
        return frame.reset_index(levels) if levels else frame
    numbered = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    if numbered or any(simplify(str(name)) == "id" for name in frame.columns):
        return frame
    return frame.rename_axis(f"{role}_id").reset_index()


def _same_columns(table: Table, other: Table) -> bool:
    return set(map(simplify, table.names)) == set(map(simplify, other.names))


def _chunks(tables: list[Table]) -> Iterator[tuple[Table, Chunk]]:
    return ((table, chunk) for table in tables for chunk in table.chunks(table.fields))


def _ids(chunk: Chunk, role: str, table: Table) -> pd.Series:
    ids = parse_ids(chunk.columns[role], role)
    if (rounded := ids.rounded[ids.codes]).any():
        row = int(rounded.argmax())
        name, value = table.all_names[table.fields[role]], str(chunk.columns[role][row])
        raise InputError(f"{chunk.where(role, row)}: column {name!r} holds {value!r}, {ROUNDED}.")
    text = ids.text if table.types else without_shields(ids.text)  # a text file may be one of our own
    return text.take(pa.array(ids.codes, mask=ids.blank[ids.codes])).to_pandas()


def _read_files(tables: list[Table], role: str) -> tuple[pd.Series, pd.DataFrame]:
    spellings: dict[str, str] = {}
    widened = []
    for table in tables:
        fields = dict(table.fields)
        for at, name in enumerate(table.all_names[: len(table.names)]):
            if name and at != table.fields[role] and not name.startswith("__index_level_"):
                if f"={name}" in fields:
                    raise InputError(f"{table.label} has two columns named {name!r}. Rename one.")
                first = spellings.setdefault(simplify(name), name)
                fields[f"={name if first in table.names else first}"] = at  # no role starts with =
        widened.append(replace(table, fields=fields))
    ids, parts = [], []
    for table, chunk in _chunks(widened):
        ids.append(_ids(chunk, role, table))
        columns = {key[1:]: _series(column, table) for key, column in chunk.columns.items() if key != role}
        parts.append(pd.DataFrame(columns, index=range(chunk.rows)))
    return pd.concat(ids), pd.concat(parts, ignore_index=True)


def _series(column: pa.Array, table: Table) -> pd.Series:
    if pa.types.is_dictionary(column.type) and not table.types:
        column = column.dictionary_decode()
    if pa.types.is_decimal(column.type):
        return pd.Series(cells.as_floats(column))
    if column.type in (pa.string(), pa.large_string()):
        text = cells.as_text(column).to_pandas()
        return text.mask(text == "")
    return column.to_pandas()


def _typed(column: pd.Series, table: Table) -> pd.Series:
    """Numbers if every value is one or says it is missing. Codes with leading zeros stay text."""
    text, codes = cells.distinct_text(pa.array(column.to_numpy(object), pa.string(), from_pandas=True))
    missing = cells.among(text, cells.NULL_WORDS)
    if table.types or missing.all() or cells.matches(text, r"0\d.*|\d{16,}").any():
        return column
    point, comma = parse_numbers(text, "."), parse_numbers(text, ",")
    fits = [numbers for numbers in (point, comma) if not np.isnan(numbers[~missing]).any()]
    if not fits:
        return column
    numbers = fits[0]
    if len(fits) == 2 and (differs := ~missing & (point != comma)).any():
        semicolons = getattr(table, "delimiter", None) == b";"
        numbers, at = comma if semicolons else point, int(differs.argmax())
        if semicolons or "," in text[at].as_py():
            warnings.warn(
                f"In column {column.name!r} of {table.label}, {text[at]} is read as {numbers[at]:g}. "
                "If that is wrong, save the numbers with a decimal point and no thousands separators.",
                DataWarning,
                stacklevel=2,
            )
    whole = not missing.any() and (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
    return pd.Series(numbers[codes].astype(np.int64 if whole else np.float64), index=column.index)


def _with_variants_filled(frame: pd.DataFrame) -> pd.DataFrame:
    """A shop's catalogue gives a product's title and type on the first of its variants only, under one handle."""
    handles = [name for name in frame if simplify(str(name)) in known("variants_of")]
    if len(handles) != 1 or not frame.columns.is_unique:
        return frame
    handle = frame[handles[0]].to_numpy()
    later = pd.Series(handle).duplicated().to_numpy() & pd.notna(handle)
    once = [name for name in frame if frame[name][later].isna().all()]
    return frame.assign(
        **{name: frame[name].fillna(frame[name].groupby(handle).ffill()) for name in once if isinstance(name, str)}
    )


def _without_repeats(frame: pd.DataFrame, role: str, label: str) -> pd.DataFrame:
    repeated = frame[frame.index.duplicated(keep=False)]
    if len(repeated) and frame.shape[1]:
        variants = repeated.astype(str).set_axis(range(frame.shape[1]), axis=1).reset_index().drop_duplicates()
        if len(clashes := variants[role][variants[role].duplicated()].unique()):
            more = f", and so do {len(clashes) - 1:,} more" if len(clashes) > 1 else ""
            message = f"In {label}, {role} {clashes[0]!r} has several rows that differ{more}."
            if role == "customer":
                raise InputError(f"{message} Keep one row for each customer.")
            warnings.warn(f"{message} The first is used. Keep one row for each product.", DataWarning, stacklevel=2)
    return frame[~frame.index.duplicated()]
