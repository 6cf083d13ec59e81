"""A structural time series model: a level that drifts, a season that recurs each year, and noise.

It is a Gaussian process. Each series is averaged over a grid of variances, by their marginal likelihood, so one that
shows no season gets none, and one whose level has jumped follows the jump.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import softmax

from dfa_dask.numerics.arrays import Array, Index

# Variances, as multiples of the noise's: of a step of the level, and of the season.
_DRIFTS, _SEASONS = (0.0003, 0.003, 0.02, 0.1, 0.5, 3.0), (0.0, 0.3, 1.5, 8.0)
_FLAT = 1e4  # the prior variance of the first level
_ROUGH, _SMOOTH = 1 / 52, 1 / 10  # in years: the reach of a holiday, and of a season


class SeasonalSmoother:
    """For series that are observed at the same rising `times`, each with a noise variance of 1 / `weight`.

    `year` is in the unit of the times, or 0 for no seasons.
    """

    def __init__(self, times: Index, weight: Array, year: float) -> None:
        self.times, self._year = times, year
        self._grid = np.array([*itertools.product(_DRIFTS, _SEASONS if year else _SEASONS[:1])])
        walk, cycle, noise = self.walk(times), self.cycle(times), np.diag(1 / weight)
        roots = (cholesky(_FLAT + drift * walk + season * cycle + noise, lower=True) for drift, season in self._grid)
        # These are triangular, so their leading blocks serve every earlier origin.
        self._whitening = np.array([solve_triangular(root, np.eye(len(times)), lower=True) for root in roots])

    def fit(self, values: Array, least_noise: Array) -> "Components":
        """`values` is times x series, and may stop short of the last time. `least_noise` is the variance by chance."""
        count, centre = len(values), values.mean(axis=0)
        whitening = self._whitening[:, :count, :count]
        surprises = whitening @ (values - centre)
        squares = (surprises**2).sum(axis=1)
        noise = np.maximum(squares / max(count - 1, 1), least_noise + 1e-12)
        volume = np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1)
        likelihood = volume[:, None] - ((count - 1) * np.log(noise) + squares / noise) / 2
        dual = whitening.transpose(0, 2, 1) @ (surprises * softmax(likelihood, axis=0)[:, None])
        of_level, of_season = np.tensordot(self._grid.T, dual, 1)
        return Components(self, centre + _FLAT * dual.sum(axis=(0, 1)), of_level, of_season)

    def walk(self, times: Index) -> Array:
        """The level's covariance between these times and the observed ones."""
        return np.minimum(times[:, None], self.times).clip(self.times[0]) - float(self.times[0])

    def cycle(self, times: Index) -> Array:
        """The season's covariance, likewise."""
        if not self._year:
            return np.zeros((len(times), len(self.times)))
        apart = np.abs(times[:, None] - self.times)
        chord = np.abs(np.sin(np.pi * np.arange(apart.max(initial=0) + 1) / self._year)) / np.pi
        return ((np.exp(-chord / _ROUGH) + np.exp(-((chord / _SMOOTH) ** 2) / 2)) / 2)[apart]


@dataclass(frozen=True)
class Components:
    """The posterior means of some series. Each method gives times x series, for past or coming times."""

    smoother: SeasonalSmoother
    start: Array
    of_level: Array
    of_season: Array

    def level(self, times: Index) -> Array:
        return self.start + self.smoother.walk(times)[:, : len(self.of_level)] @ self.of_level

    def season(self, times: Index) -> Array:
        return self.smoother.cycle(times)[:, : len(self.of_season)] @ self.of_season

    def mean(self, times: Index) -> Array:
        return self.level(times) + self.season(times)
