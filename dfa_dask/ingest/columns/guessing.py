"""Guesses a role's column: the surest name, unless its values show it to be something else."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from dfa_dask.errors import DataWarning
from dfa_dask.ingest import cells
from dfa_dask.ingest.columns.vocabulary import (
    FURTHER,
    LABELS,
    NAMES,
    PATTERNS,
    SYSTEMS,
    USUAL,
    fits,
    known,
    short_names,
    simplify,
)
from dfa_dask.ingest.rows.numerals import parse_quantities
from dfa_dask.ingest.sources.sampling import sample_text
from dfa_dask.ingest.table import Table
from dfa_dask.ingest.times.dates import ORDERS
from dfa_dask.ingest.times.reading import CLOCK, parse_calendar, without_zone_names

_PREFIXED = 21  # the best rank of a name that is known only without its first words
BY_VALUES = (30, 0)  # the rank of a name that only its values can bear out
_MOST = 0.9
# A column loses to one that is this many times fuller. Guests and later lines of orders leave the others blank.
_FULLER = {"product": 2, "customer": 10, "time": 10, "basket": 10, "quantity": 10}
_STAFF = 30  # cashiers in a shop, at most
_EVIDENCE = 12  # values, below which a pattern may be chance


@dataclass(frozen=True)
class ColumnGuess:
    name: str
    rank: tuple[float, int]  # the lower, the surer
    why: str
    usual: bool = False
    losers: tuple[str, ...] = ()  # why each surer name lost

    def explain(self) -> str:
        return "; ".join([self.why, *self.losers])


def candidates(table: Table, role: str, taken: set[str]) -> list[ColumnGuess]:
    """The columns whose names suit the role, from the surest. Those of hive folders come last."""
    simple = {name: simplify(name) for name in table.all_names if name not in taken}
    present = set(map(simplify, table.all_names))
    systems = {name: roles for name, roles in SYSTEMS.items() if present.intersection(roles["marks"])}
    own = [(name, system) for system, roles in systems.items() for name in roles.get(role, ())]
    if role == "time":
        simple = _without_parts_of_dates(simple, table)
    ranked = []
    for name, short in simple.items():
        level = _level(short, role)
        place = next((at for at, (other, _) in enumerate(own) if other == short), len(own))
        folder = 0 if name in table.names else 10
        if place < len(own):
            rank = folder + (0 if level == 0 else 0.5), place
            ranked.append(ColumnGuess(name, rank, f"{own[place][1]}'s name for it", level is not None))
        elif level is not None:
            ranked.append(ColumnGuess(name, (folder + level, place), "a usual name", True))
        elif short in FURTHER[role]:
            ranked.append(ColumnGuess(name, rank := FURTHER[role][short], "a usual name", rank[0] < 4))
        elif ending := known_ending(name, role):
            ranked.append(ColumnGuess(name, ending, "it ends in a usual name"))
        elif role == "time" and fits(short, "time") and not fits(short, "not_time"):
            ranked.append(ColumnGuess(name, BY_VALUES, "it holds dates"))
    return sorted(ranked, key=lambda candidate: candidate.rank)


def _level(short: str, role: str) -> int | None:
    return next((at for at, names in enumerate(USUAL[role]) if short in names), None)


def known_ending(name: str, role: str) -> tuple[float, int] | None:
    """The rank of a name by its last words: the surer they are and the fewer precede them, the better."""
    ranks = []
    for dropped, short in enumerate(short_names(name, role)):
        if (level := _level(short, role)) is not None:
            ranks.append((_PREFIXED + level, dropped))
        elif short in FURTHER[role]:
            ranks.append((_PREFIXED + len(USUAL[role]), dropped))
    return min(ranks, default=None)


def _without_parts_of_dates(simple: dict[str, str], table: Table) -> dict[str, str]:
    """Beside a month, "day" is a day of the month. Beside a date, "time" is the hour unless it holds a date."""
    present = {simplify(name) for name in table.all_names}
    parts = ({"day"} if "month" in present else set()) | ({"week"} if "year" in present else set())
    surest = any(name in USUAL["time"][0] for name in simple.values())
    return {
        name: "timestamp" if short in NAMES["clock"] and name in table.stamped and not surest else short
        for name, short in simple.items()
        if short not in parts
    }


class Values:
    """The sampled values of one column."""

    def __init__(self, text: pd.Series, header: Sequence[str]) -> None:
        self.name = simplify(str(text.name))
        self.header = set(map(simplify, header))
        self.filled = text[~(text.str.fullmatch(PATTERNS["missing"]) | text.str.fullmatch(PATTERNS["no_customer"]))]
        self.distinct = cells.strings(self.filled.unique())

    @cached_property
    def integers(self) -> pd.Series:
        """The values, if nearly all are whole numbers."""
        digits = self.filled[self.filled.str.fullmatch(r"[0-9]{1,15}")]
        return digits.astype(np.int64) if len(digits) > _MOST * len(self.filled) else pd.Series([], dtype=np.int64)

    @cached_property
    def are_dates(self) -> bool:
        text = without_zone_names(self.distinct[:200])
        seconds = np.fmax.reduce([parse_calendar(text, order)[0] for order in ORDERS])
        return bool(len(text) and np.mean(seconds > 2 * 86400) > 0.5)  # clock times sit on days up to 1970's first

    def determine(self, other: "Values") -> bool:
        """Whether each value goes with about one of the other's, as an id does with its name."""
        pairs = pd.DataFrame({"own": self.filled, "other": other.filled}).dropna().drop_duplicates()
        return len(pairs) <= 1.5 * pairs["own"].nunique()


