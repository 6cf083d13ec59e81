"""Intervals for groups, from what came after earlier origins for groups that were expected to sell as much."""

import numpy as np

from dfa_dask.forecast.till.shop import COVER, DEVIATIONS
from dfa_dask.numerics.arrays import Array

_CLASS_RATIO, _FEWEST_IN_CLASS = 2.0, 60  # of expected purchases; and of errors
_TAILS = ((1 - COVER) / 2, (1 + COVER) / 2)


def band_factors(purchases: Array, ratios: Array, wanted: Array) -> Array:
    """Low and high x the shape of `wanted`: what multiplies an expected value, given its expected purchases.

    `purchases` are those that were expected in the past, and `ratios` what came over what was expected.
    """
    if len(ratios) < _FEWEST_IN_CLASS / 4:  # with no errors to go by, chance alone
        reach = DEVIATIONS * np.sqrt(1 / np.maximum(wanted, 0.1) + 0.1)
        return np.array([(1 - reach).clip(0), 1 + reach])
    order = np.argsort(purchases, kind="stable")
    sizes, ratios, edges = np.log(purchases[order]), ratios[order], [0]
    while True:
        edge = max(edges[-1] + _FEWEST_IN_CLASS, int(np.searchsorted(sizes, sizes[edges[-1]] + np.log(_CLASS_RATIO))))
        if edge > len(sizes) - _FEWEST_IN_CLASS:
            break
        edges.append(edge)
    centres = np.array([each.mean() for each in np.split(sizes, edges[1:])])
    ends = np.array([np.quantile(each, _TAILS) for each in np.split(ratios, edges[1:])]).T
    size = np.log(np.maximum(wanted, 1e-300))
    low, high = (np.interp(size, centres, end) for end in ends)
    # Fewer purchases than any class has, as in a short week, are the more a matter of chance.
    thinner = np.exp((centres[0] - size).clip(0, 4) / 2)
    return np.array([(1 - (1 - low) * thinner).clip(0, 1), np.maximum(1 + (high - 1) * thinner, 1)])
