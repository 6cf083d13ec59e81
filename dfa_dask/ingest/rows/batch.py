"""From a chunk of raw columns to clean events, with every row that is left out counted once."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.event_columns import EventColumns
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.cells import Mask
from dfa_dask.ingest.columns.vocabulary import OPTIONAL_ROLES
from dfa_dask.ingest.money.reading import Amounts, MoneyReading, remarks
from dfa_dask.ingest.rows.filters import RowFilter, Status, Where
from dfa_dask.ingest.rows.ids import ROUNDED
from dfa_dask.ingest.rows.numerals import parse_quantities
from dfa_dask.ingest.rows.orders import Orders
from dfa_dask.ingest.rows.parsing import ParsedRows, parse_rows, read_labels
from dfa_dask.ingest.rows.product_lists import ProductLists
from dfa_dask.ingest.table import SKIP_HINT, Chunk, Piece, Table
from dfa_dask.ingest.times.reading import TimeReading, spread

STORE = "$store"  # the key of that column
_TIMES_COUNTED = 65_536  # of a chunk


@dataclass(frozen=True, eq=False)
class Batch(EventColumns):
    """Clean events. `rows_read` is their number plus all that `dropped` counts by reason."""

    OWN = ("customer", "product", "time", "basket")

    customer: pa.DictionaryArray  # no nulls and no duplicate entries; some entries may be unused
    product: pa.DictionaryArray
    time: NDArray[np.float64]
    basket: NDArray[np.uint64] | None  # a hash of the basket's id, 0 where it is blank
    dropped: dict[str, int]
    rows_read: int
    seen: Counter[tuple[str, Any]] = field(default_factory=Counter)  # rows by topic and value, to report on
    origins: tuple[tuple[str, int], ...] = ()  # in a log of several files, each one's label and events
    returns: "Batch | None" = None  # the dropped rows that take money back, with negative amounts


@dataclass(frozen=True)
class Reader:
    """Called with a piece, on a worker, it yields the piece's batches."""

    columns: dict[str, str]
    times: TimeReading
    skip_bad_rows: bool
    own_times: Mapping[str, TimeReading] = field(default_factory=dict)  # of the files with another style of dates
    rules: tuple[RowFilter, ...] = ()
    lists: ProductLists | None = None
    orders: Orders | None = None
    unsure: frozenset[str] = frozenset()  # optional roles whose guess is too weak to refuse a row for
    several_files: bool = False
    money: MoneyReading | None = None
    reads_store: bool = False

    def __call__(self, piece: Piece) -> Iterator[Batch]:
        small: list[Batch] = []  # of small files, joined to spare the caller its costs per batch
        before, filled = piece.before, 0
        for table, rows in self.rows(piece):
            if self.orders:
                rows, before, filled = self.orders.fill(rows, before)
            small.append(self._clean(rows, table, filled))
            if sum(batch.rows_read for batch in small) >= limits.PIECE_ROWS // 20:
                yield _join(small)
                small = []
        if small:
            yield _join(small)

    def rows(self, piece: Piece) -> Iterator[tuple[Table, ParsedRows]]:
        keys = {*self.columns, *(rule.key for rule in self.rules), *(self.money.keys if self.money else ())}
        keys |= {STORE} if self.reads_store else set()
        for table in piece.tables:
            for chunk in table.chunks(key for key in table.fields if key in keys):
                yield table, self.parse(chunk, table)

    def parse(self, chunk: Chunk, table: Table) -> ParsedRows:
        chunk = self.lists.explode(chunk) if self.lists else chunk
        return parse_rows(chunk, self.columns, self._times_of(table), (rule.key for rule in self.rules))

    def _times_of(self, table: Table) -> TimeReading:
        return self.own_times.get(table.label, self.times)

    def _clean(self, rows: ParsedRows, table: Table, filled: int) -> Batch:
        chunk, times, customer, product = rows.chunk, rows.times, rows.ids["customer"], rows.ids["product"]
        faults = {
            "time": times.malformed,
            "customer": spread(customer.rounded, customer.codes),
            "product": spread(product.rounded, product.codes),
            "basket": rows.rounded_basket,
        }
        returned = np.zeros(chunk.rows, bool)
        if "quantity" in self.columns:
            returned, faults["quantity"] = _read_quantities(chunk.columns["quantity"])

        amounts = self.money.read(chunk, product, chunk.columns.get("quantity")) if self.money else None
        if amounts and self.money and self.money.named:
            faults |= {f"${role}": bad for role, bad in amounts.unreadable.items()}

        keep, dropped = np.ones(chunk.rows, bool), Counter(chunk.skipped)
        seen = Counter({("guest", word): count for word, count in rows.guests.items()})

        def drop(reason: str, which: Mask) -> None:
            if which.any():
                dropped[reason] += int(np.count_nonzero(which & keep))
                keep[which] = False

        for reason, which in rows.layout.items():
            drop(reason, which)
        for number, rule in enumerate(self.rules):
            if labels := rows.ids.get(rule.key):
                counts = rule.count(labels, keep if rule.reason == "not_a_purchase" else rows.content)
                seen.update({(f"rule {number}", value): count for value, count in counts.items()})
                drop(rule.reason, spread(rule.rejects(labels), labels.codes))
        blank = {role: rows.blank(role) for role in ("customer", "product", "time")}
        seen["rows", "filled"] = filled
        seen["rows", "timeless"] = int(np.count_nonzero(blank["time"] & keep & ~blank["product"]))
        seen.update((f"styles of {table.label}", style) for style in times.styles)
        for role, which in blank.items():
            if role != "time":
                seen.update(self._by_day(f"blank {role}", times.values[which & keep]))
            drop(f"blank_{role}", which)
        for role, bad in faults.items():
            if role in self.unsure:
                continue
            if not self.skip_bad_rows and (bad & keep).any():
                raise self._refusal(chunk, table, role, bad & keep)
            drop("malformed", bad)
        drop("nonpositive_quantity", returned)
        if amounts:
            drop("negative_amount", amounts.negative)
        if (times.clash & keep).any():
            fault = "but only some of the log's times name their zone. Give that of the others with --timezone"
            raise self._refusal(chunk, table, "time", times.clash & keep, fault)

        kept = slice(None) if keep.all() else keep
        time = times.values[kept]
        seen.update(self._by_day("events", time))
        batch = replace(
            _events(rows, kept),
            store=_stores(chunk.columns[STORE], kept) if STORE in chunk.columns and self.reads_store else None,
            dropped=dict(+dropped),
            rows_read=chunk.rows + sum(chunk.skipped.values()),
            seen=+seen,
            origins=((table.label, len(time)),) if self.several_files else (),
        )
        return batch if amounts is None else self._with_amounts(batch, rows, amounts, keep)

    def _with_amounts(self, batch: Batch, rows: ParsedRows, amounts: Amounts, keep: Mask) -> Batch:
        chosen, credited, undone = rows.content, amounts.negative, np.zeros(len(keep), bool)
        for rule in self.rules:
            if (labels := rows.ids.get(rule.key)) and isinstance(rule, Where):
                chosen = chosen & ~spread(rule.rejects(labels), labels.codes)
            elif labels and isinstance(rule, Status):
                undone |= spread(rule.rejects(labels), labels.codes)
                credited = credited | (spread(rule.credits(labels), labels.codes) & ~keep)
        credited = credited if amounts.units is None else credited | (amounts.units < 0)
        net = np.where(credited & ~keep, -np.abs(amounts.net), amounts.net)
        # An order's discount or refund can exceed the line that it stands on. The rest is a return.
        back = chosen & (net < 0) & (keep | credited) & ~rows.blank("customer") & ~np.isnan(rows.times.values)
        others = net[chosen & ~keep & ~back & (credited | ~undone)]
        seen = remarks(amounts, keep)
        seen.update(
            {("money", "others"): np.nansum(others.clip(0)), ("money", "others back"): -np.nansum(others.clip(max=0))}
        )
        return replace(
            batch,
            amount=net[keep].clip(0),
            quantity=None if amounts.units is None else amounts.units[keep].astype(np.float32),
            returns=replace(_events(rows, back), amount=net[back]) if back.any() else None,
            seen=batch.seen + seen,
        )

    def _by_day(self, topic: str, times: NDArray[np.float64]) -> dict[tuple[str, Any], int]:
        """About how many of the times fall on each day. Plain numbers are grouped by their first ten bits."""
        stride = len(times) // _TIMES_COUNTED + 1
        times = times[::stride][~np.isnan(times[::stride])]
        if self.times.clock.dated:
            days = np.floor(times / 86400) * 86400
        else:
            fraction, exponent = np.frexp(times)
            days = np.ldexp(np.floor(fraction * 1024) / 1024, exponent)
        days, counts = np.unique(days, return_counts=True)
        return {(topic, day): stride * count for day, count in zip(days.tolist(), counts.tolist(), strict=True)}

    def _fault(self, table: Table, role: str, value: str) -> str:
        if role == "time":
            return self._times_of(table).fault(value)
        fault = "which is not a number. Correct it" if role == "quantity" or role[0] == "$" else ROUNDED
        off = f", pass --{role} none" if role in OPTIONAL_ROLES else ""
        return f"{fault}{off}, {SKIP_HINT}"

    def _refusal(self, chunk: Chunk, table: Table, role: str, bad: Mask, fault: str | None = None) -> InputError:
        row = int(bad.argmax())
        value = str(chunk.columns[role][row])
        fault = fault or self._fault(table, role, value)
        column = self.money.columns[role[1:]] if self.money and role[0] == "$" else self.columns[role]
        return InputError(f"{chunk.where(role, row)}: column {column!r} holds {value!r:.80}, {fault}.")


