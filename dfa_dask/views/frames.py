"""A model's paths as Dask collections, and its rates for named customers and products."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.model_data import ModelData, Part, Shared, bucket_of, on_part
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids, hash_text
from dfa_dask.methods import method_named
from dfa_dask.runtime.runner import Opaque
from dfa_dask.store.calendar_table import calendar_table
from dfa_dask.store.tables import factors_table

_MOST_RATES = 10**8


def customers(model: ModelData) -> pd.Index:
    return pd.Index(np.concatenate(list(model.map(_customers))), name="customer")


def factor_frame(model: ModelData) -> Any:
    import dask.dataframe as dd

    shared, layout = model.shared, model.shared.layout
    paths = np.zeros((0, len(shared.grid), shared.loadings.shape[1]), np.float32)
    nobody = Part(
        np.empty(0, object),
        paths,
        np.zeros(paths.shape[:2], np.float32) if layout.activity else None,
        paths if layout.errors else None,
    )
    return dd.from_delayed(lazy_map(model, _frame), meta=_frame(nobody, shared), verify_meta=False)


def path_array(model: ModelData, name: str) -> Any:
    import dask.array as da

    shared = model.shared
    tail = (len(shared.grid), shared.loadings.shape[1]) if name == "factors" else (len(shared.grid),)
    chunks = zip(lazy_map(model, _field, name), model.manifest.parts, strict=True)
    return da.concatenate([da.from_delayed(chunk, (part.customers, *tail), np.float32) for chunk, part in chunks])


def rate_frame(model: ModelData, customers: Any, products: Any, times: Any) -> pd.DataFrame:
    shared, window = model.shared, model.shared.window
    customers, products, numbers = as_ids(customers), as_ids(products), window.clock.to_numbers(times)
    t = window.scale(numbers)
    if len(outside := numbers[np.abs(t - 0.5) > 0.5 + 1e-9]):
        span = " to ".join(window.clock.label(end) for end in (window.start, window.end))
        raise InputError(f"{window.clock.label(outside[0])} is outside the window, {span}. Use forecast to look ahead.")
    if len(customers) * len(products) * len(t) > _MOST_RATES:
        raise InputError(f"That is over {_MOST_RATES:,} rates. Ask for fewer customers, products or times at once.")
    columns = positions(shared.products, products, "product")
    rater = method_named(shared.method).rater(shared)
    rate = rater(select(model, customers), t, columns).transpose(0, 2, 1) / window.days
    names = ["customer", "product", "time"]
    index = pd.MultiIndex.from_product([customers, products, window.clock.to_times(numbers)], names=names)
    return pd.DataFrame({"rate": rate.ravel()}, index=index).reset_index()


def calendar_frame(shared: Shared, products: Any) -> pd.DataFrame:
    wanted = shared.products if products is None else as_ids(products)
    return calendar_table(shared, positions(shared.products, wanted, "product")).to_pandas()


def positions(known: NDArray[np.object_], wanted: NDArray[np.object_], role: str) -> NDArray[np.intp]:
    rows = pd.Index(known, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
    if (rows < 0).any():
        cure = "Use transform for new customers" if role == "customer" else "See model.loadings.index"
        cure = "See model.categories" if role == "category" else cure
        raise InputError(f"The model has no {role} {wanted[rows < 0][0]!r}; it may have been filtered out. {cure}.")
    return rows


def parts_of(model: ModelData, customers: NDArray[np.object_]) -> list[int]:
    """The only parts that these customers can be in."""
    buckets = bucket_of(hash_text(pa.array(customers, pa.string())))
    return np.unique(np.searchsorted(model.first_buckets, buckets, "right") - 1).tolist() or [0]


def select(model: ModelData, customers: NDArray[np.object_]) -> Part:
    """These customers, in their order, with all that their rates need."""
    history = model.shared.layout.habits
    part = Part.join(list(model.map(_subset, customers, history=history, only=parts_of(model, customers))))
    return part.take(positions(part.customers, customers, "customer"))


def _subset(part: Part, shared: Shared, wanted: NDArray[np.object_]) -> Part:
    return part.take(np.flatnonzero(pd.Index(part.customers, dtype=object).isin(wanted)))


def lazy_map(model: ModelData, function: Any, *args: Any, history: bool = False) -> list[Any]:
    """Like `ModelData.map`, as Dask delayed objects."""
    import dask

    job = dask.delayed(Opaque((function, history, model.shared, args)).value_of)()
    return [dask.delayed(on_part)(_lazy_source(source), job) for source in model.sources]


def _lazy_source(source: Any) -> Any:
    import dask
    from distributed import Future, default_client

    if not isinstance(source, Future):
        return dask.delayed(Opaque(source).value_of)()
    with suppress(ValueError):
        if default_client() is source.client:
            return source
    return dask.delayed(source.result)()  # `compute` will run on local threads, which cannot resolve a future


def _customers(part: Part, shared: Shared) -> NDArray[np.object_]:
    return part.customers


def _frame(part: Part, shared: Shared) -> pd.DataFrame:
    return factors_table(part, shared).to_pandas()


def _field(part: Part, shared: Shared, name: str) -> NDArray[np.float32]:
    return getattr(part, name)
