"""What was known of a customer before a given moment, from their own earlier rows alone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.money import net_amounts, product_amounts, returns_in, without_later_returns
from dfa_dask.core.options import Options
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.segments import nearest
from dfa_dask.core.window import Window
from dfa_dask.engine.transform import stored_settings
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids
from dfa_dask.methods import method_named
from dfa_dask.numerics.arrays import Array, Index, run_starts
from dfa_dask.store.side_tables import catalogue_of
from dfa_dask.store.tables import numbered
from dfa_dask.views.frames import lazy_map, parts_of

SPANS = (7, 28, 91, 364)  # in days, or in a numeric log's own unit
_RECENT = 91  # the one span of returns and of categories
_EVENTS_AT_ONCE = 1_000_000
_Wanted = tuple[Options, pd.Categorical]


def just_before(window: Window, numbers: NDArray[np.float64] | float) -> NDArray[np.float64]:
    """The t just short of a time. A purchase at that very time is later, however its own was rounded."""
    return window.scale(numbers - 0.75 * window.resolution)


def rows_before(purchases: Purchases, window: Window, moments: NDArray[np.float64]) -> Purchases:
    """The purchases before each customer's own moment, without the returns that came later."""
    last = just_before(window, moments)
    past = purchases.where(purchases.t <= last[purchases.owner])
    return without_later_returns(past, last[past.owner], window.length)


def measures_of(purchases: Purchases, shared: Shared) -> dict[str, NDArray[Any]]:
    """What each event adds to a customer's `frequency` of baskets, `purchases` and, with money, `spend`."""
    counts = {"frequency": run_starts(purchases.owner, purchases.basket), "purchases": np.ones(len(purchases.t), bool)}
    return counts if shared.spend is None else counts | {"spend": np.nan_to_num(net_amounts(purchases))}


def counts_before(past: Purchases, shared: Shared, moments: NDArray[np.float64]) -> dict[str, Any]:
    """Recency, tenure, and each measure in all and in the last SPANS. A return counts on its own day."""
    window, owner, known = shared.window, past.owner, np.flatnonzero(np.diff(past.starts))
    now = window.scale(moments)
    age, recency, tenure = (now[owner] - past.t) * window.days, now.clip(0) * window.days, np.zeros(len(now))
    recency[known], tenure[known] = age[past.starts[known + 1] - 1], age[past.starts[known]]
    columns, measures = {"recency": recency, "tenure": tenure}, measures_of(replace(past, returns=None), shared)
    back = returns_in(past)
    returner, returned_at = owner[back.row], back.made(past, window.length)
    starts = {f"_{span}": _span_start(window, moments, span) for span in SPANS}
    for suffix, start in {"": np.full(len(now), -np.inf), **starts}.items():
        within = past.t >= start[owner]
        for name, values in measures.items():
            sums = np.bincount(owner, values * within, len(now))
            columns[name + suffix] = sums.astype(np.int64 if values.dtype == bool else np.float64)
        if "spend" in measures:
            columns["spend" + suffix] -= np.bincount(returner, back.paid * (returned_at >= start[returner]), len(now))
    return columns


def returns_before(past: Purchases, shared: Shared, moments: NDArray[np.float64]) -> dict[str, NDArray]:
    """The lines sent back and the money paid for them, in all and of late."""
    window, back, count = shared.window, returns_in(past), len(moments)
    owner, columns = past.owner[back.row], {}
    is_recent = back.made(past, window.length) >= _span_start(window, moments, _RECENT)[owner]
    for suffix, within in (("", slice(None)), (f"_{_RECENT}", is_recent)):
        columns["returns" + suffix] = np.bincount(owner[within], minlength=count)
        columns["returned" + suffix] = np.bincount(owner[within], back.paid[within], count).astype(float)
    return columns


def categories_before(
    past: Purchases, shared: Shared, moments: NDArray[np.float64], categories: pd.Categorical
) -> dict[str, NDArray]:
    """Recency, purchases and spend in each category. Who never bought in one has been away since the log began."""
    window, own = shared.window, past.where(categories.codes[past.product] >= 0)
    shape, now = (len(categories.categories), len(moments)), window.scale(moments)
    cell = categories.codes[own.product].astype(np.int64) * shape[1] + own.owner
    last, is_recent = np.zeros(shape[0] * shape[1]), own.t >= _span_start(window, moments, _RECENT)[own.owner]
    np.maximum.at(last, cell, own.t)
    tables = {
        "recency": (now.clip(0) - last.reshape(shape)) * window.days,
        "purchases": np.bincount(cell, minlength=len(last)),
        f"purchases_{_RECENT}": np.bincount(cell[is_recent], minlength=len(last)),
    }
    if shared.spend is not None:
        tables["spend"] = np.bincount(cell, np.nan_to_num(product_amounts(own)), len(last)).astype(float)
    return {
        f"{measure}_in_{name}": table.reshape(shape)[at]
        for at, name in enumerate(categories.categories)
        for measure, table in tables.items()
    }


def _span_start(window: Window, moments: NDArray[np.float64], days: int) -> NDArray[np.float64]:
    """In t, so many days before each moment. Where clocks change, that may be an hour more or less."""
    return just_before(window, window.clock.shifted(moments, -days * window.day))


def chosen_categories(model: ModelData, category: Any, level: str | None = None) -> pd.Categorical:
    """Each product's category, if that is named or of the named level."""
    if category is not None and level is not None:
        raise InputError("Features are of some categories or of a whole level. Give --category or --level, not both.")
    if level is not None:
        return pd.Categorical(catalogue_of(model).level(level))
    if category is None:
        return pd.Categorical([None] * len(model.shared.products))
    return catalogue_of(model).find(as_ids(category).tolist())


