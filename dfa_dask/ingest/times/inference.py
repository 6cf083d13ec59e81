"""Settles the one format of a time column: every value votes for the formats that it fits."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dfa_dask.core.window import Clock
from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.numerals import parse_numbers
from dfa_dask.ingest.table import Piece
from dfa_dask.ingest.times.dates import ORDERS, is_year_first
from dfa_dask.ingest.times.reading import (
    EPOCHS,
    FORMATS,
    PLAIN,
    TimeReading,
    parse_calendar,
    time_text,
    without_zone_names,
)
from dfa_dask.runtime.runner import Runner

# Numbers are taken for dates when nearly all fall between 1980 and 2100, or for Excel 1990 and 2050.
_RANGES = {name: (3.15e8 * ticks, 4.1e9 * ticks) for name, ticks in EPOCHS.items()} | {"excel": (32874, 54789)}
_NEARLY_ALL = 0.9
_PACKED_RANGES = ((1e6, 1e8), (1.9e11, 2.1e11), (1.9e13, 2.1e13))  # 1042006, 200604130826, 20060413082600
_PEEKED_PIECES = 32
_ENOUGH_NUMBERS = 5  # distinct ones, so that placeholders at the top of a sorted log decide nothing
_STRAY_SHARE = 0.01
_SPAN_RATIO = 5


@dataclass
class Votes:
    """Which readings a time column's values fit. `rows` counts them by each set of readings."""

    rows: Counter[frozenset[str]] = field(default_factory=Counter)
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    zones: set[str | None] = field(default_factory=set)  # of typed columns
    numbers: set[float] = field(default_factory=set)  # a few
    example: str = ""

    def add(self, other: "Votes") -> None:
        self.rows.update(other.rows)
        for order, (low, high) in other.spans.items():
            old_low, old_high = self.spans.get(order, (low, high))
            self.spans[order] = min(low, old_low), max(high, old_high)
        self.zones |= other.zones
        self.numbers = set(sorted(self.numbers | other.numbers)[:_ENOUGH_NUMBERS])
        self.example = self.example or other.example

    def count(self, *readings: str, but: str = "") -> int:
        """The rows that fit any of the readings, but not the one named."""
        return sum(n for fits, n in self.rows.items() if but not in fits and not fits.isdisjoint(readings))


def _vote(column: pa.Array, pattern: str | None) -> Votes:
    if cells.is_date(column.type):
        return Votes(zones={getattr(column.type, "tz", None)})
    if pa.types.is_floating(column.type) or cells.is_varied(column):
        values, weights = column, np.ones(len(column), np.intp)
    else:
        values, codes = cells.distinct(column)
        weights = np.bincount(codes, minlength=len(values))
        values, weights = values.filter(weights > 0), weights[weights > 0]
    if cells.is_date(values.type):
        return _vote(values, pattern)
    votes, fits = Votes(), {}
    if cells.is_number(values.type):
        point = comma = cells.as_floats(values)
        numbers = np.where(np.isfinite(point), point, np.nan)
    else:
        values = time_text(values)
        point, comma = parse_numbers(values, "."), parse_numbers(values, ",")
        numbers = np.where(np.isnan(point), comma, point)
    fits["."], fits[","], fits["number"] = np.isfinite(point), np.isfinite(comma), np.isfinite(numbers)
    fits["either mark"] = fits["."] & fits[","] & (point != comma)
    fits["point or thousands"] = fits["either mark"] & (np.abs(point) < np.abs(comma))
    fits |= {name: (numbers >= low) & (numbers < high) for name, (low, high) in _RANGES.items()}
    fits["six digits"] = _is_short_date(numbers)
    votes.numbers = set(np.unique(numbers[fits["number"]][:100_000])[:_ENOUGH_NUMBERS].tolist())

    packed = np.any([(numbers >= low) & (numbers < high) for low, high in _PACKED_RANGES], axis=0)
    maybe = ~fits["number"] | (packed & (numbers == np.floor(numbers))) | bool(pattern)
    text = time_text(values.filter(maybe))
    bare = without_zone_names(text) if pc.any(pc.match_substring(text, " ")).as_py() else text
    named = cells.flags(pc.not_equal(bare, text))
    readings = {}
    fits |= {name: np.zeros(len(values), bool) for name in ("zoned", "year first", "day is month")}
    for form in [pattern] if pattern else ORDERS:
        seconds, zoned = parse_calendar(text, form)
        if (left := np.isnan(seconds) & named).any():  # reading says what such a zone needs
            seconds[left] = parse_calendar(bare.filter(left), form)[0]
        readings[form] = seconds
        valid = ~np.isnan(seconds)
        fits[form] = np.zeros(len(values), bool)
        fits[form][maybe] = valid
        fits["zoned"][maybe] |= zoned & valid
        if valid.any():
            votes.spans[form] = float(seconds[valid].min()), float(seconds[valid].max())
    if not pattern:
        fits["year first"][maybe] = is_year_first(text) & (readings["ymd"] == readings["dmy"])
        fits["day is month"][maybe] = readings["dmy"] == readings["mdy"]

    sets = np.zeros(len(values), np.int32)
    for bit, fit in enumerate(fits.values()):
        sets[fit] |= 1 << bit
    totals = np.bincount(sets, weights)
    for bits in np.flatnonzero(totals):
        votes.rows[frozenset(name for bit, name in enumerate(fits) if bits >> bit & 1)] = int(totals[bits])
    if sets.any():
        votes.example = str(values[int((fits["either mark"] if fits["either mark"].any() else sets > 0).argmax())])
    return votes


