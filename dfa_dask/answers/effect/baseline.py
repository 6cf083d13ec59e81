"""What recipients would have bought without the campaign: a doubly robust, cross-fitted estimate.

With y an outcome, m its regression on the features among the others, and w the odds of being a recipient,

    baseline = Σ_recipients m + Σ_others w (y - m).

That is right if either m or w is. Each customer's m and w are learned without their own fold (Chernozhukov and
others, 2018). In a randomised test w is a constant, and m only narrows the interval. There it is learned from both
sides, since a holdout is often too small to learn from, and scaled to the holdout's total.
"""

import math
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri
from sklearn.linear_model import Ridge

from dfa_dask.answers.effect.outcomes import CHOSEN
from dfa_dask.answers.features import SPANS
from dfa_dask.forecast.learners.regression import regress
from dfa_dask.numerics.arrays import Array, Index

Z95 = float(ndtri(0.975))
FEWEST, FEW = 10, 50  # customers on each side: to estimate at all, and for the interval to hold
FEW_BUYERS = 30  # likewise of those who bought, as few may in one category
_FOLDS = 5
_MOST_LEARNED, _PREDICTED_AT_ONCE = 100_000, 50_000  # customers
_KNOTS = np.linspace(0, 1, 5)[1:-1]  # quantiles
_PROPENSITY_RIDGE, _RIDGE = 1 / 0.03, 100.0
_MOST_ODDS = 50.0
_FREAK, _FREAK_QUANTILE = 2.0, 0.999  # an outcome counts up to twice that quantile of the buyers'
_LEAST_SIZE = 0.3  # of the mean customer's, so that nobody is ruled out
_FEWEST_BUYERS = 5  # on each side, for any lift to be given


@dataclass(frozen=True)
class Lift:
    """The recipients' total over its baseline."""

    observed: float
    baseline: float
    error: float = math.nan  # of the ratio's log; NaN if there is too little to compare
    gap: "Lift | None" = None  # a placebo's, which may or may not be part of this one

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.error)

    @property
    def ratio(self) -> float:
        return self.observed / self.baseline

    @property
    def z(self) -> float:
        return math.log(self.ratio) / max(self.error, 1e-12)

    @property
    def ratios(self) -> tuple[float, float, float]:
        """The estimate and its 95% interval. With a gap, that also covers the ratio without the gap."""
        readings = [(self.ratio, self.error)]
        if self.gap is not None:
            readings.append((self.ratio / self.gap.ratio, math.hypot(self.error, self.gap.error)))
        ends = [ratio * math.exp(side * min(Z95 * error, 50)) for ratio, error in readings for side in (-1, 1)]
        return self.ratio, min(ends), max(ends)

    def doubting(self, gap: "Lift | None") -> "Lift":
        """The same lift, with an interval that also covers a placebo's gap."""
        return replace(self, gap=gap) if gap is not None and gap.is_known else self

    def as_json(self) -> dict[str, float | None]:
        lifts = [ratio - 1 for ratio in self.ratios] if self.is_known else [None] * 3
        totals = {"observed": self.observed, "baseline": max(self.baseline, 0.0)}
        return {**dict(zip(("lift", "low", "high"), lifts, strict=True)), **totals}


@dataclass(frozen=True)
class Baseline:
    treated: NDArray[np.bool_]
    randomised: bool
    propensity: Array
    observed: pd.DataFrame  # with freak orders cut down, as one of them could outweigh a campaign
    expected: pd.DataFrame  # m, in the same columns

    @property
    def weights(self) -> Array:
        """Of the others, before they are scaled to the recipients' number. 0 for a recipient."""
        return np.minimum(self.propensity / (1 - self.propensity + 1e-12), _MOST_ODDS) * ~self.treated

    def compare(self, outcome: str, among: NDArray[np.bool_] | None = None) -> Lift:
        """The recipients' total and its baseline, with a standard error."""
        rows = slice(None) if among is None else among
        treated, weight = self.treated[rows], self.weights[rows]
        y, m = (table[outcome].to_numpy(float)[rows] for table in (self.observed, self.expected))
        if self.randomised:
            m = m.clip(1e-9)
            m *= y[~treated].sum() / m[~treated].sum()
        corrected = treated * m + weight * treated.sum() / max(weight.sum(), 1e-12) * (y - m)
        total, baseline = float(y @ treated), float(corrected.sum())
        buyers = min(np.count_nonzero(y[side] > 0) for side in (treated, ~treated))
        if baseline <= 0 or total <= 0 or buyers < _FEWEST_BUYERS:
            return Lift(total, baseline)
        if self.randomised:  # the influence function is too hopeful where one customer is much of a small holdout
            influence = np.concatenate([_left_out(y[side]) - _left_out(m[side]) for side in (treated, ~treated)])
        else:
            influence = treated * y / total - corrected / baseline
        return Lift(total, baseline, float(np.linalg.norm(influence)))


def _left_out(values: Array) -> Array:
    """The jackknife: how the log of their sum moves without each of them."""
    return np.log1p(-np.minimum(values / values.sum(), 0.99))


