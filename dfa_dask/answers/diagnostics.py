"""A random sample of customers: their paths, and their purchases against the model's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.one_pass import Answer, OpenBlock, quotas
from dfa_dask.errors import InputError
from dfa_dask.ingest import hash_text
from dfa_dask.methods import method_named

MOST_CUSTOMERS = 5000
_MOST_RATES = 40_000_000  # customers x grid x products: a fraction of a second
_FEWEST_COMPARED = 100
_MOST_HABIT_RATES = 50_000_000  # overrules the fewest, as a rate with habits costs ten times as much
_BATCH = 2_000_000  # rates in memory at once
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


class Diagnostics(Answer[list[_Drawn], Sample]):
    """Of the customers whose ids hash lowest. They are the same however many parts there are."""

    def __init__(self, model: ModelData) -> None:
        shared = self._shared = model.shared
        cells = len(_stretches(shared)[1]) * len(shared.products)
        fewest = min(_FEWEST_COMPARED, _MOST_HABIT_RATES // cells + 1) if shared.layout.habits else _FEWEST_COMPARED
        compared = min(max(_MOST_RATES // cells, fewest), MOST_CUSTOMERS) if _has_link(shared) else 0
        self._drawn, self._compared = quotas(model, MOST_CUSTOMERS), quotas(model, compared)

    def reduce(self, block: OpenBlock) -> list[_Drawn]:
        size = self._drawn[block.number]
        return [_draw(block, size, self._compared[block.number])] if size else []

    def finish(self, total: list[_Drawn]) -> Sample:
        shared, compared = self._shared, int(self._compared.sum())
        paths, events = Part.join([drawn.paths for drawn in total]), np.concatenate([drawn.events for drawn in total])
        if not compared:
            return Sample(paths, events, 0, None, None)
        edges = shared.window.times(_stretches(shared)[0])
        by_time = _counts(np.sum([drawn.by_time for drawn in total], axis=0), start=edges[:-1], end=edges[1:])
        by_product = _counts(np.sum([drawn.by_product for drawn in total], axis=0), product=shared.products)
        return Sample(paths, events, compared, by_time, by_product)


def period_edges(grid: NDArray[np.float64]) -> NDArray[np.float64]:
    """Cuts [0, 1] into the stretch nearest to each grid point, or evenly if there is only one."""
    if len(grid) == 1:
        return np.linspace(0, 1, _STATIC_PERIODS + 1)
    return np.concatenate([[0], (grid[1:] + grid[:-1]) / 2, [1]])


def _stretches(shared: Shared) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The edges of the stretches of time that counts are compared in, and the values of t whose rates fill them."""
    if shared.calendar is None:
        return period_edges(shared.grid), shared.grid
    edges = shared.calendar.edges(shared.window)
    edges = edges[np.diff(edges, prepend=-1) > 1e-9]  # the window may end just as a period begins
    return edges, (edges[1:] + edges[:-1]) / 2


def _counts(counts: NDArray[np.float64], **labels: object) -> pd.DataFrame:
    return pd.DataFrame({**labels, "observed": counts[0].astype(np.int64), "fitted": counts[1]})


def _has_link(shared: Shared) -> bool:
    try:
        shared.link.rate(np.zeros(1))
    except InputError:
        return False
    return True


def _draw(block: OpenBlock, size: int, compared: int) -> _Drawn:
    shared, purchases = block.shared, block.purchases
    rows = np.argsort(hash_text(pa.array(purchases.customers, pa.string())))[:size]
    drawn, (edges, t) = block.whole(rows), _stretches(shared)
    first = drawn.take(np.arange(compared))
    assert first.purchases is not None
    totals, by_product = _fitted_counts(first, shared, t, np.diff(edges) if len(t) > 1 else np.ones(1))
    observed = np.histogram(np.clip(first.purchases.t + 1e-10, 0, edges[-1]), edges)[0]  # t is rounded, at an edge too
    return _Drawn(
        replace(drawn, purchases=None),
        np.diff(purchases.starts)[rows],
        np.stack([observed, totals * np.diff(edges)]),
        np.stack([np.bincount(first.purchases.product, minlength=len(shared.products)), by_product]),
    )


def _fitted_counts(
    part: Part, shared: Shared, t: NDArray[np.float64], widths: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The customers' total rate at each time, and each product's count over the window."""
    count, n_products = len(part.customers), len(shared.products)
    totals, by_product = np.zeros(len(t)), np.zeros(n_products)
    if not count:
        return totals, by_product
    rater = method_named(shared.method).rater(replace(shared, loadings=np.asfortranarray(shared.loadings, np.float32)))
    step = max(1, _BATCH // (n_products * len(t)))
    for first in range(0, count, step):
        summed = rater(part.take(np.arange(first, min(first + step, count))), t).sum(axis=0)
        totals += summed.sum(axis=1)
        by_product += widths @ summed
    return totals, by_product
