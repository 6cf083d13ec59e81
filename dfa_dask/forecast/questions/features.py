"""What a question's learner is told of each customer at an origin. Most features are logarithms."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dfa_dask.forecast.questions.activity import OWN, RELATED, SHOP, Activity, Sums
from dfa_dask.forecast.questions.question import Question
from dfa_dask.history.counts import exposure, fading
from dfa_dask.history.timeline import Timeline
from dfa_dask.numerics.arrays import Array, run_starts

Features = dict[tuple[str, str], Array]  # by family, in the words that a user sees, and by name
PLAIN_HALF_LIFE = 112.0  # in steps, of the plain count
_HALF_LIVES = (7.0, 28.0, PLAIN_HALF_LIFE, 448.0)
_PLACES = {SHOP: "in the shop", OWN: "there", RELATED: "nearby"}
_PAST_HORIZONS, _USUAL_DAYS = 8, 364


@dataclass(frozen=True)
class Scales:
    """The means of a trip, over a sample, which put counts and money on one footing."""

    of_trip: dict[tuple[str, str], float]  # by scope and target
    of_target: float
    share: float  # of the shop's trips, that count for the question

    @staticmethod
    def of(sample: Activity, weight: Array, target: str) -> "Scales":
        of_trips = weight[sample.owner]
        means = {
            (scope, name): float(np.average(values[values > 0], weights=of_trips[values > 0]))
            if (values > 0).any()
            else 1.0
            for scope, sums in sample.sums.items()
            for name, values in sums.items()
        }
        return Scales(
            means,
            means[OWN if OWN in sample.sums else SHOP, target],
            float(of_trips @ (sample.own[target] > 0) + 1) / float(of_trips.sum() + 1),
        )


class Past:
    """Customers as of `origin` steps before the window's end. A `horizon` is learned as one of `length` steps."""

    def __init__(
        self,
        activity: Activity,
        question: Question,
        scales: Scales,
        timeline: Timeline,
        origin: int,
        length: int,
        horizon: float,
    ) -> None:
        self.activity, self.question, self.origin, self._scales = activity, question, origin, scales
        self._timeline, self._length, self._horizon, self._steps = timeline, length, horizon, timeline.steps - origin
        self._before, self._age = activity.age >= origin, (activity.age - origin).clip(0)
        self._faded = {life: fading(self._age, life) * self._before for life in _HALF_LIVES}
        self._target = activity.own[question.target]
        self._mean = scales.of_target
        self._trips = activity.total(self._before & (activity.sums[SHOP]["purchases"] > 0))
        self.is_known = self._trips > 0
        self.is_new = activity.total(self._before * activity.own["purchases"]) == 0

    @cached_property
    def plain_count(self) -> Array:
        """Their faded count of the target, or for first purchases of all that they bought."""
        sums = self.activity.sums[SHOP] if self.question.new_only else self.activity.own
        return self.activity.total(sums[self.question.target] * self._faded[PLAIN_HALF_LIFE]).clip(0)

    @cached_property
    def plain_rate(self) -> Array:
        """Their target in a horizon, with one trip's worth spread by how often they come, so that none is ruled out."""
        weight, share = self._faded[PLAIN_HALF_LIFE], self._scales.share
        trips = self.activity.total(weight)
        own = self.activity.total(weight * self._target).clip(0)
        a_trip = (own + self._mean / 2) / (trips + 0.5 / share)
        return a_trip * (trips + 1e-3) * self._length / exposure(self._steps, PLAIN_HALF_LIFE)

    @cached_property
    def size(self) -> Array:
        """Of the target, on a trip that has any."""
        weight = self._faded[_HALF_LIVES[-1]] * (self._target > 0)
        return (self.activity.total(weight * self._target) + self._mean) / (self.activity.total(weight) + 1)

    def thresholds(self, steps: float) -> Array:
        """For so many steps. A relative one goes by their mean over the last year, or since their first trip."""
        threshold, total, year = self.question.threshold, self.activity.total, self._timeline.in_steps(_USUAL_DAYS)
        if threshold is None or not threshold.is_relative:
            value, share = threshold.value if threshold else 1, steps / self._horizon
            scaled = value * share if self.question.target == "spend" else max(round(math.ceil(value) * share), 1)
            return np.full(len(self.is_known), float(scaled))
        tenure = total(self._age * run_starts(self.activity.owner)) + 1
        lately = total(self._target * self._before * (self._age < year)).clip(0)
        return threshold.value * lately * steps / np.maximum(np.minimum(tenure, year), self._length)

    @property
    def is_asked(self) -> NDArray[np.bool_]:
        return self.is_known & (self.is_new | (not self.question.new_only)) & (self.thresholds(self._length) > 0)

    @property
    def ever_did(self) -> NDArray[np.bool_]:
        return self.activity.total(self._before & (self._target > 0)) > 0

    def features(self) -> Features:
        features = Features()
        for scope, sums in self.activity.sums.items():
            features |= self._of_timing(scope, sums) | self._of_amounts(scope, sums)
        place = _PLACES[OWN if OWN in self.activity.sums else SHOP]
        family, activity, length = f"{self.question.target} {place}", self.activity, self._length
        count = min(_PAST_HORIZONS, max(self._steps // length, 1))
        past = np.array(
            [activity.between(self._target, self.origin + (back + 1) * length, length) for back in range(count)]
        )
        year_ago = activity.total(self._target * self._before * self._timeline.year_before(self._age, length))
        features[family, "last horizon"] = np.log(past[0].clip(0) / self._mean + 0.3)
        features[family, "year ago"] = np.log1p(year_ago.clip(0) / self._mean)
        features[family, "plain rate"] = np.log(self.plain_rate)
        features[family, "size"] = np.log(self.size)
        met = past > 0 if self.question.threshold is None else past >= self.thresholds(length)
        features[family, "horizons met"] = np.average(met, 0, fading(np.arange(count), _PAST_HORIZONS / 2))
        if OWN in activity.sums:
            # How many trips there they would have made by now, if they bought it as others do.
            features["visits in the shop", "chances"] = np.log1p(self._trips * self._scales.share)
        return features

    def _of_timing(self, scope: str, sums: Sums) -> Features:
        total, place, came = self.activity.total, _PLACES[scope], self._before & (sums["purchases"] > 0)
        owner, age = self.activity.owner[came], self._age[came]
        trips, firsts = total(came), run_starts(owner)
        lasts = np.append(firsts[1:], True)[: len(owner)]
        absence, tenure = np.full((2, len(trips)), float(self._steps))
        absence[owner[lasts]], tenure[owner[firsts]] = age[lasts], age[firsts]
        gaps = np.log(np.where(firsts, 1, -np.diff(age, prepend=0)))
        mean, square = (np.bincount(owner, gaps**power, len(trips)) / np.maximum(trips - 1, 1) for power in (1, 2))
        gap = (tenure - absence + self._length) / np.maximum(trips, 1)
        rates = {f"{life}": self._rate(came, life) for life in _HALF_LIVES}
        rates["since the first"] = np.log((trips + 0.1) / (tenure + self._length))
        timing = {
            "absence": np.log1p(absence),
            "tenure": np.log((tenure + 1) / self._steps),
            "overdue": np.log((absence + self._length / 2) / gap),
            "unevenness": np.sqrt((square - mean**2).clip(0)),
        }
        return {
            **{(f"visits {place}", name): values for name, values in rates.items()},
            (f"visits {place}", "never"): (trips == 0).astype(float),
            (f"visits {place}", "once"): (trips == 1).astype(float),
            (f"visits {place}", "damped"): np.log1p(trips * self._length / self._steps),
            **{(f"timing {place}", name): values for name, values in timing.items()},
        }

    def _of_amounts(self, scope: str, sums: Sums) -> Features:
        total, features, weight = self.activity.total, Features(), self._faded[_HALF_LIVES[-1]]
        trips = total(weight * (sums["purchases"] > 0))
        for name in dict.fromkeys(("purchases", "spend", "returns", self.question.target)):
            family, scaled = f"{name} {_PLACES[scope]}", sums[name] / self._scales.of_trip[scope, name]
            features[family, "a trip"] = np.log((total(weight * scaled).clip(0) + 0.5) / (trips + 0.5))
            features |= {(family, f"sum {life}"): self._rate(scaled, life) for life in _HALF_LIVES[1:3]}
        return features

    def _rate(self, of_trips: NDArray, half_life: float) -> Array:
        """In a half-life's worth of steps, even where the log is shorter than that."""
        whole = half_life / np.log(2) / exposure(self._steps, half_life)
        return np.log(self.activity.total(of_trips * self._faded[half_life]).clip(0) * whole + 0.2)
