"""A structural time series model: a level that drifts, a season that recurs each year, and noise.

It is a Gaussian process. Each series is averaged over a grid of variances, by their marginal likelihood, so one that
shows no season gets none, and one whose level has jumped follows the jump.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.ndimage import maximum_filter1d
from scipy.special import softmax

from dfa_dask.numerics.arrays import Array, Index

# Variances, as multiples of the noise's: of a step of the level, and of the season.
_DRIFTS, _SEASONS = (0.0003, 0.003, 0.02, 0.1, 0.5, 3.0), (0.0, 0.3, 1.5, 8.0)
_CLEAR_PEAK, _AROUND_PEAK = 2.0, 5  # in deviations of the noise, and in observations
_FLAT = 1e4  # the prior variance of the first level
_ROUGH, _SMOOTH = 1 / 52, 1 / 20  # in years: the reach of a holiday, and of a season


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
        belief = softmax(likelihood, axis=0)
        dual = whitening.transpose(0, 2, 1) @ (surprises * belief[:, None])
        of_level, of_season = np.tensordot(self._grid.T, dual, 1)
        fit = Components(self, centre + _FLAT * dual.sum(axis=(0, 1)), of_level, of_season, np.zeros_like(values))
        if not self._year:
            return fit
        # A Gaussian prior flattens a short, high peak. Around a clear one, what it has missed is put back.
        level, season = fit.level(self.times[:count]), fit.season(self.times[:count])
        clear = maximum_filter1d(season**2, _AROUND_PEAK, axis=0) / (_CLEAR_PEAK**2 * (belief * noise).sum(axis=0))
        return replace(fit, missed=(values - level - season) * clear**2 / (1 + clear**2))

    def walk(self, times: Index) -> Array:
        """The level's covariance between these times and the observed ones."""
        return np.minimum(times[:, None], self.times).clip(self.times[0]) - float(self.times[0])

    def cycle(self, times: Index) -> Array:
        """The season's covariance, likewise."""
        chord, apart = self._chords(times)
        return ((np.exp(-chord / _ROUGH) + np.exp(-((chord / _SMOOTH) ** 2) / 2)) / 2)[apart]

    def alike(self, times: Index) -> Array:
        """How far each observed time is the same time of year as each of these, from 0 to 1."""
        chord, apart = self._chords(times)
        return (1 - chord * self._year).clip(0)[apart] if self._year else np.zeros(apart.shape)

    def _chords(self, times: Index) -> tuple[Array, Index]:
        """The distance through the year's circle for each lag, in years; and the lags to the observed times."""
        apart = np.abs(times[:, None] - self.times)
        lags = np.arange(apart.max(initial=0) + 1)
        return np.abs(np.sin(np.pi * lags / self._year)) / np.pi if self._year else lags + np.inf, apart


@dataclass(frozen=True)
class Components:
    """The posterior means of some series. Each method gives times x series, for past or coming times."""

    smoother: SeasonalSmoother
    start: Array
    of_level: Array
    of_season: Array
    missed: Array  # of the season, at the observed times

    def level(self, times: Index) -> Array:
        return self.start + self.smoother.walk(times)[:, : len(self.of_level)] @ self.of_level

    def season(self, times: Index) -> Array:
        cycle, alike = (each(times)[:, : len(self.missed)] for each in (self.smoother.cycle, self.smoother.alike))
        return cycle @ self.of_season + alike @ self.missed / (alike.sum(axis=1, keepdims=True) + 0.1)

    def mean(self, times: Index) -> Array:
        return self.level(times) + self.season(times)
