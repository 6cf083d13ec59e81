"""Sales by product and time: the till's, which all answers share, and the purchases of a method's calendar."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

_CELLS_A_RUN = 2**20  # products x periods that are unpacked at once


@dataclass(frozen=True, eq=False)
class DailySales:
    """The till's sales by product, or by store, and day. Guests are included, and a return counts on its own day.

    The first rows are those that all blocks know, such as a model's products. The `others` follow, in order.
    Columns go back from the log's last day. Where days would make too many cells, they are whole weeks. A column is
    split in two where a compared span ends within it.
    """

    others: pd.Index
    tables: dict[str, sparse.csr_array]  # by measure, and the guests' part as "guest_" and the measure
    age: NDArray[np.intp]  # of each column's last day
    t: NDArray[np.float64]  # for each column, a time that lies in the same compared spans

    @property
    def main_measure(self) -> str:
        """What periods are compared by."""
        return "spend" if "spend" in self.tables else "purchases"

    def __add__(self, other: "DailySales") -> "DailySales":
        others = self.others.union(other.others).sort_values()
        ours, theirs = self._among(others), other._among(others)
        return replace(self, others=others, tables={name: table + theirs[name] for name, table in ours.items()})

    def _among(self, others: pd.Index) -> dict[str, sparse.csr_array]:
        if others.equals(self.others):
            return self.tables
        fixed = self.tables["purchases"].shape[0] - len(self.others)
        rows, tables = np.append(np.arange(fixed), fixed + others.get_indexer(self.others)), {}
        for name, table in self.tables.items():
            widths = np.zeros(fixed + len(others) + 1, table.indptr.dtype)
            widths[rows + 1] = np.diff(table.indptr)
            cells = table.data, table.indices, np.cumsum(widths, dtype=widths.dtype)
            tables[name] = sparse.csr_array(cells, (fixed + len(others), table.shape[1]))
        return tables

    def binned(self, measure: str, days: int) -> sparse.csr_array:
        """Rows x runs of so many days, the latest first. A run must hold whole columns."""
        columns = np.arange(len(self.age), dtype=np.int32)
        bins = sparse.csr_array((np.ones(len(columns)), (columns, (self.age // days).astype(np.int32))))
        return (self.tables[measure] @ bins).sorted_indices()

    def total(self, measure: str, columns: NDArray[np.bool_] | bool = True) -> NDArray[np.float64]:
        """Each row's sum over the marked columns."""
        return self.tables[measure] @ (np.ones(len(self.age)) * columns)


@dataclass(frozen=True, eq=False)
class _Packed:
    """Whole numbers from 0, in the narrowest type that holds them."""

    data: bytes
    size: int
    kind: np.dtype[Any]

    @staticmethod
    def of(numbers: NDArray) -> "_Packed":
        narrow = numbers.astype(np.min_scalar_type(int(numbers.max(initial=0))))
        return _Packed(pa.compress(narrow.data, "zstd", asbytes=True), narrow.nbytes, narrow.dtype)

    def unpacked(self, kind: type) -> NDArray:
        return np.frombuffer(pa.decompress(self.data, self.size, "zstd"), self.kind).astype(kind)


@dataclass(frozen=True, eq=False)
class SalesTable:
    """Purchases by product and period, compressed.

    A busy calendar takes under two bytes a cell here, against twelve or more as a sparse matrix. The driver, the
    scheduler and every worker each hold several copies.
    """

    by_product: NDArray[np.float64]
    by_period: NDArray[np.float64]
    _runs: tuple[tuple[_Packed, _Packed, _Packed], ...]  # of products: each one's number of cells, periods, purchases

    @staticmethod
    def of(sales: sparse.csr_array) -> "SalesTable":
        sales.sum_duplicates()
        return SalesTable.of_cells(np.diff(sales.indptr), sales.indices, sales.data, sales.shape[1])

    @staticmethod
    def of_cells(widths: NDArray, period: NDArray, purchases: NDArray, n_periods: int) -> "SalesTable":
        """From cells in order of product and period. Product j has `widths[j]` of them."""
        starts, step = np.append(0, np.cumsum(widths)), max(_CELLS_A_RUN // n_periods, 1)
        runs, by_product, by_period = [], [], np.zeros(n_periods)
        for first in range(0, len(widths), step):
            own = widths[first : first + step]
            cells = slice(starts[first], starts[first + len(own)])
            by_product.append(np.bincount(np.repeat(np.arange(len(own)), own), purchases[cells], len(own)))
            by_period += np.bincount(period[cells], purchases[cells], n_periods)
            gaps = np.mod(np.diff(period[cells].astype(int), prepend=0), n_periods)  # mostly 1, which compresses well
            runs.append((_Packed.of(own), _Packed.of(gaps), _Packed.of(purchases[cells])))
        return SalesTable(np.concatenate(by_product).astype(float), by_period, tuple(runs))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.by_product), len(self.by_period)

    def runs(self) -> Iterator[tuple[slice, sparse.csr_array]]:
        """All products, a few at a time: their positions, and their sales."""
        first, n_periods = 0, self.shape[1]
        for widths, gaps, purchases in self._runs:
            starts = np.append(0, np.cumsum(widths.unpacked(np.int32))).astype(np.int32)
            period, count = (np.cumsum(gaps.unpacked(np.int64)) % n_periods).astype(np.int32), len(starts) - 1
            sales = sparse.csr_array((purchases.unpacked(float), period, starts), (count, n_periods))
            yield slice(first, first + count), sales
            first += count

    def by_group(self, group: NDArray[np.int32]) -> sparse.csr_array:
        """Groups x periods, given each product's group."""
        members = sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
        return sparse.csr_array(sum(members[:, rows].tocsr() @ sales for rows, sales in self.runs()))

    def of_products(self, products: NDArray[np.intp]) -> NDArray[np.float64]:
        """These products x all periods."""
        dense = np.zeros((len(products), self.shape[1]))
        for rows, sales in self.runs():
            here = (rows.start <= products) & (products < rows.stop)
            dense[here] = sales[products[here] - rows.start].toarray()
        return dense
