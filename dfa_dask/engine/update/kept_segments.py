"""A customer keeps their segment until their own purchases say otherwise.

An update moves everyone's tastes a little, and would otherwise relabel all who stand near a border.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared, open_part
from dfa_dask.core.segments import centres_of, clearly_nearer, nearest, segments_of
from dfa_dask.engine.update.merged_blocks import Origin
from dfa_dask.runtime.runner import Runner


def with_kept_segments(runner: Runner, parts: Iterable[Any], origins: list[Origin], old: Shared) -> Iterator[Any]:
    """Handles on the parts. An update keeps the centres, so the old model's serve."""
    shared = runner.share(old)
    pairs = zip(parts, origins, strict=True)
    return (runner.submit(_keep, part, origin.source, origin.touched, shared) for part, origin in pairs)


def _keep(part: Part, source: Any, touched: NDArray[np.object_], old: Shared) -> Part:
    return keeping_segments(part, open_part(source, old, False), touched, old)


def keeping_segments(part: Part, before: Part, touched: NDArray[np.object_], old: Shared) -> Part:
    assert part.errors is not None
    if len(centres := centres_of(old)) < 2:
        return part
    customers = pd.Index(part.customers, dtype=object)
    place, now = pd.Index(before.customers, dtype=object).get_indexer(customers), nearest(part.factors[:, -1], centres)
    was = np.where(place < 0, now, segments_of(before, old)[place])
    moved = customers.isin(touched) & clearly_nearer(part.factors[:, -1], part.errors[:, -1], centres, now, was)
    return replace(part, segments=np.where(moved, now, was).astype(np.int8))
