"""The constant c of IC(r) = -2 L(r) + c r N J: from the paper, or from the gains of surplus factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

# These three are judgements that the paper's designs bear out (docs/paper.md), not derived values.
# c over a surplus factor's gain. Surplus gains scatter, so at 1 some would be kept. A weak real factor, as in
# design S2 at the low rate, gains little more than they do, so a wide margin would lose it.
_MARGIN = 1.3
# The last gain is believed to be a surplus one within these multiples of the noise estimate, which is only rough.
# Above them it is a real factor at the top of the range; below, a poor fit that must not set the level.
_LEVEL_LIMITS = (0.5, 1.5)
# An earlier gain up to this multiple of its own noise estimate is put down to noise. It is over 1 because the
# estimate is rough, and under _MARGIN because this test can only take factors away.
_WITHIN_NOISE = 1.15


@dataclass(frozen=True)
class NoiseStatistics:
    """One candidate's rank statistics: what sets the gain of a factor that fits only noise."""

    effective_df: float  # effective degrees of freedom, per customer and independent stretch of time
    dispersion: float  # of pairs' whole counts about the fit, over Poisson's
    stretches: float  # how many independent stretches of time the grid spans


def paper_constant(rule: str, bandwidth: float) -> float:
    """The constants of the paper's simulations, which suit its event rates."""
    return 4000 * bandwidth**3.99 if rule == "independent" else 40 * bandwidth**1.99


def noise_gains(
    ranks: Sequence[int], statistics: Sequence[NoiseStatistics], customers: Sequence[float], n_products: int
) -> list[float]:
    """What each gain in 2L / NJ would be on so many `customers`, if the added factors fitted only noise.

    A surplus factor finds the top singular value of the noise, whose square is (√rows + √columns)² times
    the noise's variance. One part is fresh in each stretch of time, inflated by baskets; the other, habit,
    lasts the whole window.
    """
    levels = []
    for step, (lower, upper), n_customers in zip(np.diff(ranks), pairwise(statistics), customers, strict=True):
        baskets = max((upper.effective_df - lower.effective_df) / step, 1.0)
        fresh = baskets * top_eigenvalue(n_customers * upper.stretches, n_products)
        lasting = max(upper.dispersion - 1, 0.0) * top_eigenvalue(n_customers, n_products)
        levels.append((fresh + lasting) / (n_customers * n_products))
    return levels


def top_eigenvalue(rows: float, columns: float) -> float:
    return (math.sqrt(rows) + math.sqrt(columns)) ** 2


def calibrated_constant(gains: Sequence[float], noise: Sequence[float]) -> float:
    """A margin above the gain of surplus factors.

    The last gain shows that level, unless it is far above what noise gives: then it is a real factor.
    """
    low, high = _LEVEL_LIMITS
    constant = _MARGIN * min(max(gains[-1], low * noise[-1]), high * noise[-1])
    # Noise need not be flat: the timing of visits can make one surplus factor gain far more than the next.
    for at in reversed(range(len(gains))):
        if gains[at] > max(constant, _WITHIN_NOISE * noise[at]):
            break
        before = gains[at - 1] if at and gains[at - 1] > gains[at] else math.inf
        constant = max(constant, min(_MARGIN * gains[at], (gains[at] + before) / 2))
    return constant
