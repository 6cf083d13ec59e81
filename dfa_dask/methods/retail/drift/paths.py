"""From fitted products to customers' paths: the priors that they need, and their posteriors."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.history.draws import Purpose, uniform_draws
from dfa_dask.methods.retail.drift.basket_scores import BasketScores, departures, learn_dynamics, project, score_baskets
from dfa_dask.methods.retail.records import Array, Dynamics, PathPrior, TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.tastes.customer_step import ProductTable, fit_customers, product_table
from dfa_dask.methods.retail.tastes.mean_tastes import TasteLikelihoods
from dfa_dask.methods.retail.tastes.pairs import Pairs

FINAL_TOLERANCE = 1e-7
PRIOR_CUSTOMERS, _PRIOR_BASKETS = 4000, 40_000  # put a variance within a few percent


@dataclass(frozen=True, eq=False)
class TasteEvidence:
    """What some customers' purchases say of their mean tastes, and of their drift."""

    likelihoods: TasteLikelihoods
    baskets: BasketScores
    state: NDArray[np.float32]

    @staticmethod
    def of(
        purchases: Purchases,
        pairs: Pairs,
        shop: Shop,
        parameters: TasteParameters,
        table: ProductTable,
        start: NDArray[np.float32] | None = None,
    ) -> "TasteEvidence":
        fit = fit_customers(pairs, table, start, FINAL_TOLERANCE, for_products=False)
        baskets = score_baskets(purchases, shop.period_of(purchases), pairs, shop.shares, parameters.loadings)
        return TasteEvidence(TasteLikelihoods.of(fit), baskets, fit.state)

    def means(self, prior: PathPrior) -> tuple[Array, Array]:
        """Each customer's mean taste over their purchases, and its covariance."""
        return self.likelihoods.posterior(prior.covariance, prior.dynamics.mood * self.baskets.lumpiness)

    def drift(
        self, prior: PathPrior, starts: NDArray[np.int64], t: Array, rotation: Array | None = None
    ) -> tuple[Array, Array]:
        """Departures from the mean at each customer's own times, and their variances along the rotated factors."""
        if not prior.dynamics.variance:
            nothing = np.zeros((len(t), len(prior.covariance)))
            return nothing, nothing
        series, to_tastes = self.baskets.series(np.linalg.cholesky(prior.covariance), prior.item_covariance)
        mean, variance = departures(series, prior.dynamics, starts, t)
        if rotation is not None:
            variance = project(starts, variance, (to_tastes @ rotation) ** 2)
        return project(starts, mean, to_tastes), variance


def learn_prior(
    sample: Purchases,
    shop: Shop,
    parameters: TasteParameters,
    earlier: PathPrior | None = None,
    near: Dynamics | None = None,
) -> tuple[PathPrior, TasteEvidence]:
    """The prior, and what the sample's purchases say. An `earlier` one keeps its dynamics; `near` only starts them."""
    evidence = TasteEvidence.of(sample, shop.pairs(sample), shop, parameters, product_table(parameters))
    likelihoods, baskets = evidence.likelihoods, evidence.baskets
    covariance, items, dynamics = np.eye(parameters.rank), baskets.item_covariance, near or Dynamics()
    if parameters.rank and earlier is not None:
        dynamics = earlier.dynamics
        covariance = likelihoods.learn_covariance(dynamics.mood * baskets.lumpiness, earlier.covariance)
    elif parameters.rank:
        for _ in range(1 if near else 2):  # moods widen the spread of the means, and are measured against it
            covariance = likelihoods.learn_covariance(dynamics.mood * baskets.lumpiness, covariance)
            dynamics = learn_dynamics(baskets.series(np.linalg.cholesky(covariance), items)[0], dynamics)
    return PathPrior(covariance, items, dynamics), evidence


def learn_covariance(sample: Purchases, shop: Shop, parameters: TasteParameters) -> Array:
    """That of mean tastes alone, with moods left in it."""
    fit = fit_customers(shop.pairs(sample), product_table(parameters), None, FINAL_TOLERANCE, for_products=False)
    return TasteLikelihoods.of(fit).learn_covariance(np.zeros(sample.n_customers), np.eye(parameters.rank))


def mean_intercept(parameters: TasteParameters, state: NDArray[np.float32], weights: NDArray) -> Array:
    """b, and what the variances of θ and a add to the log rate, for a typical purchase of these customers."""
    share = weights / max(weights.sum(), 1)
    variance, square = share @ state[:, 1], share @ np.sum(state[:, 2:] ** 2, axis=1)
    table = product_table(parameters).rows
    return parameters.intercept + variance * table[:, 3] + square * table[:, 4]


def prior_sample(sample: Purchases, seed: int) -> Purchases:
    baskets = np.diff(np.searchsorted(sample.basket_starts, sample.starts))
    order = np.argsort(uniform_draws(sample, Purpose.PRIOR_SAMPLE, seed))
    order = order[baskets[order] > 0][:PRIOR_CUSTOMERS]
    return sample.take(np.sort(order[np.cumsum(baskets[order]) - baskets[order] < _PRIOR_BASKETS]))
