"""From a chunk of raw columns to clean events, with every row that is left out counted once."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.event_columns import take
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells, limits
from dfa_dask.ingest.cells import Mask, spread
from dfa_dask.ingest.columns.vocabulary import OPTIONAL_ROLES
from dfa_dask.ingest.money.reading import Amounts, MoneyReading, remarks
from dfa_dask.ingest.rows.filters import RowFilter, Status
from dfa_dask.ingest.rows.ids import ROUNDED
from dfa_dask.ingest.rows.numerals import parse_quantities
from dfa_dask.ingest.rows.orders import Orders
from dfa_dask.ingest.rows.parsing import ParsedRows, parse_rows, read_labels, with_stand_ins
from dfa_dask.ingest.rows.product_lists import ProductLists
from dfa_dask.ingest.table import SKIP_HINT, Chunk, Piece, Table
from dfa_dask.ingest.times.reading import TimeReading
from dfa_dask.ledger.erasures import Erasures
from dfa_dask.ledger.lines import RETURN, SALE, VOID, Lines, combined, with_guest_ids

STORE, NAME = "$store", "$name"  # the keys of that column, and of the names that stand in for blank products
_TIMES_COUNTED = 65_536  # of a chunk


@dataclass(frozen=True, eq=False, kw_only=True)
class Batch(Lines):
    """Customers' purchases. `rows_read` is their number plus all that `dropped` counts by reason."""

    dropped: dict[str, int]
    rows_read: int
    seen: Counter[tuple[str, Any]] = field(default_factory=Counter)  # rows by topic and value, to report on
    others: Lines  # the dropped rows that a ledger needs: returns, guests' sales and cancelled lines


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
    files: Mapping[str, int] = field(default_factory=dict)  # numbers by label, in a log of several
    money: MoneyReading | None = None
    reads_store: bool = False
    guests: tuple[str, ...] = ()  # ids that stand for no one customer
    erasures: Erasures | None = None
    copies: NDArray[np.uint64] | None = field(default=None, compare=False)  # of orders that are logged again

    def __call__(self, piece: Piece) -> Iterator[Batch]:
        small: list[Batch] = []  # of small files, joined to spare the caller its costs per batch
        before, filled = piece.before, 0
        for table, rows in self.rows(piece):
            last_order = int(before["order"].iloc[-1]) if before is not None and len(before) else 0
            if self.orders:
                rows, before, filled = self.orders.fill(rows, before)
            small.append(self._clean(rows, table, filled, last_order))
            if sum(batch.rows_read for batch in small) >= limits.PIECE_ROWS // 20:
                yield _join(small)
                small = []
        if small:
            yield _join(small)

    def rows(self, piece: Piece) -> Iterator[tuple[Table, ParsedRows]]:
        keys = {NAME, *self.columns, *(rule.key for rule in self.rules), *(self.money.keys if self.money else ())}
        keys |= {STORE} if self.reads_store else set()
        for table in piece.tables:
            for chunk in table.chunks(key for key in table.fields if key in keys):
                yield table, self.parse(chunk, table)

    def parse(self, chunk: Chunk, table: Table) -> ParsedRows:
        if NAME in chunk.columns:
            product = with_stand_ins(chunk.columns["product"], chunk.columns[NAME])
            chunk = replace(chunk, columns=chunk.columns | {"product": product})
        chunk = self.lists.explode(chunk) if self.lists else chunk
        return parse_rows(chunk, self.columns, self._times_of(table), (rule.key for rule in self.rules), self.guests)

    def _times_of(self, table: Table) -> TimeReading:
        return self.own_times.get(table.label, self.times)

    def _clean(self, rows: ParsedRows, table: Table, filled: int, last_order: int) -> Batch:
        chunk, times, customer, product = rows.chunk, rows.times, rows.ids["customer"], rows.ids["product"]
        faults = {
            "time": times.malformed,
            "customer": spread(customer.rounded, customer.codes),
            "product": spread(product.rounded, product.codes),
            "basket": rows.rounded_basket,
        }
        quantity = None
        if "quantity" in self.columns:
            quantity, faults["quantity"] = _read_quantities(chunk.columns["quantity"])

        amounts = self.money.read(rows, last_order) if self.money else None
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
        if self.copies is not None and rows.basket is not None:
            drop("repeated_order", np.isin(visit_keys(rows.basket, times.values), self.copies))
        if self.erasures:
            erased_until = self.erasures.last_erased(customer.text.to_pylist())
            drop("forgotten", times.values <= erased_until[customer.codes])
        usable = keep & ~np.isnan(times.values)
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
        if quantity is not None:
            drop("nonpositive_quantity", quantity <= 0)
        if amounts:
            drop("negative_amount", amounts.negative)
        kind = np.where(keep, np.int8(SALE), self._kinds(rows, usable, quantity, amounts))
        if (clash := times.clash & (kind >= 0)).any():
            fault = "but only some of the log's times name their zone. Give that of the others with --timezone"
            raise self._refusal(chunk, table, "time", clash, fault)

        seen.update(self._by_day("events", times.values[keep]))
        columns = self._optional_columns(rows, table, kind, quantity, amounts)
        purchases = _lines(rows, slice(None) if keep.all() else keep, kind, columns)
        others = _lines(rows, (kind > SALE) | (kind == SALE) & _is_nameless(rows), kind, columns)
        if amounts and purchases.amount is not None:
            # An order's discount or refund can exceed the line that it stands on. The rest is a return.
            excess = purchases.take_rows(purchases.amount < 0, quantity=None)
            others = Lines.join([others, replace(excess, kind=excess.kind + RETURN)])
            purchases = replace(purchases, amount=purchases.amount.clip(0))
            seen.update(remarks(amounts, keep))
        rows_read = chunk.rows + sum(chunk.skipped.values())
        return Batch(**purchases.columns(), dropped=dict(+dropped), rows_read=rows_read, seen=+seen, others=others)

    def _kinds(
        self, rows: ParsedRows, usable: Mask, quantity: NDArray[np.float64] | None, amounts: Amounts | None
    ) -> NDArray[np.int8]:
        """What each row is to a ledger: a SALE, a RETURN, VOID, or -1 for nothing."""
        quantity = np.ones(len(usable)) if quantity is None else quantity
        back, void, unwanted = quantity < 0, quantity == 0, ~usable
        no_sale, cancelled = np.zeros((2, len(usable)), bool)
        for rule in self.rules:
            if labels := rows.ids.get(rule.key):
                rejected = spread(rule.rejects(labels), labels.codes)
                cancelled |= spread(rule.cancels(labels), labels.codes)
                if isinstance(rule, Status):
                    no_sale |= rejected
                    states = labels.text.to_pylist()
                    back |= rejected & np.array([*map(rule.is_credit, states)], bool)[labels.codes]
                    unwanted |= rejected & np.array([*map(rule.is_aside, states)], bool)[labels.codes]
                else:
                    unwanted |= rejected
        if amounts:
            back |= amounts.negative
        wanted = ~unwanted
        kinds = {RETURN: wanted & back, VOID: usable & ~back & (cancelled | wanted & void), SALE: wanted & ~no_sale}
        return np.select(list(kinds.values()), list(kinds), -1).astype(np.int8)

    def _optional_columns(
        self, rows: ParsedRows, table: Table, kind: NDArray, quantity: NDArray | None, amounts: Amounts | None
    ) -> dict[str, Any]:
        """The columns that a log may lack, for all of a chunk's rows."""

        def signed(values: NDArray | None) -> NDArray | None:
            return None if values is None else np.where(kind == RETURN, -np.abs(values), values)

        columns: dict[str, Any] = {"basket": rows.basket, "order": rows.order, "quantity": signed(quantity)}
        if self.reads_store and STORE in rows.chunk.columns:
            columns["store"] = read_labels(rows.chunk.columns[STORE]).column()
        if self.files:
            columns["file"] = np.full(len(kind), self.files[table.label], np.int32)
        if amounts:
            columns |= {"amount": signed(amounts.net), "quantity": signed(amounts.units)}
        if amounts and amounts.foreign is not None:
            abroad, amount = amounts.foreign != "", columns["amount"]
            columns["currency"] = pa.array(amounts.foreign, pa.string(), mask=~abroad).dictionary_encode()
            columns["amount"], columns["foreign_amount"] = (np.where(at, amount, np.nan) for at in (~abroad, abroad))
        return columns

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


