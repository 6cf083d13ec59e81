"""Some rows from all over a log, for what its header cannot tell. A small log is its own sample."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.table import Chunk, Table, spaced


@dataclass(frozen=True, kw_only=True, eq=False)
class Excerpt(Table):
    """Rows in memory, already keyed by their fields."""

    held: tuple[Chunk, ...]
    whole: bool  # whether they are all of the table's

    def chunks(self, keys: Iterable[str], *, peek: bool = False) -> Iterator[Chunk]:
        wanted = list(keys)
        return (replace(chunk, columns={key: chunk.columns[key] for key in wanted}) for chunk in self.held)


def excerpts(tables: Sequence[Table], rows: int, places: int) -> Iterator[Excerpt]:
    """About so many rows, from evenly spaced places."""
    chosen = spaced(tables, places)
    for table in chosen:
        share = rows // len(chosen)
        spots = table.spots(places // len(chosen), share)
        for spot in spots:
            held, left = [], share // len(spots)
            for chunk in spot.chunks(table.fields, peek=True):
                held.append(chunk)
                if (left := left - chunk.rows) <= 0:
                    break
            yield Excerpt(
                label=table.label,
                names=table.names,
                types=table.types,
                partition=table.partition,
                fields=table.fields,
                weight=0,
                held=tuple(held),
                whole=left > 0 and len(spots) == 1 and len(chosen) == len(tables),
            )


def sample(
    tables: Sequence[Table], rows: int = limits.SAMPLE_ROWS, places: int = limits.SAMPLE_PLACES
) -> Iterator[tuple[Table, Chunk]]:
    """A sample that never fails: reading the log itself says what is wrong with it, and where."""
    lenient = [replace(table, skip_bad_rows=True) for table in tables]
    with contextlib.suppress(InputError):
        for excerpt in excerpts(lenient, rows, places):
            yield from ((excerpt, chunk) for chunk in excerpt.held)


def sample_text(
    tables: Sequence[Table], names: Sequence[str], rows: int = limits.SAMPLE_ROWS, places: int = limits.SAMPLE_PLACES
) -> pd.DataFrame:
    """Some columns of tables with one header, as text with "" for no value. `attrs["typed"]` names the numeric ones."""
    fields = {f"={name}": tables[0].all_names.index(name) for name in names}
    chunks = [chunk for _, chunk in sample([replace(table, fields=fields) for table in tables if names], rows, places)]

    def column(key: str) -> pa.Array:
        values = cells.whole(pa.chunked_array([cells.as_text(chunk.columns[key]) for chunk in chunks], pa.string()))
        return pc.if_else(cells.among(values, cells.NULL_WORDS), "", values)

    text = pa.table({key[1:]: column(key) for key in fields}).to_pandas()
    text.attrs["typed"] = [key[1:] for key in fields if all(cells.is_number(one.columns[key].type) for one in chunks)]
    return text