class FeatureMaker:
    """Makes the table of features. Without `categories`, it leaves out those and the returns."""

    def __init__(self, shared: Shared, settings: Options, categories: pd.Categorical | None = None) -> None:
        self._shared, self._rank, self._categories = shared, shared.loadings.shape[1], categories
        self._read_tastes = method_named(shared.method).taste_reader(settings, shared) if self._rank else None

    def at(self, purchases: Purchases, positions: Index, moments: NDArray[np.float64]) -> pd.DataFrame:
        """A row for each of these customers, at a moment of their own in the clock's numbers."""
        run = np.cumsum(np.diff(purchases.starts)[positions]) // _EVENTS_AT_ONCE
        runs = np.split(np.arange(len(positions)), np.flatnonzero(run_starts(run))[1:])
        frames = [self.of(purchases.take(positions[rows]), moments[rows]) for rows in runs]
        return pd.concat(frames, ignore_index=True)

    def of(self, purchases: Purchases, moments: NDArray[np.float64]) -> pd.DataFrame:
        """A row for each customer. One with no earlier row has the prior's tastes, and is away since the log began."""
        shared, past = self._shared, rows_before(purchases, self._shared.window, moments)
        factors = np.zeros((past.n_customers, self._rank), np.float32)
        errors, known = np.ones_like(factors), np.flatnonzero(np.diff(past.starts))
        if self._read_tastes and len(known):
            factors[known], errors[known] = self._read_tastes(past.take(known), shared.window.scale(moments[known]))
        columns = {"customer": pd.array(past.customers, "str"), "as_of": shared.window.clock.to_times(moments)}
        columns.update(zip(numbered("factor", self._rank), factors.T, strict=True))
        columns.update(zip(numbered("se", self._rank), errors.T, strict=True))
        columns["segment"] = nearest(factors, shared) + 1
        columns |= counts_before(past, shared, moments)
        if self._categories is not None:
            columns |= {} if shared.spend is None else returns_before(past, shared, moments)
            columns |= categories_before(past, shared, moments, self._categories)
        return pd.DataFrame(columns)

    def of_strangers(self, customers: NDArray[np.object_], moments: NDArray[np.float64]) -> pd.DataFrame:
        return self.of(Purchases.none(customers), moments)


def feature_settings(model: ModelData) -> Options:
    if not method_named(model.manifest.method).finds_tastes:
        raise InputError(f"The {model.manifest.method} method has no features as of a day. Fit with --method retail.")
    return stored_settings(model)


def checked_moments(model: ModelData, as_of: Any) -> NDArray[np.float64]:
    window, moments = model.shared.window, model.shared.window.clock.to_numbers(as_of)
    if not len(moments):
        raise InputError("Features need a date. Give at least one to --as-of.")
    if moments.min() <= window.start:
        first, start = window.clock.label(moments.min()), window.clock.label(window.start)
        raise InputError(f"No purchase comes before {first}: the log starts at {start}. Give --as-of a later date.")
    return np.unique(moments)


def feature_tables(model: ModelData, as_of: Any, categories: pd.Categorical) -> Iterator[pd.DataFrame]:
    wanted = feature_settings(model), categories
    return model.histories.map(_of_everyone, wanted, checked_moments(model, as_of), history=True)


def feature_frame(model: ModelData, as_of: Any, categories: pd.Categorical) -> Any:
    import dask.dataframe as dd

    wanted = feature_settings(model), categories
    tasks = lazy_map(model.histories, _of_everyone, wanted, checked_moments(model, as_of), history=True)
    empty = FeatureMaker(model.shared, *wanted).of_strangers(np.empty(0, object), np.empty(0))
    return dd.from_delayed(tasks, meta=empty, verify_meta=False)


def features_of(
    model: ModelData, customers: NDArray[np.object_], moments: NDArray[np.float64], categories: pd.Categorical
) -> pd.DataFrame:
    """A row for each customer and moment, in their order. `known` is whether the model has that customer."""
    wanted, only = (feature_settings(model), categories), parts_of(model, customers)
    found = pd.concat(model.histories.map(_of_some, wanted, customers, moments, history=True, only=only))
    unknown = np.setdiff1d(np.arange(len(customers)), found.index)
    strangers = FeatureMaker(model.shared, *wanted).of_strangers(customers[unknown], moments[unknown])
    return pd.concat([found.assign(known=True), strangers.set_axis(unknown).assign(known=False)]).sort_index()


def _of_everyone(part: Part, shared: Shared, wanted: _Wanted, moments: NDArray[np.float64]) -> pd.DataFrame:
    assert part.purchases is not None
    first: Array = part.purchases.t[part.purchases.starts[:-1]]
    position, at = np.nonzero(first[:, None] <= just_before(shared.window, moments))
    return FeatureMaker(shared, *wanted).at(part.purchases, position, moments[at])


def _of_some(
    part: Part, shared: Shared, wanted: _Wanted, customers: NDArray[np.object_], moments: NDArray[np.float64]
) -> pd.DataFrame:
    assert part.purchases is not None
    position = pd.Index(part.customers, dtype=object).get_indexer(pd.Index(customers, dtype=object))
    rows = np.flatnonzero(position >= 0)
    return FeatureMaker(shared, *wanted).at(part.purchases, position[rows], moments[rows]).set_axis(rows)
