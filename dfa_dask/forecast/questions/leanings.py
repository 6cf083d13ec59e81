"""How much each customer leans to a question's products, going by all else that they have bought."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from dfa_dask.forecast.features.tastes import Tastes
from dfa_dask.forecast.questions.activity import Activity
from dfa_dask.forecast.questions.features import Features
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.counting import membership

TASTES, OTHER_PURCHASES, NOVELTY = "tastes", "what else they buy", "how often they try something new"
_HALF_LIVES = (28.0, 112.0, np.inf)  # in steps
_MOST_COLUMNS = 500
_NOISE = 20.0  # the variance that other purchases cannot explain, over the variance that they can


@dataclass(frozen=True, eq=False)
class Leanings:
    """Two ridge regressions of "has done so before": on customers' tastes, and on the leading categories or products.

    Both learn from everyone who ever did, who are many more than those who do it for the first time in one horizon.
    """

    category: NDArray[np.int32] | None  # of each product
    columns: sparse.csr_array  # products x the leading categories or products; the question's own are in none
    weights: Array  # of those
    others: Array  # 1 for each product that is not the question's own
    tastes: Tastes
    direction: Array  # the weight of each taste

    @staticmethod
    def of(
        bought: sparse.csr_array,
        did: NDArray[np.bool_],
        own: NDArray[np.bool_] | None,
        category: NDArray[np.int32] | None,
        loadings: Array | int,
        group: NDArray[np.int32] | None,
    ) -> "Leanings":
        """Given a rank instead of loadings, they are found from `bought`, for the products' groups if there are any."""
        others = np.ones(bought.shape[1], np.float32) if own is None else (~own).astype(np.float32)
        members = sparse.eye_array(len(others), format="csr") if category is None else membership(category)
        members = sparse.csr_array(members * others[:, None])
        columns = members[:, np.argsort(-((bought @ members) > 0).sum(axis=0), kind="stable")[:_MOST_COLUMNS]]
        tastes = Tastes.found(bought, loadings, group, bought.sum(axis=0))
        breadth = bought @ others
        has = breadth > 0
        # What is left beside the breadth of their purchases, which other features tell.
        basis = np.vander(np.log(breadth[has]), 3)
        surplus = did[has] - basis @ np.linalg.lstsq(basis, did[has])[0]
        weights = _ridge(_profiles(bought[has], columns), surplus, basis)
        direction = _ridge(sparse.csr_array(_taste_scores(bought[has], others, tastes)), surplus, basis)
        return Leanings(category, columns, weights, others, tastes, direction)

    def features(self, activity: Activity, origin: int) -> Features:
        bought, tried = activity.bought_by(origin), activity.first_tried(self.category).tocoo()
        age, count = tried.data - 1 - origin, len(activity.customers)
        novelties = {
            life: np.bincount(tried.row, fading(age.clip(0), life) * (age >= 0), count) for life in _HALF_LIVES
        }
        return {
            **{(NOVELTY, f"{life}"): np.log(each + 0.5) for life, each in novelties.items()},
            (OTHER_PURCHASES, "leaning"): _profiles(bought, self.columns) @ self.weights,
            (OTHER_PURCHASES, "breadth"): np.log1p(bought @ self.others),
            (TASTES, "leaning"): _taste_scores(bought, self.others, self.tastes) @ self.direction,
        }


def _profiles(bought: sparse.csr_array, columns: sparse.csr_array) -> sparse.csr_array:
    table = (bought @ columns).sqrt()
    return sparse.csr_array(table * (1 / np.sqrt(table.power(2).sum(axis=1) + 1))[:, None])


def _taste_scores(bought: sparse.csr_array, others: Array, tastes: Tastes) -> Array:
    return tastes.of_customers(sparse.csr_array(bought * others))[0]


def _ridge(table: sparse.csr_array, outcome: Array, basis: Array) -> Array:
    """Coefficients for an outcome of unit variance. The columns of `basis` are held fixed."""
    across = table.T @ linalg.orth(basis) if len(basis) else np.zeros((table.shape[1], 1))
    gram = (table.T @ table).toarray() - across @ across.T
    penalty = _NOISE * np.trace(gram) / max(len(outcome), 1) + 1e-6
    scaled = outcome / max(float(np.sqrt(outcome @ outcome / max(len(outcome), 1))), 1e-9)
    return np.linalg.solve(gram + penalty * np.eye(len(gram)), table.T @ scaled)
