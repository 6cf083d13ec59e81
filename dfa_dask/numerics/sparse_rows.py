"""A block's events as a sparse matrix Y, with a row for each customer and time, and its products with dense ones."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dfa_dask.numerics.jit import kernel, plain


def product_dtype(n_products: int) -> DTypeLike:
    return np.uint16 if n_products <= 2**16 else np.int32


@dataclass(frozen=True)
class Rates:
    """A CSR matrix of y: row `customer * times + time`, column product. Counts are rates over a bin."""

    starts: NDArray[np.int64]
    product: NDArray  # uint16 where the catalogue allows, else int32
    value: NDArray[np.float32]

    @property
    def nbytes(self) -> int:
        return self.starts.nbytes + self.product.nbytes + self.value.nbytes

    def rows(self, first: int, last: int) -> "Rates":
        return Rates(self.starts[first : last + 1], self.product, self.value)

    def times(self, loadings: NDArray[np.float64]) -> NDArray[np.float64]:
        """[Y·1, Y·A]."""
        sums = np.zeros((len(self.starts) - 1, 1 + loadings.shape[1]))
        _multiply(*self.arrays(), plain(loadings, np.float64), sums)
        return sums

    def add_transposed(self, factors: NDArray[np.float64], into: NDArray[np.float64]) -> None:
        """into += Yᵀ·factors."""
        _multiply_transposed(*self.arrays(), factors, into)

    def arrays(self) -> list[NDArray]:
        """The three arrays as kernels take them."""
        return [plain(array) for array in (self.starts, self.product, self.value)]


@kernel
def _multiply(starts: NDArray, product: NDArray, value: NDArray, loadings: NDArray, sums: NDArray) -> None:
    last = loadings.shape[1] - 1
    for row in range(len(sums)):
        for k in range(0, last + 1, 3):  # three sums at a time stay in registers
            second, third = min(k + 1, last), min(k + 2, last)
            total = a = b = c = 0.0
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                y, j = np.float64(value[entry]), np.uint64(product[entry])
                total += y
                a += y * loadings[j, k]
                b += y * loadings[j, second]
                c += y * loadings[j, third]
            sums[row, 0], sums[row, 1 + k], sums[row, 1 + second], sums[row, 1 + third] = total, a, b, c


@kernel
def _multiply_transposed(starts: NDArray, product: NDArray, value: NDArray, factors: NDArray, into: NDArray) -> None:
    rank = factors.shape[1]
    for row in range(len(factors)):
        for k in range(0, rank, 3):
            a, b, c = factors[row, k], factors[row, min(k + 1, rank - 1)], factors[row, min(k + 2, rank - 1)]
            for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                y, j = np.float64(value[entry]), np.uint64(product[entry])
                into[j, k] += y * a
                if k + 1 < rank:
                    into[j, k + 1] += y * b
                if k + 2 < rank:
                    into[j, k + 2] += y * c
