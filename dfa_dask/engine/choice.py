"""The table of candidate ranks, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfa_dask.engine.solve.candidates import Candidate
from dfa_dask.methods.kernel import rank_choice
from dfa_dask.settings import Settings

Evidence = Sequence[dict[str, float]]


def needs_evidence(settings: Settings) -> bool:
    return len(settings.rank) > 1 and settings.penalty == "calibrated"


@dataclass(frozen=True)
class Choice:
    rank: int
    table: list[dict[str, Any]]  # one row a candidate
    notices: list[str]


def choose_rank(
    settings: Settings, candidates: Sequence[Candidate], evidence: Evidence, n_customers: int, n_products: int
) -> Choice:
    if settings.method == "pooled" and evidence:
        return _by_held_out_baskets(candidates, evidence, float(n_customers) * n_products)
    ranks, logliks = settings.rank, [candidate.logliks[-1] for candidate in candidates]
    pairs = float(n_customers) * n_products
    gains = rank_choice.gains(ranks, logliks, pairs)
    noise = rank_choice.noise_gains(ranks, evidence, n_customers, n_products) if evidence else [None] * len(gains)
    if settings.penalty == "calibrated":
        constant = rank_choice.calibrated_constant(gains, noise) if evidence else 0.0  # type: ignore[arg-type]
    elif isinstance(settings.penalty, str):
        constant = rank_choice.paper_constant(settings.penalty, settings.bandwidth_for(n_customers, n_products))
    else:
        constant = settings.penalty
    table = [
        {
            "rank": candidate.rank,
            "loglik": loglik,
            "penalty": constant * candidate.rank * pairs,
            "ic": constant * candidate.rank * pairs - 2 * loglik,
            "gain": gain,
            "noise": level,
            "rounds": len(candidate.logliks),
            "converged": candidate.converged,
        }
        for candidate, loglik, gain, level in zip(candidates, logliks, [None, *gains], [None, *noise], strict=True)
    ]
    rank = rank_choice.choose(ranks, logliks, constant, pairs)
    return Choice(rank, table, rank_choice.notices(ranks, logliks, constant, pairs))


def _by_held_out_baskets(candidates: Sequence[Candidate], evidence: Evidence, pairs: float) -> Choice:
    """IC = penalty - 2 held_out, where each step up in rank is charged a few standard errors of its gain."""
    from dfa_dask.methods.pooled import rank_choice as holdout

    ranks = [candidate.rank for candidate in candidates]
    scores, errors = holdout.compare(evidence)
    margins = np.cumsum([0.0, *(holdout.STANDARD_ERRORS * errors)])
    gains, noise = ([None, *map(float, rank_choice.gains(ranks, list(rise), pairs))] for rise in (scores, margins))
    table = [
        {
            "rank": candidate.rank,
            "loglik": candidate.logliks[-1],
            "held_out": score,
            "penalty": 2 * margin,
            "ic": 2 * (margin - score),
            "gain": gain,
            "noise": level,
            "rounds": len(candidate.logliks),
            "converged": candidate.converged,
        }
        for candidate, score, margin, gain, level in zip(
            candidates, scores.tolist(), margins.tolist(), gains, noise, strict=True
        )
    ]
    rank = ranks[int(np.argmin(margins - scores))]
    if not evidence[0]["events"]:
        return Choice(rank, table, [f"Rank {rank} is taken: the log has too few baskets to hold any out."])
    return Choice(rank, table, rank_choice.range_notices(ranks, rank))
