"""Choosing the pooled method's rank by how well it foretells the products in baskets that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.manifest import RankRow
from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import RankChoice, RankFit
from dfa_dask.methods.pooled.baskets import basket_numbers
from dfa_dask.methods.pooled.records import PooledParameters
from dfa_dask.methods.pooled.time_basis import TimeBasis
from dfa_dask.methods.ranks import gains, range_notices

Array = NDArray[np.float64]
HELD_SHARE = 0.2  # one fold of the customary five: the rest must still resemble the whole log
GROUPS = 40  # of customers: their scores' spread gives the standard error, itself to about a ninth
STANDARD_ERRORS = 2.0  # that a higher rank must gain: chance alone gives as much about one time in forty


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    """One candidate's rank statistics."""

    events: float  # how many were held out, after weighting
    groups: Array  # their log probability, summed in each group of customers


def split(sample: Purchases, seed: int) -> tuple[Purchases, Purchases]:
    """The baskets to fit and those to score. Whole baskets, since one item gives away the others."""
    basket = basket_numbers(sample)
    held = (np.random.default_rng(seed).random(basket.max(initial=0) + 1) < HELD_SHARE)[basket]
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


def by_held_out_baskets(fits: Sequence[RankFit], pairs: float) -> RankChoice:
    """IC = penalty - 2 held_out, where each step up in rank is charged a few standard errors of its gain."""
    ranks, groups = [fit.rank for fit in fits], np.array([fit.statistics.groups for fit in fits])
    errors = np.diff(groups, axis=0).std(axis=1, ddof=1) * np.sqrt(GROUPS)
    scores, margins = groups.sum(axis=1), np.cumsum([0.0, *(STANDARD_ERRORS * errors)])
    rises, noise = ([None, *gains(ranks, totals.tolist(), pairs)] for totals in (scores, margins))
    table = [
        RankRow(
            rank=fit.rank,
            loglik=fit.loglik,
            held_out=held_out,
            penalty=2 * margin,
            ic=2 * (margin - held_out),
            gain=gain,
            noise=level,
            rounds=fit.rounds,
            converged=fit.converged,
        )
        for fit, held_out, margin, gain, level in zip(
            fits, scores.tolist(), margins.tolist(), rises, noise, strict=True
        )
    ]
    rank = ranks[int(np.argmin(margins - scores))]
    if not fits[0].statistics.events:
        return RankChoice(rank, table, [f"Rank {rank} is taken: the log has too few baskets to hold any out."])
    return RankChoice(rank, table, range_notices(ranks, rank))