def estimate_baseline(table: pd.DataFrame, treated: NDArray[np.bool_], randomised: bool) -> Baseline:
    """The cross-fitted m and w. `table` has the features, and outcomes in columns that are named "MEASURE SPAN"."""
    observed, rng = table.filter(like=" "), np.random.default_rng(0)
    most = (_FREAK * observed[observed > 0].quantile(_FREAK_QUANTILE)).fillna(np.inf).to_numpy()
    observed = observed.clip(upper=most, axis="columns")
    order = rng.permutation(len(table))
    fold = np.empty(len(table), int)
    fold[order[np.argsort(treated[order], kind="stable")]] = np.arange(len(table)) % _FOLDS
    learned = np.concatenate([order[treated[order] == side][: _MOST_LEARNED // 2] for side in (False, True)])
    # A sample's odds are off by a constant, which is known.
    sampling = treated[learned].mean() / (1 - treated[learned].mean()) * (1 - treated.mean()) / treated.mean()
    basis = _Basis(table, learned)
    design, propensity = basis.of(learned), np.full(len(table), treated.mean())
    measures = observed.columns.str.split().str[0]
    expected = np.empty(observed.shape, np.float32)
    for held in range(_FOLDS):
        rows = fold[learned] != held
        others = rows if randomised else rows & ~treated[learned]
        if not randomised:
            choice = _logistic_regression(design[rows], treated[learned][rows])
        fits = {}
        for measure in measures.unique():
            x, size = basis.for_outcome(measure, learned[others], design[others])
            y = observed.iloc[learned[others], measures == measure].to_numpy(float)
            fits[measure] = Ridge(_RIDGE).fit(x, y / size[:, None], size)
        wanted = np.flatnonzero(fold == held)
        for some in np.array_split(wanted, len(wanted) // _PREDICTED_AT_ONCE + 1):
            own = basis.of(some)
            if not randomised:
                odds = np.exp((choice[0] + own @ choice[1:]).clip(-30, 30)) / sampling
                propensity[some] = odds / (1 + odds)
            for measure, fit in fits.items():
                x, size = basis.for_outcome(measure, some, own)
                expected[np.ix_(some, measures == measure)] = fit.predict(x).reshape(len(x), -1) * size[:, None]
    expected = np.minimum(expected, most)  # or a house card's, which is far past the cut, would swamp the rest
    return Baseline(treated, randomised, propensity, observed, pd.DataFrame(expected, table.index, observed.columns))


def _logistic_regression(design: Array, chosen: NDArray[np.bool_]) -> Array:
    """The intercept and then the coefficients, under a ridge."""
    ones, ridge = np.ones(len(design)), np.append(0.0, np.full(design.shape[1], _PROPENSITY_RIDGE))
    return regress("logistic", np.column_stack([ones, design]), ones * chosen, ones, np.zeros(len(design)), ridge)


class _Basis:
    """Linear splines in the logs of the features and in each recent span's share of the whole, beside the tastes."""

    def __init__(self, table: pd.DataFrame, learned: Index) -> None:
        sums = table.filter(regex=rf"^({CHOSEN})?(frequency|purchases|spend)(_\d+)?$").clip(lower=0)
        self._relative = {name: past.to_numpy() / max(past.mean(), 1e-9) for name, past in sums.items()}
        self._prefix = CHOSEN if f"{CHOSEN}purchases" in table else ""
        self._tastes = table.filter(regex=r"^factor_").to_numpy()
        logs = np.log(sums + sums.mean() / 100 + 1e-9)
        shares = {name: logs[name] - logs[name.rsplit("_", 1)[0]] for name in logs.filter(regex=r"\d$")}
        times = table.filter(regex=r"(recency|tenure)$")
        self._curved = np.hstack([logs, pd.DataFrame(shares), np.log(times + times.mean() / 100 + 1e-9)])
        sample = self._curved[learned]
        self._knots = np.quantile(sample, _KNOTS, axis=0).astype(np.float32)
        self._centre, self._spread = sample.mean(axis=0), np.maximum(sample.std(axis=0), 1e-3)

    def of(self, rows: Index) -> Array:
        x = self._curved[rows]
        pieces = chain([x - self._centre], ((x - knot).clip(0) for knot in self._knots))
        return np.hstack([*(piece / self._spread for piece in pieces), self._tastes[rows]], dtype=np.float64)

    def for_outcome(self, measure: str, rows: Index, design: Array) -> tuple[Array, Array]:
        """The regression is of an outcome over the customer's size, whose variance falls with that size.

        So it gains the measure's own past over the size, which makes it linear in that past.
        """
        names = [self._prefix + measure + suffix for suffix in ("", *(f"_{span}" for span in SPANS))]
        relative = np.column_stack([self._relative[name][rows] for name in names])
        size = relative.mean(axis=1, dtype=float) + _LEAST_SIZE
        return np.hstack([design, 3 * relative / size[:, None]]), size
