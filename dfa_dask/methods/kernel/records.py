"""What passes between the kernel method's stages."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.records import Parameters, Summable

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class KernelParameters(Parameters):
    """Customers share only the loadings."""


@dataclass(frozen=True, eq=False)
class KernelStatistics(Summable):
    fitted: Array  # sums of the fitted rates over rows, in the form of `over_rows`
    data: Array  # Yᵀ·Θ with the grid's weights: products x rank
    unsolved: int  # rows whose factors were still moving


@dataclass(frozen=True, eq=False)
class LoadingDerivatives:
    by_product: Array  # each product's value, gradient and Hessian of -L, packed as in `numerics.derivatives`
    totals: Array  # each product's fitted count
    unsolved: int


@dataclass(frozen=True, eq=False)
class KernelWarmStart:
    factors: NDArray[np.float32]  # rows x rank
    loadings: Array  # that they were solved for
