"""How well a question was answered on the latest held-out days, and which features did it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dfa_dask.forecast.questions.predictor import Predictor
from dfa_dask.forecast.questions.snapshots import Snapshot, Study
from dfa_dask.numerics.arrays import Array

_LEAST_SCORED = 5  # customers with each outcome


def question_backtest(study: Study, origins: Sequence[Snapshot]) -> dict[str, Any] | None:
    """Learned from the origins whose horizons end before the latest. None if too few customers could score it."""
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
        return ranking_quality(order[asked], truth.astype(float), held.weight[asked], question.threshold is not None)

    def of_predictor(past: Snapshot) -> float:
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


def _shuffled(past: Snapshot, family: str, study: Study) -> Snapshot:
    """With one family of features dealt out at random among those who are asked."""
    order, asked = np.arange(len(past.design)), np.flatnonzero(past.is_asked)
    order[asked] = np.random.default_rng(0).permutation(asked)
    past = replace(past, design=np.where(np.array(past.families) == family, past.design[order], past.design))
    if family == study.question.plain_family:
        return replace(past, plain_rate=past.plain_rate[order], size=past.size[order])
    return past


def ranking_quality(order: Array, truth: Array, weight: Array, is_yes_or_no: bool) -> float:
    """The AUC of a yes or no, or the normalised Gini of an amount. Ties share their places."""

    def gini(by: Array) -> float:
        rank = np.unique(by, return_inverse=True)[1]
        customers, amount = np.bincount(rank, weight) / weight.sum(), np.bincount(rank, weight * truth)
        return float(amount @ (np.cumsum(customers) - customers / 2) / amount.sum() - 0.5)

    normalised = gini(order) / max(gini(truth), 1e-300)
    return (1 + normalised) / 2 if is_yes_or_no else normalised
