"""What in an update should be looked at. The thresholds decide only whether a warning is given, never a result."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
from dfa_dask.core.manifest import Manifest, UpdateRecord
from dfa_dask.core.window import Window

_RECENT = 14  # updates that say what is usual
_WEEKS = 8  # that say what is usual for a weekday
_FEWEST_ROWS = 20  # with fewer, chance alone makes a delivery strange
_DEVIATIONS = 3.5  # of a Poisson count of baskets: chance gives such a day once in many years
_MOST_NAMED = 5


def score_of(sums: NDArray[np.float64]) -> tuple[float | None, float | None]:
    """The mean gain for an event and its standard error, from `Changes.score`."""
    customers, events, gain, events_squared, cross, gain_squared = sums.tolist()
    if customers < 2:
        return None, None
    mean = gain / events
    squares = max(gain_squared - 2 * mean * cross + mean**2 * events_squared, 0.0)
    return mean, (squares * customers / (customers - 1)) ** 0.5 / events


def falling_score(record: UpdateRecord, before: Manifest) -> str | None:
    if record.score is None or record.se is None or record.scored < _FEWEST_ROWS:
        return None
    if earlier := [each.score for each in before.updates if each.score is not None][-_RECENT:]:
        usual = float(np.median(earlier))
        floor = usual - max(abs(usual) / 4, 2 * float(np.std(earlier)))
    else:  # held-out baskets lie among the fitted days, so they score higher than any new day can
        usual = sum(row.gain for row in before.gains[1:])
        floor = usual / 3
    if record.score + 3 * record.se >= floor:
        return None
    return (
        f"The model foresaw the new days worse than it should: {record.score:.2f} nats a purchase over popularity, "
        f"against {usual:.2f} before. Check that the ids mean what they did; if buying has changed, fit it again."
    )


def unknown_ids(record: UpdateRecord, before: Manifest, basket_size: float) -> list[str]:
    """Until updates show what is usual, the model's own share of first baskets, and of first sales, stands in."""
    firsts = {"customer": before.n_customers * basket_size, "product": before.n_products}
    messages, earlier = [], before.updates
    for role in ("customer", "product"):

        def share(of: UpdateRecord, role: str = role) -> float:
            return getattr(of, f"of_new_{role}s") / max(of.added + of.known, 1)

        usual = [share(each) for each in earlier if each.added][-_RECENT:] or [firsts[role] / before.n_events]
        if record.added >= _FEWEST_ROWS and share(record) > max(0.5, 1.25 * float(np.median(usual))):
            messages.append(
                f"{share(record):.0%} of the rows are of {role}s that the model had not seen, and they were added. "
                f"Check --{role}, and that the ids are written as before."
            )
    return messages


def odd_days(by_day: NDArray[np.int64], days: Periods, old: Window, window: Window, tick: float) -> list[str]:
    """New days with no rows or few, beside the same weekday in earlier weeks, so that closing days do not count."""
    weekly = days.length == 86400 or (not window.clock.dated and days.length == 1)
    labels, first = days.labels(window.clock), int(days.at(old.end)) + 1
    # An export should end with a whole day, but any other last step may only have begun.
    covered = np.clip((window.end + tick - days.starts) / days.length, days.length == 86400, 1)
    odd: dict[str, list[str]] = {"no rows": [], "unusually few rows": []}
    for day in range(first, days.count):
        alike = by_day[day % 7 : first : 7][-_WEEKS:] if weekly and first >= 14 else by_day[:first][-_WEEKS:]
        low, usual = np.quantile(alike, [0.25, 0.5]) * covered[day]
        if by_day[day] < min(low / 2, usual - _DEVIATIONS * usual**0.5):
            odd["unusually few rows" if by_day[day] else "no rows"].append(str(labels[day]).partition(" 00:00:00")[0])
    return [
        f"There are {what} for {', '.join(named[:_MOST_NAMED])}{' and more' * (len(named) > _MOST_NAMED)}. "
        "If an export is missing or cut short, send it: rows that the model has are not counted again."
        for what, named in odd.items()
        if named
    ]


def stale_fit(updates: Sequence[UpdateRecord], n_events: int) -> str | None:
    if sum(each.added for each in updates) < 2 * n_events / 3:
        return None
    return (
        "Two thirds of the model's purchases came after its rank, period and habits were chosen, so a refit would "
        "likely pay. To keep its factors' identity, use `dfa-dask fit LOG --start-from MODEL`."
    )
