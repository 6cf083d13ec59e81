"""A model's paths as Dask collections, and its rates for named customers and products."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.model_data import Fitted, Part, Shared, bucket_of, on_part
from dfa_dask.errors import InputError
from dfa_dask.ingest import as_ids, hash_text
from dfa_dask.runtime.runner import Opaque
from dfa_dask.store.tables import factors_table

_MOST_RATES = 10**8


def customers(fitted: Fitted) -> pd.Index:
    return pd.Index(np.concatenate(list(fitted.map(_customers))), name="customer")


def factor_frame(fitted: Fitted) -> Any:
    import dask.dataframe as dd

    shared, pooled = fitted.shared, fitted.shared.intercept is not None
    paths = np.zeros((0, len(shared.grid), shared.loadings.shape[1]), np.float32)
    nobody = Part(np.empty(0, object), paths, paths[..., 0] if pooled else None, paths if pooled else None)
    return dd.from_delayed(lazy_map(fitted, _frame), meta=_frame(nobody, shared), verify_meta=False)


def path_array(fitted: Fitted, name: str) -> Any:
    import dask.array as da

    shared = fitted.shared
    tail = (len(shared.grid), shared.loadings.shape[1]) if name == "factors" else (len(shared.grid),)
    chunks = zip(lazy_map(fitted, _field, name), fitted.manifest["parts"], strict=True)
    return da.concatenate([da.from_delayed(chunk, (part["customers"], *tail), np.float32) for chunk, part in chunks])


def rates(fitted: Fitted, customers: Any, products: Any, times: Any) -> pd.DataFrame:
    shared, window = fitted.shared, fitted.shared.window
    customers, products, numbers = as_ids(customers), as_ids(products), window.clock.to_numbers(times)
    t = window.scale(numbers)
    if len(outside := numbers[np.abs(t - 0.5) > 0.5 + 1e-9]):
        span = " to ".join(window.clock.label(end) for end in (window.start, window.end))
        raise InputError(f"{window.clock.label(outside[0])} is outside the window, {span}. Use forecast to look ahead.")
    if len(customers) * len(products) * len(t) > _MOST_RATES:
        raise InputError(f"That is over {_MOST_RATES:,} rates. Ask for fewer customers, products or times at once.")
    columns = positions(shared.products, products, "product")
    part = select(fitted, customers)
    weights = shared.interpolation(t)
    score = weights @ part.factors @ shared.loadings[columns].T
    if shared.intercept is not None and part.activity is not None:
        score += shared.intercept[columns] + (part.activity @ weights.T)[..., None]
    rate = shared.link.rate(score)[0].transpose(0, 2, 1) / window.days
    names = ["customer", "product", "time"]
    index = pd.MultiIndex.from_product([customers, products, window.clock.to_times(numbers)], names=names)
    return pd.DataFrame({"rate": rate.ravel()}, index=index).reset_index()


def positions(known: NDArray[np.object_], wanted: NDArray[np.object_], role: str) -> NDArray[np.intp]:
    found = pd.Index(known, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
    if (found < 0).any():
        cure = "Use transform for new customers" if role == "customer" else "See model.loadings.index"
        raise InputError(f"The model has no {role} {wanted[found < 0][0]!r}; it may have been filtered out. {cure}.")
    return found


def parts_of(fitted: Fitted, customers: NDArray[np.object_]) -> list[int]:
    """The only parts that these customers can be in."""
    buckets = bucket_of(hash_text(pa.array(customers, pa.string())))
    return np.unique(np.searchsorted(fitted.first_buckets, buckets, "right") - 1).tolist() or [0]


def select(fitted: Fitted, customers: NDArray[np.object_]) -> Part:
    """The paths of these customers, in their order."""
    found = list(fitted.map(_subset, customers, only=parts_of(fitted, customers)))
    names, factors, activity = (
        None if getattr(found[0], field) is None else np.concatenate([getattr(part, field) for part in found])
        for field in ("customers", "factors", "activity")
    )
    assert names is not None
    assert factors is not None
    rows = positions(names, customers, "customer")
    return Part(customers, factors[rows], None if activity is None else activity[rows])


def _subset(part: Part, shared: Shared, wanted: NDArray[np.object_]) -> Part:
    rows = pd.Index(part.customers, dtype=object).isin(wanted)
    return Part(part.customers[rows], part.factors[rows], None if part.activity is None else part.activity[rows])


def lazy_map(fitted: Fitted, function: Any, *args: Any, history: bool = False) -> list[Any]:
    """Like `Fitted.map`, as Dask delayed objects."""
    import dask

    job = dask.delayed(Opaque((function, history, fitted.shared, args)).value_of)()
    return [dask.delayed(on_part)(_lazy_source(source), job) for source in fitted.sources]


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
