"""From a chunk of raw columns to clean events, with every row that is left out counted once."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.hashing import hash_text
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns import OPTIONAL_ROLES, simplify
from dfa_dask.ingest.ids import ROUNDED, Ids, read_ids
from dfa_dask.ingest.numerals import parse_numbers
from dfa_dask.ingest.table import SKIP_HINT, TOTALS, Chunk, Piece, Table, whole
from dfa_dask.ingest.times import TimeReading, spread


@dataclass(frozen=True)
class Batch:
    """Clean events. `rows_read` is their number plus all that `dropped` counts by reason."""

    customer: pa.DictionaryArray  # no nulls and no duplicate entries; some entries may be unused
    product: pa.DictionaryArray
    time: NDArray[np.float64]
    basket: NDArray[np.uint64] | None  # a hash of the basket's id, 0 where it is blank
    dropped: dict[str, int]
    rows_read: int


@dataclass(frozen=True)
class Reader:
    """Called with a piece, on a worker, it yields the piece's batches."""

    columns: dict[str, str]
    times: TimeReading
    skip_bad_rows: bool

    def __call__(self, piece: Piece) -> Iterator[Batch]:
        small: list[Batch] = []  # of small files, joined to spare the caller its costs per batch
        for table in piece.tables:
            for chunk in table.chunks(self.columns):
                small.append(self._clean(chunk, table))
                if sum(batch.rows_read for batch in small) >= limits.PIECE_ROWS // 20:
                    yield _join(small)
                    small = []
        if small:
            yield _join(small)

    def _clean(self, chunk: Chunk, table: Table) -> Batch:
        customer, product = (read_ids(chunk.columns[role], role) for role in ("customer", "product"))
        times = self.times.read(chunk.columns["time"])
        timeless = np.isnan(times.values)
        no_customer, no_product = spread(customer.blank, customer.codes), spread(product.blank, product.codes)
        no_time = timeless & ~times.malformed
        faults = {
            "time": times.malformed,
            "customer": spread(customer.rounded, customer.codes),
            "product": spread(product.rounded, product.codes),
        }
        basket, returned = None, np.zeros(chunk.rows, bool)
        if "basket" in self.columns:
            basket, faults["basket"] = _read_baskets(chunk.columns["basket"])
        if "quantity" in self.columns:
            returned, faults["quantity"] = _read_quantities(chunk.columns["quantity"])

        keep, dropped = np.ones(chunk.rows, bool), Counter(chunk.skipped)

        def drop(reason: str, rows: Mask) -> None:
            if rows.any():
                dropped[reason] += int(np.count_nonzero(rows & keep))
                keep[rows] = False

        drop("totals_row", _totals(chunk, customer, timeless & (no_customer | no_product)))
        drop("repeated_header", self._headers(chunk, times.malformed))
        drop("blank_row", no_customer & no_product & no_time)
        drop("blank_customer", no_customer)
        drop("blank_product", no_product)
        drop("blank_time", no_time)
        for role, bad in faults.items():
            if not self.skip_bad_rows and (bad & keep).any():
                raise self._refusal(chunk, role, bad & keep, self._fault(role))
            drop("malformed", bad)
        drop("nonpositive_quantity", returned)
        if (times.clash & keep).any():
            fault = "but only some of the log's times name their zone. Give that of the others with --timezone"
            raise self._refusal(chunk, "time", times.clash & keep, fault)

        rows = slice(None) if keep.all() else keep
        return Batch(
            customer=pa.DictionaryArray.from_arrays(customer.codes[rows], customer.text, safe=False),
            product=pa.DictionaryArray.from_arrays(product.codes[rows], product.text, safe=False),
            time=times.values[rows],
            basket=None if basket is None else basket[rows],
            dropped=dict(+dropped),
            rows_read=chunk.rows + sum(chunk.skipped.values()),
        )

    def _headers(self, chunk: Chunk, suspects: Mask) -> Mask:
        """The header rows that joining files end to end has left among the events."""
        is_header = suspects.copy()
        for role in ("time", "customer", "product"):
            if is_header.any():
                values, codes = cells.distinct(chunk.columns[role].filter(is_header))
                name = simplify(self.columns[role])
                is_header[is_header] = np.array([simplify(str(value)) == name for value in values.to_pylist()])[codes]
        return is_header

    def _fault(self, role: str) -> str:
        if role == "time":
            fault = f"which does not fit {self.times.describe()}. Correct it, set --time-format"
        else:
            fault = "which is not a number. Correct it" if role == "quantity" else ROUNDED
        off = f", pass --{role} none" if role in OPTIONAL_ROLES else ""
        return f"{fault}{off}, {SKIP_HINT}"

    def _refusal(self, chunk: Chunk, role: str, bad: Mask, fault: str) -> InputError:
        row = int(bad.argmax())
        value = str(chunk.columns[role][row])
        return InputError(f"{chunk.where(role, row)}: column {self.columns[role]!r} holds {value!r:.80}, {fault}.")


def _totals(chunk: Chunk, customer: Ids, suspects: Mask) -> Mask:
    """Rows whose customer is "Total", and those that are no event and say so in another column."""
    named = ~cells.flags(pc.ascii_is_decimal(customer.text))
    named[named] = cells.matches(customer.text.filter(named), TOTALS)
    is_total = spread(named, customer.codes)
    if suspects.any():
        for column in chunk.columns.values():
            values, codes = cells.distinct(column.filter(suspects))
            is_total[suspects] |= cells.matches(cells.as_text(values), TOTALS).take(codes)
    return is_total


def _read_baskets(column: pa.Array) -> tuple[NDArray[np.uint64], Mask]:
    if runs := cells.runs(column):
        hashes, rounded = _read_baskets(runs[0])
        return hashes.repeat(runs[1]), rounded.repeat(runs[1]) if rounded.any() else np.zeros(len(column), bool)
    ids = read_ids(column, "basket")
    hashes = hash_text(ids.text)
    hashes[ids.blank] = 0
    return hashes.take(ids.codes), spread(ids.rounded, ids.codes)


def _read_quantities(column: pa.Array) -> tuple[Mask, Mask]:
    """Where the quantity is zero or less, and where it is no number. A blank one is neither."""
    if cells.is_number(column.type) or pa.types.is_boolean(column.type):
        return cells.as_floats(column) <= 0, np.zeros(len(column), bool)
    values, codes = cells.distinct(column)
    text = cells.as_text(values)
    numbers = np.fmax(parse_numbers(text, "."), parse_numbers(text, ","))  # the sign is the same either way
    return spread(numbers <= 0, codes), spread(np.isnan(numbers) & ~cells.among(text, cells.NULL_WORDS), codes)


def _join(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    baskets = [batch.basket for batch in batches if batch.basket is not None]
    return Batch(
        customer=whole(pa.chunked_array([batch.customer for batch in batches]).unify_dictionaries()),
        product=whole(pa.chunked_array([batch.product for batch in batches]).unify_dictionaries()),
        time=np.concatenate([batch.time for batch in batches]),
        basket=np.concatenate(baskets) if baskets else None,
        dropped=dict(sum((Counter(batch.dropped) for batch in batches), Counter[str]())),
        rows_read=sum(batch.rows_read for batch in batches),
    )
