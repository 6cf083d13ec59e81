"""What methods share in choosing a rank: IC(r) = -2 L(r) + c r N J, for N customers and J products."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from dfa_dask.core.manifest import RankRow
from dfa_dask.methods.interface import RankChoice, RankFit

_CLOSE = 0.1  # a choice that a penalty this share different would change is called close, and is fitted finely


def by_penalty(
    fits: Sequence[RankFit], constant: float, pairs: float, noise: Sequence[float] | None = None
) -> RankChoice:
    """The least IC, with `constant` for c and `pairs` for N J. `noise` is only shown, beside the gains."""
    ranks, logliks = [fit.rank for fit in fits], [fit.loglik for fit in fits]
    rises = gains(ranks, logliks, pairs)
    penalties = [constant * rank * pairs for rank in ranks]
    return RankChoice(
        choose(ranks, logliks, constant, pairs),
        rank_table(fits, penalties, rises, noise),
        notices(ranks, logliks, constant, pairs),
        _contenders(fits, constant, pairs),
    )


def rank_table(
    fits: Sequence[RankFit],
    penalties: Sequence[float],
    rises: Sequence[float],
    noise: Sequence[float] | None,
    held_out: Sequence[float] | None = None,
) -> list[RankRow]:
    """The criterion is of the `held_out` scores, if there are any."""
    screened, sampled = any(fit.stopped_early for fit in fits), any(fit.share < 1 for fit in fits)
    return [
        RankRow(
            rank=fit.rank,
            loglik=fit.loglik,
            held_out=None if held_out is None else held_out[at],
            penalty=penalties[at],
            ic=penalties[at] - 2 * (fit.loglik if held_out is None else held_out[at]),
            gain=rises[at - 1] if at else None,
            noise=noise[at - 1] if at and noise is not None else None,
            rounds=fit.rounds,
            converged=fit.converged,
            stopped_early=fit.stopped_early if screened else None,
            share=fit.share if sampled else None,
        )
        for at, fit in enumerate(fits)
    ]


def step_shares(fits: Sequence[RankFit]) -> list[float]:
    """The share of the customers on which each gain was measured."""
    return [min(lower.share, upper.share) for lower, upper in pairwise(fits)]


def _contenders(fits: Sequence[RankFit], constant: float, pairs: float) -> list[int]:
    """A gain on a sample is on the high side, as the loadings fit its noise too.

    So one that is below the penalty stays below. One above it must be so by as much as noise could have added,
    which is under the penalty times √(1 / share) - 1.
    """
    ranks, logliks, share = [fit.rank for fit in fits], [fit.loglik for fit in fits], max(fit.share for fit in fits)
    lowest = choose(ranks, logliks, constant * (share**-0.5 + _CLOSE), pairs)
    highest = choose(ranks, logliks, constant * (1 - _CLOSE), pairs)
    return [rank for rank in ranks if lowest <= rank <= highest]


def gains(ranks: Sequence[int], logliks: Sequence[float], pairs: float) -> list[float]:
    """The rise in 2L / NJ per added factor, from each candidate to the next."""
    return (2 * np.diff(logliks) / np.diff(ranks) / pairs).tolist()


def notices(ranks: Sequence[int], logliks: Sequence[float], constant: float, pairs: float) -> list[str]:
    """Say so when the choice sits at an end of the range, or a slightly different penalty would change it."""
    if len(ranks) < 2:
        return []
    chosen = choose(ranks, logliks, constant, pairs)
    said = range_notices(ranks, chosen)
    rivals = {choose(ranks, logliks, constant * scale, pairs) for scale in (1 - _CLOSE, 1 + _CLOSE)} - {chosen}
    if rivals:
        names = " or ".join(str(rank) for rank in sorted(rivals))
        said.append(f"The choice of rank {chosen} is close: a penalty {_CLOSE:.0%} different would pick {names}.")
    return said


def range_notices(ranks: Sequence[int], chosen: int) -> list[str]:
    if chosen != ranks[-1] and not chosen == ranks[0] > 1:
        return []
    end, way = ("largest", "higher") if chosen == ranks[-1] else ("smallest", "lower")
    return [f"Rank {chosen} is the {end} candidate, so a {way} one may fit better. Widen --rank to see."]


def choose(ranks: Sequence[int], logliks: Sequence[float], constant: float, pairs: float) -> int:
    return ranks[int(np.argmin(constant * pairs * np.array(ranks) - 2 * np.array(logliks)))]
