"""The products that are bought together with one, beyond chance."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammainc

from dfa_dask.answers.discoveries import discoveries
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.forecast.complements import LEAST_LIFT, Baskets, Meetings, anchors, kinds_of, lifts
from dfa_dask.numerics.arrays import Array, Index
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.views.fees import fee_products

_FEWEST_BUYERS = 3  # of the two together: fewer are a household's own habit


def complements(model: ModelData, product: int, top: int, baskets: Baskets | None = None) -> pd.DataFrame:
    """From all the model's baskets, unless some are given. Those that it adds to most baskets come first."""
    kinds, fees = kinds_of(catalogue_of(model)), fee_products(model)
    if baskets is None:
        of_parts = model.histories.map(_meetings, anchors(product, kinds), history=True)
        meetings = next(of_parts)
        for later in of_parts:
            meetings = [ours + theirs for ours, theirs in zip(meetings, later, strict=True)]
    else:
        meetings = [*map(baskets.meetings, anchors(product, kinds))]
    own, lift = meetings[0], lifts(meetings, kinds)
    is_clear = _beyond_chance(own.observed, own.expected)
    if kinds is not None:
        for each in meetings:
            is_clear |= _beyond_chance(*each.by_kind(kinds))[kinds]
    rows = np.flatnonzero(is_clear & (lift >= LEAST_LIFT) & (own.buyers >= _FEWEST_BUYERS) & ~(fees | fees[product]))
    rows = rows[np.argsort(-own.added(lift)[rows].round(9), kind="stable")[:top]]
    return pd.DataFrame(
        {
            "product": pd.array(model.shared.products[rows], "str"),
            "lift": lift[rows],
            "share": own.together[rows] / max(own.baskets, 1),
            "baskets": own.together[rows].astype(np.int64),
        }
    )


def _meetings(part: Part, shared: Shared, wanted: list[Index]) -> list[Meetings]:
    assert part.purchases is not None
    return [*map(Baskets(part.purchases, len(shared.products)).meetings, wanted)]


def _beyond_chance(observed: Array, expected: Array) -> NDArray[np.bool_]:
    """By Poisson's upper tail."""
    return discoveries(np.where(observed > 0, gammainc(observed, expected), 1.0))
