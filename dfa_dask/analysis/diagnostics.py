"""One pass over a random sample of customers: their paths, and their purchases against the model's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, bucket_of
from dfa_dask.core.rates import CustomerTerms, rates
from dfa_dask.errors import InputError
from dfa_dask.ingest import hash_text

MOST_CUSTOMERS = 5000
_MOST_RATES = 40_000_000  # customers x grid x products: a fraction of a second
_FEWEST_COMPARED = 100
_TILE = 200_000  # rates in memory at once
_STATIC_PERIODS = 30


@dataclass(frozen=True)
class Sample:
    """Customers in random order, with their numbers of events. Counts are compared for the first `compared`."""

    paths: Part
    events: NDArray[np.int64]
    compared: int
    by_time: pd.DataFrame | None  # None when the model's link is not at hand
    by_product: pd.DataFrame | None


@dataclass(frozen=True)
class _Drawn:
    paths: Part
    events: NDArray[np.int64]
    by_time: NDArray[np.float64]  # observed and fitted
    by_product: NDArray[np.float64]


def draw_sample(model: ModelData) -> Sample:
    """The customers whose ids hash lowest. They fill the first parts, and are the same however many parts there are."""
    shared = model.shared
    ends = np.cumsum([0] + [part.customers for part in model.manifest.parts])
    size = min(MOST_CUSTOMERS, int(ends[-1]))
    affordable = max(_MOST_RATES // (len(shared.grid) * len(shared.products)), _FEWEST_COMPARED)
    compared = min(affordable, size) if _has_link(shared) else 0
    quotas = np.diff(np.minimum(ends, [[size], [compared]])).T
    draws = list(
        model.map(_draw, model.first_buckets, quotas, history=True, only=np.flatnonzero(quotas[:, 0]).tolist())
    )
    paths = Part(*(_joined([getattr(drawn.paths, name) for drawn in draws]) for name in _PATH_FIELDS))  # type: ignore[arg-type]
    events = np.concatenate([drawn.events for drawn in draws])
    if not compared:
        return Sample(paths, events, 0, None, None)
    edges = shared.window.times(period_edges(shared.grid))
    by_time = _counts(np.sum([drawn.by_time for drawn in draws], axis=0), start=edges[:-1], end=edges[1:])
    by_product = _counts(np.sum([drawn.by_product for drawn in draws], axis=0), product=shared.products)
    return Sample(paths, events, compared, by_time, by_product)


def period_edges(grid: NDArray[np.float64]) -> NDArray[np.float64]:
    """Cuts [0, 1] into the stretch nearest to each grid point, or evenly if there is only one."""
    if len(grid) == 1:
        return np.linspace(0, 1, _STATIC_PERIODS + 1)
    return np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]])


_PATH_FIELDS = ("customers", "factors", "activity", "errors")


def _joined(arrays: list[NDArray]) -> NDArray | None:
    return None if arrays[0] is None else np.concatenate(arrays)


def _counts(counts: NDArray[np.float64], **labels: object) -> pd.DataFrame:
    return pd.DataFrame({**labels, "observed": counts[0].astype(np.int64), "fitted": counts[1]})


def _has_link(shared: Shared) -> bool:
    try:
        shared.link.rate(np.zeros(1))
    except InputError:
        return False
    return True


def _draw(part: Part, shared: Shared, firsts: list[int], quotas: NDArray[np.int64]) -> _Drawn:
    assert part.purchases is not None
    hashes = hash_text(pa.array(part.customers, pa.string()))
    size, compared = quotas[np.searchsorted(firsts[1:], bucket_of(hashes[:1])[0], "right")]
    rows = np.argsort(hashes)[:size]
    paths = Part(*(None if (array := getattr(part, name)) is None else array[rows] for name in _PATH_FIELDS))  # type: ignore[arg-type]
    bought, edges = part.purchases.take(rows[:compared]), period_edges(shared.grid)
    totals, by_product = _fitted_counts(paths, compared, shared)
    return _Drawn(
        paths,
        np.diff(part.purchases.starts)[rows],
        np.stack([np.histogram(np.clip(bought.t, 0, 1), edges)[0], totals * np.diff(edges)]),
        np.stack([np.bincount(bought.product, minlength=len(shared.products)), by_product]),
    )


def _fitted_counts(paths: Part, count: int, shared: Shared) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """For the first customers: their total rate at each grid point, and each product's count over the window."""
    points, n_products = len(shared.grid), len(shared.products)
    widths = np.diff(period_edges(shared.grid)) if points > 1 else np.ones(1)
    single = replace(shared, loadings=np.asfortranarray(shared.loadings, np.float32))
    totals, by_product = np.zeros(points), np.zeros(n_products)
    step = max(1, _TILE // n_products)
    for first in range(0, count, step):
        tile = slice(first, min(first + step, count))
        for point in range(points):
            summed = rates(single, CustomerTerms.of(paths)[tile, point]).sum(axis=0)
            totals[point] += summed.sum()
            by_product += widths[point] * summed
    return totals, by_product
