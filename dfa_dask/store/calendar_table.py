"""A calendar as a table of the cells that have sales, and a few small arrays."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.model_data import Shared
from dfa_dask.core.sales_table import SalesTable
from dfa_dask.methods import method_named
from dfa_dask.store.arrow_bytes import parquet_file
from dfa_dask.store.tables import clock_numbers, codes

Arrays = dict[str, NDArray[np.float64]]
_ROWS_AT_ONCE = 2**19


def calendar_table(shared: Shared, products: NDArray[np.intp]) -> pa.Table:
    """Every period of these products."""
    calendar = shared.calendar
    assert calendar is not None
    row, period = (axis.ravel() for axis in np.meshgrid(products, np.arange(calendar.periods.count), indexing="ij"))
    lifts = method_named(shared.method).lifts(calendar)
    return _table(shared, row, period, calendar.sales.of_products(products).ravel(), lifts)


def calendar_file(shared: Shared) -> bytes:
    """The cells that have sales, in order of product and period."""
    calendar = shared.calendar
    assert calendar is not None
    lifts, sink, none = method_named(shared.method).lifts(calendar), pa.BufferOutputStream(), np.empty(0, int)
    schema, coded = _table(shared, none, none, none, lifts).schema, ["product", "time", "purchases"]
    with pq.ParquetWriter(sink, schema, write_page_checksum=True, use_dictionary=coded) as writer:
        for rows, sales in calendar.sales.runs():
            cells = sales.tocoo()
            writer.write_table(_table(shared, rows.start + cells.row, cells.col, cells.data, lifts))
    return sink.getvalue().to_pybytes()


def _table(shared: Shared, row: NDArray, period: NDArray, purchases: NDArray, lifts: NDArray) -> pa.Table:
    assert shared.calendar is not None
    return pa.table(
        {
            "product": pa.array(shared.products, pa.string()).take(row),
            "time": pa.array(shared.calendar.periods.labels(shared.window.clock)).take(period),
            "purchases": purchases.astype(np.int64),
            "lift": lifts[row, period],
        }
    )


def calendar_arrays(calendar: Calendar) -> Arrays:
    periods, smoothness = calendar.periods, calendar.smoothness
    return {
        "calendar/periods": np.array([periods.origin, periods.length, periods.count, calendar.tick]),
        "calendar/smoothness": np.array([smoothness.half_lives, smoothness.pseudo_counts]),
    }


def calendar_from(data: bytes, arrays: Arrays, products: NDArray[np.object_]) -> Calendar:
    origin, length, count, tick = arrays["calendar/periods"].tolist()
    periods, names = Periods(origin, length, int(count)), pa.array(products, pa.string())
    file = parquet_file(data, read_dictionary=["product"])
    widths, filled = np.zeros(len(products), np.int64), 0
    period, purchases = (np.empty(file.metadata.num_rows, kind) for kind in (np.min_scalar_type(periods.count), "u4"))
    for batch in file.iter_batches(_ROWS_AT_ONCE, columns=["product", "time", "purchases"], use_threads=False):
        table, cells = pa.table(batch), slice(filled, filled := filled + len(batch))
        widths += np.bincount(codes(table["product"], names), minlength=len(products))
        period[cells], purchases[cells] = periods.at(clock_numbers(table["time"])), table["purchases"].to_numpy()
    sales = SalesTable.of_cells(widths, period, purchases, periods.count)
    return Calendar(periods, sales, Smoothness(*map(tuple, arrays["calendar/smoothness"].tolist())), tick)
