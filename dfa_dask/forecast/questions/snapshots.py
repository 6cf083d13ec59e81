"""Customers as they stood at an origin, with the features that were known then and the outcome that followed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.questions.activity import Activity
from dfa_dask.forecast.questions.features import Past, Scales
from dfa_dask.forecast.questions.leanings import Leanings
from dfa_dask.forecast.questions.question import Question
from dfa_dask.history.timeline import WEEK, Timeline
from dfa_dask.numerics.arrays import Array, Index

Mask = NDArray[np.bool_]
_MOST_ORIGINS = 12


@dataclass(frozen=True, eq=False)
class CustomersAtOrigin:
    """A row for each customer who was known at the origin."""

    position: Index  # among all
    families: tuple[str, ...]  # of each feature
    design: Array  # customers x features
    plain_count: Array
    plain_rate: Array
    size: Array  # of the target, on a trip that has any
    is_new: Mask  # whether they have never bought there
    is_asked: Mask
    thresholds: Array
    weight: Array  # how many customers each stands for
    outcome: Array  # the target in the horizon after it; zeros at the window's end

    @property
    def total(self) -> float:
        """The outcome of all the customers that these stand for."""
        return float(self.weight @ self.outcome)

    @property
    def met(self) -> Mask:
        return self.outcome >= self.thresholds * (1 - 1e-9)  # a sum of cents is not exact


@dataclass(frozen=True, eq=False)
class Study:
    """A question in a log's steps. A horizon of over a third of the log is learned as that third."""

    question: Question
    scales: Scales
    timeline: Timeline
    horizon: float

    @property
    def length(self) -> int:
        return max(min(round(self.horizon), self.timeline.steps // 3), 1)

    @property
    def stride(self) -> int:
        """Between origins: about half a horizon, and in whole weeks where it can be, so that weekdays match."""
        return max(self.length // 2 // WEEK * WEEK, min(WEEK, self.length))

    @property
    def origins(self) -> list[int]:
        """In steps before the window's end, the latest first. Each has an eighth of the log before it."""
        steps = self.timeline.steps
        return list(range(self.length, steps - max(steps // 8, 1) + 1, self.stride))[:_MOST_ORIGINS]

    def past(self, activity: Activity, origin: int) -> Past:
        return Past(activity, self.question, self.scales, self.timeline, origin, self.length, self.horizon)

    def snapshot(self, past: Past, leanings: Leanings | None, weight: Array) -> CustomersAtOrigin:
        features, activity, rows = past.features(), past.activity, np.flatnonzero(past.is_known)
        if leanings is not None:
            features |= leanings.features(activity, past.origin)
        thresholds = past.thresholds(self.length if past.origin else self.horizon)
        outcome = activity.between(activity.own[self.question.target], past.origin, self.length).clip(0)
        columns = past.plain_count, past.plain_rate, past.size, past.is_new, past.is_asked, thresholds, weight, outcome
        taken: list[NDArray] = [column[rows] for column in columns]
        design = np.array([values[rows] for values in features.values()], np.float32).T
        return CustomersAtOrigin(rows, tuple(family for family, _ in features), design, *taken)
