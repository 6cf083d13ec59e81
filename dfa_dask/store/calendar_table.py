"""A calendar as a table of the cells that have sales, and a few small arrays."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.model_data import Shared
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.core.window import Clock
from dfa_dask.methods import method_named
from dfa_dask.store.arrow_bytes import parquet_file
from dfa_dask.store.tables import clock_numbers, codes

Arrays = dict[str, NDArray[np.float64]]
_ROWS_AT_ONCE = 2**19


def calendar_table(shared: Shared, products: NDArray[np.intp]) -> pa.Table:
    """Every period of these products."""
    calendar = shared.require_calendar()
    row, period = (axis.ravel() for axis in np.meshgrid(products, np.arange(calendar.periods.count), indexing="ij"))
    return _tabulator(shared)(row, period, calendar.sales.of_products(products).ravel())


def calendar_file(shared: Shared) -> bytes:
    """The cells that have sales, in order of product and period."""
    tabulate = _tabulator(shared)
    sink = pa.BufferOutputStream()
    schema = tabulate(*np.empty((3, 0), int)).schema
    coded = ["product", "time", "purchases"]
    with pq.ParquetWriter(sink, schema, write_page_checksum=True, use_dictionary=coded) as writer:
        for rows, sales in shared.require_calendar().sales.runs():
            cells = sales.tocoo()
            writer.write_table(tabulate(rows.start + cells.row, cells.col, cells.data))
    return sink.getvalue().to_pybytes()


def _tabulator(shared: Shared) -> Callable[..., pa.Table]:
    """Makes tables of cells. The ids, times and lifts that they share are computed once."""
    calendar = shared.require_calendar()
    ids = pa.array(shared.products, pa.string())
    times = pa.array(calendar.periods.labels(shared.window.clock))
    lifts = method_named(shared.method).lifts(calendar)

    def tabulate(row: NDArray, period: NDArray, purchases: NDArray) -> pa.Table:
        cells = {"product": ids.take(row), "time": times.take(period)}
        return pa.table(cells | {"purchases": purchases.astype(np.int64), "lift": lifts[row, period]})

    return tabulate


def calendar_arrays(calendar: Calendar) -> Arrays:
    periods, smoothness = calendar.periods, calendar.smoothness
    return {
        "calendar/periods": np.array([periods.origin, periods.length, periods.count, calendar.tick]),
        "calendar/wall_time": np.array([float(bool(periods.timezone))]),
        "calendar/smoothness": np.array([smoothness.half_lives, smoothness.pseudo_counts]),
    }


def calendar_from(data: bytes, arrays: Arrays, products: NDArray[np.object_], clock: Clock) -> Calendar:
    origin, length, count, tick = arrays["calendar/periods"].tolist()
    zone = clock.timezone if any(arrays.get("calendar/wall_time", ())) else None
    periods, names = Periods(origin, length, int(count), zone), pa.array(products, pa.string())
    file = parquet_file(data, read_dictionary=["product"])
    widths, filled = np.zeros(len(products), np.int64), 0
    period, purchases = (np.empty(file.metadata.num_rows, kind) for kind in (np.min_scalar_type(periods.count), "u4"))
    for batch in file.iter_batches(_ROWS_AT_ONCE, columns=["product", "time", "purchases"], use_threads=False):
        table, cells = pa.table(batch), slice(filled, filled := filled + len(batch))
        widths += np.bincount(codes(table["product"], names), minlength=len(products))
        period[cells], purchases[cells] = periods.at(clock_numbers(table["time"])), table["purchases"].to_numpy()
    sales = SalesTable.of_cells(widths, period, purchases, periods.count)
    return Calendar(periods, sales, Smoothness(*map(tuple, arrays["calendar/smoothness"].tolist())), tick)
