"""A block's purchases counted by row and product, and their products with wide dense matrices."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.kernel.smoothing import Rates
from dfa_dask.methods.pooled.lanes import LANES, fma, load, splat, store
from dfa_dask.methods.pooled.time_basis import Timeline
from dfa_dask.numerics.jit import kernel, plain

Array = NDArray[np.float64]


def count(purchases: Purchases, timeline: Timeline, n_products: int) -> Rates:
    row = purchases.owner * timeline.bins + timeline.bin_of(purchases.t)
    shape = (purchases.n_customers * timeline.bins, n_products)
    table = sparse.csr_array((np.ones(len(row)), (row, purchases.product)), shape=shape)
    product = table.indices.astype(np.uint16 if n_products <= 2**16 else np.int32)
    return Rates(table.indptr.astype(np.int64), product, table.data.astype(np.float32))


def padded(width: int) -> int:
    """The number of columns that the dense matrices must have."""
    return -(-width // LANES) * LANES


def sum_by_row(counts: Rates, by_product: Array) -> Array:
    """Y · by_product."""
    found = np.empty((len(counts.starts) - 1, by_product.shape[1]))
    _gather(*_arrays(counts), plain(by_product), found)
    return found


def add_by_product(counts: Rates, by_row: Array, into: Array) -> None:
    """into += Yᵀ · by_row."""
    _scatter(*_arrays(counts), by_row, into)


def _arrays(counts: Rates) -> list[NDArray]:
    return [plain(array) for array in (counts.starts, counts.product, counts.value)]


@kernel
def _gather(starts: NDArray, product: NDArray, value: NDArray, by_product: NDArray, found: NDArray) -> None:
    slots = found.shape[1] // LANES
    for row in range(len(found)):
        for slot in range(slots):
            total = splat(0.0)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                total = fma(splat(value[entry]), load(by_product, product[entry] * slots + slot), total)
            store(found, row * slots + slot, total)


@kernel
def _scatter(starts: NDArray, product: NDArray, value: NDArray, by_row: NDArray, into: NDArray) -> None:
    slots = into.shape[1] // LANES
    for row in range(len(by_row)):
        for slot in range(slots):
            share = load(by_row, row * slots + slot)
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                at = product[entry] * slots + slot
                store(into, at, fma(splat(value[entry]), share, load(into, at)))
