"""A model's data: what all customers share, their paths in lazy parts, and the runner that maps over those."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from dfa_dask.core.calendar import Calendar
from dfa_dask.core.links import Link
from dfa_dask.core.manifest import Manifest
from dfa_dask.core.money import SPEND
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.errors import ClusterError, InputError
from dfa_dask.runtime.runner import Runner, ThreadRunner

T = TypeVar("T")
BUCKETS = 2**16  # customers are dealt to buckets by a hash of their id; a part is a run of buckets


def bucket_of(hashes: NDArray[np.uint64]) -> NDArray[np.int64]:
    return (hashes >> np.uint64(48)).astype(np.int64)


def time_average(paths: NDArray[np.floating]) -> NDArray[np.float64]:
    """The mean over the grid (axis 1) by the trapezoid rule."""
    weights = np.ones(paths.shape[1])
    weights[[0, -1]] = 0.5
    return np.einsum("nq...,q->n...", paths, weights / weights.sum())


def mean_over_events(
    paths: NDArray[np.floating], grid: NDArray, owner: NDArray, t: NDArray, weight: ArrayLike = 1.0
) -> NDArray[np.float64]:
    """Each path's mean over the times of its customer's events, since between them it says little about taste."""
    count, points = paths.shape[:2]
    place, mass = np.interp(t, grid, np.arange(points)), np.full((count, points), 1e-12)
    for point, part in ((np.floor(place), 1 - place % 1), (np.ceil(place), place % 1)):
        mass += np.bincount(owner * points + point.astype(int), weight * part, mass.size).reshape(mass.shape)
    return np.einsum("nq,nqr->nr", mass / mass.sum(axis=1, keepdims=True), paths)


@dataclass(frozen=True)
class Layout:
    """What a model holds beside factors and loadings."""

    intercept: bool = False  # for each product
    activity: bool = False  # a path for each customer
    errors: bool = False  # standard errors of the factors
    calendar: bool = False  # each product's sales by period
    habits: bool = False  # a customer's rates depend on their own purchases
    segments: bool = False  # the centres of groups of customers
    absolute_times: bool = False  # the history is stored in the log's own time, so the window can move


@dataclass(frozen=True)
class Part:
    """One block of customers: their rotated paths and the events that were fitted."""

    customers: NDArray[np.object_]
    factors: NDArray[np.float32]  # customers x grid x rank
    activity: NDArray[np.float32] | None = None  # customers x grid
    errors: NDArray[np.float32] | None = None  # standard errors, shaped like the factors
    purchases: Purchases | None = None  # None when the part was read without its history
    segments: NDArray[np.int8] | None = None  # after an update, which keeps them: see `segments_of`

    def __sizeof__(self) -> int:
        paths = (self.factors, self.activity, self.errors)
        return sum(array.nbytes for array in paths if array is not None) + self.purchases.__sizeof__()

    @staticmethod
    def pathless(purchases: Purchases) -> "Part":
        return Part(purchases.customers, np.empty((purchases.n_customers, 0, 0), np.float32), purchases=purchases)

    def take(self, rows: NDArray[np.integer]) -> "Part":
        """The customers at these positions, in that order."""
        optional = self.activity, self.errors, self.segments
        activity, errors, segments = (None if array is None else array[rows] for array in optional)
        purchases = None if self.purchases is None else self.purchases.take(rows)
        return Part(self.customers[rows], self.factors[rows], activity, errors, purchases, segments)

    @staticmethod
    def join(parts: Sequence["Part"]) -> "Part":
        def joined(name: str, join: Callable[[list[Any]], Any] = np.concatenate) -> Any:
            return None if getattr(parts[0], name) is None else join([getattr(part, name) for part in parts])

        arrays = map(joined, ("customers", "factors", "activity", "errors"))
        return Part(*arrays, joined("purchases", Purchases.join), joined("segments"))  # type: ignore[call-arg]


@dataclass(frozen=True)
class Shared:
    """All that is of the catalogue's size or smaller, and so can be sent to every task."""

    products: NDArray[np.object_]
    loadings: NDArray[np.float64]  # products x rank, rotated
    intercept: NDArray[np.float64] | None
    counts: NDArray[np.int64]  # fitted events of each product
    grid: NDArray[np.float64]  # values of t; a model that does not move has the one point 0.5
    window: Window
    link: Link
    arrays: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # small, named extras
    layout: Layout = field(default_factory=Layout)
    calendar: Calendar | None = None
    method: str = "kernel"
    members: "tuple[Shared, NDArray[np.int32]] | None" = None  # if its products are categories: whose, and of which
    uncut: "tuple[Shared, NDArray[np.int32]] | None" = None  # as of an earlier day: whose, and their rows here or -1

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}  # without what is cached

    @cached_property
    def product_index(self) -> pd.Index:
        return pd.Index(self.products, dtype=object)

    @cached_property
    def product_ids(self) -> pa.Array:
        return pa.array(self.products, pa.string())

    @cached_property
    def _cache(self) -> dict[str, tuple[object, Any]]:
        return {}

    def cached(self, name: str, make: Callable[[], T], basis: object = None) -> T:
        """What is dear to work out from the rest, and is not worth sending. It is made again for another `basis`."""
        if (known := self._cache.get(name)) is None or known[0] != basis:
            known = self._cache[name] = basis, make()
        return known[1]

    @property
    def fitted_arrays(self) -> dict[str, NDArray[np.float64]]:
        """The method's parameters, before rotation."""
        return {key.removeprefix("fit/"): value for key, value in self.arrays.items() if key.startswith("fit/")}

    @property
    def item(self) -> str:
        """What its products are called in a table."""
        return "product" if self.members is None else "category"

    @property
    def groups(self) -> NDArray[np.int32] | None:
        """Each product's group, if the model's tastes are for groups of products."""
        return self.arrays["fit/group"].astype(np.int32) if "fit/group" in self.arrays else None

    @property
    def spend(self) -> NDArray[np.float64] | None:
        """Each product's net amount, if the model has money."""
        return self.arrays.get(SPEND)

    def require_calendar(self, wanted: str = "calendar", cure: str = "Fit with --method retail.") -> Calendar:
        if self.calendar is None:
            raise InputError(f"The {self.method} method has no {wanted}. {cure}")
        return self.calendar

    def interpolation(self, t: ArrayLike) -> NDArray[np.float64]:
        """Weights, len(t) x grid, that read a path at t: linear inside the grid, level outside."""
        return np.stack([np.interp(np.ravel(t), self.grid, unit) for unit in np.eye(len(self.grid))], axis=1)


