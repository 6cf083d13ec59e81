"""From a model's terms to its rates. `scores` is the one place outside `methods/` that knows how they add up:

X_ij(t) = intercept_j + activity_i(t) + factors_i(t) · loadings_j,    rate = f(X) per unit of t

A model with a calendar has further terms, which only its `Method.rater` knows. X is then its tastes and volume alone.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared

Array = NDArray[np.floating]
_ALL = slice(None)


@dataclass(frozen=True)
class CustomerTerms:
    """The customers' side of X. All terms have the same leading axes: for a part, customers x grid."""

    factors: Array  # ... x rank
    activity: Array | None = None

    @staticmethod
    def of(part: Part) -> "CustomerTerms":
        return CustomerTerms(part.factors, part.activity)

    def __getitem__(self, index: Any) -> "CustomerTerms":
        return CustomerTerms(self.factors[index], None if self.activity is None else self.activity[index])

    def __sub__(self, other: "CustomerTerms") -> "CustomerTerms":
        activity = None if self.activity is None or other.activity is None else self.activity - other.activity
        return CustomerTerms(self.factors - other.factors, activity)

    def interpolated(self, weights: Array) -> "CustomerTerms":
        """Read off the grid, with weights from `Shared.interpolation`."""
        return CustomerTerms(weights @ self.factors, None if self.activity is None else self.activity @ weights.T)


def scores(shared: Shared, terms: CustomerTerms, products: Any = _ALL, *, change: bool = False) -> Array:
    """X, with an axis for the products last. With `change`, `terms` is a difference over time, and so is X."""
    score = terms.factors @ shared.loadings[products].T
    if shared.intercept is not None and not change:
        score += shared.intercept[products]
    if terms.activity is not None:
        score += terms.activity[..., None]
    return score


def rates(shared: Shared, terms: CustomerTerms, products: Any = _ALL) -> Array:
    return shared.link.rate(scores(shared, terms, products))[0]


def part_rates(shared: Shared, part: Part, t: Array, products: Any = _ALL) -> Array:
    """Customers x times x products, at the precision of the loadings."""
    weights = shared.interpolation(t).astype(shared.loadings.dtype)
    return rates(shared, CustomerTerms.of(part).interpolated(weights), products)


def factorised_scores(shared: Shared, terms: CustomerTerms) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Thin rows and columns with X = rows @ columns.T, for sums over all pairs that need not form X."""
    rank = terms.factors.shape[-1]
    paths = [terms.factors] if terms.activity is None else [terms.factors, terms.activity[..., None]]
    rows = np.concatenate([*paths, np.ones((*terms.factors.shape[:-1], 1))], axis=-1, dtype=np.float64)
    # X is affine in the terms, so its columns can be read off at each unit vector and at zero.
    unit = np.eye(rows.shape[-1])
    columns = scores(shared, CustomerTerms(unit[:, :rank], None if terms.activity is None else unit[:, rank]))
    columns[:-1] -= columns[-1]
    return rows, np.asarray(columns.T, np.float64)
