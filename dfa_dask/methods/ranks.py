"""What methods share in choosing a rank: IC(r) = -2 L(r) + c r N J, for N customers and J products."""

from collections.abc import Sequence

import numpy as np

from dfa_dask.core.manifest import RankRow
from dfa_dask.methods.interface import RankChoice, RankFit

_CLOSE = 0.1  # a choice that a penalty this share different would change is called close; it decides nothing


def by_penalty(
    fits: Sequence[RankFit], constant: float, pairs: float, noise: Sequence[float] | None = None
) -> RankChoice:
    """The least IC, with `constant` for c and `pairs` for N J. `noise` is only shown, beside the gains."""
    ranks, logliks = [fit.rank for fit in fits], [fit.loglik for fit in fits]
    rises: list[float | None] = [None, *gains(ranks, logliks, pairs)]
    levels = [None] * len(fits) if noise is None else [None, *noise]
    table = [
        RankRow(
            rank=fit.rank,
            loglik=fit.loglik,
            penalty=constant * fit.rank * pairs,
            ic=constant * fit.rank * pairs - 2 * fit.loglik,
            gain=gain,
            noise=level,
            rounds=fit.rounds,
            converged=fit.converged,
        )
        for fit, gain, level in zip(fits, rises, levels, strict=True)
    ]
    return RankChoice(choose(ranks, logliks, constant, pairs), table, notices(ranks, logliks, constant, pairs))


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