@dataclass(frozen=True)
class ModelData:
    """A whole model. `sources` are Parts, their futures, or readers of stored ones."""

    manifest: Manifest
    shared: Shared
    sources: Sequence[Any]
    runner: Runner
    folder: str | None = None  # where it was read from
    tables: Mapping[str, Any] = field(default_factory=dict)  # labels and side tables by kind: bytes, or their readers
    ledger: Sequence[Sequence[Any]] = ()  # for each part: Lines, their futures or readers; empty without a ledger

    @property
    def first_buckets(self) -> list[int]:
        """Where each part's run of buckets begins. Together they cover all buckets."""
        return [0, *(part.first_bucket for part in self.manifest.parts[1:])]

    @property
    def histories(self) -> "ModelData":
        """For work that needs no paths, which are most of a stored part. Its parts may have none."""
        return replace(self, sources=[getattr(source, "without_paths", source) for source in self.sources])

    def usable(self) -> "ModelData":
        """Itself, on this machine's threads if its cluster has closed."""
        if self.runner.running:
            return self
        if any(hasattr(source, "key") for source in self.sources):
            raise ClusterError(
                "The model's factors were on a Dask cluster that has closed. Save it while the client is open, "
                "or pass out= to fit."
            )
        return replace(self, runner=ThreadRunner())

    def map(
        self, function: Callable[..., T], *args: Any, history: bool = False, only: Sequence[int] | None = None
    ) -> Iterator[T]:
        """Yield `function(part, shared, *args)` for each part, in order, computed on the cluster.

        Only a few results are in flight at once, so a caller that folds them needs little memory.
        Parts hold random sets of customers: `only` a few of them make a fair sample.
        """
        chosen = self.sources if only is None else [self.sources[index] for index in only]
        return self.runner.stream(on_part, chosen, (function, history, self.shared, args))


def open_part(source: Any, shared: Shared, history: bool) -> Part:
    if shared.members is None:
        return source if isinstance(source, Part) else source.read(history, shared)
    of_products, category = shared.members
    part = open_part(source, of_products, history)
    return replace(part, purchases=part.purchases and part.purchases.regrouped(category))


def on_part(source: Any, job: tuple[Callable[..., T], bool, Shared, tuple[Any, ...]]) -> T:
    function, history, shared, args = job
    return function(open_part(source, shared, history), shared, *args)
