"""The task that turns a stored part and its share of a delivery into a block, and counts what changed."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
from dfa_dask.core.hashing import HashRange, hash_text
from dfa_dask.core.model_data import Part, Shared, bucket_of, open_part
from dfa_dask.core.money import split_returns, with_returns
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.records import Summable
from dfa_dask.core.window import Window
from dfa_dask.engine.partition.blocks import on_purchases
from dfa_dask.engine.partition.event_counts import EventCounts
from dfa_dask.engine.partition.trading_days import TradingDays
from dfa_dask.engine.update.forgetting import resembling
from dfa_dask.engine.update.merge import merge, renumbered
from dfa_dask.methods import method_named

RESOLUTION = "time_resolution"  # among the arrays, if coarser than the window's own
_RATES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class Revision:
    """All that the tasks of one update share."""

    old: Shared
    window: Window
    late_until: float  # where the old window ends, once it is cut
    n_products: int  # the old catalogue, and then the new products
    forgotten: NDArray[np.object_]
    days: Periods  # in which the flow of rows is checked
    scored_share: float  # of the customers

    @property
    def resolution(self) -> float:
        """The coarsest that stored times have been rounded to. They get no finer when the window shrinks."""
        earlier = self.old.arrays.get(RESOLUTION, ())
        return max(self.window.resolution, self.old.window.resolution, *map(float, earlier))

    @property
    def tolerance(self) -> float:
        """In t. Far from zero, a float's own steps can be wider than the resolution."""
        step = math.ulp(max(abs(self.window.start), abs(self.window.end)))
        return (1.5 * self.resolution + 2 * step) / self.window.length


@dataclass(frozen=True, eq=False)
class Changes(Summable):
    events: EventCounts  # of the result
    rows: Counter[str]
    changed: NDArray[np.int64]  # events of each product that came or went
    by_day: NDArray[np.int64]  # baskets
    trading_days: TradingDays  # of the result
    score: NDArray[np.float64]  # over customers, with gain g on n events: Σ 1, n, g, n², n g, g²
    resembling: list[str]  # customers whose ids are, or are like, those to forget


def revise(
    source: Any, delivered: Any, buckets: tuple[int, int], revision: Revision
) -> tuple[Purchases, Changes, NDArray[np.object_]]:
    """The block, its counts, and the customers whose purchases changed.

    `delivered` is a block of the delivery, or None. Only the part's customers in these buckets are taken.
    """
    old, window, tolerance, rows = revision.old, revision.window, revision.tolerance, Counter[str]()
    part = open_part(source, old, history=True)
    bucket = bucket_of(hash_text(pa.array(part.customers, pa.string())))
    if not (inside := (buckets[0] <= bucket) & (bucket < buckets[1])).all():
        part = part.take(np.flatnonzero(inside))
    assert part.purchases is not None
    history = replace(part.purchases, t=window.scale(old.window.start + part.purchases.t * old.window.length))
    unwanted = _among(history.customers, revision.forgotten)
    forgotten, expired = unwanted[history.owner], (history.t < -tolerance) | (history.t > 1 + tolerance)
    alike = resembling(history.customers, revision.forgotten)
    rows.update(forgotten=int(forgotten.sum()), expired=int((expired & ~forgotten).sum()))
    rows.update(forgotten_customers=int(unwanted.sum()))
    changed = np.bincount(history.product[forgotten | expired], minlength=revision.n_products)
    touched = history.customers[np.unique(history.owner[expired])]
    if changed.any():
        history = renumbered(history.where(~(forgotten | expired)))
    history, score = replace(history, t=history.t.clip(0, 1)), np.zeros(6)
    if delivered is not None:
        whole, returns = on_purchases(delivered, None, split_returns)
        delivery = whole.take(np.flatnonzero(~_among(whole.customers, revision.forgotten)))
        alike += resembling(whole.customers, revision.forgotten)
        merged = merge(history, delivery, tolerance)
        history, new = merged.purchases, delivery.where(merged.added)
        if returns is not None:
            history, rows["returns"] = with_returns(history, returns, window.length, tolerance)
        rows.update(repriced=merged.repriced)
        rows.update(added=len(new.t), known=len(delivery.t) - len(new.t), forgotten=len(whole.t) - len(delivery.t))
        touched, unseen = np.append(touched, new.customers[np.diff(new.starts) > 0]), merged.new_customer
        if rows["expired"]:  # one whose history has only now expired is no stranger
            unseen = ~_among(delivery.customers, part.customers)
        rows.update(new_customers=int(unseen.sum()), of_new_customers=int(np.diff(new.starts)[unseen].sum()))
        rows.update(of_new_products=int(np.count_nonzero(new.product >= len(old.products))))
        changed += np.bincount(new.product, minlength=revision.n_products)
        later = new.t > window.scale(revision.late_until) + tolerance
        rows.update(late=int(np.count_nonzero(~later)))
        score = _score(part, new.where(later & (new.product < len(old.products))), revision)
    by_day = np.bincount(revision.days.of(history.t[history.basket_starts[:-1]], window), minlength=revision.days.count)
    counts = EventCounts.of(history, revision.n_products, Counter())
    trading_days = TradingDays.of(window.clock, history.owner, window.rounded(history.t))
    return history, Changes(counts, rows, changed, by_day, trading_days, score, alike), touched


def _among(customers: NDArray[np.object_], listed: NDArray[np.object_]) -> NDArray[np.bool_]:
    return pd.Index(customers, dtype=object).isin(listed)


def _score(part: Part, new: Purchases, revision: Revision) -> NDArray[np.float64]:
    """How much likelier the old model's last shares make the new days' products than its popularity does."""
    place = pd.Index(part.customers, dtype=object).get_indexer(pd.Index(new.customers, dtype=object))
    drawn = HashRange(0.0, revision.scored_share).holds(new.customers)
    scored = np.flatnonzero((place >= 0) & (np.diff(new.starts) > 0) & drawn)
    old, sums = revision.old, np.zeros(6)
    if not len(scored):
        return sums
    rater, popularity = method_named(old.method).rater(old), old.counts / old.counts.sum()
    step = max(_RATES_AT_ONCE // len(old.products), 1)
    for some in np.split(scored, range(step, len(scored), step)):
        rates, bought = rater(part.take(place[some]), np.ones(1))[:, 0], new.take(some)
        shares = rates[bought.owner, bought.product] / rates.sum(axis=1)[bought.owner]
        g, n = np.bincount(bought.owner, np.log(shares / popularity[bought.product])), np.diff(bought.starts)
        sums += np.array([len(n), n.sum(), g.sum(), n @ n, n @ g, g @ g])
    return sums
