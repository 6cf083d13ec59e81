"""What is said once a whole log has been read. The thresholds decide only whether it is said, never a result."""

import re
import time
from collections.abc import Iterator

from dfa_dask.core.window import Clock
from dfa_dask.ingest.batch import Reader
from dfa_dask.ingest.columns import listed
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.tally import NEIGHBOURS, SKETCH, Tally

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
            f"{listed(sorted(guests), 5)}."
        )
    messages = [_timeless(tally, reader), _mixed_marks(tally, reader)]
    if tally.events:
        clock = reader.times.clock
        messages += [*_placeholders(tally, reader), *_spellings(tally), _overlap(tally, clock), _future(tally, clock)]
    for message in filter(None, messages):
        notes.warn(message)


def _timeless(tally: Tally, reader: Reader) -> str | None:
    if (rows := tally.about("rows")["timeless"]) < max(2, 0.01 * tally.rows):
        return None
    return (
        f"{rows:,} rows have a product but nothing in {reader.columns['time']!r}, and are left out. If they are later "
        "lines of orders, keep each below its first line, and name the column of orders with --basket."
    )


def _mixed_marks(tally: Tally, reader: Reader) -> str | None:
    mixed = set(tally.about("mark /")) & (set(tally.about("mark .")) | set(tally.about("mark -")))
    if not mixed:
        return None
    label = min(mixed)
    return (
        f"{label} writes some dates with slashes and some without, and all are read as "
        f"{reader.own_times.get(label, reader.times).describe()}. If they come from different systems, put each "
        "style in a file of its own."
    )


def _placeholders(tally: Tally, reader: Reader) -> Iterator[str]:
    customers = tally.customers
    counted = any(re.fullmatch(NEIGHBOURS, name) for name in tally.doubtful)
    numbered = tally.sketches["customer"]["id"].str.contains(r"\d").mean()
    suspects = tally.heaviest | tally.doubtful
    for name in sorted(suspects, key=lambda name: (-suspects[name], name))[:8] if customers >= 3 else ():
        events = suspects[name]
        share, usual = events / tally.events, (tally.events - events) / (customers - 1)
        heavy = (share >= 0.03 and events >= 30 * usual) or (share >= 0.01 and events >= 300 * usual)
        if name in tally.doubtful and not re.fullmatch(NEIGHBOURS, name):
            if counted and name[0] != "-" and "@" not in name:  # then only its weight can give it away
                rest = max((count for other, count in suspects.items() if other != name), default=0)
                heavy |= events >= 20 * usual or events >= max(3 * usual, 1.5 * rest)
            else:
                heavy |= events >= 1.5 * usual or share >= 0.2
        elif numbered > _MOST and not re.search(r"[\d@]", name):  # a word among numbers
            heavy |= events >= 3 * usual
        if heavy and share >= 0.005:
            condition = f"{reader.columns['customer']}!={name}"
            yield (
                f"Customer {name!r} has {share:.0%} of all events, which suggests a placeholder for guests. "
                f"If so, leave it out with --where {condition!r}."
            )


def _spellings(tally: Tally) -> Iterator[str]:
    for role in ("customer", "product"):
        ids = tally.sketches[role]
        twins = ids[ids.duplicated("hash", keep=False)].sort_values(["hash", "id"])
        if len(twins):
            one, other = twins["id"].iloc[:2]
            how, cure = ("case", "in lower case") if "@" in one else ("leading zeros", "as text, the same way")
            least = "At least " if ids["hash"].nunique() == SKETCH else ""
            yield (
                f"{least}{len(twins):,} {role} ids differ from another only by {how}, such as {one!r} and {other!r}, "
                f"and count as different {role}s. If they are the same, export all ids {cure}."
            )


def _overlap(tally: Tally, clock: Clock) -> str | None:
    """Whole visits in two files. Equal rows alone prove nothing: a log that is dealt out to files has some too."""
    if (visits := tally.sketches.get("visit")) is None:
        return None
    copies = visits[visits.duplicated(["hash", "digest"], keep=False)].sort_values("file")
    copies = copies.assign(original=copies.groupby(["hash", "digest"])["file"].transform("first"))
    copies = copies[copies["file"] != copies["original"]]
    if not len(copies):
        return None
    pairs = copies.groupby(["original", "file"]).size()
    one, other = pairs.index[pairs.argmax()]
    twice = copies[(copies["original"] == one) & (copies["file"] == other)]
    shared = visits["hash"][visits["file"].isin([one, other])].duplicated().sum()
    if len(twice) <= shared / 2 or twice["rows"].sum() < 2:
        return None
    rows = round(twice["rows"].sum() * tally.events / visits["rows"].sum())
    about = "" if visits["rows"].sum() == tally.events else "about "
    more = f" So do {len(pairs) - 1:,} more pair(s) of files." if len(pairs) > 1 else ""
    return (
        f"{one} and {other} overlap: {about}{rows:,} events, from {clock.label(twice['time'].min())} to "
        f"{clock.label(twice['time'].max())}, are in both and count twice.{more} Remove them from one, or export "
        "periods that do not overlap."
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
