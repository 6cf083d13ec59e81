"""A long table as a page shows it: filtered, sorted and cut into pages by the address, or whole as a CSV file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import numpy as np
import pandas as pd
from fastapi import HTTPException
from fastapi.responses import StreamingResponse

from dfa_dask.answers.tables import for_people
from dfa_dask.report.wording import quoted
from dfa_dask.runtime.spreadsheet import csv_pieces

PAGE_ROWS = 50


@dataclass(frozen=True)
class View:
    """Columns that a table lacks are passed over."""

    title: str
    columns: Mapping[str, str]  # headings by column
    searched: Sequence[str]
    choices: Sequence[str]  # columns to filter by
    order: Sequence[str]  # the first that is there, with a minus for the largest first
    lead: str = ""


class Listing:
    def __init__(self, view: View, table: pd.DataFrame, asked: Mapping[str, str]) -> None:
        self.view, self.asked = view, {key: value for key, value in asked.items() if value}
        self.columns = {name: heading for name, heading in view.columns.items() if name in table}
        self.choices = {name: sorted(table[name].dropna().unique().tolist()) for name in view.choices if name in table}
        keep = matching(table.filter(view.searched), self.asked.get("q", ""))
        for name in self.choices.keys() & self.asked.keys():
            keep &= table[name].isin([value for value in self.choices[name] if choice_text(value) == self.asked[name]])
        self.order = self.asked.get("sort") or next(key for key in view.order if key.lstrip("-") in table)
        if (column := self.order.removeprefix("-")) not in table:
            raise HTTPException(400, f"There is no column {quoted(column)} to sort by. Use one of: {', '.join(table)}.")
        keys = table[column].reset_index(drop=True)[np.asarray(keep)]
        self._table, self._places = table, keys.sort_values(ascending=column == self.order, kind="stable").index
        self.count, self.pages = len(self._places), max(-(-len(self._places) // PAGE_ROWS), 1)
        page = self.asked.get("page", "1")
        if not (page.isascii() and page.isdigit() and len(page) < 10 and int(page)):
            raise HTTPException(400, f"The page cannot be {quoted(page)}. Give a whole number of 1 or more.")
        self.page = min(int(page), self.pages)

    @property
    def rows(self) -> list[dict[Any, Any]]:
        return self._table.iloc[self._places[(self.page - 1) * PAGE_ROWS :][:PAGE_ROWS]].to_dict("records")

    def address(self, **changes: Any) -> str:
        """The query of the same list with these changes, from its first page."""
        return "?" + urlencode({key: value for key, value in (self.asked | {"page": None} | changes).items() if value})

    def download(self, name: str) -> StreamingResponse:
        return download(self._table.iloc[self._places].drop(columns="shown", errors="ignore"), name)


def choice_text(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value) or "none"


def matching(texts: pd.DataFrame, query: str) -> np.ndarray:
    """The rows that have each word of the query in some column, in any case."""
    keep = np.ones(len(texts), bool)
    for word in query.split()[:8]:
        found = [
            column.astype("str").str.contains(word, case=False, regex=False, na=False) for _, column in texts.items()
        ]
        keep &= np.logical_or.reduce([np.asarray(each, bool) for each in found])
    return keep


def download(table: pd.DataFrame, name: str) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(csv_pieces(for_people(table)), media_type="text/csv; charset=utf-8", headers=headers)


def first_row(rows: pd.DataFrame) -> dict[Any, Any]:
    return next(iter(rows.to_dict("records")), {})
