"""Customers whose tastes shifted: when, along which factors, and how surely.

The test looks at what was in the baskets, not at how many there were, so shopping more or less is no
change of taste. Its p-value comes from shuffling a customer's baskets whole.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.answers.discoveries import discoveries
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.ingest import hash_text
from dfa_dask.numerics.change_points import scan
from dfa_dask.store.tables import numbered
from dfa_dask.views.frames import lazy_map

Array = NDArray[np.float64]
FEWEST_BASKETS = 10  # fewer can be split in too few ways for a p-value under 0.008
_SEASONS = 24  # about a fortnight each in a year's log, short enough to hold a holiday apart
_PRIOR_ITEMS = 20  # a customer's own spread, and a season's own mean, count fully only past this many items


@dataclass(frozen=True)
class _Population:
    """What all customers share, which is no change of anyone's own."""

    season: Array  # for each stretch of the window, the mean item less its buyer's own mean
    covariance: Array  # of one customer's items


def change_frame(model: ModelData) -> Any:
    import dask.dataframe as dd

    tasks = lazy_map(model, _changes, _population(model), history=True)
    return dd.from_delayed(tasks, meta=_empty_frame(model.shared), verify_meta=False)


def change_tables(model: ModelData) -> Iterator[pd.DataFrame]:
    return model.map(_changes, _population(model), history=True)


def _empty_frame(shared: Shared) -> pd.DataFrame:
    return _frame(np.empty(0, object), np.empty(0), np.empty((0, 3 + shared.loadings.shape[1])), shared)


def _population(model: ModelData) -> _Population:
    return _pooled(model.map(_population_sums, history=True))


def _pooled(sums_of_parts: Iterable[tuple[Array, Array, Array]]) -> _Population:
    totals: Any = (0, 0, 0)
    for of_part in sums_of_parts:
        totals = [total + more for total, more in zip(totals, of_part, strict=True)]
    counts, sums, squares = totals
    return _Population(sums / (counts + _PRIOR_ITEMS)[:, None], squares / max(counts.sum(), 1))


def _season_of(purchases: Purchases) -> NDArray[np.int64]:
    return np.minimum((purchases.t * _SEASONS).astype(np.int64), _SEASONS - 1)


def _centred(items: Array, purchases: Purchases) -> Array:
    sizes = np.diff(purchases.starts)
    return items - np.repeat(np.add.reduceat(items, purchases.starts[:-1]) / sizes[:, None], sizes, axis=0)


def _groups(part: Part, shared: Shared) -> Iterator[Purchases]:
    """A part's customers in runs whose items, as loadings, take a bounded amount of memory."""
    assert part.purchases is not None
    count = -(-len(part.purchases.t) * shared.loadings.shape[1] // 2**21)
    for positions in np.array_split(np.arange(len(part.customers)), min(count, len(part.customers))):
        yield part.purchases.take(positions)


def _population_sums(part: Part, shared: Shared) -> tuple[Array, Array, Array]:
    rank = shared.loadings.shape[1]
    counts, sums, squares = np.zeros(_SEASONS), np.zeros((_SEASONS, rank)), np.zeros((rank, rank))
    for group in _groups(part, shared) if rank else ():
        items, season = _centred(shared.loadings[group.product], group), _season_of(group)
        counts += np.bincount(season, minlength=_SEASONS)
        sums += np.column_stack([np.bincount(season, column, _SEASONS) for column in items.T])
        squares += items.T @ items
    return counts, sums, squares


def _changes(part: Part, shared: Shared, population: _Population) -> pd.DataFrame:
    if not shared.loadings.shape[1]:  # there is no taste that could change
        assert part.purchases is not None
        unchanged = np.tile([0.0, 1.0, 0.0], (len(part.customers), 1))
        return _frame(part.customers, part.purchases.t[part.purchases.starts[:-1]], unchanged, shared)
    return pd.concat([_test(group, shared, population) for group in _groups(part, shared)], ignore_index=True)


def _test(group: Purchases, shared: Shared, population: _Population) -> pd.DataFrame:
    items = _centred(shared.loadings[group.product] - population.season[_season_of(group)], group)
    own = np.stack([np.add.reduceat(items * column[:, None], group.starts[:-1]) for column in items.T], axis=1)
    covariance = (own + _PRIOR_ITEMS * population.covariance) / (np.diff(group.starts) + _PRIOR_ITEMS)[:, None, None]
    spreads, axes = np.linalg.eigh(covariance)

    owner = group.owner
    opens, sizes = group.basket_starts[:-1], np.diff(group.basket_starts).astype(np.float64)
    starts = np.searchsorted(opens, group.starts)
    baskets = np.add.reduceat(items, opens)
    gradients = np.column_stack([(baskets * axes[owner[opens], :, k]).sum(axis=1) for k in range(items.shape[1])])
    results = np.zeros((group.n_customers, 3 + items.shape[1]))
    scan(starts, sizes, gradients, np.maximum(spreads, 0), hash_text(pa.array(group.customers, pa.string())), results)
    results[:, 3:] = np.einsum("nkm,nm->nk", axes, results[:, 3:])
    # The time is that of the first basket after the shift; with one basket only, of that one.
    return _frame(group.customers, group.t[opens[starts[:-1] + results[:, 2].astype(np.int64)]], results, shared)


def _frame(customers: NDArray[np.object_], t: Array, results: Array, shared: Shared) -> pd.DataFrame:
    window = shared.window
    times = window.start + t * window.length
    columns = {
        "customer": pd.array(customers, dtype="str"),
        "time": window.clock.to_times(times.round() if window.clock.dated else times),
        "score": results[:, 0],
        "p_value": results[:, 1],
    }
    return pd.DataFrame(columns | dict(zip(numbered("shift", results.shape[1] - 3), results[:, 3:].T, strict=True)))


def taste_changes(purchases: Purchases, shared: Shared, trending: NDArray[np.bool_]) -> pd.DataFrame:
    """The rows of those customers who have enough baskets to test, with `changed` for the discoveries among them.

    `trending` marks the products to leave out: whose favourite is withdrawn buys another mix, with the same tastes.
    """
    purchases = purchases.where(~trending[purchases.product])
    baskets = np.diff(np.searchsorted(purchases.basket_starts, purchases.starts))
    tested, table = purchases.take(np.flatnonzero(baskets >= FEWEST_BASKETS)), _empty_frame(shared)
    if tested.n_customers:
        part = Part(tested.customers, np.empty((tested.n_customers, 0, 0), np.float32), purchases=tested)
        table = _changes(part, shared, _pooled([_population_sums(part, shared)]))
    return table.assign(changed=discoveries(table["p_value"].to_numpy()))
