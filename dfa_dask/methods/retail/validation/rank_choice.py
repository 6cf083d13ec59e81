"""The smallest rank that gets nearly all of the held-out gain, and which candidates must be scored to find it."""

from collections.abc import Mapping, Sequence

from dfa_dask.methods.ranks import range_notices
from dfa_dask.methods.retail.validation.scoring import Score

NEARLY_ALL = 0.95  # of the best candidate's gain over rank 0
_STANDARD_ERRORS = 3.0  # the best of a dozen candidates must not pass by luck
_LEAST_GAIN = 0.005  # nats a purchase: half a percent of its probability, and about the sampled sums' own error
_FIRST_WAVE = (4, 8)  # a round at rank 8 costs little more than at rank 1


def choose(candidates: Sequence[int], scores: Mapping[int, Score]) -> int:
    """Among the candidates that have a score. Rank 0 always has one, candidate or not."""
    gains = {rank: scores[rank].over(scores[0]) for rank in sorted(candidates) if rank in scores}
    best, error = max(gains.values())
    if best < max(_STANDARD_ERRORS * error, _LEAST_GAIN):
        return min(gains)
    return next(rank for rank, (gain, _) in gains.items() if gain >= NEARLY_ALL * best)


def next_wave(candidates: Sequence[int], scores: Mapping[int, Score]) -> list[int]:
    """The ranks to score next: doubling while the top one is needed, then bisecting down to the choice's neighbours."""
    ranks = sorted(filter(None, candidates))
    tried, waiting = ([rank for rank in ranks if (rank in scores) == known] for known in (True, False))
    if not tried:
        return [rank for rank in ranks if rank in _FIRST_WAVE] or ranks[:1]
    chosen = choose(candidates, scores)
    higher = [rank for rank in waiting if rank > chosen]
    if chosen == tried[-1] and higher:
        return [rank for rank in higher if rank <= 2 * chosen][-1:] or higher[:1]
    below = max((rank for rank in tried if rank < chosen), default=0)
    if lower := [rank for rank in waiting if below < rank < chosen]:
        return [lower[len(lower) // 2]]
    return [rank for rank in higher[:1] if rank < min(each for each in tried if each > chosen)]  # 1, after rank 0


def rank_notices(candidates: Sequence[int], scores: Mapping[int, Score]) -> list[str]:
    chosen = choose(candidates, scores)
    if not scores[0].purchases.sum():
        return [f"Rank {chosen} is taken: no customer has a second basket to judge tastes by."]
    if len(candidates) < 2:
        return []
    if not chosen:
        return ["This log shows no tastes: beyond the calendar and habits, none helps on held-out baskets."]
    return range_notices(candidates, chosen)
