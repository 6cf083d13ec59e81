"""Columns of cells in which a spreadsheet has made dates of only some of the text."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dfa_dask.errors import InputError
from dfa_dask.ingest.cells import PADDING
from dfa_dask.ingest.dates import TYPED, parse_dates
from dfa_dask.ingest.table import Table


def mark_typed_dates(cells: Iterable[Any], table: Table) -> dict[Any, str]:
    """Text for the typed dates that reads the same in any order, if the column also has dates of text that do not."""
    values = set(cells)
    typed = {cell for cell in values if isinstance(cell, datetime.date) and cell is not pd.NaT}
    text = pa.array([cell.strip(PADDING) for cell in values if isinstance(cell, str)] if typed else [], pa.string())
    fits = ~np.isnan(np.fmax(*(parse_dates(text, order)[0] for order in ("dmy", "mdy"))))
    if not fits.any():
        return {}
    if all(date.day <= 12 for date in typed) and any(date.day != date.month for date in typed):
        if table.skip_bad_rows:
            return {}
        raise InputError(
            f"Column {table.names[table.fields['time']]!r} of {table.label} mixes typed dates with text such as "
            f"{min(text.filter(fits).to_pylist())!r}. No typed day is above 12, so a spreadsheet has probably "
            "swapped their days and months. Use the original export, or import it again with that column as text."
        )
    return {date: TYPED + date.isoformat() for date in typed}
