"""A chunk's raw columns as ids, times and hashes, before any row is left out."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.ingest import cells
from dfa_dask.ingest.cells import Mask, spread
from dfa_dask.ingest.columns.vocabulary import PATTERNS, are_fees, simplify
from dfa_dask.ingest.rows.ids import Ids, parse_ids
from dfa_dask.ingest.table import TOTALS, Chunk
from dfa_dask.ingest.times.reading import TimeReading, Times


@dataclass(frozen=True)
class ParsedRows:
    chunk: Chunk
    ids: dict[str, Ids]  # the customer, the product, and the columns that rules look at
    times: Times
    basket: NDArray[np.uint64] | None
    order: pa.DictionaryArray | None  # the ids that those are hashes of
    rounded_basket: Mask
    layout: dict[str, Mask]  # by reason, the rows that belong to a report's layout
    guests: Counter[str]  # the rows of each word that stands for no customer

    def blank(self, key: str) -> Mask:
        if key == "time":
            return np.isnan(self.times.values) & ~self.times.malformed
        return spread(self.ids[key].blank, self.ids[key].codes)

    @property
    def content(self) -> Mask:
        return ~np.logical_or.reduce(list(self.layout.values()))


def parse_rows(
    chunk: Chunk, names: Mapping[str, str], reading: TimeReading, labels: Iterable[str], guest_ids: Sequence[str] = ()
) -> ParsedRows:
    customer, nobody = _ids_and_placeholders(chunk.columns["customer"], "customer")
    if guest_ids:
        nobody = nobody | cells.among(customer.text, guest_ids)
        customer = replace(customer, blank=customer.blank | nobody)
    ids = {"customer": customer, "product": _ids_and_placeholders(chunk.columns["product"], "product")[0]}
    ids |= {key: read_labels(chunk.columns[key]) for key in labels if key in chunk.columns}
    guests: Counter[str] = Counter()
    if nobody.any():
        counts = np.bincount(customer.codes, minlength=len(nobody))[nobody].tolist()
        guests.update(dict(zip(customer.text.filter(nobody).to_pylist(), counts, strict=True)))
    basket, order, rounded = None, None, np.zeros(chunk.rows, bool)
    if "basket" in names:
        orders = _ids_and_placeholders(chunk.columns["basket"], "basket")[0]
        basket = np.where(orders.blank, np.uint64(0), hash_text(orders.text)).take(orders.codes)
        order, rounded = orders.column(), spread(orders.rounded, orders.codes)
    rows = ParsedRows(chunk, ids, reading.read(chunk.columns["time"]), basket, order, rounded, {}, +guests)
    no_customer, no_product = rows.blank("customer"), rows.blank("product")
    layout = {
        "totals_row": _totals(chunk, names, customer, np.isnan(rows.times.values) & (no_customer | no_product)),
        "repeated_header": _headers(chunk, names, rows.times.malformed),
        "blank_row": no_customer & no_product & rows.blank("time"),
    }
    return replace(rows, layout=layout)


def with_stand_ins(products: pa.Array, names: pa.Array) -> pa.Array:
    """The products, with the name in place of a blank one, unless that is postage or a fee."""
    ids, labels = _ids_and_placeholders(products, "product")[0], read_labels(names)
    if not (blank := spread(ids.blank, ids.codes)).any() or ids.rounded.any():
        return products
    blank &= ~are_fees(labels.text.to_pandas())[labels.codes]
    return pc.if_else(blank, labels.text.take(labels.codes), ids.text.take(ids.codes))


def read_labels(column: pa.Array) -> Ids:
    """A column of any type that a rule looks at."""
    kind = column.type
    plain = pa.types.is_dictionary(kind) or cells.is_number(kind) or kind in (pa.string(), pa.large_string())
    return parse_ids(column if plain else cells.as_text(column), "product")


def _ids_and_placeholders(column: pa.Array, role: str) -> tuple[Ids, Mask]:
    """The ids with placeholders blank, and which entries those are."""
    ids = parse_ids(column, role)
    placeholder = _says(ids.text, PATTERNS[f"no_{role}"])
    return replace(ids, blank=ids.blank | placeholder), placeholder


def _says(text: pa.Array, pattern: str) -> Mask:
    """`cells.matches` for a pattern of words, which spares ids that are numbers."""
    worded = ~cells.flags(pc.ascii_is_decimal(text))
    if worded.any():
        worded[worded] = cells.matches(text.filter(worded), pattern)
    return worded


def _totals(chunk: Chunk, roles: Iterable[str], customer: Ids, suspects: Mask) -> Mask:
    """Rows whose customer is "Total", and those that are no event and say so in another column."""
    is_total = spread(_says(customer.text, TOTALS), customer.codes)
    if suspects.any():
        for role in roles:
            text, codes = cells.distinct_text(chunk.columns[role].filter(suspects))
            is_total[suspects] |= cells.matches(text, TOTALS).take(codes)
    return is_total


def _headers(chunk: Chunk, names: Mapping[str, str], suspects: Mask) -> Mask:
    """The header rows that joining files end to end has left among the events."""
    is_header = suspects.copy()
    for role in ("time", "customer", "product"):
        if is_header.any():
            values, codes = cells.distinct(chunk.columns[role].filter(is_header))
            name = simplify(names[role])
            is_header[is_header] = np.array([simplify(str(value)) == name for value in values.to_pylist()])[codes]
    return is_header
