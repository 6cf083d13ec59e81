"""A model's tables, to and from the arrays that the package works with."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.purchases import Purchases


def numbered(prefix: str, rank: int) -> list[str]:
    return [f"{prefix}_{k}" for k in range(1, rank + 1)]


def loadings_table(shared: Shared) -> pa.Table:
    columns = {"product": pa.array(shared.products, pa.string())}
    columns.update(zip(numbered("factor", shared.loadings.shape[1]), shared.loadings.T, strict=True))
    if shared.intercept is not None:
        columns["intercept"] = shared.intercept
    return pa.table(columns)


def factors_table(part: Part, shared: Shared) -> pa.Table:
    count, points, rank = part.factors.shape
    point = np.tile(np.arange(points), count)
    columns = {
        "customer": pa.array(part.customers, pa.string()).take(np.repeat(np.arange(count), points)),
        "t": shared.grid[point],
        "time": pa.array(shared.window.times(shared.grid)).take(point),
    }
    columns.update(zip(numbered("factor", rank), part.factors.reshape(-1, rank).T, strict=True))
    if part.activity is not None:
        columns["activity"] = part.activity.ravel()
    if part.errors is not None:
        columns.update(zip(numbered("se", rank), part.errors.reshape(-1, rank).T, strict=True))
    return pa.table(columns)


def history_table(purchases: Purchases, shared: Shared) -> pa.Table:
    """Ids come dictionary-coded, which Parquet stores as plain text columns."""
    customer = pa.DictionaryArray.from_arrays(
        purchases.owner.astype(np.int32), pa.array(purchases.customers, pa.string())
    )
    product = pa.DictionaryArray.from_arrays(purchases.product, pa.array(shared.products, pa.string()))
    return pa.table({"customer": customer, "product": product, "t": purchases.t, "basket": purchases.basket})


def part_from(factors: pa.Table, history: pa.Table | None, products: NDArray[np.object_], points: int) -> Part:
    rank = sum(name.startswith("factor_") for name in factors.column_names)
    names = factors["customer"].take(np.arange(0, len(factors), points)).cast(pa.string()).combine_chunks()
    customers = names.to_numpy(zero_copy_only=False)

    def paths(prefix: str) -> NDArray[np.float32]:
        columns = [factors[name].to_numpy() for name in numbered(prefix, rank)]
        return np.stack(columns, axis=1).reshape(-1, points, rank)

    purchases = None
    if history is not None:
        sizes = np.bincount(_codes(history["customer"], names), minlength=len(names))
        product = _codes(history["product"], pa.array(products, pa.string()))
        starts = np.concatenate([[0], np.cumsum(sizes)])
        purchases = Purchases(customers, starts, product, history["t"].to_numpy(), history["basket"].to_numpy())
    return Part(
        customers,
        paths("factor"),
        factors["activity"].to_numpy().reshape(-1, points) if "activity" in factors.column_names else None,
        paths("se") if "se_1" in factors.column_names else None,
        purchases,
    )


def _codes(column: pa.ChunkedArray, names: pa.Array) -> NDArray[np.int32]:
    codes = [pc.index_in(chunk.dictionary, names).take(chunk.indices).to_numpy() for chunk in column.chunks]
    return np.concatenate([np.empty(0, np.int32), *codes])
