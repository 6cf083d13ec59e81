"""The smallest rank that gets nearly all of the held-out gain, and which candidates must be fitted to find it."""

from collections.abc import Mapping, Sequence

from dfa_dask.methods.ranks import range_notices
from dfa_dask.methods.retail.validation.scoring import Score

NEARLY_ALL = 0.95  # of the best candidate's gain over rank 0
_STANDARD_ERRORS = 3.0  # the best of a dozen candidates must not pass by luck
_LEAST_GAIN = 0.005  # nats a purchase: half a percent of its probability, and about the sampled sums' own error
_FIRST_WAVE = (1, 4)  # a faint taste may show only at rank 1


def choose(candidates: Sequence[int], scores: Mapping[int, Score]) -> int:
    """Among the candidates that have a score. Rank 0 always has one, candidate or not."""
    gains = {rank: scores[rank].over(scores[0]) for rank in sorted(candidates) if rank in scores}
    best, error = max(gains.values())
    if best < max(_STANDARD_ERRORS * error, _LEAST_GAIN):
        return min(gains)
    return next(rank for rank, (gain, _) in gains.items() if gain >= NEARLY_ALL * best)


def first_wave(candidates: Sequence[int]) -> list[int]:
    ranks = sorted(filter(None, candidates))
    return [rank for rank in ranks if rank in _FIRST_WAVE] or ranks[:1]


def next_wave(candidates: Sequence[int], scores: Mapping[int, Score]) -> list[int]:
    """The ranks to fit next, side by side: doubling while the top one is needed, then down from the choice."""
    waiting = [rank for rank in sorted(candidates) if rank not in scores]
    if not any(tried := [rank for rank in sorted(candidates) if rank in scores]):
        return first_wave(candidates)
    chosen = choose(candidates, scores)
    if chosen == tried[-1] and (higher := [rank for rank in waiting if rank > chosen]):
        return [max([higher[0], *(rank for rank in higher if rank <= 2 * chosen)])]
    below = max((rank for rank in tried if rank < chosen), default=-1)
    return [rank for rank in waiting if below < rank < chosen][-1:]


def rank_notices(candidates: Sequence[int], scores: Mapping[int, Score]) -> list[str]:
    chosen = choose(candidates, scores)
    if not scores[0].purchases.sum():
        return [f"Rank {chosen} is taken: no customer has a second basket to judge tastes by."]
    if len(candidates) < 2:
        return []
    if not chosen:
        return ["This log shows no tastes: beyond the calendar and habits, none helps on held-out baskets."]
    return range_notices(candidates, chosen)
