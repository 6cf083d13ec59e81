"""What multiplies a rate exp(θ·a): the product's calendar, the pair's habit, and the customer's leaving.

All are hashes of the seed and the ids, so a task or a stored truth needs the design alone.
"""

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtri

from dfa_dask.simulate.designs import PROMOTION_WEEKS, Design, RetailDesign
from dfa_dask.simulate.paths import Array, Ids, Stream, uniforms

TAIL = 2.75  # normal draws are clipped here, which keeps the truth inside the model's ball
POPULARITY_SPREAD = 1.2  # of the log rate across products
LEAST_LIFT, MOST_LIFT = 1.5, 6.0
HABIT_LEVELS = 4096
FIELDS = ("launches", "withdrawals", "promotions", "habit", "leavers", "separable")


def planted(design: Design) -> list[str]:
    """The fields that make this design's rates differ from exp(θ·a)."""
    return [name for name in FIELDS if getattr(design, name, 0)]


class Multipliers:
    """Ids count from 1, and arrays of ids and of t broadcast against each other."""

    def __init__(self, design: Design) -> None:
        if not isinstance(design, RetailDesign):
            design = RetailDesign(products=design.products, rank=1)  # plants nothing
        self.design = design
        products = 1 + np.arange(design.products)
        draws = uniforms(design.seed, Stream.CALENDAR, products, 5).T
        launched, withdrawn = draws[0] < design.launches, draws[1] < design.withdrawals
        first, last = np.where(launched & withdrawn, np.sort(draws[2:4], axis=0), draws[2:4])
        self._launch_t = np.where(launched, first, -np.inf)
        self._withdrawal_t = np.where(withdrawn, last, np.inf)
        popularity = np.exp(design.separable * POPULARITY_SPREAD * clipped_normal(draws[4]))
        self._popularity = popularity / popularity.mean()
        self._habits = _gamma_levels(design.habit) if design.habit else np.ones(1)
        self.strongest_habit = float(self._habits.max())

    def on_sale(self, products: Ids, t: Array) -> Array:
        """1 within a product's life, and 0 outside it."""
        return ((self._launch_t[products - 1] <= t) & (t < self._withdrawal_t[products - 1])).astype(np.float64)

    def appeal(self, products: Ids, weeks: Ids) -> Array:
        """The calendar of a product that is on sale."""
        chance = self.design.promotions / PROMOTION_WEEKS
        draw = self._pair_uniforms(Stream.PROMOTIONS, products, weeks.clip(0, PROMOTION_WEEKS))
        promoted = (draw < chance) & (weeks >= 0) & (weeks < PROMOTION_WEEKS)
        lift = np.ones(draw.shape)
        lift[promoted] = LEAST_LIFT * (MOST_LIFT / LEAST_LIFT) ** (draw[promoted] / chance)
        return self._popularity[products - 1] * lift

    def habit(self, customers: Ids, products: Ids) -> Array:
        draw = self._pair_uniforms(Stream.HABITS, customers, products)
        return self._habits[(draw * len(self._habits)).astype(np.int64)]

    def leaving_t(self, customers: Ids) -> Array:
        """Infinite for a customer who stays."""
        chance, when = uniforms(self.design.seed, Stream.LEAVERS, customers, 2).T
        return np.where(chance < self.design.leavers, when, np.inf)

    def _pair_uniforms(self, stream: Stream, first: Ids, second: Ids) -> Array:
        pairs = first << 32 | second
        return uniforms(self.design.seed, stream, pairs.ravel(), 1).reshape(pairs.shape)


def week_of(t: Array) -> Ids:
    """Whole weeks since t = 0. The nudge keeps a week's first second from rounding into the week before."""
    return np.floor(t * 365 / 7 + 1e-9).astype(np.int64)


def clipped_normal(uniform: Array) -> Array:
    return np.clip(ndtri(uniform), -TAIL, TAIL)


def _gamma_levels(variance: float) -> Array:
    """The means of equally likely slices of a mean-1 gamma. Unlike it they have a largest, which thinning needs."""
    shape = 1 / max(variance, 1e-6)  # a narrower one is lost in rounding
    edges = gammaincinv(shape, np.linspace(0, 1, HABIT_LEVELS + 1))
    return HABIT_LEVELS * np.diff(gammainc(shape + 1, edges))
