"""Each customer's volume: their part of the whole shop's purchases, smoothed over time like a product's calendar."""

import math

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Calendar, Periods, Smoothness
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.history.draws import held_out
from dfa_dask.methods.retail.calendar.shares import SplitCounts, best_smoothness, held_out_gain, total_sales
from dfa_dask.numerics.counting import count_table
from dfa_dask.numerics.shrinkage import smoothed_ratios

_CELLS_AT_ONCE = 2**20


def learn_volume(sample: Purchases, window: Window, periods: Periods, seed: int) -> Smoothness:
    """Two levels: a customer's whole count, drawn to the mean, and their run of recent and coming periods."""
    sample = sample.take(np.arange(min(sample.n_customers, _CELLS_AT_ONCE // periods.count)))
    size = sample.n_customers
    counts = SplitCounts.of(sample.owner, periods.of(sample.t, window), held_out(sample, seed), (size, periods.count))
    gain = held_out_gain(counts, np.full(size, 1 / size), np.arange(size), np.ones(size))
    return best_smoothness(gain, periods.count, (math.inf, 1.0))[1]


def activity(
    purchases: Purchases, window: Window, calendar: Calendar, grid: NDArray, smoothness: Smoothness, typical: float
) -> NDArray[np.float32]:
    """Customers x grid: the log of each one's part of the shop's purchases. `typical` is the mean part."""
    periods, whole = calendar.periods, total_sales(calendar.sales.by_period)
    visits = count_table(purchases.owner, periods.of(purchases.t, window), (purchases.n_customers, periods.count))
    step, pieces = max(_CELLS_AT_ONCE // periods.count, 1), []
    for first in range(0, purchases.n_customers, step):
        rows = visits[first : first + step]
        level = np.full(rows.shape[0], typical)
        ratios = smoothed_ratios(rows, level, whole, smoothness.half_lives, smoothness.pseudo_counts)
        pieces.append(np.log(ratios[:, periods.of(grid, window)] * np.float32(typical)))
    return np.concatenate(pieces)
