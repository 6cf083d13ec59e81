"""How well a question was answered on the latest held-out days, and which features did it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfa_dask.forecast.questions.predictor import Predictor
from dfa_dask.forecast.questions.snapshots import CustomersAtOrigin, Study
from dfa_dask.numerics.arrays import Array
from dfa_dask.numerics.ranking_quality import normalised_gini

_LEAST_SCORED = 5  # customers with each outcome


def question_backtest(study: Study, origins: Sequence[CustomersAtOrigin]) -> dict[str, Any] | None:
    """The score at the latest origin, learned from those whose horizons end before it. None with too few cases."""
    if not origins:
        return None
    question, earlier = study.question, origins[math.ceil(study.length / study.stride) :]
    held, asked = origins[0], origins[0].is_asked
    truth = (held.outcome if question.threshold is None else held.met != question.threshold.is_under)[asked]
    if np.count_nonzero(truth) < _LEAST_SCORED or (question.threshold and np.sum(truth == 0) < _LEAST_SCORED):
        return None
    predictor = Predictor.learn(study, earlier, with_means=question.threshold is None)
    level = predictor.level(held, held.total)  # so this tests the order, and not the outlook

    def quality(order: Array) -> float:
        gini = normalised_gini(order[asked], truth.astype(float), held.weight[asked])
        return gini if question.threshold is None else (1 + gini) / 2

    def of_predictor(past: CustomersAtOrigin) -> float:
        return quality(predictor.means(past) if question.threshold is None else predictor.chances(past, level))

    plain = held.plain_count
    if question.threshold is not None:
        plain = plain / np.maximum(held.thresholds, 1e-300) * (-1 if question.threshold.is_under else 1)
    score = of_predictor(held)
    losses = {family: score - of_predictor(_shuffled(held, family, study)) for family in dict.fromkeys(held.families)}
    return {
        "measure": "gini" if question.threshold is None else "auc",
        "score": score,
        "plain_count": quality(plain),
        "cases": round(float(held.weight[asked] @ (truth > 0))),
        "importances": dict(sorted(losses.items(), key=lambda each: -each[1])),
    }


def _shuffled(past: CustomersAtOrigin, family: str, study: Study) -> CustomersAtOrigin:
    """With one family of features dealt out at random among those who are asked."""
    order, asked = np.arange(len(past.design)), np.flatnonzero(past.is_asked)
    order[asked] = np.random.default_rng(0).permutation(asked)
    past = replace(past, design=np.where(np.array(past.families) == family, past.design[order], past.design))
    if family == study.question.plain_family:
        return replace(past, plain_rate=past.plain_rate[order], size=past.size[order])
    return past
