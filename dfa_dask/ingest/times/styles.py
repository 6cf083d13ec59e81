"""Files of one log that write dates in different styles. Each style has its own order of day and month."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dfa_dask.errors import InputError
from dfa_dask.ingest import cells
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.table import Piece
from dfa_dask.ingest.times.dates import ORDERS
from dfa_dask.ingest.times.inference import TimeInference, Votes
from dfa_dask.ingest.times.reading import FORMATS, PLAIN, TimeReading
from dfa_dask.runtime.runner import Runner

_NUMERIC = re.compile(r"(\d\d?)([./-]) ?(\d\d?)[./-]")


class Style(NamedTuple):
    mark: str  # or a kind
    padded: bool | None = None  # whether days have a leading zero, if that shows
    order: str | None = None  # of day and month, if that shows


def settle_times(
    inference: TimeInference, runner: Runner, pieces: Sequence[Any], zones: set[str | None], several: bool, notes: Notes
) -> tuple[TimeReading, dict[str, TimeReading]]:
    """The log's reading, and by label that of the files which need another."""
    apart = several and inference.time_format in (None, *ORDERS)
    styles = list(runner.stream(_styles, pieces, None)) if apart else []
    groups = _groups(styles)
    if len(groups) < 2:
        votes = inference.poll(runner, pieces, zones)
        return inference.reading(votes, inference.choose(votes, notes), notes), {}
    free, polls, total = replace(inference, time_format=None), [], Votes(zones=set(zones))
    for labels in groups:
        own = [piece for piece, files in zip(pieces, styles, strict=True) if not labels.isdisjoint(files)]
        polls.append(free.poll(runner, own, zones, labels))
        total.add(polls[-1])
    readings: dict[str, TimeReading] = {}
    for labels, votes in zip(groups, polls, strict=True):
        form = _form(inference, votes, total, min(labels), notes)
        reading = inference.reading(votes, form, notes, total)
        readings |= dict.fromkeys(labels, reading)
    main = Counter(readings.values()).most_common(1)[0][0]
    return main, {label: reading for label, reading in readings.items() if reading != main}


def _form(inference: TimeInference, votes: Votes, total: Votes, label: str, notes: Notes) -> str:
    given, quiet = inference.time_format, Notes(quiet=True)
    try:
        own = replace(inference, time_format=None, sampled=False).choose(votes, quiet)
    except InputError:
        common = inference.choose(total, notes)
        if not given and not votes.count(common) and not inference.skip_bad_rows:
            return inference.choose(votes, notes)
        if not given and votes.count(common):
            notes.warn(
                f"{label} writes dates such as {votes.example} in another style than the rest of the log, and its "
                f"own do not tell day from month. They are read as {FORMATS[common]}, like the rest. If that is "
                "wrong, give their order with --time-format: files whose dates leave no doubt keep their own."
            )
        return common
    if given and not votes.count(own, but=given):
        return given
    return (given or max(ORDERS, key=total.count)) if own in PLAIN else own  # plain numbers never mix with dates


def _styles(piece: Piece, _: None) -> dict[str, Style]:
    styles: dict[str, Style] = {}
    for table in piece.tables:
        for chunk in table.chunks(("time",), peek=True):
            if style := _style(cells.as_text(chunk.columns["time"][:4096]).unique().to_pylist()):
                styles[table.label] = style
                break
    return styles


def _style(values: Sequence[str]) -> Style | None:
    if dates := [match for value in values if (match := _NUMERIC.match(value))]:
        small = [part for date in dates for part in (date[1], date[3]) if int(part) < 10]
        return Style(dates[0][2], len(small[0]) == 2 if small else None, _order(dates))
    if any(re.match(r"\d{4}[./-]\d\d?[./-]", value) for value in values):
        return Style("year first")
    return Style("other") if any(re.search(r"\d", value) for value in values) else None


def _order(dates: Sequence[re.Match[str]]) -> str | None:
    """It takes two days to show, since one may be a typing error."""
    days = {(int(date[1]), int(date[3])) for date in dates}
    dmy, mdy = sum(one > 12 >= other for one, other in days), sum(other > 12 >= one for one, other in days)
    return None if min(dmy, mdy) or max(dmy, mdy) < 2 else "dmy" if dmy else "mdy"


def _groups(styles: Sequence[dict[str, Style]]) -> list[frozenset[str]]:
    by_label = {label: style for files in reversed(styles) for label, style in files.items()}
    shown, groups = {style[:2] for style in by_label.values()}, defaultdict(set)
    orders = {(style.mark, style.order) for style in by_label.values()}
    for label, (mark, padded, order) in sorted(by_label.items()):
        disputed = {(mark, "dmy"), (mark, "mdy")} <= orders
        groups[mark, (mark, False) not in shown if padded is None else padded, disputed and order].add(label)
    return [frozenset(labels) for labels in groups.values()]
