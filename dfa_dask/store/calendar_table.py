"""A calendar as a table of the cells that have sales, and a few small arrays."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.model_data import Shared
from dfa_dask.methods import method_named
from dfa_dask.store.tables import clock_numbers, codes

Arrays = dict[str, NDArray[np.float64]]


def calendar_table(shared: Shared, products: NDArray[np.intp] | None = None) -> pa.Table:
    """Every period of these products, or without any, the cells that have sales."""
    calendar = shared.calendar
    assert calendar is not None
    if products is None:
        cells = calendar.sales.sorted_indices().tocoo()
        row, period, purchases = cells.row, cells.col, cells.data
    else:
        row, period = (axis.ravel() for axis in np.meshgrid(products, np.arange(calendar.periods.count), indexing="ij"))
        purchases = calendar.sales[products].toarray().ravel()
    return pa.table(
        {
            "product": pa.array(shared.products, pa.string()).take(row),
            "time": pa.array(calendar.periods.labels(shared.window.clock)).take(period),
            "purchases": purchases.astype(np.int64),
            "lift": method_named(shared.method).lifts(calendar)[row, period],
        }
    )


def calendar_arrays(calendar: Calendar) -> Arrays:
    periods, smoothness = calendar.periods, calendar.smoothness
    return {
        "calendar/periods": np.array([periods.origin, periods.length, periods.count, calendar.tick]),
        "calendar/smoothness": np.array([smoothness.half_lives, smoothness.pseudo_counts]),
    }


def calendar_from(table: pa.Table, arrays: Arrays, products: NDArray[np.object_]) -> Calendar:
    """Takes its own arrays out of `arrays`."""
    origin, length, count, tick = arrays.pop("calendar/periods").tolist()
    periods = Periods(origin, length, int(count))
    cells = codes(table["product"], pa.array(products, pa.string())), periods.at(clock_numbers(table["time"]))
    sales = sparse.csr_array((table["purchases"].to_numpy().astype(float), cells), shape=(len(products), periods.count))
    return Calendar(periods, sales, Smoothness(*map(tuple, arrays.pop("calendar/smoothness").tolist())), tick)
