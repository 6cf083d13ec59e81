"""What model.json holds, typed."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class RankRow:
    rank: int
    loglik: float
    penalty: float
    ic: float
    gain: float | None
    noise: float | None
    rounds: int
    converged: bool
    held_out: float | None = None
