"""A question's learners, trained at earlier origins, which answer it for any customers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from dfa_dask.forecast.questions.learner import Cases, Learner
from dfa_dask.forecast.questions.question import Question
from dfa_dask.forecast.questions.snapshots import CustomersAtOrigin, Study
from dfa_dask.numerics.arrays import Array

_LEAST_CASES = 30  # customers with each outcome, in horizons that do not overlap
_MOST_ROWS, _RAREST = 60_000, 1e-6
_TWEEDIE_POWER = 1.3  # of the mean, in an amount's variance: the largest customers must not decide everything


@dataclass(frozen=True, eq=False)
class Predictor:
    """Gives customers' means and chances.

    Those who have bought there and those who never have are two strata, with learners of their own. A stratum without a
    learner had too few cases, and follows the plain rule.
    """

    question: Question
    unit: float  # the target's mean on a trip, in which the means are learned
    of_means: dict[bool, Learner]  # by `is_new`
    of_chances: dict[bool, Learner]

    @property
    def is_plain(self) -> bool:
        learners = self.of_means if self.question.threshold is None else self.of_chances
        return True not in learners if self.question.new_only else not learners

    def means(self, past: CustomersAtOrigin, boosted: bool = True) -> Array:
        """Each customer's expected target, up to a factor that the outlook settles."""
        offset = np.log(past.plain_rate / self.unit)
        return self.unit * np.exp(_by_stratum(self.of_means, past, past.design, offset, boosted))

    def level(self, past: CustomersAtOrigin, total: float) -> float:
        """The factor by which the means that are not boosted add up to `total`."""
        return total / max(float(past.weight @ self.means(past, False)), 1e-300)

    def chances(self, past: CustomersAtOrigin, level: float) -> Array:
        assert self.question.threshold is not None
        odds = _by_stratum(self.of_chances, past, *self._plain_odds(past, level))
        return expit(-odds if self.question.threshold.is_under else odds)

    def _plain_odds(self, past: CustomersAtOrigin, level: float) -> tuple[Array, Array]:
        """Features, and the log odds of reaching the threshold if the trips are geometric, and so is their sum."""
        mean = np.maximum(level * self.means(past, False), _RAREST * self.unit)
        trips, given_any = mean / past.size, mean + past.size
        if self.question.target == "spend":
            beyond = -past.thresholds / given_any
        else:
            beyond = (np.ceil(past.thresholds - 1e-9) - 1).clip(0) * np.log(np.maximum(1 - 1 / given_any, _RAREST))
        odds = logit((trips / (1 + trips) * np.exp(beyond)).clip(_RAREST, 1 - _RAREST))
        return np.column_stack([past.design, odds, np.log(trips), np.log1p(trips)]).astype(np.float32), odds

    @staticmethod
    def learn(study: Study, origins: Sequence[CustomersAtOrigin], with_means: bool = True) -> "Predictor":
        """Each origin is taken at the level that came. Without `with_means`, only what the chances need is learned."""
        predictor = Predictor(study.question, study.scales.of_target, {}, {})
        origins = [past for past in origins if past.outcome.any()]
        overlap = min(study.length / study.stride, len(origins))  # how many origins a step follows
        plain = replace(predictor, of_means={})
        for is_new in (False, True) if origins else ():
            cases = Cases.join(
                [plain._mean_cases(past, at).where(past.is_new == is_new) for at, past in enumerate(origins)]
            )
            if np.count_nonzero(cases.outcome) >= _LEAST_CASES * overlap:
                predictor.of_means[is_new] = Learner.fit("poisson", _thinned(cases, overlap), with_means)
        for is_new in (False, True) if origins and study.question.threshold else ():
            cases = Cases.join([predictor._chance_cases(past, at, is_new) for at, past in enumerate(origins)])
            if min(cases.outcome.sum(), (1 - cases.outcome).sum()) >= _LEAST_CASES * overlap:
                predictor.of_chances[is_new] = Learner.fit("logistic", _thinned(cases, overlap))
        return predictor

    def _mean_cases(self, past: CustomersAtOrigin, number: int) -> Cases:
        mean = self.level(past, past.total) * past.plain_rate / self.unit
        emphasis = np.maximum(mean / np.average(mean, weights=mean * past.weight), 0.05) ** (1 - _TWEEDIE_POWER)
        weight = past.weight * emphasis / np.average(emphasis, weights=mean * past.weight)
        return Cases(past.design, past.outcome / self.unit, np.log(mean), weight, np.full(len(mean), number))

    def _chance_cases(self, past: CustomersAtOrigin, number: int, is_new: bool) -> Cases:
        design, odds = self._plain_odds(past, self.level(past, past.total))
        cases = Cases(design, past.met.astype(float), odds, past.weight, np.full(len(odds), number))
        return cases.where(past.is_asked & (past.is_new == is_new))


def _by_stratum(
    learners: dict[bool, Learner], past: CustomersAtOrigin, design: Array, offset: Array, boosted: bool = True
) -> Array:
    score = offset.copy()
    for is_new, learner in learners.items():
        rows = past.is_new == is_new
        score[rows] = learner.score(design[rows], offset[rows], boosted)
    return score


def _thinned(cases: Cases, overlap: float) -> Cases:
    """At most about _MOST_ROWS. Those with an outcome weigh what they tell, which is less where horizons overlap."""
    some = cases.outcome > 0
    counts = np.bincount(some, minlength=2)
    room = np.maximum(_MOST_ROWS / 2, _MOST_ROWS - counts[::-1])  # for the rows without an outcome, and with one
    chance = (room / np.maximum(counts, 1)).clip(max=1)[some.astype(int)]
    cases = replace(cases, weight=cases.weight / chance).where(np.random.default_rng(0).random(len(some)) < chance)
    return replace(cases, weight=cases.weight / overlap / cases.weight[cases.outcome > 0].mean())
