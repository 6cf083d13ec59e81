"""The tables of an analysis. Each is a CSV file for people and, but for the lists, an exact Parquet file."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.analysis import views
from dfa_dask.core.model_data import ModelData
from dfa_dask.forecast.lists import Forecast
from dfa_dask.forecast.scoring import tables
from dfa_dask.report import Report, sides
from dfa_dask.runtime import files
from dfa_dask.runtime.spreadsheet import write_table
from dfa_dask.store import folder
from dfa_dask.store.arrow_bytes import from_parquet, parquet_file
from dfa_dask.store.label_tables import CUSTOMERS, unpacked
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.switching import read_published

_LISTED = 10
_DIGITS = 6
_TIMES = ("time", "as_of", "last_visit", "first_sold", "last_sold", "peak")  # numbers, in a numeric log
_ROWS_AT_ONCE = 200_000
_IN_REPORT = {"products": "product_trends", "tastes": "factors"}  # the others have the same names there


def write_forecasts(model: ModelData, forecast: Forecast, out: str) -> None:
    """The two tables that grow with the customers."""
    _write_both(forecast._customer_tables(), "customers", out, unpacked(model.tables, CUSTOMERS)[0], model)
    labels = catalogue_of(model).labels.set_axis(pd.Index(model.shared.products, dtype="str"))
    lists = forecast._map(
        "Forecasting", tables.top_products, *forecast._list_request(_LISTED, False, None, None, False)
    )
    dated = (_beside(for_people(_dated(frame, model)), "product", labels) for frame in lists)
    write_table(dated, f"{out}/{folder.ANSWERS['next_purchases']}")


def write_findings(model: ModelData, report: Report, out: str) -> None:
    """Every other list that the page names."""
    for name, table in tables_of(report).items():
        _write_both([_dated(table, model)], name, out, None, model)


def tables_of(report: Report) -> dict[str, pd.DataFrame]:
    """By their names among the answers."""
    found = report._findings.tables
    own = {name: found.get(_IN_REPORT.get(name, name)) for name in folder.EXACT}
    own["taste_leaders"] = found.get("taste_categories", found.get("taste_products"))
    own["segment_favourites"] = found.get("segment_categories", found.get("segment_products"))
    return {name: table for name, table in own.items() if table is not None}


def read_answer(model: ModelData, name: str) -> pd.DataFrame | None:
    """An exact table, if the model's folder has it."""
    data = read_published(model, folder.EXACT[name])
    return None if data is None else from_parquet(data).to_pandas()


def _write_both(
    frames: Iterable[pd.DataFrame], name: str, out: str, side: pd.DataFrame | None, model: ModelData
) -> None:
    exact = f"{out}/{folder.EXACT[name]}"
    write_table(frames, exact)
    file = parquet_file(files.read_bytes(exact))
    batches = file.iter_batches(_ROWS_AT_ONCE) if file.metadata.num_rows else [file.read()]
    rounded = (for_people(batch.to_pandas()) for batch in batches)
    write_table(_with_columns(rounded, side, model), f"{out}/{folder.ANSWERS[name]}")


def _dated(frame: pd.DataFrame, model: ModelData) -> pd.DataFrame:
    return frame.assign(as_of=model.shared.window.times(np.ones(len(frame))))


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


def _with_columns(frames: Iterator[pd.DataFrame], table: pd.DataFrame | None, model: ModelData) -> Iterator[Any]:
    """The user's own columns of each customer, such as a name, go with the row."""
    if table is None or table.empty:
        return frames
    side = sides.aligned(table, views.customers(model).astype("str"))
    side = side.astype({name: "str" for name, kind in side.dtypes.items() if kind.kind in "Om"})
    return (_beside(frame, "customer", side) for frame in frames)


def _beside(frame: pd.DataFrame, key: str, facts: pd.DataFrame) -> pd.DataFrame:
    """The facts about each id, just after its column."""
    at, frame = frame.columns.tolist().index(key) + 1, frame.reset_index(drop=True)
    own = facts.reindex(frame[key]).reset_index(drop=True)
    own = own.rename(columns={name: f"{name} (yours)" for name in own.columns.intersection(frame.columns)})
    return pd.concat([frame.iloc[:, :at], own, frame.iloc[:, at:]], axis="columns")
