"""A hurdle model: the chance that a count is above zero, and the count's mean if it is.

The plain rule takes a count to be geometric. Its log odds, and the log of its mean excess over 1, are then both the
log of its mean. Regressions correct both, and a network corrects the log odds further. Each correction of the odds is
kept only if, learned from the earlier origins, it does better on the latest.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from dfa_dask.forecast.features.customers import Features
from dfa_dask.forecast.features.market import MOMENTUM
from dfa_dask.forecast.learners.network import Network
from dfa_dask.forecast.learners.regression import Family, loss, regress
from dfa_dask.numerics.arrays import Array, Index, batches
from dfa_dask.runtime.runner import Runner, side_by_side

_PRECISIONS = (50.0, 500.0, 5.0, 0.5)  # of the prior on a standardised feature's weight
_FEW = 10_000  # with more counts above zero, the prior hardly matters and only the first is tried
_LEVEL_PRECISION, _ORIGIN_PRECISION = 0.1, 100.0
_MOMENTUM_PRECISION = 20.0  # added for each count above zero, over the squared number of origins
_SHOCK_SHAPE = 5.0  # of the gamma multiplier that a product has at one origin
_LEAST_FOR_NETWORK = 1000  # rows with a count above zero
_STEPS, _STEPS_ON_TRIAL = 2500, 1000  # of a network's training, at most. A trial need only show that it helps.
_LEAST_SPREAD = 0.05  # a feature that hardly varied in training must not be magnified


@dataclass(frozen=True)
class Examples:
    """Rows from earlier origins."""

    features: Features
    counts: Array  # rows x outcomes; the first is above zero if any is
    origin: Index  # 0 is the latest
    weight: Array  # how many rows a sampled one stands for
    emphasis: Array  # its importance beyond that, which owes nothing to its outcome
    product: Index
    exposure: Array  # the log of a factor on the row's mean that is known, and so need not be learned

    @staticmethod
    def join(groups: list["Examples"]) -> "Examples":
        features = {name: np.concatenate([group.features[name] for group in groups]) for name in groups[0].features}
        names = ("counts", "origin", "weight", "emphasis", "product", "exposure")
        return Examples(features, *(np.concatenate([getattr(group, name) for group in groups]) for name in names))


@dataclass(frozen=True)
class Hurdle:
    plain: dict[str, float]  # the plain rule's weights
    names: tuple[str, ...] = ()  # of the features that the corrections take; none if nothing was learned
    scaling: Array | None = None  # each feature's lowest and highest value in training, its mean and its spread
    coefficients: Array | None = None  # features and a constant x the log odds and each outcome's log excess
    most: Array | None = None  # each outcome's highest count in training
    network: Network | None = None
    exposure: float = 0.0  # of the forecast, in the terms of `Examples.exposure`

    @property
    def kind(self) -> str:
        if self.network is not None:
            return "network"
        return "regression" if self.coefficients is not None and self.coefficients[:-1, 0].any() else "plain"

    @property
    def weights(self) -> dict[str, float]:
        """Of the features in the log odds, before the network."""
        if self.coefficients is None or self.scaling is None:
            return dict(self.plain)
        slopes = self.coefficients[:-1, 0] / self.scaling[3]
        weights = {name: float(self.plain.get(name, 0) + slope) for name, slope in zip(self.names, slopes, strict=True)}
        return weights | {"constant": float(self.coefficients[-1, 0] - slopes @ self.scaling[2])}

    def predict(self, features: Features, stretch: Array | float = 1.0) -> tuple[Array, Array]:
        """The chances, and rows x outcomes of the means given a count above zero.

        `stretch` is the horizon over that of the training sets. It multiplies the expected counts. It multiplies the
        hazard, as for a Poisson count, or the odds, as for a geometric one, whichever gives the smaller chance.
        """
        scores = self._offset(features)[:, None] + self.exposure
        if self.coefficients is not None and self.most is not None:
            design = self._design(features)
            scores = scores + (design @ self.coefficients[:-1] + self.coefficients[-1])
            scores[:, 1:] = np.minimum(scores[:, 1:], np.log(2 * self.most))
            if self.network is not None:
                scores[:, 0] += self.network(design)
        else:
            scores = np.repeat(scores, 2, axis=1)
        scores = np.clip(scores, -60, 30).astype(float)
        chance, means = expit(scores[:, 0]), 1 + np.exp(scores[:, 1:])
        if np.allclose(stretch, 1, rtol=1e-9):
            return chance, means
        by_hazard, by_odds = -np.expm1(stretch * np.log1p(-chance)), expit(scores[:, 0] + np.log(stretch))
        expected = (stretch * chance)[:, None] * means
        chance = np.minimum.reduce([by_hazard, by_odds, expected[:, 0]])
        return chance, expected / chance[:, None]

    def _offset(self, features: Features) -> Array:
        return np.sum([weight * features[name] for name, weight in self.plain.items()], axis=0)

    def _design(self, features: Features) -> Array:
        assert self.scaling is not None
        low, high, mean, spread = self.scaling[:, :, None]
        columns = np.array([features[name] for name in self.names], np.float32)
        np.clip(columns, low, high, out=columns)
        columns -= mean
        columns /= spread
        return columns.T


def fit_hurdle(examples: Examples, plain: dict[str, float], memory: float, runner: Runner) -> Hurdle:
    """The level is that of the latest origins, with a half-life of `memory` of them."""
    if not len(examples.weight):
        return Hurdle(plain)
    features = examples.features
    scaling = [[each.min(), each.max(), each.mean(), max(each.std(), _LEAST_SPREAD)] for each in features.values()]
    hurdle = Hurdle(plain, tuple(features), np.array(scaling, np.float32).T)
    offset = hurdle._offset(features) + examples.exposure
    design = np.empty((len(offset), len(features)), np.float32)
    for run in batches(len(offset), 8 * len(features)):  # transposing is quick within the cache
        design[run] = hurdle._design({name: feature[run] for name, feature in features.items()})
    examples, features = replace(examples, features={}), {}  # the design replaces them, and they are as large
    some = examples.counts[:, 0] > 0
    emphasis = examples.emphasis / (examples.emphasis[some].mean() if some.any() else 1)
    columns = examples.origin, examples.weight, emphasis, examples.product
    rows = _Rows(design, some.astype(np.float32), offset, *columns, np.isin(hurdle.names, MOMENTUM), memory)
    odds, network = _fit_odds(rows, runner)
    excesses = [
        _fit_excess(replace(rows, outcome=counts - 1, family="poisson").where(some)) for counts in examples.counts.T
    ]
    coefficients = np.column_stack([odds, *excesses]).astype(np.float32)
    return replace(hurdle, coefficients=coefficients, most=np.maximum(examples.counts.max(axis=0), 1), network=network)


@dataclass(frozen=True)
class _Rows:
    design: Array
    outcome: Array
    offset: Array
    origin: Index
    stands_for: Array
    emphasis: Array
    product: Index
    momentum: NDArray[np.bool_]  # marks columns
    memory: float
    family: Family = "logistic"

    @property
    def weight(self) -> Array:
        return self.stands_for * self.emphasis

    def where(self, keep: NDArray[np.bool_]) -> "_Rows":
        names = ("design", "outcome", "offset", "origin", "stands_for", "emphasis", "product")
        return replace(self, **{name: getattr(self, name)[keep] for name in names})

    def with_shocks(self, scores: Array) -> Array:
        """The scores, corrected by each product's luck at each origin.

        Promotions cannot be foreseen, but a network would learn to tell those of its training by heart.
        """
        cell = self.product * (self.origin.max() + 1) + self.origin
        observed, expected = (np.bincount(cell, self.stands_for * value) for value in (self.outcome, expit(scores)))
        return scores + np.log((observed + _SHOCK_SHAPE) / (expected + _SHOCK_SHAPE)).astype(np.float32)[cell]

    def regression(self, prior: float = _PRECISIONS[0]) -> tuple[Array, Array]:
        """Coefficients with the constant last, and the rows' scores.

        Each origin has a constant of its own, so that a holiday's level is not laid to the features. The forecast takes
        their mean, with more weight on the latest.
        """
        origins, size = np.unique(self.origin), self.design.shape[1]
        design = np.zeros((len(self.origin), size + 1 + len(origins)), self.design.dtype)
        design[:, :size], design[:, size] = self.design, 1
        design[np.arange(len(design)), size + 1 + np.searchsorted(origins, self.origin)] = 1
        precision = np.repeat([prior, _LEVEL_PRECISION, _ORIGIN_PRECISION], [size, 1, len(origins)])
        # Whether a rise in sales lasts is learned from the number of origins, however many rows each has.
        precision[:size] += self.momentum[:size] * _MOMENTUM_PRECISION * self.outcome.sum() / max(len(origins), 1) ** 2
        fitted = regress(self.family, design, self.outcome, self.weight, self.offset, precision)
        recency = np.exp2(-origins / self.memory)
        level = fitted[size] + fitted[size + 1 :] @ recency / max(recency.sum(), 1e-9)
        return np.append(fitted[:size], level), self.offset + design @ fitted.astype(np.float32)

    def linear(self, coefficients: Array) -> Array:
        return self.design @ coefficients[:-1].astype(np.float32)

    def levelled(self, correction: Array | float = 0.0) -> tuple[float, float]:
        """The constant that this correction of the scores needs, and the loss with it."""
        level, scores = replace(self, design=self.design[:, :0], offset=self.offset + correction).regression()
        return float(level[0]), loss(self.family, scores, self.outcome, self.weight)


def _best_prior(earlier: _Rows, latest: _Rows) -> float:
    if not (earlier.outcome.any() and latest.outcome.any()):
        return _PRECISIONS[0]
    return min(_PRECISIONS, key=lambda prior: latest.levelled(latest.linear(earlier.regression(prior)[0]))[1])


def _fit_excess(rows: _Rows) -> Array:
    few = len(rows.outcome) < _FEW
    prior = _best_prior(rows.where(rows.origin > 0), rows.where(rows.origin == 0)) if few else _PRECISIONS[0]
    return rows.regression(prior)[0]


def _fit_odds(rows: _Rows, runner: Runner) -> tuple[Array, Network | None]:
    earlier, latest = rows.where(rows.origin > 0), rows.where(rows.origin == 0)
    if not (earlier.outcome.any() and latest.outcome.any()):
        return rows.regression()[0], None
    prior = _best_prior(earlier, latest) if rows.outcome.sum() < _FEW else _PRECISIONS[0]

    def corrections(some: _Rows, steps: int) -> tuple[Array, Network | None]:
        coefficients, scores = some.regression(prior)
        if earlier.outcome.sum() < _LEAST_FOR_NETWORK:
            return coefficients, None
        network = Network.initial(some.design.shape[1])
        return coefficients, network.trained(some.design, some.outcome, some.weight, some.with_shocks(scores), steps)

    jobs = partial(corrections, earlier, _STEPS_ON_TRIAL), partial(corrections, rows, _STEPS)
    on_trial, (coefficients, network) = side_by_side(runner, *jobs)
    linear, gain = latest.linear(on_trial[0]), 0.0
    (_, plain_loss), (level, linear_loss) = latest.levelled(), latest.levelled(linear)
    if network is not None:
        shocked = replace(latest, offset=latest.with_shocks(latest.offset + linear + level))
        gain = max(shocked.levelled()[1] - shocked.levelled(on_trial[1](latest.design))[1], 0)
    if plain_loss <= linear_loss - gain:
        return np.append(np.zeros(rows.design.shape[1]), rows.levelled()[0]), None
    if not gain:
        return coefficients, None
    coefficients[-1] = rows.levelled(rows.linear(coefficients) + network(rows.design))[0]
    return coefficients, network
