"""The customers that a question is learned from: a bounded sample, in which those who ever had the target are many."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData
from dfa_dask.core.one_pass import Answer, OpenBlock
from dfa_dask.forecast.questions.activity import Activity
from dfa_dask.forecast.questions.question import Question
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array

_MOST_CUSTOMERS, _MOST_PAIRS = 30_000, 1_500_000  # of each stratum; a pair is a customer and a product


@dataclass(frozen=True, eq=False)
class Draw:
    activity: Activity
    ever_had: NDArray[np.bool_]  # the target, which makes two strata
    among: NDArray[np.intp]  # how many customers there are in each

    def __add__(self, other: "Draw") -> "Draw":
        activity = Activity.join([self.activity, other.activity])
        return Draw(activity, np.append(self.ever_had, other.ever_had), self.among + other.among)

    @property
    def weight(self) -> Array:
        """How many customers each stands for."""
        return (self.among / np.maximum(np.bincount(self.ever_had, minlength=2), 1))[self.ever_had.astype(int)]


class QuestionSampler(Answer[Draw, Draw]):
    """Draws each stratum's first customers in a block. They are in order of hash, so that is a random sample."""

    def __init__(self, model: ModelData, question: Question, timeline: Timeline) -> None:
        self._question, self._timeline, self._n_customers = question, timeline, model.manifest.n_customers

    def reduce(self, block: OpenBlock) -> Draw:
        activity = Activity.of(block, self._question.scope, self._timeline)
        ever_had = activity.total(activity.own[self._question.target] > 0) > 0
        pairs, share, drawn = np.diff(activity.first_bought.indptr), len(ever_had) / self._n_customers, []
        for stratum in (np.flatnonzero(ever_had), np.flatnonzero(~ever_had)):
            most = min(_MOST_CUSTOMERS, _MOST_PAIRS * len(stratum) / max(pairs[stratum].sum(), 1))
            drawn.append(stratum[: int(np.ceil(most * share))])
        rows = np.sort(np.concatenate(drawn))
        return Draw(activity.take(rows), ever_had[rows], np.bincount(ever_had, minlength=2))

    def finish(self, total: Draw) -> Draw:
        return total
