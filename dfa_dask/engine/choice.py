"""The table of candidate ranks, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dfa_dask.engine.candidates import Candidate
from dfa_dask.numerics import selection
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
    ranks, logliks = settings.rank, [candidate.logliks[-1] for candidate in candidates]
    pairs = float(n_customers) * n_products
    gains = selection.gains(ranks, logliks, pairs)
    noise = selection.noise_gains(ranks, evidence, n_customers, n_products) if evidence else [None] * len(gains)
    if settings.penalty == "calibrated":
        constant = selection.calibrated_constant(gains, noise) if evidence else 0.0  # type: ignore[arg-type]
    elif isinstance(settings.penalty, str):
        constant = selection.paper_constant(settings.penalty, settings.bandwidth_for(n_customers, n_products))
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
    rank = selection.choose(ranks, logliks, constant, pairs)
    return Choice(rank, table, selection.notices(ranks, logliks, constant, pairs))
