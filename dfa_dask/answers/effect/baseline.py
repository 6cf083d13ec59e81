"""What recipients would have bought without the campaign: a doubly robust, cross-fitted estimate.

With y an outcome, m its regression on the features among the others, and w the odds of being a recipient,

    baseline = Σ_recipients m + Σ_others w (y - m).

That is right if either m or w is. Each customer's m and w are learned without their own fold (Chernozhukov and
others, 2018). In a randomised test w is a constant, and m only narrows the interval.
"""

import warnings
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from dfa_dask.answers.effect.campaign import CHOSEN
from dfa_dask.answers.features import SPANS
from dfa_dask.numerics.arrays import Array, Index

_FOLDS = 5
_MOST_LEARNED, _PREDICTED_AT_ONCE = 100_000, 50_000  # customers
_KNOTS = np.linspace(0, 1, 5)[1:-1]  # quantiles
_PROPENSITY_C, _RIDGE = 0.03, 100.0
_MOST_ODDS = 50.0
_FREAK, _FREAK_QUANTILE = 2.0, 0.999  # an outcome counts up to twice that quantile of the buyers'
_LEAST_SIZE = 0.3  # of the mean customer's, so that nobody is ruled out
_FEWEST_BUYERS = 5  # on each side, for any lift to be given
_Z95 = float(ndtri(0.975))


@dataclass(frozen=True)
class Baseline:
    treated: NDArray[np.bool_]
    propensity: Array
    observed: pd.DataFrame  # with freak orders cut down, as one of them could outweigh a campaign
    expected: pd.DataFrame  # m, in the same columns

    @property
    def weights(self) -> Array:
        """Of the others, before they are scaled to the recipients' number. 0 for a recipient."""
        return np.minimum(self.propensity / (1 - self.propensity + 1e-12), _MOST_ODDS) * ~self.treated

    def compare(self, outcome: str, among: NDArray[np.bool_] | None = None) -> dict[str, float | None]:
        """The recipients' total, its baseline, and the lift with a 95% interval, from the influence function."""
        rows = slice(None) if among is None else among
        treated, weight = self.treated[rows], self.weights[rows]
        y, m = (table[outcome].to_numpy(float)[rows] for table in (self.observed, self.expected))
        corrected = treated * m + weight * treated.sum() / max(weight.sum(), 1e-12) * (y - m)
        total, baseline = float(y @ treated), float(corrected.sum())
        ends: list[float | None] = [None] * 3
        buyers = min(np.count_nonzero(y[side] > 0) for side in (treated, ~treated))
        if baseline > 0 and total > 0 and buyers >= _FEWEST_BUYERS:
            error = np.linalg.norm(treated * y / total - corrected / baseline)
            ends = [float(total / baseline * np.exp(min(side * _Z95 * error, 50)) - 1) for side in (0, -1, 1)]
        return dict(zip(("lift", "low", "high"), ends, strict=True)) | {
            "observed": total,
            "baseline": max(baseline, 0.0),
        }


def estimate_baseline(table: pd.DataFrame, treated: NDArray[np.bool_], randomised: bool) -> Baseline:
    """`table` has the features, and outcomes in columns that are named "MEASURE SPAN"."""
    observed, rng = table.filter(like=" "), np.random.default_rng(0)
    observed = observed.clip(upper=_FREAK * observed[observed > 0].quantile(_FREAK_QUANTILE), axis="columns")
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
        others = rows & ~treated[learned]
        choice = None if randomised else _fitted_choice(design[rows], treated[learned][rows])
        fits = {}
        for measure in measures.unique():
            x, size = basis.for_outcome(measure, learned[others], design[others])
            y = observed.iloc[learned[others], measures == measure].to_numpy(float)
            fits[measure] = Ridge(_RIDGE).fit(x, y / size[:, None], size)
        wanted = np.flatnonzero(fold == held)
        for some in np.array_split(wanted, len(wanted) // _PREDICTED_AT_ONCE + 1):
            own = basis.of(some)
            if choice is not None:
                odds = np.exp(choice.decision_function(own).astype(float).clip(-30, 30)) / sampling
                propensity[some] = odds / (1 + odds)
            for measure, fit in fits.items():
                x, size = basis.for_outcome(measure, some, own)
                expected[np.ix_(some, measures == measure)] = fit.predict(x).reshape(len(x), -1) * size[:, None]
    return Baseline(treated, propensity, observed, pd.DataFrame(expected, table.index, observed.columns))


def _fitted_choice(design: Array, treated: NDArray[np.bool_]) -> LogisticRegression:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # the loss is strongly convex, so that would be a fault
        return LogisticRegression(C=_PROPENSITY_C, solver="newton-cholesky", tol=1e-6).fit(design, treated)


class _Basis:
    """Linear splines in the logs of the features and in each recent span's share of the whole, beside the tastes."""

    def __init__(self, table: pd.DataFrame, learned: Index) -> None:
        self._sums = table.filter(regex=rf"^({CHOSEN})?(frequency|purchases|spend)(_\d+)?$").clip(lower=0)
        self._prefix = CHOSEN if f"{CHOSEN}purchases" in table else ""
        self._tastes = table.filter(regex=r"^factor_").to_numpy()
        logs = np.log(self._sums + self._sums.mean() / 100 + 1e-9)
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
        past = self._sums[[self._prefix + measure + suffix for suffix in ("", *(f"_{span}" for span in SPANS))]]
        relative = past.to_numpy()[rows] / np.maximum(past.mean().to_numpy(), 1e-9)
        size = relative.mean(axis=1, dtype=float) + _LEAST_SIZE
        return np.hstack([design, 3 * relative / size[:, None]]), size
