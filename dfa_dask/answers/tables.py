"""The tables of an analysis. Each is a CSV file for people and, but for the lists, an exact Parquet file."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.window import Window
from dfa_dask.runtime import files
from dfa_dask.runtime.spreadsheet import csv_pieces, write_pieces, write_table
from dfa_dask.store import folder
from dfa_dask.store.arrow_bytes import from_parquet
from dfa_dask.store.switching import read_published

_DIGITS = 6
# How the names of the columns begin that come last, after `as_of`.
_AFTER_DATE = (
    "till_",
    "earlier_from",
    "recent_from",
    "sentence",
    "share_of_members",
    "share_of_others",
    "category_level",
    "unstable",
    "usual_spend",
    "lapse_p_value",
)
_TIMES = (
    "time",
    "as_of",
    "first",
    "last",
    "last_visit",
    "first_sold",
    "last_sold",
    "peak",
    "earlier_from",
    "recent_from",
)  # numbers, in a numeric log


@dataclass(frozen=True)
class LargeTable:
    """One that grows with the customers. Each block writes a piece of it, and one task joins those."""

    name: str
    place: str
    n_blocks: int

    def write_piece(self, number: int, shown: pd.DataFrame, exact: pd.DataFrame | None = None) -> None:
        files.write_bytes(self._piece(number, "csv"), b"".join(csv_pieces(shown, with_header=number == 0)))
        if exact is not None:
            write_table([exact], self._piece(number, "parquet"))

    def join(self) -> None:
        def pieces(kind: str) -> Iterator[bytes]:
            return (files.read_bytes(self._piece(number, kind)) for number in range(self.n_blocks))

        write_pieces(pieces("csv"), f"{self.place}/{folder.ANSWERS[self.name]}")
        if self.name in folder.EXACT:
            frames = (from_parquet(piece).to_pandas() for piece in pieces("parquet"))
            write_table(frames, f"{self.place}/{folder.EXACT[self.name]}")

    def _piece(self, number: int, kind: str) -> str:
        return f"{self.place}/{folder.PIECES}/{self.name}-{number}.{kind}"


def write_answer(named: tuple[str, pd.DataFrame], place: str) -> None:
    name, table = named
    write_table([table], f"{place}/{folder.EXACT[name]}")
    if name in folder.ANSWERS:
        write_table([for_people(table)], f"{place}/{folder.ANSWERS[name]}")


def read_answer(model: ModelData, name: str) -> pd.DataFrame | None:
    """An exact table, if the model's folder has it."""
    data = read_published(model, folder.EXACT[name])
    return None if data is None else from_parquet(data).to_pandas()


def dated(frame: pd.DataFrame, window: Window) -> pd.DataFrame:
    return frame if "as_of" in frame else in_released_order(frame.assign(as_of=window.times(np.ones(len(frame)))))


def in_released_order(frame: pd.DataFrame) -> pd.DataFrame:
    """Columns that were added to a table come after those that it first had, as the till's do."""
    return frame[sorted(frame.columns, key=lambda name: str(name).startswith(_AFTER_DATE))]


def for_people(frame: pd.DataFrame) -> pd.DataFrame:
    """Sums of money to the cent, times to the second, and other numbers to a few significant digits."""
    columns = {}
    for name, column in frame.items():
        if column.dtype.kind == "M":
            columns[name] = column.dt.as_unit("s")
        elif column.dtype.kind == "f" and name not in _TIMES:
            values = column.to_numpy(float)
            size = np.floor(
                np.log10(np.abs(values), where=np.isfinite(values) & (values != 0), out=np.zeros(len(values)))
            )
            places = 2 if "spend" in str(name) and "share" not in str(name) else np.maximum(_DIGITS - 1 - size, 0)
            places = np.where(size >= _DIGITS - 2, 2, places)
            rounded = np.round(values * 10.0 ** np.minimum(places, 22)) / 10.0 ** np.minimum(places, 22)
            tiny = np.flatnonzero(places > 22)  # beyond the powers of ten that a float holds exactly
            rounded[tiny] = [float(f"{value:.{_DIGITS}g}") for value in values[tiny]]
            columns[name] = rounded + 0.0
    return frame.assign(**columns)


def beside(frame: pd.DataFrame, key: str, facts: pd.DataFrame) -> pd.DataFrame:
    """The facts about each id, just after its column."""
    at, frame = frame.columns.tolist().index(key) + 1, frame.reset_index(drop=True)
    own = facts.reindex(frame[key]).reset_index(drop=True)
    own = own.rename(columns={name: f"{name} (yours)" for name in own.columns.intersection(frame.columns)})
    return pd.concat([frame.iloc[:, :at], own, frame.iloc[:, at:]], axis="columns")