def _events(rows: ParsedRows, kept: Mask | slice) -> Batch:
    customer, product = rows.ids["customer"], rows.ids["product"]
    return Batch(
        customer=pa.DictionaryArray.from_arrays(customer.codes[kept], customer.text, safe=False),
        product=pa.DictionaryArray.from_arrays(product.codes[kept], product.text, safe=False),
        time=rows.times.values[kept],
        basket=None if rows.basket is None else rows.basket[kept],
        dropped={},
        rows_read=0,
    )


def _stores(column: pa.Array, kept: Mask | slice) -> pa.DictionaryArray:
    ids = read_labels(column)
    return pa.DictionaryArray.from_arrays(pa.array(ids.codes[kept], mask=ids.blank[ids.codes[kept]]), ids.text)


def _read_quantities(column: pa.Array) -> tuple[Mask, Mask]:
    """Where the quantity is zero or less, and where it is no number. A blank one is neither."""
    if cells.is_number(column.type) or pa.types.is_boolean(column.type):
        return cells.as_floats(column) <= 0, np.zeros(len(column), bool)
    values, codes = cells.distinct(column)
    text = cells.as_text(values)
    numbers = parse_quantities(text)
    return spread(numbers <= 0, codes), spread(np.isnan(numbers) & ~cells.among(text, cells.NULL_WORDS), codes)


def _join(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    returns = [batch.returns for batch in batches if batch.returns is not None]
    return replace(
        batches[0],
        **Batch.joined_columns(batches),
        dropped=dict(sum((Counter(batch.dropped) for batch in batches), Counter[str]())),
        rows_read=sum(batch.rows_read for batch in batches),
        seen=sum((batch.seen for batch in batches), Counter[tuple[str, str]]()),
        origins=tuple(origin for batch in batches for origin in batch.origins),
        returns=_join(returns) if returns else None,
    )