def sound(
    role: str, ranked: Sequence[ColumnGuess], text: pd.DataFrame, header: Sequence[str], time: str | None
) -> tuple[list[ColumnGuess], list[str]]:
    """The candidates that are left once values have spoken, and why surer ones lost. One usual name always stays."""
    values = {one.name: Values(text[one.name], header) for one in ranked}
    times = Values(text[time], header) if role == "basket" and time in text else None
    ranked = [one for one in ranked if one.usual or _qualifies(role, one, values[one.name], times)]
    flaws = {}
    for one in ranked:
        rivals = [values[other.name] for other in ranked if other is not one]
        flaws[one.name] = _flaw(role, values[one.name], rivals)
    fullest = max((one.name for one in ranked if not flaws[one.name]), key=lambda n: len(values[n].filled), default="")
    if not fullest:
        if ranked:
            doubt(f"Column {ranked[0].name!r} is read as the {role}, but it {flaws[ranked[0].name]}", role)
        return list(ranked), []
    most = len(values[fullest].filled)
    for one in ranked:
        if _FULLER[role] * len(values[one.name].filled) < most:
            flaws[one.name] = flaws[one.name] or "is mostly empty"
    left = [one for one in ranked if not flaws[one.name]]
    stands_in = simplify(fullest) in LABELS["name"]
    if role == "product" and (filled := len(values[left[0].name].filled)) < _MOST * most and not stands_in:
        blank = f"{1 - filled / most:.0%} of the rows that have a value in {fullest!r}"
        doubt(f"Column {left[0].name!r} is read as the product, but it is blank in {blank}", role)
    return left, [f"{one.name!r} {flaws[one.name]}" for one in ranked if flaws[one.name] and one.rank <= left[0].rank]


def group_alike(role: str, text: pd.DataFrame) -> bool:
    """Whether it makes no difference which of these sampled columns plays an optional role."""
    if role == "quantity":
        groups = [parse_quantities(cells.strings(text[name])) <= 0 for name in text]
    else:
        groups = [pd.factorize(text[name].mask(text[name] == ""))[0] for name in text]
    return all(np.array_equal(groups[0], other) for other in groups[1:])


def _needs_values(ranked: Sequence[ColumnGuess], header: Sequence[str]) -> bool:
    """A lone sure name is taken at its word."""
    doubtful = NAMES["line"] | NAMES["clock"] | NAMES["staff"] | {"day"}
    if not NAMES["date_part"].isdisjoint(map(simplify, header)):
        doubtful |= {"date"}  # beside a month, it may be the day of the month
    return len(ranked) > 1 or any(simplify(one.name) in doubtful or not one.usual for one in ranked)


def values_of(tables: Sequence[Table], ranked: dict[str, list[ColumnGuess]], time: str | None) -> pd.DataFrame:
    """A sample of the columns that are in doubt. `time` is that column, if it was named."""
    roles = [role for role, some in ranked.items() if _needs_values(some, tables[0].all_names)]
    names = [one.name for role in roles for one in ranked[role]]
    if "basket" in roles:
        names += [time] if time else [one.name for one in ranked["time"]]
    return sample_text(tables, list(dict.fromkeys(names)))


def doubt(message: str, role: str) -> None:
    warnings.warn(f"{message}. If it is the wrong column, name the right one with --{role}.", DataWarning, 2)


