"""The till's past, counted: by product or store and day for all answers, and by day and cohort for the outlook."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.core.sales_table import DailySales
from dfa_dask.errors import InputError
from dfa_dask.forecast.till.credits import moved_spend
from dfa_dask.forecast.till.groups import LATELY, GroupSales
from dfa_dask.forecast.till.lines import TillLines, till_lines, till_measures
from dfa_dask.forecast.till.shop import GUEST, TradeSums
from dfa_dask.forecast.till.weeks import Weeks
from dfa_dask.history.counts import fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.ledger.lines import combined
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.categories import NO_CATEGORY
from dfa_dask.views.fees import fee_products

PRODUCT, STORE = "product", "store"
MOST_DAYS = 70  # a log of up to so many is always counted by the day
_MOST_CELLS = 2**22  # products x days of a longer log, beyond which it is counted by the week
_DENSE = 8  # cells a line, up to which marking them all is quicker than sorting


@dataclass(frozen=True, eq=False)
class TillSales:
    """What an outlook is made from."""

    trade: TradeSums
    groups: GroupSales  # the stores if they were asked for, or else the products
    visits: Array | None  # of late, by row. A visit counts for one row of each group that was asked for.

    @staticmethod
    def of(trade: TradeSums, daily: DailySales, weeks: Weeks) -> "TillSales":
        def lately(measure: str) -> Array:
            return daily.tables[measure] @ fading(daily.age // weeks.width, LATELY).astype(float)

        tables: dict[str, sparse.csr_array] = {
            name: daily.binned(name, weeks.width) for name in ("purchases", "units", "spend") if name in daily.tables
        }
        groups = GroupSales(daily.others, tables, lately("guest_purchases"))
        return TillSales(trade, groups, lately("visits") if "visits" in daily.tables else None)


def grouping(model: ModelData, by: str) -> str:
    """PRODUCT, STORE or the header of a level, as `by` names it in any case."""
    headers = {str(header).casefold(): str(header) for header in catalogue_of(model).levels}
    if (found := ({STORE: STORE} | headers | {PRODUCT: PRODUCT}).get(str(by).casefold())) is None:
        cure = "" if headers else " For categories, give the model a table of products with --products."
        raise InputError(
            f"--by cannot be {by!r}. Choose one of: {', '.join([*headers.values(), STORE, PRODUCT])}.{cure}"
        )
    return found


def group_names(model: ModelData, by: str, others: pd.Index) -> pd.Index:
    """The group of each row of a `GroupSales`. A product that no known customer has bought has no category."""
    if by == STORE:
        return others
    if by == PRODUCT:
        return pd.Index(model.shared.products, dtype="str").append(others)
    categories = catalogue_of(model).categories[by].reindex(range(len(model.shared.products) + len(others)))
    return pd.Index(categories.fillna(NO_CATEGORY), dtype="str")


def trade_of(till: TillLines, timeline: Timeline) -> TradeSums:
    first_age = np.where(till.of_guests, GUEST, timeline.age(till.first_t)[till.customer])
    return TradeSums.of(timeline.age(till.t), first_age, [*till.measures.values()], timeline)


class SalesCounter:
    """Counts a block's lines into a `DailySales`. `cuts` are the ends of the compared spans, in t."""

    def __init__(
        self, model: ModelData, timeline: Timeline, measures: Sequence[str], cuts: Iterable[float] = ()
    ) -> None:
        self._timeline, self._measures, self._fees, steps = timeline, measures, fee_products(model), timeline.steps
        is_small = steps <= MOST_DAYS or steps * len(model.shared.products) <= _MOST_CELLS
        self._width = 1 if is_small else Weeks.of(timeline).width
        self._cuts = np.array(sorted((cut for cut in cuts if 0 <= cut < 1), reverse=True))
        columns = np.arange(-(-steps // self._width) + len(self._cuts))
        passed = np.searchsorted(timeline.age(self._cuts) // self._width + np.arange(len(self._cuts)), columns)
        self._age, self._t = (columns - passed) * self._width, np.append(1.0, self._cuts)[passed]

    def count(self, till: TillLines, of_stores: bool = False, **more: NDArray) -> DailySales:
        """`more` are further measures, with a value for each line."""
        row, others = till.stores if of_stores else till.products
        size, column = (
            len(others) + (not of_stores) * len(till.shared.products),
            self._timeline.age(till.t) // self._width,
        )
        for cut in self._cuts:
            column += till.t <= cut
        measures, guests = {name: till.measures[name] for name in self._measures}, np.flatnonzero(till.of_guests)
        tables = self._tables(row, column, size, measures | more)
        tables |= self._tables(
            row[guests], column[guests], size, {f"guest_{name}": each[guests] for name, each in measures.items()}
        )
        if "spend" in tables and not of_stores and len((moved := moved_spend(till, self._fees))[0]):
            tables["spend"] = (
                tables["spend"] + self._tables(moved[1], column[moved[0]], size, {"spend": moved[2]})["spend"]
            )
        return DailySales(others, tables, self._age, self._t)

    def _tables(
        self, row: Index, column: Index, size: int, measures: dict[str, NDArray]
    ) -> dict[str, sparse.csr_array]:
        count = len(self._age)
        cell = row.astype(np.int64) * count + column
        if size * count <= _DENSE * len(cell):
            cells = np.flatnonzero(used := np.bincount(cell, minlength=size * count).astype(bool))
            cell = (np.cumsum(used, dtype=np.int32) - 1)[cell]
        else:
            cell, cells = pd.factorize(cell, sort=True)
        starts = np.searchsorted(cells, np.arange(size + 1) * count).astype(np.int32)
        places = (cells % count).astype(np.int32), starts
        sums = {name: np.bincount(cell, values, len(cells)).astype(float) for name, values in measures.items()}
        return {name: sparse.csr_array((values, *places), (size, count)) for name, values in sums.items()}


class TillCounter(Answer[tuple[TradeSums, DailySales], TillSales]):
    """The sales for an outlook alone. `by` is the `grouping` that it is wanted for, if any."""

    def __init__(self, model: ModelData, timeline: Timeline, by: str | None = None) -> None:
        self._timeline, self._by, self._group = timeline, by, None
        measures = [name for name in till_measures(model.shared)[1:] if by or name != "units"]
        self._counter = SalesCounter(model, timeline, measures)
        if by not in (None, STORE, PRODUCT):  # the last row stands for all other products
            self._group = pd.factorize(group_names(model, by, pd.Index([""])))[0]

    def reduce(self, block: OpenBlock) -> tuple[TradeSums, DailySales]:
        till, of_stores, more = till_lines(block), self._by == STORE, {}
        if self._by is not None:
            row = (till.stores if of_stores else till.products)[0]
            group = row if self._group is None else self._group.take(row, mode="clip")
            more["visits"] = till.first_of(combined(till.visit, group), till.measures["purchases"])
        return trade_of(till, self._timeline), self._counter.count(till, of_stores, **more)

    def combine(
        self, earlier: tuple[TradeSums, DailySales], later: tuple[TradeSums, DailySales]
    ) -> tuple[TradeSums, DailySales]:
        return earlier[0] + later[0], earlier[1] + later[1]

    def finish(self, total: tuple[TradeSums, DailySales]) -> TillSales:
        return TillSales.of(*total, Weeks.of(self._timeline))
