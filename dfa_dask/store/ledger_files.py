"""A ledger's lines as Parquet files and as tables for users. docs/model-format.md gives the columns."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.core.event_columns import from_arrow
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.window import Clock
from dfa_dask.ledger.lines import Lines, bits, by_entry, with_guest_ids
from dfa_dask.store.arrow_bytes import from_parquet
from dfa_dask.store.row_groups import indexed_parquet
from dfa_dask.store.tables import clock_numbers

TEXTS = ("order_id", "customer", "product", "store", "kind", "currency")
_KINDS = pa.array(["sale", "return"])
_SUMMED = ("quantity", "amount", "foreign_amount")  # a reversal has them negated, so that sums over all files are right


def ledger_table(lines: Lines, clock: Clock) -> pa.Table:
    """Every column, whatever the lines have, for tools that take the columns from the first file."""
    sign = np.ones(len(lines), np.int8) if lines.reverses is None else np.where(lines.reverses, -1, 1).astype(np.int8)

    def text(column: pa.DictionaryArray | None, blank: Any = None) -> pa.Array:
        if column is None:
            return pa.nulls(len(lines), pa.dictionary(pa.int32(), pa.string()))
        codes = column.indices if blank is None else pa.array(column.indices.to_numpy(), mask=blank)
        return pa.DictionaryArray.from_arrays(codes, column.dictionary, safe=False)

    def numbers(name: str) -> pa.Array:
        if (column := getattr(lines, name)) is None:
            return pa.nulls(len(lines), pa.float64())
        return pa.array(column * sign if name in _SUMMED else column, pa.float64(), from_pandas=True)

    columns = {
        "order_id": text(lines.order),
        "customer": text(lines.customer, lines.of_guests),
        "product": text(lines.product, by_entry(lines.product, pc.equal(lines.product.dictionary, ""))),
        "time": pa.array(clock.to_times(lines.time)),
        "quantity": numbers("quantity"),
        "amount": numbers("amount"),
        "store": text(lines.store),
        "kind": pa.DictionaryArray.from_arrays(lines.kind.astype(np.int32), _KINDS),
        "currency": text(lines.currency),
        "foreign_amount": numbers("foreign_amount"),
        "old_basket": numbers("old_basket").cast(pa.int32()),
        "sign": sign,
    }
    return pa.table(columns)


def ledger_file(lines: Lines, clock: Clock, stamp: int) -> bytes:
    """In order of the customers' hashes and then of time, with the guests last."""
    names, customer = lines.customer.dictionary, lines.customer.indices.to_numpy()
    guests = np.bincount(customer, lines.of_guests, len(names)) > 0
    by_hash = np.lexsort((hash_text(names), guests))
    owner = np.argsort(by_hash)[customer]
    sizes = np.bincount(owner, minlength=len(names))
    listed = (sizes > 0) & ~guests[by_hash]
    customers, starts = (
        names.take(by_hash[listed]).to_numpy(zero_copy_only=False),
        np.append(0, np.cumsum(sizes[listed])),
    )
    table = ledger_table(lines.take_rows(np.lexsort((lines.time, owner))), clock)
    options = {"write_statistics": False, "store_schema": bool(clock.timezone), "compression": "zstd"}
    return indexed_parquet(table, customers, starts, stamp, **options)


def lines_in(data: bytes) -> Lines:
    return lines_from(from_parquet(data, read_dictionary=TEXTS))


def lines_from(table: pa.Table) -> Lines:
    if not len(table):
        return Lines.none()
    time, sign = clock_numbers(table["time"]), table["sign"].to_numpy()
    customer, product, kind = (from_arrow(table[name]) for name in ("customer", "product", "kind"))
    if product.null_count:
        product = product.dictionary_decode().fill_null("").dictionary_encode()
    names = "order_id", "store", "currency", "old_basket", *_SUMMED
    columns = {name: from_arrow(table[name]) for name in names if table[name].null_count < len(table)}
    if (order := columns.pop("order_id", None)) is not None:
        columns |= {"order": order, "basket": bits(order)}
    if "old_basket" in columns:
        columns["old_basket"] = columns["old_basket"].astype(float)
    if (sign < 0).any():
        columns |= {name: columns[name] * sign for name in _SUMMED if name in columns} | {"reverses": sign < 0}
    kinds = by_entry(kind, pc.index_in(kind.dictionary, _KINDS)).astype(np.int8)
    return Lines(customer=with_guest_ids(customer, time), product=product, time=time, kind=kinds, **columns)
