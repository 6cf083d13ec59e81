"""A long table as a page shows it: filtered by any column, sorted and cut into pages by the address."""

import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from fastapi import HTTPException
from numpy.typing import NDArray

from dfa_dask.report.wording import quoted
from dfa_dask.serve.searching import folded

PAGE_ROWS = 50
TESTS = {"is": "is", "not": "is not", "contains": "contains", "gte": "is at least", "lte": "is at most"}
_COMPARISONS = {"is": operator.eq, "not": operator.ne, "gte": operator.ge, "lte": operator.le}
_OWN_KEYS = ("q", "sort", "page", "format", "least_spend")
_FOR_PAGES = ("shown", "known_as")  # columns that only put others together


@dataclass(frozen=True)
class View:
    """How a table is listed. Columns that it lacks are passed over."""

    title: str
    columns: Mapping[str, str]  # headings by column
    choices: Sequence[str]  # columns whose values the form offers
    order: Sequence[str]  # the first that is there, with a minus for the largest first
    lead: str = ""


class ColumnFilter(NamedTuple):
    column: str
    test: str  # one of TESTS
    value: str


class Listing:
    """The rows of `table` that `keep` marks and that pass the filters in `asked`, but for those of the `applied` keys.

    A filter is `COLUMN=VALUE` or `COLUMN__TEST=VALUE`.
    """

    def __init__(
        self,
        view: View,
        table: pd.DataFrame,
        asked: Mapping[str, str],
        keep: NDArray[np.bool_],
        applied: Collection[str],
    ) -> None:
        self.view, self.asked, self._table = view, dict(asked), table
        self.fields = [name for name in table if name not in _FOR_PAGES]
        self.choices = {name: sorted(table[name].dropna().unique().tolist()) for name in view.choices if name in table}
        self.spend = next((name for name in ("matching_spend", "past_spend") if name in table), None)
        self.filters = {key: self._filter(key) for key in asked if key not in (*_OWN_KEYS, *applied)}
        for each in self.filters.values():
            keep = keep & _passing(table[each.column], each)
        if least := asked.get("least_spend"):
            spend = self._known(self.spend or "past_spend")
            keep = keep & _passing(table[spend].round(2), ColumnFilter("least_spend", "gte", least))
        if (sort := asked.get("sort", "")).lstrip("-").startswith("matching_") and "matching_purchases" not in table:
            sort = self.asked["sort"] = ""  # the form has just dropped the category or store that it was of
        self.order = sort or next(key for key in view.order if key.lstrip("-") in table)
        column = self._known(self.order.removeprefix("-"))
        keys = table[column].reset_index(drop=True)[keep]
        self._places = keys.sort_values(ascending=column == self.order, kind="stable").index
        self.columns = {name: heading for name, heading in view.columns.items() if name in table}
        used = dict.fromkeys([*(each.column for key, each in self.filters.items() if key not in self.choices), column])
        self.added = [name for name in used if name not in self.columns and (name != column or sort)]
        self.count = len(self._places)
        self.page, self.pages = page_of(asked.get("page", "1"), self.count, PAGE_ROWS)

    @property
    def rows(self) -> list[dict[Any, Any]]:
        return self._table.iloc[self._places[(self.page - 1) * PAGE_ROWS :][:PAGE_ROWS]].to_dict("records")

    @property
    def whole(self) -> pd.DataFrame:
        """The rows of all its pages, in their order."""
        return self._table[self.fields].iloc[self._places]

    def address(self, **changes: Any) -> str:
        """The query of the same list with these changes, from its first page."""
        return "?" + urlencode({key: value for key, value in (self.asked | {"page": None} | changes).items() if value})

    def _filter(self, key: str) -> ColumnFilter:
        column, _, test = key.rpartition("__")
        if key in self._table or test not in TESTS:
            column, test = key, "is"
        return ColumnFilter(self._known(column), test, self.asked[key])

    def _known(self, column: str) -> str:
        if column not in self._table:
            raise HTTPException(400, f"This list has no column {quoted(column)}. Use one of: {', '.join(self.fields)}.")
        return column


def asked_in(query: Mapping[str, str]) -> dict[str, str]:
    """An address's parameters without the empty ones, and with the form's three fields for a new filter as one."""
    asked = {key: value for key, value in query.items() if value.strip()}
    column, test, value = (asked.pop(f"_{field}", "") for field in ColumnFilter._fields)
    if value and not column:
        raise HTTPException(400, f"The filter for {quoted(value)} has no column. Choose one.")
    return asked | ({f"{column}__{test or 'is'}": value} if value else {})


def page_of(asked: str, rows: int, rows_a_page: int) -> tuple[int, int]:
    """The number of the page to show, and of the last."""
    if not (asked.isascii() and asked.isdigit() and len(asked) < 10 and int(asked)):
        raise HTTPException(400, f"The page cannot be {quoted(asked)}. Give a whole number of 1 or more.")
    last = max(-(-rows // rows_a_page), 1)
    return min(int(asked), last), last


def choice_text(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value) or "none"


def first_row(rows: pd.DataFrame) -> dict[Any, Any]:
    return next(iter(rows.to_dict("records")), {})


def _passing(values: pd.Series, asked: ColumnFilter) -> NDArray[np.bool_]:
    """Text is compared without case and accents, and times by their day."""
    wanted: Any = asked.value.strip()
    if asked.test != "contains" and values.dtype.kind in "iufM":
        if asked.test in ("is", "not") and wanted.casefold() == choice_text(""):
            return values.isna().to_numpy() == (asked.test == "is")
        try:
            if values.dtype.kind == "M":
                values, wanted = values.dt.tz_localize(None).dt.floor("D"), pd.to_datetime(wanted, format="%Y-%m-%d")
            else:
                wanted = float(wanted)
        except ValueError:
            example = "a date such as 2026-03-31" if values.dtype.kind == "M" else "a number such as 1250.5"
            raise HTTPException(400, f"{quoted(asked.column)} cannot be {quoted(wanted)}. Give {example}.") from None
        return _COMPARISONS[asked.test](values, wanted).to_numpy(bool, na_value=asked.test == "not")
    codes, distinct = pd.factorize(values)
    texts = folded(pa.array([wanted, *map(choice_text, [*distinct.tolist(), ""])]))  # a blank has the code -1
    if asked.test == "contains":
        return np.asarray(pc.match_substring(texts[1:], texts[0].as_py()))[codes]
    return _COMPARISONS[asked.test](np.asarray(texts[1:]), texts[0].as_py())[codes]