def _is_short_date(numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Whether each could be 200607 for a month or week, or 060413 for a day. As counts these have gaps."""
    fit = (numbers >= 100101) & (numbers <= 691231) & (numbers == np.floor(numbers))
    head, tail = np.divmod(numbers[fit], 100)
    period = (head >= 1990) & (head < 2100) & (tail <= 53)
    fit[fit] = (tail >= 1) & (period | ((head % 100 >= 1) & (head % 100 <= 12) & (tail <= 31)))
    return fit


def _vote_piece(piece: Piece, job: tuple["TimeInference", bool, frozenset[str] | None]) -> Votes:
    inference, peek, labels = job
    pattern = inference.time_format if inference.time_format and "%" in inference.time_format else None
    votes = Votes()
    for table in (table for table in piece.tables if labels is None or table.label in labels):
        for chunk in table.chunks(("time",), peek=peek):
            column = chunk.columns["time"]
            votes.add(_vote(column, pattern))
            if column.type == pa.float32() and (np.abs(cells.as_floats(column)) > 2**24).any():
                raise InputError(
                    f"The times of {table.label} are float32, which has rounded values this large. "
                    "Export them again as integers, float64 or dates."
                )
            if peek or (votes.spans and inference.is_decisive(votes)):
                break
    return votes


@dataclass(frozen=True)
class TimeInference:
    column: str
    time_format: str | None
    timezone: str | None
    skip_bad_rows: bool
    sampled: bool = False  # whether the pieces are only a sample, whose dates may be ambiguous by chance
    model_order: str | None = None  # of day and month in the log of the model that this one is read for
    model_format: str | None = None  # the `time_format` that was given for that log

    def like_the_models(self, runner: Runner, pieces: Sequence[Any]) -> "TimeInference":
        """With the model's format, unless one is given, or the first values fit a guess better than they fit it."""
        if self.time_format or not self.model_format:
            return self
        alike, form = replace(self, time_format=self.model_format), self.model_format
        ours, guessed = (each.poll(runner, pieces, set()) for each in (alike, self))
        fitting = ours.count(form if "%" in form or form in ORDERS else "number")
        return alike if fitting >= guessed.count("number", *ORDERS) else self

    def poll(
        self, runner: Runner, pieces: Sequence[Any], zones: set[str | None], labels: frozenset[str] | None = None
    ) -> Votes:
        """`pieces` hold text or numbers. `zones` are those of the other pieces, whose times are typed.

        The first rows of a few pieces mostly leave one format, which reading then holds every value to.
        Otherwise the voting goes on until one order of dates is left, or through all values.
        """
        for peek in (True, False):
            votes = Votes(zones=set(zones))
            chosen = pieces[:: len(pieces) // _PEEKED_PIECES + 1] if peek else pieces
            for some in runner.stream(_vote_piece, chosen, (self, peek, labels)) if pieces else ():
                votes.add(some)
                if not peek and votes.spans and self.is_decisive(votes):
                    break
            if self.is_decisive(votes):
                break
        return votes

    def reading(self, votes: Votes, form: str, notes: Notes, total: Votes | None = None) -> TimeReading:
        """`total` has the votes of the whole log, if the others are of some files."""
        dated = form not in PLAIN
        if votes.zones and not dated:
            raise InputError(
                f"Column {self.column!r} holds dates, which cannot be read as or beside plain numbers. "
                "Store it the same way in every file, or say what its numbers mean with --time-format."
            )
        if self.timezone and not dated:
            raise InputError(
                f"--timezone needs dates, but column {self.column!r} holds plain numbers. "
                "Leave it out, or say what the numbers mean with --time-format."
            )
        named = {zone for zone in votes.zones if zone} | ({"UTC"} if (total or votes).count("zoned") else set())
        zone = self.timezone or (named.pop() if len(named) == 1 else "UTC" if named else None)
        reading = TimeReading(Clock(dated, zone), form, self._decimal(votes, form), self.timezone, not self.time_format)
        if votes.example and form != self.time_format:
            override = "" if self.time_format else "; --time-format overrides this"
            notes.tell(f"Times such as {votes.example} are read as {reading.describe()}{override}.")
        return reading

    def is_decisive(self, votes: Votes) -> bool:
        """Whether further values could only confirm the leading format, or be refused by it."""
        numbers, dates = votes.count("number"), votes.count(*votes.spans)
        if self.skip_bad_rows and not self.time_format:
            return False  # no later value would stop a wrong choice
        if dates > numbers / 2:
            return bool(self.time_format) or len(_leading_orders(votes)) == 1
        alike = votes.count(*_RANGES) in (0, numbers) and not votes.count("excel", "six digits")
        marked = votes.count("either mark") == 0 and votes.count(",", but=".") == 0
        return not dates and alike and marked and len(votes.numbers) == _ENOUGH_NUMBERS

    def choose(self, votes: Votes, notes: Notes) -> str:
        if self.time_format:
            return self.time_format
        numbers = votes.count("number")
        if not numbers or votes.count(*ORDERS) > votes.count("number", *ORDERS) / 2:
            return self._choose_order(votes, notes)
        if votes.count("six digits") == numbers:
            raise InputError(
                f"Times in column {self.column!r}, such as {votes.example}, may be dates or counts. Pass "
                "--time-format '%Y%m' for months, '%y%m%d' for days, or 'number' to take them as they are."
            )
        return next((name for name in _RANGES if votes.count(name) >= _NEARLY_ALL * numbers), "number")

    def _choose_order(self, votes: Votes, notes: Notes) -> str:
        orders = _leading_orders(votes)
        if len(orders) > 1 and self.model_order in orders:
            notes.tell(f"The dates fit several orders, and are read as {FORMATS[self.model_order]}, like the model's.")
            return self.model_order
        if orders == ["dmy", "mdy"] and not votes.count("dmy", but="day is month"):
            return "dmy"  # both give the same dates
        if len(orders) > 1 and votes.count("year first") > votes.count(*ORDERS) / 2:
            return "ymd"  # so that the few other dates are refused by their line, or skipped
        if len(orders) > 1 and "ymd" in orders:
            # With years of two digits, days mistaken for years stretch the log over decades.
            span = {order: votes.spans[order][1] - votes.spans[order][0] for order in orders}
            others = [span[order] for order in orders if order != "ymd"]
            if span["ymd"] > _SPAN_RATIO * max(others):
                orders.remove("ymd")
            elif min(others) > _SPAN_RATIO * span["ymd"]:
                orders = ["ymd"]
        if self.skip_bad_rows and len(orders) == 1 and orders != ["ymd"]:
            best, rival = ("dmy", "mdy") if orders == ["dmy"] else ("mdy", "dmy")
            if votes.count(rival, but=best) > max(1, _STRAY_SHARE * votes.count(best, but=rival)):
                raise InputError(
                    f"Column {self.column!r} mixes day-first and month-first dates, so those that fit both "
                    "cannot be trusted. Export it in one format, or choose one with --time-format."
                )
        if len(orders) > 1 and self.sampled:
            notes.warn(
                f"The sample cannot tell day from month, and is shown as {FORMATS[orders[0]]}. A fit looks at all "
                "rows, and asks for --time-format if they cannot tell either."
            )
        elif len(orders) > 1:
            choices = " or ".join(f"--time-format {order} for {FORMATS[order]}" for order in orders)
            raise InputError(
                f"Day and month cannot be told apart in column {self.column!r}: every value, such as "
                f"{votes.example}, is ambiguous. Pass {choices}."
            )
        return orders[0]

    def _decimal(self, votes: Votes, form: str) -> str:
        if form == "decimal-comma" or votes.count(",") > votes.count("."):
            return ","
        doubtful = votes.count("either mark") and not votes.count(".", but=",")
        if doubtful and not self.time_format and votes.count("point or thousands") < votes.count("number"):
            raise InputError(
                f"In column {self.column!r}, the mark in {votes.example} may separate decimals or thousands. "
                "Pass --time-format number if decimals follow a point, or decimal-comma if they follow a comma."
            )
        return "."


def _leading_orders(votes: Votes) -> list[str]:
    """The order that most rows fit, and any other that fits all of those rows too."""
    if not votes.count(*ORDERS, but="year first"):
        return ["ymd"]
    best = max(ORDERS, key=votes.count)
    return [order for order in ORDERS if not votes.count(best, but=order)]
