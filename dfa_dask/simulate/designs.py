"""What to simulate. A design, seed included, fixes the truth and the log."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from dfa_dask.errors import InputError

PROMOTION_WEEKS = 52


@dataclass(frozen=True, kw_only=True)
class PaperDesign:
    """A design of Chen, Chen, Ying and Zhou. Time is a number in [0, 1].

    pattern: paths are constant (C1), linear (C2) or periodic (C3).
    signal: in S2 the last factor's loadings have half the range that they have in S1.
    dependent: the products of a block share event times.
    rate: `low` gives about half the events of `regular`.
    """

    customers: int = 200
    products: int = 100
    rank: int = 3
    pattern: str = "C1"
    signal: str = "S1"
    dependent: bool = True
    rate: str = "regular"
    seed: int = 0

    def __post_init__(self) -> None:
        _check_shape(self)
        _check_choice(self, "pattern", "C1", "C2", "C3")
        _check_choice(self, "signal", "S1", "S2")
        _check_choice(self, "rate", "regular", "low")
        _check_choice(self, "dependent", True, False)


@dataclass(frozen=True, kw_only=True)
class RetailDesign:
    """A year of shopping in baskets. Factor 1 holds popularity and activity; the others are tastes.

    basket_size: mean number of events at a visit.
    mood: spread of a random shift in tastes that lasts one visit, so that a basket has a theme.
    constant: no seasons and no drift.
    jump_share, jump_size: this share of customers shifts one taste for good, at a t in [0.2, 0.8].
    `mood` and `jump_size` count standard deviations of a taste across customers.
    launches, withdrawals: the shares of products that appear, and that disappear, during the year.
    promotions: mean number of weeks in which a product's rate is lifted.
    habit: variance of a mean-1 gamma multiplier of each pair's rate.
    leavers: this share of customers stops for good.
    separable: popularity moves from factor 1 to the calendar, so that only tastes and habits set shares apart.
    """

    customers: int = 2000
    products: int = 500
    rank: int = 3
    events_per_customer: float = 100.0
    basket_size: float = 6.0
    mood: float = 0.0
    constant: bool = False
    jump_share: float = 0.0
    jump_size: float = 1.0
    launches: float = 0.0
    withdrawals: float = 0.0
    promotions: float = 0.0
    habit: float = 0.0
    leavers: float = 0.0
    separable: bool = False
    events_per_file: int = 1_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        _check_shape(self)
        _check_whole(self, "events_per_file", 1)
        _check_range(self, "events_per_customer", 0.01, 1e6)
        _check_range(self, "basket_size", 0.01, 1000)
        _check_range(self, "mood", 0, 2)
        _check_range(self, "jump_share", 0, 1)
        _check_range(self, "jump_size", 0, 4)
        for share in ("launches", "withdrawals", "leavers"):
            _check_range(self, share, 0, 1)
        _check_range(self, "promotions", 0, PROMOTION_WEEKS)
        _check_range(self, "habit", 0, 10)
        _check_choice(self, "constant", True, False)
        _check_choice(self, "separable", True, False)
        if self.rank == 1 and (self.jump_share or self.mood):
            raise InputError("Jumps and moods move a taste, and rank 1 has none. Use rank 2 or more.")


Design = PaperDesign | RetailDesign
DESIGNS: dict[str, type[Design]] = {"paper": PaperDesign, "retail": RetailDesign}


def _check_shape(design: Design) -> None:
    for name in ("customers", "products", "rank"):
        _check_whole(design, name, 1)
    _check_whole(design, "seed", 0)
    if design.rank > min(design.customers, design.products):
        raise InputError(
            f"Rank {design.rank} needs at least that many customers and products, and the design has "
            f"{design.customers} and {design.products}. Lower the rank."
        )


def _check_whole(design: Design, name: str, least: int) -> None:
    value = getattr(design, name)
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"`{name}` is {value!r}. Give a whole number, {least} or more.")
    object.__setattr__(design, name, int(value))


def _check_range(design: Design, name: str, low: float, high: float) -> None:
    value = getattr(design, name)
    number = float(value) if isinstance(value, Real) else math.nan
    if not low <= number <= high:
        raise InputError(f"`{name}` is {value!r}. Give a number from {low:g} to {high:g}.")
    object.__setattr__(design, name, number)


def _check_choice(design: Design, name: str, *choices: Any) -> None:
    value = getattr(design, name)
    if value not in choices:
        raise InputError(f"`{name}` is {value!r}. Choose from {', '.join(map(str, choices))}.")
    object.__setattr__(design, name, choices[choices.index(value)])
