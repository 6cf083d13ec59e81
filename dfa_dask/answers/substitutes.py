"""Where a product's purchases would go if it were withdrawn: diversion ratios among its closest rivals.

Each of its buyers shares their purchases of it out among the rivals: by what they have bought of those, drawn towards
what the rivals sell now. Recent purchases count for more.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.records import Summable
from dfa_dask.errors import InputError

Array = NDArray[np.float64]
_LASTING, _CURRENT = 0.25, 0.04  # half-lives, as shares of the window: of a habit, and of what is selling now
_SHAPE = 1.0  # faded purchases of rivals, from which a buyer's own choices count for more than the shop's
_FEWEST_RIVALS, _NEAREST = 3, 30


@dataclass(frozen=True, eq=False)
class _Diversion(Summable):
    """For each rival."""

    by_habit: Array  # the purchases that go to it, by its buyers' own choices
    lasting: Array  # everyone's faded purchases
    current: Array
    undecided: float  # purchases that follow the shop


def substitutes(
    model: ModelData, product: int, alike: NDArray[np.intp], top: int, catalogue: Catalogue
) -> pd.DataFrame:
    """`alike` are products in order of their likeness to it, which stand in for a category."""
    rivals = _rivals(model, product, alike, catalogue)
    sums, *others = model.histories.map(_diversion, product, rivals, history=True)
    sums = sum(others, sums)
    selling = (sums.current + 1e-9) / (sums.current + 1e-9).sum()
    on_sale = np.minimum(selling * sums.lasting.sum() / (sums.lasting + 1e-9), 1)  # low for one that has gone too
    purchases = sums.by_habit * on_sale + (sums.undecided + 1e-9) * selling
    order = np.argsort(-purchases, kind="stable")[:top]
    ids = pd.array(model.shared.products[rivals[order]], "str")
    return pd.DataFrame({"product": ids, "share": purchases[order] / purchases.sum()})


def _rivals(model: ModelData, product: int, alike: NDArray[np.intp], catalogue: Catalogue) -> NDArray[np.intp]:
    """The other products of its finest group that has a few."""
    rivals = np.empty(0, np.intp)
    for group in (catalogue.groups(level) for level in reversed(catalogue.levels.columns)):
        rivals = np.setdiff1d(np.flatnonzero(group == group[product]), product)
        if len(rivals) >= _FEWEST_RIVALS:
            break
    if not len(rivals) and not len(alike):
        raise InputError(
            f"Nothing is known to be like {model.shared.products[product]!r}: it has no category with other products, "
            "and no taste. Give the model categories with --products."
        )
    return rivals if len(rivals) else np.sort(alike[:_NEAREST])


def _diversion(part: Part, shared: Shared, product: int, rivals: NDArray[np.intp]) -> _Diversion:
    assert part.purchases is not None
    events = part.purchases.where(np.isin(part.purchases.product, [product, *rivals]))
    lasting, current = (np.exp2((events.t - 1) / half_life) for half_life in (_LASTING, _CURRENT))
    own, owner = events.product == product, events.owner
    at_stake, chosen = (np.bincount(owner, lasting * rows, events.n_customers) for rows in (own, ~own))
    weight, rival = at_stake / (chosen + _SHAPE), np.searchsorted(rivals, events.product[~own])

    def by_rival(values: Array) -> Array:
        return np.bincount(rival, values[~own], len(rivals)).astype(float)

    return _Diversion(by_rival(weight[owner] * lasting), by_rival(lasting), by_rival(current), _SHAPE * weight.sum())
