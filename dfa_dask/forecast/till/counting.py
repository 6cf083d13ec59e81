"""The till's past as the outlook needs it: by day and cohort, and by week and product or store."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.errors import InputError
from dfa_dask.forecast.till.groups import LATELY, GroupSales
from dfa_dask.forecast.till.lines import TillLines, till_lines, till_measures
from dfa_dask.forecast.till.shop import GUEST, TradeSums
from dfa_dask.forecast.till.weeks import Weeks
from dfa_dask.history.counts import fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.ledger.lines import combined
from dfa_dask.numerics.arrays import Index
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.categories import NO_CATEGORY

PRODUCT, STORE = "product", "store"
_DENSE = 8  # cells a line, up to which marking them all is quicker than sorting


@dataclass(frozen=True, eq=False)
class TillSales:
    trade: TradeSums
    groups: GroupSales  # the stores if they were asked for, or else the products
    visits: pd.Series  # of late, by the name of each group that was asked for: those that held any of it

    def __add__(self, other: "TillSales") -> "TillSales":
        visits = self.visits.add(other.visits, fill_value=0.0)
        return TillSales(self.trade + other.trade, self.groups + other.groups, visits)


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
    categories = catalogue_of(model).levels[by].reindex(range(len(model.shared.products) + len(others)))
    return pd.Index(categories.fillna(NO_CATEGORY), dtype="str")


class TillCounter(Answer[TillSales, TillSales]):
    """`by` is the `grouping` that an outlook is wanted for, if any."""

    def __init__(self, model: ModelData, timeline: Timeline, by: str | None = None) -> None:
        self._model, self._timeline, self._by, self._weeks = model, timeline, by, Weeks.of(timeline)
        self._of_groups = [name for name in till_measures(model.shared)[1:] if by or name != "units"]

    def reduce(self, block: OpenBlock) -> TillSales:
        till = till_lines(block)
        age = self._timeline.age(till.t)
        first_age = np.where(till.of_guests, GUEST, self._timeline.age(till.first_t)[till.customer])
        trade = TradeSums.of(age, first_age, [*till.measures.values()], self._timeline)
        row, others = till.stores if self._by == STORE else till.products
        size, week = len(others) + (self._by != STORE) * len(block.shared.products), age // self._weeks.width
        guests = np.flatnonzero(till.of_guests & till.measures["purchases"])
        of_guests = np.bincount(row[guests], fading(week[guests], LATELY), size).astype(float)
        groups = GroupSales(others, self._tables(till, row, week, size), of_guests)
        if self._by is None:
            return TillSales(trade, groups, pd.Series(dtype=float))
        group, names = pd.factorize(group_names(self._model, self._by, others))
        held = till.first_of(combined(till.visit, group[row]), till.measures["purchases"])
        visits = np.bincount(group[row[held]], fading(week[held], LATELY), len(names))
        return TillSales(trade, groups, pd.Series(visits, names, float))

    def finish(self, total: TillSales) -> TillSales:
        return total

    def _tables(self, till: TillLines, row: Index, week: Index, size: int) -> dict[str, sparse.csr_array]:
        count = self._weeks.count
        cell = row.astype(np.int64) * count + week
        if size * count <= _DENSE * len(cell):
            cells = np.flatnonzero(used := np.bincount(cell, minlength=size * count).astype(bool))
            cell = (np.cumsum(used, dtype=np.int32) - 1)[cell]
        else:
            cell, cells = pd.factorize(cell, sort=True)
        starts = np.searchsorted(cells, np.arange(size + 1) * count).astype(np.int32)
        places = (cells % count).astype(np.int32), starts
        sums = {name: np.bincount(cell, till.measures[name], len(cells)).astype(float) for name in self._of_groups}
        return {name: sparse.csr_array((values, *places), (size, count)) for name, values in sums.items()}
