"""A plain rule, corrected by a regression and then by boosted trees."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from dfa_dask.forecast.learners.regression import Family, regress
from dfa_dask.history.counts import fading
from dfa_dask.numerics.arrays import Array, Index

if TYPE_CHECKING:
    from sklearn.ensemble import HistGradientBoostingRegressor

_PRECISIONS = (100.0, 0.1, 30.0)  # of the priors on a standardised feature's weight, the constant, and an origin's own
_MEMORY = 3.0  # the half-life of the origins' constants, in origins
_LEAST_SPREAD = 0.05  # a feature that hardly varied in training must not be magnified
_LEAST_FOR_TREES = 150  # rows with an outcome
_TREES = {"max_iter": 100, "learning_rate": 0.04, "max_leaf_nodes": 12, "max_features": 0.5, "max_bins": 63}
_TREES |= {"min_samples_leaf": 40, "l2_regularization": 100.0}  # so that a few cases move nothing


@dataclass(frozen=True, eq=False)
class Cases:
    """Customers at earlier origins, and what followed."""

    design: Array  # rows x features
    outcome: Array
    offset: Array  # the plain rule's log mean or log odds
    weight: Array
    origin: Index  # 0 is the latest

    def where(self, rows: Index | Array) -> "Cases":
        return Cases(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def join(groups: list["Cases"]) -> "Cases":
        return Cases(*map(np.concatenate, zip(*(vars(group).values() for group in groups), strict=True)))


@dataclass(frozen=True, eq=False)
class Learner:
    scaling: Array  # each feature's lowest and highest value in training, its mean and its spread
    coefficients: Array
    constant: float
    trees: "HistGradientBoostingRegressor | None"

    def score(self, design: Array, offset: Array, boosted: bool = True) -> Array:
        """The plain rule's log mean or log odds, `offset`, with the corrections."""
        low, high, mean, spread = self.scaling
        standardised = (design.clip(low, high) - mean) / spread
        score = offset + standardised @ self.coefficients + self.constant
        if self.trees is None or not boosted or not len(score):
            return score
        with threadpool_limits(1, "openmp"):  # which holds for one thread, and the workers have their own
            return score + self.trees.predict(_binned(standardised, score))

    @staticmethod
    def fit(family: Family, cases: Cases, with_trees: bool = True) -> "Learner":
        """Each origin has a constant of its own, so that a holiday's level is not laid to the features."""
        design, origins, size = cases.design, np.unique(cases.origin), cases.design.shape[1]
        scaling = np.array([design.min(0), design.max(0), design.mean(0), np.maximum(design.std(0), _LEAST_SPREAD)])
        constants = np.ones(len(design)), cases.origin[:, None] == origins
        full = np.column_stack([(design - scaling[2]) / scaling[3], *constants]).astype(np.float32)
        precision = np.repeat(_PRECISIONS, [size, 1, len(origins)])
        fitted = regress(family, full, cases.outcome, cases.weight, cases.offset, precision)
        constant = fitted[size] + np.average(fitted[size + 1 :], weights=fading(origins, _MEMORY))
        enough = with_trees and np.count_nonzero(cases.outcome) >= _LEAST_FOR_TREES
        trees = _trees(family, replace(cases, design=full[:, :size]), cases.offset + full @ fitted) if enough else None
        return Learner(scaling, fitted[:size], float(constant), trees)


def _trees(family: Family, cases: Cases, score: Array) -> "HistGradientBoostingRegressor":
    """The library's trees cannot start from a given score, so they fit the residuals of a Newton step from it."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    mean = expit(score) if family == "logistic" else np.exp(score)
    variance = np.maximum(mean * (1 - mean) if family == "logistic" else mean, 1e-6)
    trees = HistGradientBoostingRegressor(early_stopping=False, random_state=0, **_TREES)
    with threadpool_limits(1, "openmp"):
        return trees.fit(_binned(cases.design, score), (cases.outcome - mean) / variance, cases.weight * variance)


def _binned(standardised: Array, score: Array) -> Array:
    """The trees' inputs in even bins. The library's weighted quantiles take ten times as long as the trees."""
    return np.rint(np.column_stack([8 * standardised, 4 * score])).clip(-31, 31)
