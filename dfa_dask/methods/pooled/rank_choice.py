"""Choosing the pooled method's rank by how well it foretells the products in baskets that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.manifest import RankRow
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.engine_interface import LogFacts
from dfa_dask.methods.interface import RankFit
from dfa_dask.methods.pooled.baskets import basket_numbers
from dfa_dask.methods.pooled.records import PooledParameters
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.methods.ranks import gains, range_notices, rank_table

Array = NDArray[np.float64]
HELD_SHARE = 0.2  # one fold of the customary five: the rest must still resemble the whole log
GROUPS = 40  # of customers: their scores' spread gives the standard error, itself to about a ninth
STANDARD_ERRORS = 2.0  # that a higher rank must gain: chance alone gives as much about one time in forty


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    events: float  # how many were held out, after weighting
    groups: Array  # their log probability, summed in each group of customers


@dataclass(frozen=True, eq=False)
class TrialFit:
    """One candidate, fitted to a sample without its held-out baskets."""

    rank: int
    score: HeldOutScore
    loglik_per_event: float  # of the baskets that it was fitted to
    rounds: int
    rough_fit: PooledParameters  # from which the fit to all baskets starts, if this rank wins
    n_events: int  # that it was fitted to


def split(sample: Purchases, seed: int) -> tuple[Purchases, Purchases]:
    """The baskets to fit and those to score. Whole baskets, since one item gives away the others."""
    basket = basket_numbers(sample)
    held = (np.random.default_rng(seed).random(basket.max(initial=0) + 1) < HELD_SHARE)[basket]
    held &= not held.all()
    return sample.where(~held), sample.where(held)


def score(
    held: Purchases, time_basis: TimeBasis, parameters: PooledParameters, factors: Array, sums: Array
) -> HeldOutScore:
    """The log probability of each held-out product given its customer and time, summed in groups of customers."""
    owner, at = held.owner, time_basis.bin_of(held.t)
    each = parameters.intercept[held.product] - np.log(sums)[owner, at]
    for k, loading in enumerate(parameters.loadings.T):
        each += factors[owner, at, k] * loading[held.product]
    # One giant must not decide for everyone.
    events = np.maximum(np.diff(held.starts), 1)
    weight = np.minimum(1, np.quantile(events, 0.99, method="lower") / events)[owner]
    return HeldOutScore(float(weight.sum()), np.bincount(owner % GROUPS, weight * each, GROUPS).astype(np.float64))


def best_rank(trials: Sequence[TrialFit]) -> int:
    scores, margins = _scores_and_margins(trials)
    return trials[int(np.argmin(margins - scores))].rank


def selection(
    trials: Sequence[TrialFit], chosen: RankRow, log: LogFacts, share: float
) -> tuple[list[RankRow], list[str]]:
    """The table and its notices. A loser's L is the winner's, plus their scaled difference in the trials."""
    ranks, pairs = [trial.rank for trial in trials], float(log.n_customers) * len(log.by_product)
    level = chosen.loglik - log.n_events * trials[ranks.index(chosen.rank)].loglik_per_event
    fits = [
        RankFit(chosen.rank, chosen.loglik, chosen.rounds, chosen.converged)
        if trial.rank == chosen.rank
        else RankFit(trial.rank, level + log.n_events * trial.loglik_per_event, trial.rounds, True, None, share, True)
        for trial in trials
    ]
    scores, margins = _scores_and_margins(trials)
    rises, noise = (gains(ranks, totals.tolist(), pairs) for totals in (scores, margins))
    table = rank_table(fits, (2 * margins).tolist(), rises, noise, scores.tolist())
    if not trials[0].score.events:
        return table, [f"Rank {chosen.rank} is taken: the log has too few baskets to hold any out."]
    return table, range_notices(ranks, chosen.rank)


def _scores_and_margins(trials: Sequence[TrialFit]) -> tuple[Array, Array]:
    """IC = 2 (margin - score), where each step up in rank is charged a few standard errors of its gain."""
    groups = np.array([trial.score.groups for trial in trials])
    errors = np.diff(groups, axis=0).std(axis=1, ddof=1) * np.sqrt(GROUPS)
    return groups.sum(axis=1), np.cumsum([0.0, *(STANDARD_ERRORS * errors)])
