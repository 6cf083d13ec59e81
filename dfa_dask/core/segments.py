"""Groups of customers by taste. A retail model stores a centre for each, and a customer belongs to the nearest."""

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Shared


def centres_of(shared: Shared) -> NDArray[np.float64]:
    """Segments x rank, on the rotated factors. Segment 1 is the first row."""
    return shared.fitted_arrays["segment_centres"] @ shared.arrays["rotation"]


def nearest(tastes: NDArray[np.floating], centres: NDArray[np.float64]) -> NDArray[np.intp]:
    """Each taste's row of `centres`."""
    return closeness(tastes, centres).argmax(axis=-1)


def closeness(tastes: NDArray[np.floating], centres: NDArray[np.float64]) -> NDArray[np.float64]:
    """Minus half the squared distance to each centre, but for a term that they all share. It is linear in the taste."""
    return tastes @ centres.T - np.sum(centres**2, axis=1) / 2
