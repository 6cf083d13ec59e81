"""Kalman filtering of many scalar series y(t) = level + σ d(t) + noise, observed at irregular times.

d is an Ornstein-Uhlenbeck process of unit variance, so it drifts and reverts. The level has a flat prior: the
filter is run on y and on a series of ones, and generalised least squares removes it. As d looks the same backwards,
smoothing is the same filter run both ways. Each group of observations has several axes, which are independent.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import inlined, kernel, plain

Array = NDArray[np.float64]
_Y, _ONE, _VARIANCE = range(3)  # d's mean given y, its mean given the ones, and its variance


@dataclass(frozen=True, eq=False)
class Series:
    """Group i has the observations `starts[i]:starts[i + 1]`, in order of time.

    Observation b is the mean of `size[b]` items, each of which has the precision `information[i]`. Beyond that, it
    has a noise of its own, the nugget.
    """

    starts: NDArray[np.int64]
    t: Array
    size: Array
    y: Array  # observations x axes
    information: Array  # groups x axes

    def loglik(self, variance: float, half_life: float, nugget: float) -> float:
        """Restricted to the contrasts, and up to a constant."""
        return _loglik(*self._arrays(), math.sqrt(variance), math.log(2) / half_life, nugget)

    def departures(
        self, variance: float, half_life: float, nugget: float, starts: NDArray[np.int64], t: Array
    ) -> tuple[Array, Array]:
        """The posterior mean and variance of σ d(t), less its mean over the items. `starts` groups the rising `t`."""
        mean, spread = np.zeros((2, len(t), self.y.shape[1]))
        if variance > 0:
            prior = math.sqrt(variance), math.log(2) / half_life, nugget
            _smooth(*self._arrays(), *prior, plain(starts, np.int64), plain(t, np.float64), mean, spread)
        return mean, spread

    def _arrays(self) -> list[NDArray]:
        numbers = (self.t, self.size, self.y, self.information)
        return [plain(self.starts, np.int64), *(plain(array, np.float64) for array in numbers)]


@kernel
def _filter(
    t: NDArray,
    size: NDArray,
    y: NDArray,
    information: NDArray,
    sigma: float,
    rate: float,
    nugget: float,
    way: int,
    states: NDArray,
    sums: NDArray,
) -> None:
    """One group, forwards or backwards. `sums` gets yᵀV⁻¹y, yᵀV⁻¹1, 1ᵀV⁻¹1 and log det V, and has a row to spare."""
    sums[:4], sums[4] = 0.0, 1.0
    for step in range(len(t)):
        b = step if way > 0 else len(t) - 1 - step
        last = b - way if step else b
        kept = math.exp(-rate * abs(t[b] - t[last]))
        for k in range(len(information)):
            mean, one, variance = 0.0, 0.0, 1.0
            if step:
                mean, one = kept * states[last, _Y, k], kept * states[last, _ONE, k]
                variance = 1 - kept**2 * (1 - states[last, _VARIANCE, k])
            noise = 1 / (size[b] * information[k]) + nugget
            per = 1 / (sigma**2 * variance + noise)
            off_y, off_one, gain = y[b, k] - sigma * mean, 1 - sigma * one, sigma * variance * per
            states[b, _Y, k], states[b, _ONE, k] = mean + gain * off_y, one + gain * off_one
            states[b, _VARIANCE, k] = variance * noise * per
            sums[0, k] += off_y**2 * per
            sums[1, k] += off_y * off_one * per
            sums[2, k] += off_one**2 * per
            sums[4, k] *= per
        if step % 16 == 15 or step == len(t) - 1:  # a logarithm costs more than the rest of a step
            for k in range(len(information)):
                sums[3, k], sums[4, k] = sums[3, k] - math.log(sums[4, k]), 1.0


@kernel
def _loglik(
    starts: NDArray,
    t: NDArray,
    size: NDArray,
    y: NDArray,
    information: NDArray,
    sigma: float,
    rate: float,
    nugget: float,
) -> float:
    states, sums, total = np.empty((_longest(starts), 3, y.shape[1])), np.empty((5, y.shape[1])), 0.0
    for i in range(len(information)):
        own = slice(starts[i], starts[i + 1])
        if starts[i + 1] - starts[i] > 1:
            _filter(t[own], size[own], y[own], information[i], sigma, rate, nugget, np.int64(1), states, sums)
            for k in range(y.shape[1]):
                total -= (sums[0, k] - sums[1, k] ** 2 / sums[2, k] + math.log(sums[2, k]) + sums[3, k]) / 2
    return total


@inlined
def _longest(starts: NDArray) -> int:
    longest = 0
    for i in range(len(starts) - 1):
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


@kernel
def _between(at: float, after: int, t: NDArray, rate: float, ahead: NDArray, behind: NDArray, state: NDArray) -> None:
    """The smoothed state at a time between observations `after - 1` and `after`."""
    left, right = max(after - 1, 0), min(after, len(t) - 1)
    past = math.exp(-rate * (at - t[left])) if after > 0 else 0.0
    future = math.exp(-rate * (t[right] - at)) if after < len(t) else 0.0
    for k in range(state.shape[1]):
        from_past = 1 / (1 - past**2 * (1 - ahead[left, _VARIANCE, k]))
        from_future = 1 / (1 - future**2 * (1 - behind[right, _VARIANCE, k]))
        state[_VARIANCE, k] = 1 / (from_past + from_future - 1)  # both have counted the prior
        for row in (_Y, _ONE):
            pulled = past * from_past * ahead[left, row, k] + future * from_future * behind[right, row, k]
            state[row, k] = pulled * state[_VARIANCE, k]


@kernel
def _smooth(
    starts: NDArray,
    t: NDArray,
    size: NDArray,
    y: NDArray,
    information: NDArray,
    sigma: float,
    rate: float,
    nugget: float,
    query_starts: NDArray,
    query_t: NDArray,
    mean: NDArray,
    spread: NDArray,
) -> None:
    axes, longest = y.shape[1], _longest(starts)
    ahead, behind = np.empty((longest, 3, axes)), np.empty((longest, 3, axes))
    sums, state, centre = np.empty((5, axes)), np.empty((3, axes)), np.empty(axes)
    for i in range(len(information)):
        own = slice(starts[i], starts[i + 1])
        times, sizes, items, squares = t[own], size[own], 0.0, 0.0
        if not len(times):
            continue
        _filter(times, sizes, y[own], information[i], sigma, rate, nugget, np.int64(-1), behind, sums)
        _filter(times, sizes, y[own], information[i], sigma, rate, nugget, np.int64(1), ahead, sums)
        centre[:] = 0.0
        for b in range(len(times)):
            _between(times[b], b + 1, times, rate, ahead, behind, state)
            items, squares = items + sizes[b], squares + sizes[b] ** 2
            for k in range(axes):
                centre[k] += sizes[b] * (state[_Y, k] - state[_ONE, k] * sums[1, k] / sums[2, k])
        for query in range(query_starts[i], query_starts[i + 1]):
            _between(query_t[query], np.searchsorted(times, query_t[query]), times, rate, ahead, behind, state)
            for k in range(axes):
                level = sums[1, k] / sums[2, k]
                mean[query, k] = sigma * (state[_Y, k] - state[_ONE, k] * level - centre[k] / items)
                # The variance of level + σ d(t), less the noise in the items' mean, which the contrasts lack.
                whole = sigma**2 * state[_VARIANCE, k] + (1 - sigma * state[_ONE, k]) ** 2 / sums[2, k]
                spread[query, k] = max(whole - 1 / (items * information[i, k]) - nugget * squares / items**2, 0.0)
