"""What to simulate. A design, seed included, fixes the truth and the log."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from dfa_dask.errors import InputError

PROMOTION_WEEKS = 52


@dataclass(frozen=True, kw_only=True)
class PaperDesign:
    """A simulation design of Chen, Chen, Ying and Zhou. Time is a number in [0, 1].

    Args:
        pattern: Customers' factors are constant ("C1"), linear ("C2") or periodic ("C3") in time.
        signal: "S1", or "S2", where the last factor is weak: its loadings have half the range.
        dependent: Products share event times, in blocks of about the cube root of their number.
        rate: "regular", or "low" for about half as many events.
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
    """A shop's year 2025, with baskets. Factor 1 holds popularity and activity, so there are `rank` − 1 tastes.

    Args:
        events_per_customer: The mean number of a customer's purchases.
        basket_size: The mean number of purchases at a visit. A product can come twice.
        mood: The size of a random shift in tastes that lasts one visit, in standard deviations of a taste.
        constant: Tastes have no seasons and no drift.
        jump_share: The share of customers who shift one taste for good, in the middle 60% of the year.
        jump_size: The size of that shift, in standard deviations of the taste across customers.
        launches: Each product's chance to go on sale during the year, at a uniformly random time.
        withdrawals: Each product's chance to go off sale likewise. One that does both is launched first.
        promotions: A product's mean number of promoted weeks, of the 52 that count from 1 January. Each multiplies
            its rate by a log-uniform number from 1.5 to 6.
        habit: The variance, up to 10, of each pair's habit: a gamma multiplier of its rate, with mean 1.
        leavers: Each customer's chance to stop for good, at a uniformly random time.
        separable: Factor 1 sets only how much a customer buys. Otherwise it is also a weak taste for best sellers.
        categories: The number of categories, five to a department. A category's products share their tastes, and the
            log gets the columns `department` and `category`. With 0 there is no catalogue.
        events_per_file: The size of a file, and so of a task. Another value draws another log.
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
    categories: int = 0
    events_per_file: int = 1_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        _check_shape(self)
        _check_whole(self, "events_per_file", 1)
        _check_whole(self, "categories", 0)
        if self.categories > self.products:
            raise InputError(f"{self.products} products cannot fill {self.categories} categories. Ask for fewer.")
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
