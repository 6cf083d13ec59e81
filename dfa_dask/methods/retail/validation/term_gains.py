"""What each term of the model adds on held-out baskets, as they are switched on one after another."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from dfa_dask.core.manifest import Gain
from dfa_dask.core.purchases import Purchases
from dfa_dask.history.draws import held_out
from dfa_dask.methods.retail.drift.paths import TasteEvidence, learn_prior, mean_intercept, prior_sample
from dfa_dask.methods.retail.habit import Habit
from dfa_dask.methods.retail.records import Dynamics, TasteParameters
from dfa_dask.methods.retail.shop import Shop
from dfa_dask.methods.retail.tastes.customer_step import fit_customers, product_table
from dfa_dask.methods.retail.validation.scoring import HeldOut, Score

TERMS = ("popularity", "calendar", "habit", "lasting tastes", "drift")
# The drift's likelihood knows nothing of passing habits, and takes a run of one product for a change of taste.
# So its variance is cut to the largest of these shares that held-out baskets do not object to.
_DRIFT_KEPT = (1.0, 0.3, 0.1)
_TOLERANCE = 1e-4  # the last Newton step is taken unchecked, so the error left is about its square


@dataclass(frozen=True)
class TermGains:
    gains: list[Gain]
    habit: Habit
    dynamics: Dynamics
    drift_kept: float
    tastes_alone: tuple[float, float]  # their gain over the calendar, without habit, and its error


def score_rank(held: HeldOut, parameters: TasteParameters) -> Score:
    """With the tastes as the rounds leave them."""
    fit = fit_customers(held.fitted_pairs, product_table(parameters), None, _TOLERANCE, for_products=True)
    intercept = mean_intercept(parameters, fit.state, np.diff(held.kept.starts))
    return held.best_habit(parameters.loadings, intercept, parameters.log_shape, fit.state[:, 2:])[1]


def term_gains(
    held: HeldOut, sample: Purchases, shop: Shop, parameters: TasteParameters, with_habit: Score
) -> TermGains:
    few = prior_sample(sample.where(~held_out(sample, shop.seed)), shop.seed)
    prior, of_few = learn_prior(few, shop, parameters)
    evidence = TasteEvidence.of(held.kept, held.fitted_pairs, shop, parameters, product_table(parameters))
    means = evidence.means(prior)[0]
    products = parameters.loadings, mean_intercept(parameters, of_few.state, np.diff(few.starts)), parameters.log_shape
    tried = {0.0: held.best_habit(*products, means)}
    for share in _DRIFT_KEPT if prior.dynamics.variance else ():
        slower = replace(prior, dynamics=replace(prior.dynamics, variance=share * prior.dynamics.variance))
        drift = evidence.drift(slower, held.row_starts, held.t)[0]
        tried[share] = held.best_habit(*products, means, means[held.row_customer] + drift)
    best = max((score for _, score in tried.values()), key=lambda score: score.mean)
    kept = max(share for share, (_, score) in tried.items() if sum(score.over(best)) >= 0)  # within a standard error
    with_tastes, with_drift = (tried[share][1] if parameters.rank else with_habit for share in (0.0, kept))
    plain = held.plain_scores(shop)
    # A habit can stand in for a taste, and so takes its credit if it comes first.
    alone = held.best_habit(*products, means, none=True)[1].over(plain[-1]) if parameters.rank else (0.0, 0.0)
    steps = pairwise([*plain, with_habit, with_tastes, with_drift])
    gains = [Gain(term, *after.over(before)) for term, (before, after) in zip(TERMS, steps, strict=True)]
    return TermGains(gains, tried[kept][0], prior.dynamics, kept, alone)
