"""Purchases by product and period, compressed.

A busy calendar takes under two bytes a cell here, against twelve or more as a sparse matrix. The driver, the scheduler
and every worker each hold several copies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import sparse

_CELLS_A_RUN = 2**20  # products x periods that are unpacked at once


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
