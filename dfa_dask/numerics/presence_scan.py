"""The likeliest step in how often a customer's baskets hold something, and its exact permutation p-value.

A series has n baskets, of which k hold the subject. A cut's deviance is twice the binomial log-likelihood that two
shares gain over one. It is taken twice: against a level share, and against the share that the calendar and the
baskets' sizes lead one to expect. The smaller counts, so a step must be there both as the receipts show it and beyond
what the shop did.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.numerics.jit import inlined, kernel

FEWEST_BESIDE = 5  # baskets on each side of a cut, for a share to be worth telling
_LEAST_DEVIANCE = 3.84  # below this, even a cut that was named beforehand has p > 0.05
_MOST_STATES = 2_000_000  # of the exact sum; past that, a union bound over the cuts serves
_NEWTON_STEPS = 8


@inlined
def _deviance(xlogx: NDArray, n: int, k: int, cut: int, before: int) -> float:
    after, rest = k - before, n - cut
    split = xlogx[before] + xlogx[cut - before] - xlogx[cut] + xlogx[after] + xlogx[rest - after] - xlogx[rest]
    return 2 * (split - xlogx[k] - xlogx[n - k] + xlogx[n])


@inlined
def _against(count: int, among: int, expected: float) -> float:
    held = count * math.log(count / max(expected, 1e-9)) if count else 0.0
    others = (among - count) * math.log((among - count) / max(among - expected, 1e-9)) if among > count else 0.0
    return 2 * (held + others)


@kernel
def crossing_chance(xlogx: NDArray, n: int, k: int, deviance: float) -> float:
    """That a random order of the baskets has a cut with at least this deviance."""
    if n * min(k, n - k) > _MOST_STATES:
        return min(2 * n * math.exp(-deviance / 2), 1.0)
    k, crossed = min(k, n - k), 0.0
    mass = np.zeros(k + 1)  # of the orders that have not crossed yet, by their count so far
    mass[0] = 1.0
    for cut in range(1, n):
        left, allowed = 1 / (n - cut + 1), min(cut, n - cut) >= FEWEST_BESIDE
        for count in range(min(cut, k), max(k - (n - cut), 0) - 1, -1):
            now = mass[count] * (1 - (k - count) * left) + (mass[count - 1] * (k - count + 1) * left if count else 0.0)
            if allowed and now > 0 and _deviance(xlogx, n, k, cut, count) >= deviance - 1e-9:
                crossed, now = crossed + now, 0.0
            mass[count] = now
    return min(crossed, 1.0)


@inlined
def _to_chances(odds: NDArray, k: int) -> None:
    """Scale the odds so that k baskets are expected to hold the subject, and turn them into chances."""
    scale = k / odds.sum()  # too low, and from there Newton's steps never overshoot
    for _ in range(_NEWTON_STEPS):
        total, slope = 0.0, 0.0
        for value in odds:
            chance = scale * value / (1 + scale * value)
            total, slope = total + chance, slope + chance * (1 - chance) / scale
        scale += (k - total) / slope
        if k - total < 1e-3:
            break
    for at in range(len(odds)):
        odds[at] = scale * odds[at] / (1 + scale * odds[at])


@inlined
def _inflation(held: NDArray, cut: int) -> float:
    """Of the variance, by runs: from the lag-one autocorrelation that is left beside the step, less its error."""
    early, late = held[:cut].sum() / cut, held[cut:].sum() / (len(held) - cut)
    products, squares, previous = 0.0, 1e-12, 0.0
    for at in range(len(held)):
        residual = held[at] - (early if at < cut else late)
        products, squares, previous = products + residual * previous, squares + residual**2, residual
    correlation = min(max(products / squares - 1 / math.sqrt(len(held)), 0.0), 0.9)
    return (1 + correlation) / (1 - correlation)


@kernel
def scan_presence(
    baskets: tuple, series: tuple, holdings: tuple, calendar: tuple, xlogx: NDArray, cuts: NDArray, p_values: NDArray
) -> None:
    """For each series, fill in the first basket after its likeliest step, and p. A hopeless one is left as it is.

    `baskets` has their times, lines and calendar bins. `series` has each one's first basket, n, first holding, k and
    subject. A holding is a basket with the subject, and its lines of it. `calendar` is subjects x bins, as CSR.
    """
    (t, size, period), (basket, lines), (starts, bins, shares) = baskets, holdings, calendar
    all_held, all_chances, share = np.empty(len(xlogx), np.int64), np.empty(len(xlogx)), np.empty(period.max() + 1)
    for at in range(len(cuts)):
        first, n, own, k, subject = series[0][at], series[1][at], series[2][at], series[3][at], series[4][at]
        most = 0.0
        for count in range(k):  # the best cut is next to a holding
            place = basket[own + count] - first
            most = max(most, _deviance(xlogx, n, k, place, count), _deviance(xlogx, n, k, place + 1, count + 1))
        if most < _LEAST_DEVIANCE:
            continue
        held, chance = all_held[:n], all_chances[:n]
        held[:], share[:] = 0, 0.0
        for cell in range(starts[subject], starts[subject + 1]):
            if bins[cell] < len(share):
                share[bins[cell]] = shares[cell]
        for place in range(n):
            chance[place] = size[first + place] + 1
        for holding in range(own, own + k):
            held[basket[holding] - first] = 1
            chance[basket[holding] - first] -= lines[holding]
        for place in range(n):
            chance[place] *= share[period[first + place]] + 1e-12
        _to_chances(chance, k)
        best, best_cut, count, expected, total = _LEAST_DEVIANCE, 0, 0, 0.0, chance.sum()
        for cut in range(1, n):
            count, expected = count + held[cut - 1], expected + chance[cut - 1]
            plain = _deviance(xlogx, n, k, cut, count)
            agree = (count - expected) * (count - k * cut / n) > 0
            allowed = min(cut, n - cut) >= FEWEST_BESIDE and t[first + cut] > t[first + cut - 1]
            if plain > best and agree and allowed:
                adjusted = _against(count, cut, expected) + _against(k - count, n - cut, total - expected)
                if min(plain, adjusted) > best:
                    best, best_cut = min(plain, adjusted), cut
        if best_cut:
            cuts[at] = first + best_cut
            p_values[at] = crossing_chance(xlogx, n, k, best / _inflation(held, best_cut))
