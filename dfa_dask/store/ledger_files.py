"""A ledger's lines as Parquet files and as tables for users. docs/model-format.md gives the columns."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dfa_dask.core.event_columns import from_arrow, narrowed
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.window import Clock
from dfa_dask.ledger.lines import Lines, bits, by_entry, with_guest_ids
from dfa_dask.store.arrow_bytes import parquet_file
from dfa_dask.store.row_groups import indexed_parquet
from dfa_dask.store.tables import clock_numbers

TEXTS = ("order_id", "customer", "product", "store", "kind", "currency")
_KINDS = pa.array(["sale", "return"])
_SUMMED = ("quantity", "amount", "foreign_amount")  # a reversal has them negated, so that sums over all files are right
_OPTIONAL = ("order_id", "store", "currency", "old_basket", *_SUMMED)
_NOTES = b"dfa-dask.ledger"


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
    lines = lines.take_rows(np.lexsort((lines.time, owner)))
    table, products = ledger_table(lines, clock), narrowed(lines.product)
    # Every row group spells its products out again, so a reader of the whole file takes their numbers instead.
    blank = [name for name in table.column_names if table[name].null_count == len(table) and name in _OPTIONAL]
    notes = {_NOTES: json.dumps({"products": products.dictionary.to_pylist(), "blank": blank})}
    table = table.append_column("product_number", products.indices).replace_schema_metadata(notes)
    options: dict[str, Any] = {"write_statistics": False, "store_schema": bool(clock.timezone), "compression": "zstd"}
    options["use_dictionary"] = [name for name in table.column_names if name != "product_number"]
    return indexed_parquet(table, customers, starts, stamp, **options)


def lines_in(data: bytes) -> Lines:
    file = parquet_file(data, read_dictionary=TEXTS)
    notes = json.loads(file.metadata.metadata[_NOTES])
    table = file.read([name for name in file.schema.names if name not in (*notes["blank"], "product")], False)
    names = pa.array(notes["products"], pa.string())
    product = pa.DictionaryArray.from_arrays(table["product_number"].combine_chunks(), names)
    return lines_from(table.append_column("product", product))


def lines_from(table: pa.Table) -> Lines:
    if not len(table):
        return Lines.none()
    time, sign = clock_numbers(table["time"]), table["sign"].to_numpy()
    customer, product, kind = (from_arrow(table[name]) for name in ("customer", "product", "kind"))
    if product.null_count:
        product = product.dictionary_decode().fill_null("").dictionary_encode()
    names = set(_OPTIONAL).intersection(table.column_names)
    columns = {name: from_arrow(table[name]) for name in names if table[name].null_count < len(table)}
    if (order := columns.pop("order_id", None)) is not None:
        columns |= {"order": order, "basket": bits(order)}
    if "old_basket" in columns:
        columns["old_basket"] = columns["old_basket"].astype(float)
    if (sign < 0).any():
        columns |= {name: columns[name] * sign for name in _SUMMED if name in columns} | {"reverses": sign < 0}
    kinds = by_entry(kind, pc.index_in(kind.dictionary, _KINDS)).astype(np.int8)
    return Lines(customer=with_guest_ids(customer, time), product=product, time=time, kind=kinds, **columns)
