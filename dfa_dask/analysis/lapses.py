"""Regular customers who have been away for longer than their own rhythm explains."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.analysis.discoveries import discoveries
from dfa_dask.core.model_data import Shared
from dfa_dask.core.purchases import Purchases

FEWEST_VISITS = 5  # four gaps are the least that give a rhythm


def lapses(purchases: Purchases, shared: Shared) -> pd.DataFrame:
    """A row for each regular customer: `customer`, `purchases`, `visits`, `last_visit`, `p_value` and `lapsing`.

    After their first visit, a steady customer's other k fall anywhere in the shop's trade. All miss the last share s of
    it with the chance (1 - s)^k. Visits that come in bursts count for less, by their gaps' squared coefficient of
    variation, and the chance then has the heavier tail of a rate that is known only roughly.
    """
    opens = _visit_starts(purchases, shared)
    owner, count = purchases.owner[opens], purchases.n_customers
    visits, trade = np.bincount(owner, minlength=count), _trade_until(purchases.t[opens], shared)
    same = owner[1:] == owner[:-1]
    span, squares = (np.bincount(owner[1:][same], np.diff(trade)[same] ** power, count) for power in (1, 2))
    rows = np.flatnonzero((visits >= FEWEST_VISITS) & (span > 0))
    last, gaps, span = np.cumsum(visits)[rows] - 1, visits[rows] - 1, span[rows]
    bursts = (gaps * squares[rows] / span**2 - 1) * (gaps + 1) / (gaps - 1)  # its mean is 1 for random visits
    least = max(1.0, float(np.median(bursts))) if len(rows) else 1.0  # a few gaps may look even by luck
    p_value = (span / (span + 1 - trade[last])) ** (gaps / np.maximum(bursts, least))
    return pd.DataFrame(
        {
            "customer": pd.array(purchases.customers[rows], "str"),
            "purchases": np.diff(purchases.starts)[rows],
            "visits": visits[rows],
            "last_visit": shared.window.times(purchases.t[opens[last]]),
            "p_value": p_value,
            "lapsing": discoveries(p_value),
        }
    )


def _visit_starts(purchases: Purchases, shared: Shared) -> NDArray[np.int64]:
    """The first event of each visit. Baskets of one day are one visit, unless the log is too short to count days."""
    opens, window = purchases.basket_starts[:-1], shared.window
    when = purchases.t[opens]
    if window.clock.dated and window.days > FEWEST_VISITS:
        when = window.times(when).tz_localize(None).round("s").normalize().to_numpy()
    owner = purchases.owner[opens]
    return opens[np.concatenate([[True], (owner[1:] != owner[:-1]) | (when[1:] != when[:-1])])]


def _trade_until(t: NDArray[np.float64], shared: Shared) -> NDArray[np.float64]:
    """The share of the shop's purchases made by then. On this clock a closed week is nobody's absence."""
    calendar = shared.require_calendar()
    running = np.concatenate([[0], np.cumsum(calendar.sales.by_period)])
    edges = calendar.edges(shared.window)
    return np.interp(t, edges, running) / max(np.interp(1, edges, running), 1)
