"""Ids that are given as a list, as a table with a column of them, or as a file with one on each line."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.ingest.columns.roles import names_an_id
from dfa_dask.ingest.rows.ids import as_ids
from dfa_dask.ingest.side_tables import read_side_table
from dfa_dask.ingest.sources.pipes import spooled
from dfa_dask.runtime import files
from dfa_dask.runtime.spreadsheet import without_shields


def read_ids(source: Any, role: str, *, encoding: str | None = None) -> NDArray[np.object_]:
    return read_id_table(source, role, encoding=encoding).index.to_numpy(object)


def read_id_table(source: object, role: str, *, encoding: str | None = None) -> pd.DataFrame:
    """The ids as an index, with any other columns that came with them."""
    if isinstance(source, list | tuple | set) or getattr(source, "ndim", None) == 1:
        return pd.DataFrame(index=pd.Index(as_ids(list(cast(Iterable[object], source))), dtype=object))
    source = spooled(source)
    if isinstance(source, str | os.PathLike) and (lines := _bare_lines(files.absolute(source), role, encoding)):
        source = pd.DataFrame({role: without_shields(pa.array(lines))})
    return read_side_table(source, role, encoding=encoding)


def _bare_lines(url: str, role: str, encoding: str | None) -> list[str]:
    """The lines of a text file of one column with no header, or else none. Its first id must not pass for one."""
    with suppress(OSError, UnicodeError, LookupError):
        text = files.read_bytes(url).decode(encoding or "utf-8").removeprefix("\ufeff")
        lines = [line.strip().strip('"') for line in text.splitlines() if line.strip()]
        if (
            lines
            and not re.search(r"[,;|\t\0{]", text)
            and not (names_an_id(role, lines[:1]) or lines[0].lower() == "id")
        ):
            return lines
    return []
