"""Groups of customers by taste. A retail model stores a centre for each, and a customer joins the nearest.

Distance is by what people buy: a taste counts as far as it moves the shares of products.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared

CENTRES = "segment_centres"  # in the `attrs` of a model's loadings, by factor, for a refit that starts from them
_SURE = 1.645  # standard errors by which a taste must lie on one side of a border


def centres_of(shared: Shared) -> NDArray[np.float64]:
    """Segments x rank, on the rotated factors. Segment 1 is the first row."""
    return shared.fitted_arrays["segment_centres"] @ shared.arrays["rotation"]


def nearest(tastes: NDArray[np.floating], shared: Shared) -> NDArray[np.intp]:
    """Each taste's row of the centres."""
    directions, offsets = _closeness(shared)
    return (tastes @ directions.T - offsets).argmax(axis=-1)


def _closeness(shared: Shared) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A direction and an offset for each centre. A taste along the one, less the other, is minus half its squared
    distance, but for a term that all centres share. A model without a metric counts all rotated factors alike."""
    centres = directions = centres_of(shared)
    if (metric := shared.arrays.get("fit/segment_metric")) is not None:
        unrotated = np.linalg.inv(shared.arrays["rotation"])
        directions = centres @ unrotated @ metric @ unrotated.T
    return directions, np.sum(centres * directions, axis=1) / 2


def segments_of(part: Part, shared: Shared) -> NDArray[np.intp]:
    """Each customer's row of the centres: the one that an update kept, or else the nearest at the window's end."""
    return nearest(part.factors[:, -1], shared) if part.segments is None else part.segments.astype(np.intp)


def clearly_nearer(
    tastes: NDArray[np.floating], errors: NDArray[np.floating], shared: Shared, one: NDArray, other: NDArray
) -> NDArray[np.bool_]:
    """Whether each customer's tastes are nearer to `one` of their two centres, by more than their errors allow."""
    directions, offsets = _closeness(shared)
    apart = directions[one] - directions[other]
    lead = np.sum(tastes * apart, axis=1) - offsets[one] + offsets[other]
    return lead > _SURE * np.linalg.norm(errors * apart, axis=1)


def keeping_segments(part: Part, before: Part, touched: NDArray[np.object_], shared: Shared) -> Part:
    """Customers keep their segment until their own purchases say otherwise.

    An update moves everyone's tastes a little, and would otherwise relabel all who stand near a border.
    """
    assert part.errors is not None
    if len(centres_of(shared)) < 2:
        return part
    customers = pd.Index(part.customers, dtype=object)
    place, now = pd.Index(before.customers, dtype=object).get_indexer(customers), nearest(part.factors[:, -1], shared)
    was = np.where(place < 0, now, np.append(segments_of(before, shared), 0)[place])
    moved = customers.isin(touched) & clearly_nearer(part.factors[:, -1], part.errors[:, -1], shared, now, was)
    return replace(part, segments=np.where(moved, now, was).astype(np.int8))
