"""The retail method's parameters and statistics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Smoothness
from dfa_dask.core.records import Parameters, Summable
from dfa_dask.core.window import Window
from dfa_dask.methods.retail.habit import Habit

Array = NDArray[Any]
# Sums over a product's pairs, where g and c are a pair's first and second derivatives of the loss in log m.
PRODUCT_SUMS = ("g - n", "g", "g s", "g |θ|²", "c", "c |θ|²", "gradient in log k", "about its curvature")


@dataclass(frozen=True)
class Dynamics:
    """Variances are relative to that of mean tastes across customers."""

    variance: float = 0.0
    half_life: float = 1.0  # in t
    mood: float = 0.0

    @property
    def within_window(self) -> float:
        """The standard deviation of a taste around its own mean over the window."""
        x = np.log(2) / self.half_life
        return float(np.sqrt(self.variance * (1 - 2 * (x + np.expm1(-x)) / x**2)))


@dataclass(frozen=True, eq=False)
class PathPrior:
    covariance: Array  # of mean tastes across customers
    item_covariance: Array  # of the loadings of one customer's purchases
    dynamics: Dynamics


@dataclass(frozen=True, eq=False)
class EarlierTastes(Parameters):
    """A model to start from. Both arrays are on its rotated factors."""

    segment_centres: Array


@dataclass(frozen=True, eq=False)
class TasteParameters(Parameters):
    """What the rounds find, for each product."""

    intercept: Array  # b
    log_variance: Array  # log v, of each coordinate of the loading
    log_shape: Array  # log k: the smaller, the stronger the habit


@dataclass(frozen=True, eq=False)
class RetailParameters(TasteParameters):
    """A finished fit: those, and what was learned around them."""

    log_popularity: Array
    mean_intercept: Array  # b, and what the variances of θ and a add to a typical customer's log rate
    taste_covariance: Array
    item_covariance: Array
    dynamics: Array  # the fields of `Dynamics`, but with the half-life in the clock's numbers
    habit: Array  # the fields of `Habit`
    volume: Array  # a typical customer's part of all purchases, a half-life in periods, and two pseudo-counts
    segment_centres: Array  # segments x rank
    segment_metric: Array  # rank x rank: of the distance to a centre
    segment_silhouette: Array  # one number

    @property
    def pair_habit(self) -> Habit:
        return Habit(*self.habit.tolist())

    @property
    def typical_volume(self) -> float:
        return float(self.volume[0])

    @property
    def volume_smoothness(self) -> Smoothness:
        _, half_life, *pseudo_counts = self.volume.tolist()
        return Smoothness((np.inf, half_life), tuple(pseudo_counts))

    def path_prior(self, window: Window) -> PathPrior:
        variance, half_life, mood = self.dynamics.tolist()
        dynamics = Dynamics(variance, half_life / window.length, mood)
        return PathPrior(self.taste_covariance, self.item_covariance, dynamics)


@dataclass(frozen=True, eq=False)
class NestedParameters(RetailParameters):
    """Those fields are for groups of products, and these say how a group's purchases fall among its products."""

    group: Array  # of each product
    group_smoothness: Array  # of the groups' calendar: half-lives, and then pseudo-counts
    within_log_share: Array  # of each product
    within_log_shape: Array
    within_habit: Array  # the fields of `Habit`

    @property
    def groups(self) -> NDArray[np.int32]:
        return self.group.astype(np.int32)

    @property
    def smoothness_of_groups(self) -> Smoothness:
        return Smoothness(*map(tuple, self.group_smoothness.tolist()))


def stored_parameters(arrays: Mapping[str, Array]) -> RetailParameters:
    if "segment_metric" not in arrays:  # earlier releases counted all rotated factors alike
        arrays = {**arrays, "segment_metric": np.linalg.inv(arrays["taste_covariance"])}
    return (NestedParameters if "group" in arrays else RetailParameters).from_arrays(arrays)


@dataclass(frozen=True, eq=False)
class TasteStatistics(Summable):
    loss: float
    unsolved: int
    informed: float  # Σ (1 - s)²: how many customers' tastes the data tell
    by_product: NDArray[np.float32]
    second_moment: Array
