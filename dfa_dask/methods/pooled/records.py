"""What passes between the pooled method's stages."""

from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.records import Parameters, Summable

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class PooledParameters(Parameters):
    intercept: Array  # for each product
    mean: Array  # the mean path: bins x channels
    activity_curves: Array  # bins x components: a root of the prior covariance of a customer's activity
    taste_curves: Array  # likewise for each factor; a mean square of 1 fixes the loadings' scale
    popularity_variance: Array  # one number: the intercepts' prior variance, fixed at the start
    dispersion: Array  # of how much is bought and of which products, fixed at the start


@dataclass(frozen=True, eq=False)
class Direction(Summable):
    """A gradient or a step, in the parameters that the search moves."""

    loadings: Array
    intercept: Array
    mean: Array
    activity_curves: Array
    taste_curves: Array


_FREE = tuple(field.name for field in fields(Direction))


def flatten(free: Direction | PooledParameters) -> Array:
    return np.concatenate([getattr(free, name).ravel() for name in _FREE])


def as_direction(flat: Array, like: PooledParameters) -> Direction:
    return Direction(**_pieces(flat, like))


def as_parameters(flat: Array, like: PooledParameters) -> PooledParameters:
    """The fixed parameters are those of `like`."""
    return replace(like, **_pieces(flat, like))


def _pieces(flat: Array, like: PooledParameters) -> dict[str, Array]:
    arrays = [getattr(like, name) for name in _FREE]
    pieces = np.split(flat, np.cumsum([array.size for array in arrays])[:-1])
    return {name: piece.reshape(array.shape) for name, piece, array in zip(_FREE, pieces, arrays, strict=True)}


@dataclass(frozen=True, eq=False)
class RowSums(Summable):
    """Σ_rows exposure exp(θ·a_j) for every product j, with its derivatives in a_j."""

    cells: Array  # value, gradient and Hessian from the rows summed cell by cell
    masses: Array | None = None  # the other rows, spread on the lattice
    gradients: Array | None = None  # the exact value and gradient, where `cells` is only rough


@dataclass(frozen=True, eq=False)
class PooledStatistics(Summable):
    row_sums: RowSums
    loss: float  # less the intercepts' term, which `by_product` gives
    curve_gradient: Array  # effects x bins
    mean_gradient: Array  # bins x channels
    bin_curvature: Array  # each bin's packed Hessian in the mean path
    customers: int
    unsolved: int  # customers whose modes were still moving
    by_product: Array | None = None  # the purchases' terms: large, so a block fills one array and attaches it last


@dataclass(frozen=True, eq=False)
class MarginalDerivatives:
    """The marginal loss without the penalty, its gradient, and the curvatures that the preconditioner needs."""

    loss: float
    gradient: Direction
    product_curvature: Array  # each product's packed Hessian in its intercept and loading
    bin_curvature: Array
    customers: int
    unsolved: int


@dataclass(frozen=True, eq=False)
class PooledWarmStart:
    effects: NDArray[np.float32]  # customers x effects
    parameters: PooledParameters  # that they were solved for
