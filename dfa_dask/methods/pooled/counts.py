"""A block's purchases counted by row and product, and their products with wide dense matrices."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.pooled.systems import LANES
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.jit import kernel, plain
from dfa_dask.numerics.simd import fma, load_slot, splat64, store_slot
from dfa_dask.numerics.sparse_rows import Rates, product_dtype

Array = NDArray[np.float64]


def count(purchases: Purchases, time_basis: TimeBasis, n_products: int) -> Rates:
    row = purchases.owner * time_basis.bins + time_basis.bin_of(purchases.t)
    shape = (purchases.n_customers * time_basis.bins, n_products)
    table = count_table(row, purchases.product, shape)
    product = table.indices.astype(product_dtype(n_products))
    return Rates(table.indptr.astype(np.int64), product, table.data.astype(np.float32))


def padded(width: int) -> int:
    """The number of columns that the dense matrices must have."""
    return -(-width // LANES) * LANES


def sum_by_row(counts: Rates, by_product: Array) -> Array:
    """Y · by_product."""
    sums = np.empty((len(counts.starts) - 1, by_product.shape[1]))
    _gather(*counts.arrays(), plain(by_product), sums)
    return sums


def add_by_product(counts: Rates, by_row: Array, into: Array) -> None:
    """into += Yᵀ · by_row."""
    _scatter(*counts.arrays(), by_row, into)


@kernel
def _gather(starts: NDArray, product: NDArray, value: NDArray, by_product: NDArray, sums: NDArray) -> None:
    slots = sums.shape[1] // LANES
    for row in range(len(sums)):
        for slot in range(slots):
            total = splat64(0.0, LANES)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = fma(
                    splat64(value[entry], LANES), load_slot(by_product, product[entry] * slots + slot, LANES), total
                )
            store_slot(sums, row * slots + slot, total)


@kernel
def _scatter(starts: NDArray, product: NDArray, value: NDArray, by_row: NDArray, into: NDArray) -> None:
    slots = into.shape[1] // LANES
    for row in range(len(by_row)):
        for slot in range(slots):
            share = load_slot(by_row, row * slots + slot, LANES)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                at = product[entry] * slots + slot
                store_slot(into, at, fma(splat64(value[entry], LANES), share, load_slot(into, at, LANES)))
