"""What is said once a whole log has been read. The thresholds decide only whether it is said, never an event."""

import re
import time
from collections.abc import Iterator

from dfa_dask.core.window import Clock
from dfa_dask.errors import InputError
from dfa_dask.ingest.columns.roles import listed
from dfa_dask.ingest.columns.vocabulary import PATTERNS
from dfa_dask.ingest.money.books import doubts
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.batch import Reader
from dfa_dask.ingest.rows.tally import NEIGHBOURS, SKETCH, Tally

_BUDDHIST_ERA = 543  # years ahead
_MOST = 0.9


def review(tally: Tally, reader: Reader, notes: Notes) -> None:
    for number, rule in enumerate(reader.rules):
        rule.review(tally.about(f"rule {number}"), notes)
    if filled := tally.about("rows")["filled"]:
        notes.tell(f"{filled:,} row(s) have no customer or time of their own, and take those of their order.")
    if guests := tally.about("guest"):
        notes.tell(
            f"{guests.total():,} row(s) have a placeholder for a customer, and count as guests: "
            f"{listed(sorted(guests), 5)}.{' --guests overrides this.' * bool(reader.guests)}"
        )
    messages = [_timeless(tally, reader), *_date_styles(tally, reader)]
    messages += [_goes_blank(tally, reader, role) for role in ("customer", "product")]
    if tally.events:
        clock = reader.times.clock
        messages += [*_placeholders(tally), _lone_product(tally, reader), *_spellings(tally)]
        messages += [_future(tally, clock)]
    for message in filter(None, [*messages, *(doubts(tally, reader.money) if reader.money else ())]):
        notes.warn(message)


def _timeless(tally: Tally, reader: Reader) -> str | None:
    rows = tally.about("rows")["timeless"]
    two_days = 2 * tally.events / max(len(tally.about("events")), 1)
    if rows < max(2, min(0.01 * tally.rows, two_days)):
        return None
    return (
        f"{rows:,} rows have a product but nothing in {reader.columns['time']!r}, and are left out. If their time is "
        "in another column, name it with --time. If they are later lines of orders, keep each below its first line, "
        "and name the column of orders with --basket."
    )


def _goes_blank(tally: Tally, reader: Reader, role: str) -> str | None:
    """Whether the log's last days, or all, lose nearly every row to a blank in this column, beyond chance."""
    events, blanks, column = tally.about("events"), tally.about(f"blank {role}"), reader.columns[role]
    cure = f"Check the export, or name another column with --{role}."
    if not blanks:
        return None
    if not events:
        return f"No row is left, as column {column!r} is empty wherever there is a purchase. {cure}"
    days = sorted(events.keys() | blanks.keys())
    kept = events.total() / (events.total() + blanks.total())
    lost = [events[day] < kept / 10 * (events[day] + blanks[day]) for day in days]
    last_days = lost[::-1].index(False)
    chance = ((sum(lost) - last_days + 1) / (len(days) - last_days + 1)) ** last_days
    if last_days < 2 or chance > 0.01:
        return None
    label = reader.times.clock.label
    return (
        f"Column {column!r} is blank in nearly all rows from {label(days[-last_days])} to {label(days[-1])}. They are "
        f"left out, so the log ends early. {cure}"
    )


def _lone_product(tally: Tally, reader: Reader) -> str | None:
    names = tally.sketches["product"]["id"]
    if len(names) > 1 or not re.fullmatch(PATTERNS["missing"], names.iloc[0]):
        return None
    return (
        f"Column {reader.columns['product']!r} says only {names.iloc[0]!r}, which is read as the log's one product. "
        "Name the column of products with --product."
    )


