"""Choosing the pooled method's rank by how well it foretells the products in baskets that it has not seen."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.purchases import Purchases
from dfa_dask.methods.interface import Arrays
from dfa_dask.methods.pooled.baskets import basket_numbers
from dfa_dask.methods.pooled.time_basis import Timeline

Array = NDArray[np.float64]
HELD_SHARE = 0.2
GROUPS = 40  # of customers: their scores' spread gives the standard error
STANDARD_ERRORS = 2.0  # that a higher rank must gain


def split(sample: Purchases, seed: int) -> tuple[Purchases, Purchases]:
    """The baskets to fit and those to score. Whole baskets, since one item gives away the others."""
    basket = basket_numbers(sample)
    held = (np.random.default_rng(seed).random(basket.max(initial=0) + 1) < HELD_SHARE)[basket]
    return sample.where(~held), sample.where(held)


def score(held: Purchases, timeline: Timeline, parameters: Arrays, factors: Array, sums: Array) -> dict[str, float]:
    """The log probability of each held-out product given its customer and time, summed in groups of customers."""
    owner, at = held.owner, timeline.bin_of(held.t)
    each = parameters["intercept"][held.product] - np.log(sums)[owner, at]
    for k, loading in enumerate(parameters["loadings"].T):
        each += factors[owner, at, k] * loading[held.product]
    # One giant must not decide for everyone.
    events = np.maximum(np.diff(held.starts), 1)
    weight = np.minimum(1, np.quantile(events, 0.99, method="lower") / events)[owner]
    groups = np.bincount(owner % GROUPS, weight * each, GROUPS)
    return {"events": float(weight.sum())} | {f"group_{group}": float(total) for group, total in enumerate(groups)}


def compare(evidence: Sequence[Mapping[str, float]]) -> tuple[Array, Array]:
    """Each candidate's held-out log-likelihood, and the standard error of its rise from the one before."""
    groups = np.array([[found[f"group_{group}"] for group in range(GROUPS)] for found in evidence])
    return groups.sum(axis=1), np.diff(groups, axis=0).std(axis=1, ddof=1) * np.sqrt(GROUPS)
