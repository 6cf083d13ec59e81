"""Choosing the rank: IC(r) = -2 L(r) + c r N J, with c from the paper, the user, or the data."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

_MARGIN = 1.3  # a factor must gain this many times what a surplus one does
_LEVEL_LIMITS = (0.5, 1.5)  # how far the last gain may stand from the noise estimate and still be noise
_WITHIN_NOISE = 1.15
_CLOSE = 0.1


def paper_constant(rule: str, bandwidth: float) -> float:
    return 4000 * bandwidth**3.99 if rule == "independent" else 40 * bandwidth**1.99


def gains(ranks: Sequence[int], logliks: Sequence[float], pairs: float) -> list[float]:
    """The rise in 2L / NJ per added factor, from each candidate to the next."""
    return list(2 * np.diff(logliks) / np.diff(ranks) / pairs)


def noise_gains(
    ranks: Sequence[int], evidence: Sequence[Mapping[str, float]], n_customers: int, n_products: int
) -> list[float]:
    """What each of those gains would be if the added factors fitted only noise.

    A surplus factor finds the top singular value of the noise, whose square is (√rows + √columns)² times
    the noise's variance. One part is fresh in each stretch of time, inflated by baskets; the other, habit,
    lasts the whole window.
    """
    found = []
    for step, lower, upper in zip(np.diff(ranks), evidence[:-1], evidence[1:], strict=True):
        baskets = max((upper["freedom"] - lower["freedom"]) / step, 1.0)
        fresh = baskets * (math.sqrt(n_customers * upper["stretches"]) + math.sqrt(n_products)) ** 2
        lasting = max(upper["dispersion"] - 1, 0.0) * (math.sqrt(n_customers) + math.sqrt(n_products)) ** 2
        found.append((fresh + lasting) / (n_customers * n_products))
    return found


def calibrated_constant(found: Sequence[float], noise: Sequence[float]) -> float:
    """A margin above the gain of surplus factors.

    The last gain shows that level, unless it is far above what noise gives: then it is a real factor.
    """
    low, high = _LEVEL_LIMITS
    constant = _MARGIN * min(max(found[-1], low * noise[-1]), high * noise[-1])
    # Noise need not be flat: the timing of visits can make one surplus factor gain far more than the next.
    for at in reversed(range(len(found))):
        if found[at] > max(constant, _WITHIN_NOISE * noise[at]):
            break
        before = found[at - 1] if at and found[at - 1] > found[at] else math.inf
        constant = max(constant, min(_MARGIN * found[at], (found[at] + before) / 2))
    return constant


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