def _date_styles(tally: Tally, reader: Reader) -> Iterator[str]:
    """Signs of mixed orders of day and month within one file."""
    for topic in sorted({topic for topic, _ in tally.seen if topic.startswith("styles of ")}):
        label = topic.removeprefix("styles of ")
        styles, reading = set(tally.about(topic)), reader.own_times.get(label, reader.times)
        marks = styles & {"/", ".", "-"}
        if reading.guessed and "/" in marks and len(marks) > 1:
            yield (
                f"{label} writes some dates with slashes and some without, and all are read as {reading.describe()}. "
                "If they come from different systems, put each style in a file of its own."
            )
        # A spreadsheet that expects the other order converts just the dates that fit it, and swaps their parts.
        early_days = sum(style[0].isdigit() for style in styles)
        if marks and "late day" not in styles and early_days > (12 if "either order" in styles else 0):
            example = min(style for style in styles if style.startswith("such as"))
            message = (
                f"Column {reader.columns['time']!r} of {label} mixes typed or year-first dates with text {example}. "
                "None of the first kind has a day above 12, so a spreadsheet has probably swapped their days and "
                "months. Use the original export, or import it again with that column as text."
            )
            if reading.guessed and not reader.skip_bad_rows:
                raise InputError(f"{message} If the dates are right, pass --time-format {reading.format}.")
            yield message


def _placeholders(tally: Tally) -> Iterator[str]:
    for name, share in heavy_ids(tally).items():
        yield (
            f"Customer {name!r} has {share:.0%} of all events, which suggests a placeholder for guests. "
            f"If so, pass --guests {name!r}."
        )


def heavy_ids(tally: Tally) -> dict[str, float]:
    """The customers who buy too much for one person, or for one with such an id, and their shares of the events."""
    found = {}
    customers = tally.customers
    counted = any(re.fullmatch(NEIGHBOURS, name) for name in tally.doubtful)
    numbered = tally.sketches["customer"]["id"].str.contains(r"\d").mean()
    suspects = tally.heaviest | tally.doubtful
    for name in sorted(suspects, key=lambda name: (-suspects[name], name))[:8] if customers >= 3 else ():
        events = suspects[name]
        share, usual = events / tally.events, (tally.events - events) / (customers - 1)
        heavy = (share >= 0.03 and events >= 30 * usual) or (share >= 0.01 and events >= 300 * usual)
        heavy &= events >= len(tally.about("events")) / 2  # a regular among one-time buyers comes less than most days
        if name in tally.doubtful and not re.fullmatch(NEIGHBOURS, name):
            if counted and name[0] != "-" and "@" not in name:  # then only its weight can give it away
                rest = max((count for other, count in suspects.items() if other != name), default=0)
                heavy |= events >= 20 * usual or events >= max(3 * usual, 1.5 * rest)
            else:
                heavy |= events >= 1.5 * usual or share >= 0.2
        elif numbered > _MOST and not re.search(r"[\d@]", name):  # a word among numbers
            heavy |= events >= 3 * usual
        if heavy and share >= 0.005:
            found[name] = share
    return found


def _spellings(tally: Tally) -> Iterator[str]:
    for role in ("customer", "product"):
        ids = tally.sketches[role]
        twins = ids[ids.duplicated("hash", keep=False)].sort_values(["hash", "id"])
        if len(twins):
            one, other = twins["id"].iloc[:2]
            how, cure = ("case", "in lower case") if one.lower() == other.lower() else ("spelling", "the same way")
            if one.lstrip("0") == other.lstrip("0"):
                how, cure = "leading zeros", "as text, the same way"
            least = "At least " if ids["hash"].nunique() == SKETCH else ""
            yield (
                f"{least}{len(twins):,} {role} ids differ from another only by {how}, such as {one!r} and {other!r}, "
                f"and count as different {role}s. If they are the same, export all ids {cure}."
            )


def _future(tally: Tally, clock: Clock) -> str | None:
    if not clock.dated or tally.first < time.time() + 2 * 86400:
        return None
    first = clock.label(tally.first)
    year = int(first[:4])
    cure = "Check --time and --time-format"
    if 1980 <= year - _BUDDHIST_ERA <= time.gmtime().tm_year:
        cure = f"If {year} is the Buddhist year for {year - _BUDDHIST_ERA}, export the dates in the Gregorian calendar"
    return f"All dates are in the future, from {first} on. {cure}."
