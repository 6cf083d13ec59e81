"""A model's tables, to and from the arrays that the package works with."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.event_columns import from_arrow
from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.money import Returns, returns_in
from dfa_dask.core.purchases import Purchases

SEGMENTS = b"dfa-dask.segments"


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
    columns.update(zip(numbered("factor", rank), part.factors.reshape(len(point), rank).T, strict=True))
    if part.activity is not None:
        columns["activity"] = part.activity.ravel()
    if part.errors is not None:
        columns.update(zip(numbered("se", rank), part.errors.reshape(len(point), rank).T, strict=True))
    return pa.table(columns)


def history_table(purchases: Purchases, shared: Shared) -> pa.Table:
    """Ids come dictionary-coded, which Parquet stores as plain text columns."""
    customer = pa.DictionaryArray.from_arrays(
        purchases.owner.astype(np.int32), pa.array(purchases.customers, pa.string())
    )
    product = pa.DictionaryArray.from_arrays(purchases.product, pa.array(shared.products, pa.string()))
    when, columns = {"t": purchases.t}, {"basket": purchases.basket}
    if shared.spend is not None or purchases.amount is not None:  # in every part, for tools that look at the first
        columns |= _money_columns(purchases)
    columns |= purchases.columns(names=("quantity", "store"))
    others = {
        name: pa.array(column, from_pandas=True) if name != "store" else column for name, column in columns.items()
    }
    if shared.layout.absolute_times:
        when = {"time": pa.array(shared.window.clock.to_times(shared.window.rounded(purchases.t)))}
    return pa.table({"customer": customer, "product": product, **when, **others})


def _money_columns(purchases: Purchases) -> dict[str, Any]:
    """With the returns of each purchase summed, under the delay of the latest."""
    back, size = returns_in(purchases), len(purchases.t)
    amount, returned, credited, delay = np.full((4, size), np.nan)
    for sums, rows, values in (
        (returned, back.row, back.paid),
        (credited, back.row[back.credit > 0], back.credit[back.credit > 0]),
    ):
        sums[rows] = np.bincount(rows, values, size)[rows]
    np.fmax.at(delay, back.row, back.delay)
    amount = amount if purchases.amount is None else purchases.amount
    return {"amount": amount, "returned": returned, "credited": credited, "return_delay": delay}


def clock_numbers(times: pa.ChunkedArray) -> NDArray[np.float64]:
    if pa.types.is_timestamp(times.type):
        return times.cast(pa.timestamp("us", times.type.tz)).cast(pa.int64()).to_numpy() / 1e6
    return times.to_numpy()


def part_from(factors: pa.Table | None, histories: list[pa.Table], shared: Shared) -> Part:
    """Each of `histories` is sorted by customer, time and basket. Without any, the part has no purchases.

    Without `factors` it has no paths, and its customers are those of its one history.
    """
    rank, points = shared.loadings.shape[1], len(shared.grid)
    if factors is None:
        names = pc.unique(histories[0]["customer"].unify_dictionaries()).cast(pa.string())
    else:
        names = factors["customer"].take(np.arange(0, len(factors), points)).cast(pa.string()).combine_chunks()
    customers = names.to_numpy(zero_copy_only=False)
    purchases = _purchases(histories, names, customers, shared) if histories else None
    if factors is None:
        return Part(customers, np.empty((len(names), 0, rank), np.float32), purchases=purchases)

    def paths(prefix: str) -> NDArray[np.float32]:
        columns = [factors[name].to_numpy() for name in numbered(prefix, rank)]
        return (np.stack(columns, axis=1) if rank else np.empty(0, np.float32)).reshape(len(names), points, rank)

    segments = (factors.schema.metadata or {}).get(SEGMENTS)
    return Part(
        customers,
        paths("factor"),
        factors["activity"].to_numpy().reshape(-1, points) if shared.layout.activity else None,
        paths("se") if shared.layout.errors else None,
        purchases,
        None if segments is None else np.frombuffer(segments, np.int8) - np.int8(ord("A")),
    )


def segments_note(part: Part) -> dict[bytes, bytes]:
    """For a file's metadata: a letter for each customer. As a column it would pass for a path over time."""
    return {} if part.segments is None else {SEGMENTS: (part.segments + np.int8(ord("A"))).tobytes()}


def _purchases(histories: list[pa.Table], names: pa.Array, customers: NDArray, shared: Shared) -> Purchases:
    history, catalogue = pa.concat_tables(histories, promote_options="default"), pa.array(shared.products, pa.string())
    owner = codes(history["customer"], names)
    purchases = purchases_from(history, owner, codes(history["product"], catalogue), customers, shared)
    return purchases.take_rows(np.lexsort((purchases.basket, purchases.t, owner))) if len(histories) > 1 else purchases


def purchases_from(
    history: pa.Table, owner: NDArray, product: NDArray, customers: NDArray, shared: Shared
) -> Purchases:
    """Given each row's customer and product as positions."""
    if shared.layout.absolute_times:
        t = shared.window.scale(clock_numbers(history["time"])).clip(0, 1)
    else:
        t = history["t"].to_numpy()
    others: dict[str, Any] = {
        name: from_arrow(history[name]) for name in {"basket", "amount", "quantity", "store"} & {*history.column_names}
    }
    if "returned" in history.column_names:
        rows = np.flatnonzero(history["returned"].to_numpy() > 0)
        names = "return_delay", "returned", "credited"  # early models of format 3 lack the last
        sums: Any = (
            np.nan_to_num(history[n].to_numpy()[rows]) if n in history.column_names else 0.0 * rows for n in names
        )
        others["returns"] = Returns(rows, *sums).as_column(len(history))
    starts = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=len(customers)))])
    return Purchases(customers, starts, product, t, **others)


def codes(column: pa.ChunkedArray, names: pa.Array) -> NDArray[np.int32]:
    whole = column.unify_dictionaries().combine_chunks()
    return pc.index_in(whole.dictionary, names).take(whole.indices).to_numpy(zero_copy_only=False, writable=True)
