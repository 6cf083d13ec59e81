"""Candidates that stopped on different samples, put on one scale."""

from collections.abc import Mapping, Sequence
from typing import Any

from dfa_dask.engine.solve.candidates import Candidate
from dfa_dask.methods.interface import RankFit


def rank_fits(candidates: Sequence[Candidate], shares: Sequence[float], statistics: Mapping[int, Any]) -> list[RankFit]:
    """`shares` has each level's share of the customers.

    A sample's L is far from the log's, but the difference between two ranks on it scales. So a candidate that stopped
    on a sample is placed by its difference there from the nearest one that went further, or as far.
    """
    top = max(candidate.level for candidate in candidates)
    logliks = {each.rank: each.logliks[-1] / shares[top] for each in candidates if each.level == top}
    by_rank = {candidate.rank: candidate for candidate in candidates}
    for candidate in sorted(candidates, key=lambda each: -each.level):
        if candidate.rank not in logliks:
            nearest, level = min(logliks, key=lambda rank: abs(rank - candidate.rank)), candidate.level
            difference = candidate.logliks[-1] - by_rank[nearest].loglik_at(level)
            logliks[candidate.rank] = logliks[nearest] + difference / shares[level]
    return [
        RankFit(
            each.rank,
            logliks[each.rank],
            len(each.logliks),
            each.converged,
            statistics.get(each.rank),
            shares[each.level],
            each.lost,
        )
        for each in candidates
    ]
