"""Where a product's purchases would go if it were withdrawn: diversion ratios among its closest rivals.

Each of its buyers shares their purchases of it out among the rivals: by what they have bought of those, drawn towards
what the rivals sell now. Recent purchases count for more.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from dfa_dask.core.catalogue import Catalogue
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.records import Summable
from dfa_dask.errors import InputError
from dfa_dask.views.fees import fee_products

Array = NDArray[np.float64]
_LASTING, _CURRENT = 0.25, 0.04  # half-lives, as shares of the window: of a habit, and of what is selling now
_SHAPE = 1.0  # faded purchases of rivals, from which a buyer's own choices count for more than the shop's
_FEWEST_RIVALS, _NEAREST = 3, 30
_LIKE_NAME, _LOOSE_NAME = 0.6, 0.4  # cosines of two names' words; the second needs a like taste too
_LIKE_TASTE = 0.02  # the share of the catalogue that is nearest in taste
_FEWEST_BUYERS = 5  # of both a product and its rival, for a share to go by


@dataclass(frozen=True, eq=False)
class _Diversion(Summable):
    """For each rival."""

    by_habit: Array  # the purchases that go to it, by its buyers' own choices
    lasting: Array  # everyone's faded purchases
    current: Array
    buyers: NDArray[np.intp]  # of the product too
    undecided: float  # purchases that follow the shop


def substitutes(
    model: ModelData, product: int, alike: NDArray[np.intp], top: int, catalogue: Catalogue
) -> pd.DataFrame:
    """`alike` are products in order of their likeness in taste, which stand in where there is no category or name."""
    fees, likeness = fee_products(model), _likeness(model.shared, product, alike, catalogue)
    if by_taste := likeness is None:
        if not len(alike):
            raise InputError(
                f"Nothing is known to be like {model.shared.products[product]!r}: it has no category with other "
                "products, no name and no taste. Give the model categories with --products."
            )
        likeness = np.bincount(alike[~fees[alike]][:_NEAREST], minlength=len(fees)).astype(float)
    rivals = np.flatnonzero(likeness * ~fees * ~fees[product])
    sums, *others = model.histories.map(_diversion, product, rivals, history=True)
    sums = sum(others, sums)
    selling = (sums.current + 1e-9) / max((sums.current + 1e-9).sum(), 1e-9)
    on_sale = np.minimum(selling * sums.lasting.sum() / (sums.lasting + 1e-9), 1)  # low for one that has gone too
    purchases = (sums.by_habit * on_sale + (sums.undecided + 1e-9) * selling) * likeness[rivals]
    order = np.argsort(-purchases, kind="stable")[:top]
    ids = pd.array(model.shared.products[rivals[order]], "str")
    table = pd.DataFrame({"product": ids, "share": purchases[order] / purchases.sum(), "buyers": sums.buyers[order]})
    return table.assign(weak=(table["buyers"] < _FEWEST_BUYERS) | by_taste)


def _likeness(shared: Shared, product: int, alike: NDArray[np.intp], catalogue: Catalogue) -> Array | None:
    """Each product's weight as a rival: those of its finest group that has a few, or else those of a like name.

    None if it has neither such a group nor a name.
    """
    is_other, rivals = np.arange(len(shared.products)) != product, np.zeros(len(shared.products))
    for group in (catalogue.groups(level) for level in reversed(catalogue.levels.columns)):
        if (rivals := (group == group[product]) * is_other * 1.0).sum() >= _FEWEST_RIVALS:
            break
    if rivals.any():
        return rivals
    if "name" not in catalogue.labels or pd.isna(catalogue.labels["name"][product]):
        return None
    words = shared.cached("words", lambda: _words(catalogue.labels["name"]), catalogue)
    cosine = (words @ words[[product]].T).toarray().ravel() * is_other
    least = np.full(len(cosine), _LIKE_NAME)
    least[alike[: max(int(_LIKE_TASTE * len(alike)), _NEAREST)]] = _LOOSE_NAME
    return np.where(cosine >= least, cosine**4, 0)  # so that the same thing in another size leads its loose relatives


def _words(names: pd.Series) -> sparse.csr_array:
    """Names x words, by tf-idf, in rows of length 1. In a script without spaces, each character is a word."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    words = TfidfVectorizer(
        token_pattern=r"[\u3040-\u9fff]|[^\W_\u3040-\u9fff]+|^$", strip_accents="unicode", binary=True
    )
    return sparse.csr_array(words.fit_transform([*names.fillna(""), ""])[:-1])


def _diversion(part: Part, shared: Shared, product: int, rivals: NDArray[np.intp]) -> _Diversion:
    assert part.purchases is not None
    events = part.purchases.where(np.isin(part.purchases.product, [product, *rivals]))
    lasting, current = (np.exp2((events.t - 1) / half_life) for half_life in (_LASTING, _CURRENT))
    own, owner = events.product == product, events.owner
    at_stake, chosen = (np.bincount(owner, lasting * rows, events.n_customers) for rows in (own, ~own))
    weight, rival = at_stake / (chosen + _SHAPE), np.searchsorted(rivals, events.product[~own])

    def by_rival(values: Array) -> Array:
        return np.bincount(rival, values[~own], len(rivals)).astype(float)

    shared_buyers = np.unique(np.column_stack([owner[~own], rival])[at_stake[owner[~own]] > 0], axis=0)
    buyers = np.bincount(shared_buyers[:, 1], minlength=len(rivals))
    return _Diversion(
        by_rival(weight[owner] * lasting), by_rival(lasting), by_rival(current), buyers, _SHAPE * weight.sum()
    )