def _qualifies(role: str, candidate: ColumnGuess, values: Values, times: Values | None) -> bool:
    """A name that is not usual needs the right kind of values too."""
    if candidate.rank[0] >= _PREFIXED:
        if role == "time":
            return values.are_dates
        if role == "quantity" and (values.filled.str.fullmatch(r"0[.,]?0*").mean() > 1 - _MOST):
            return False  # it counts something that most rows need not have
        yes_or_no = {*known("yes"), *known("no")}
        if role != "quantity" and set(map(simplify, values.distinct[:3].to_pylist())) <= yes_or_no:
            return False
    if role == "quantity":
        return not len(values.distinct) or bool(np.mean(parse_quantities(values.distinct) > 0) > 0.25)
    if role == "product" and values.name.endswith("s"):  # "Items" may count them
        return not len(values.integers)
    return times is None or values.determine(times)


def _flaw(role: str, own: Values, rivals: Sequence[Values]) -> str | None:
    """Why a column's values do not suit the role, as the end of a sentence."""
    if role == "time":
        return _time_flaw(own, rivals)
    constant = role != "quantity" and len(own.distinct) == 1 and len(own.filled) >= _EVIDENCE
    if constant and any(len(rival.distinct) > 2 and len(rival.filled) >= len(own.filled) / 2 for rival in rivals):
        return f"has only the value {own.distinct[0].as_py()!r}"
    if role == "customer":
        return _customer_flaw(own, rivals)
    return _product_flaw(own, rivals) if role == "product" else None


def _customer_flaw(own: Values, rivals: Sequence[Values]) -> str | None:
    count = len(own.distinct)
    for rival in rivals:
        staff = own.name in NAMES["staff"] and rival.name not in NAMES["staff"]
        few = count <= _STAFF or 3 * count < len(rival.distinct)
        # The contacts or cards of an account stay with it, but a shopper meets several cashiers.
        shared = 1 < count <= min(_STAFF, len(rival.distinct) / 10) and not rival.determine(own)
        if few and (staff or shared) and not own.determine(rival):
            return f"has {count:,} values that each serve many customers, as cashiers do"
    if not rivals and own.name in NAMES["staff"] and 1 < count < _EVIDENCE and len(own.filled) > 200 * count:
        return f"has only {count} values in {len(own.filled):,} rows, as cashiers do"
    return None


def _product_flaw(own: Values, rivals: Sequence[Values]) -> str | None:
    numbers = own.integers
    if len(numbers) < 3 or own.name not in NAMES["line"]:
        return None
    if len(own.distinct) == len(numbers) >= _EVIDENCE and any(0 < len(r.distinct) < len(numbers) / 2 for r in rivals):
        return "numbers the rows"
    counts = numbers.value_counts().sort_index()
    first, step = int(counts.index[0]), int(np.gcd.reduce(counts.index[:5]))
    if first not in (0, step) or step not in (0, 1, 10, 100, 1000, 10000):
        return None
    # Every order has a first line, and fewer have each later one. A sample cuts through some orders.
    thinning = (np.diff(counts.iloc[:10]) <= counts.iloc[0] // 50).all() and counts.iloc[0] > 1
    counting = ((numbers.diff() == step) | (numbers == first)).mean() > 0.95 and len(counts) > 1
    if any(len(rival.distinct) for rival in rivals):
        thinning &= any(len(rival.distinct) >= len(counts) for rival in rivals)  # ids by popularity thin out too
        lines = (thinning or counting) and not all(own.determine(rival) for rival in rivals)
    else:
        lines = thinning and counting and len(numbers) >= _EVIDENCE
    return "numbers the lines of each order" if lines else None


def _time_flaw(own: Values, rivals: Sequence[Values]) -> str | None:
    if not len(own.distinct) or own.are_dates:
        return None
    if cells.matches(own.distinct, CLOCK).mean() > _MOST:
        # Without any date, reading refuses them and says so.
        return "holds times of day" if rivals or cells.matches(own.distinct, r"\d{4}-.*").any() else None
    numbers, dated = own.integers, any(rival.are_dates for rival in rivals)
    if own.name in NAMES["clock"] and len(numbers):
        top = numbers.max()
        packed = top < 240000 and (numbers % 100 < 60).all() and (top < 2400 or (numbers // 100 % 100 < 60).all())
        varied = (numbers % 100).nunique() > 2 * _EVIDENCE and top - numbers.min() > 300
        if packed and (dated or varied):
            return "holds times of day"
    whole_date = any(rival.are_dates and rival.determine(own) for rival in rivals)
    beside = whole_date or (own.name in ("day", "date") and not own.header.isdisjoint(NAMES["date_part"]))
    if beside and len(numbers) and numbers.max() <= (53 if own.name.startswith("week") else 31):
        return "holds only a part of the date"
    if dated and cells.matches(own.distinct, r"\D+").all():
        return "holds no dates"
    return None
