"""How small a lift a randomised test on a list of customers could detect.

A list's own past is no guide: it was chosen for being lucky, or for being absent. So each listed customer gets a
stand-in, who looked as they do now at an earlier origin. `effect`'s regression is then run on what the stand-ins went
on to buy, and what it leaves unexplained is the noise that the test will face.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import ndtri

from dfa_dask.answers.effect.baseline import Z95, estimate_baseline
from dfa_dask.answers.effect.outcomes import Describer, main_measure
from dfa_dask.answers.features import counts_before
from dfa_dask.core.model_data import Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.numerics.arrays import Array, Index

POWER = 0.8
_Z = Z95 + float(ndtri(POWER))
_FEWEST_STAND_INS = 10  # who bought, for an origin to say anything


@dataclass(frozen=True)
class Noise:
    """How much one listed customer's outcome over the horizon varies."""

    variance: float  # that the past does not explain, over the squared mean
    buying: float  # the chance that they buy at all

    def detectable(self, customers: int, share: float) -> float:
        """The lift that is found with the chance POWER, if that share of so many customers is held out."""
        return math.expm1(min(_Z * math.sqrt(self.variance / (customers * share * (1 - share))), 50))

    def even_split(self, lift: float) -> float:
        """The customers that it takes to find this lift, with half of them held out."""
        return 4 * self.variance * (_Z / math.log1p(lift)) ** 2


def likeness(purchases: Purchases, shared: Shared, describer: Describer) -> tuple[Index, Array]:
    """Those who had bought before the describer's moment, and their counts then, in logs and against their means."""
    past = describer.visible(purchases, shared)
    known, moments = np.flatnonzero(np.diff(past.starts)), np.full(past.n_customers, describer.moment)
    main, columns = main_measure(shared), []
    for rows in [past] if describer.products is None else [past, past.where(describer.products[past.product])]:
        counts = counts_before(rows, shared, moments)
        columns += [counts[name][known] for name in (main, f"{main}_91", f"{main}_28", "frequency", "recency")]
    values = np.column_stack(columns).clip(0)
    return known, np.log(values / np.maximum(values.sum(axis=0) / max(len(known), 1), 1e-9) + 0.1)


def stand_ins(purchases: Purchases, shared: Shared, origin: Describer, listed: Array) -> pd.DataFrame:
    """The origin's table of those who were nearest to `listed`, from `likeness`. `weight` is for how many."""
    known, then = likeness(purchases, shared, origin)
    nearest = np.empty(0, int)
    if len(known):
        rng = np.random.default_rng(0)  # jitter, or all who look the same would share one stand-in
        nearest = KDTree(rng.normal(then, 0.01)).query(rng.normal(listed, 0.01))[1]
    chosen, weight = np.unique(nearest, return_counts=True)
    return origin.table(purchases.take(known[chosen]), shared).assign(weight=weight)


def noise_of(tables: list[pd.DataFrame], outcome: str) -> Noise | None:
    """The mean over each origin's table of stand-ins, or None if hardly any of them bought."""
    found = []
    for table in tables:
        if (table[outcome] > 0).sum() >= _FEWEST_STAND_INS:
            baseline = estimate_baseline(table, np.arange(len(table)) % 2 == 0, randomised=True)
            y, m = (frame[outcome].to_numpy(float) for frame in (baseline.observed, baseline.expected))
            weight = table["weight"].to_numpy() / table["weight"].sum()
            if weight @ y > 0 and weight @ m > 0:
                found.append((weight @ (y / (weight @ y) - m / (weight @ m)) ** 2, weight @ (y > 0)))
    return Noise(*np.mean(found, axis=0).tolist()) if found else None