def visit_keys(basket: NDArray[np.uint64], times: NDArray[np.float64]) -> NDArray[np.uint64]:
    return combined(basket, times.view(np.uint64))


def _is_nameless(rows: ParsedRows) -> Mask:
    return rows.blank("customer") | rows.blank("product")


def _lines(rows: ParsedRows, wanted: Mask | slice, kind: NDArray[np.int8], columns: dict[str, Any]) -> Lines:
    if isinstance(wanted, np.ndarray) and not wanted.any():
        wanted = slice(0)
    time, product = rows.times.values[wanted], rows.ids["product"].column(wanted)
    if product.null_count:
        product = product.dictionary_decode().fill_null("").dictionary_encode()
    customer = with_guest_ids(rows.ids["customer"].column(wanted), time)
    optional = {name: take(column, wanted) for name, column in columns.items() if column is not None}
    return Lines(customer=customer, product=product, time=time, kind=kind[wanted], **optional)


def _read_quantities(column: pa.Array) -> tuple[NDArray[np.float64], Mask]:
    """The numbers, and where there is something else. A blank is NaN, but no fault."""
    if cells.is_number(column.type) or pa.types.is_boolean(column.type):
        return cells.as_floats(column), np.zeros(len(column), bool)
    text, codes = cells.distinct_text(column)
    numbers = parse_quantities(text)
    return numbers.take(codes), spread(np.isnan(numbers) & ~cells.among(text, cells.NULL_WORDS), codes)


def _join(batches: Sequence[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    return Batch(
        **Batch.joined_columns(batches),
        dropped=dict(sum((Counter(batch.dropped) for batch in batches), Counter[str]())),
        rows_read=sum(batch.rows_read for batch in batches),
        seen=sum((batch.seen for batch in batches), Counter[tuple[str, str]]()),
        others=Lines.join([batch.others for batch in batches]),
    )
