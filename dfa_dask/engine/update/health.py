"""What in an update should be looked at, or refused."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.core.calendar import Periods
from dfa_dask.core.hashing import hash_text
from dfa_dask.core.manifest import Manifest, UpdateRecord
from dfa_dask.core.model_data import BUCKETS, ModelData, Shared, bucket_of, open_part
from dfa_dask.core.purchases import Purchases
from dfa_dask.core.window import Window
from dfa_dask.engine.update.changes import Changes
from dfa_dask.engine.update.delivery import Delivery
from dfa_dask.engine.update.request import EMPTY, Request
from dfa_dask.errors import InputError
from dfa_dask.ledger.lines import Lines
from dfa_dask.ledger.price_breaks import breaks
from dfa_dask.methods import method_named
from dfa_dask.store.reading import StoredPart

_RECENT = 14  # updates that say what is usual
_WEEKS = 8  # that say what is usual for a weekday
_FEWEST_ROWS = 20  # with fewer, chance alone makes a delivery strange
_DEVIATIONS = 3.5  # of a Poisson count of baskets: chance gives such a day once in many years
_MOST_NAMED = 5
_RATES_AT_ONCE = 2**21


def doubts(record: UpdateRecord, changes: Changes, delivery: Delivery, model: ModelData, request: Request) -> list[str]:
    old, n_events, tick = model.manifest, changes.events.n_events, model.shared.require_calendar().tick
    brought = record.added or record.known or record.returns or record.cancelled or record.forgotten
    messages = [
        None if brought or delivery.log is None else _nothing_left(record, delivery.window, request),
        falling_score(record, old),
        *unknown_ids(record, old, n_events / changes.events.baskets),
        *odd_days(changes.by_day, delivery.days, delivery.held, delivery.window, tick),
        stale_fit((*old.updates, record), n_events) if record.added else None,
    ]
    return [message for message in messages if message]


def _nothing_left(record: UpdateRecord, window: Window, request: Request) -> str | None:
    if record.dropped.keys() & {"stray_date", "forgotten", "nonpositive_quantity", "negative_amount"}:
        return None
    if "outside_window" in record.dropped and request.end is not None:
        return "The delivery has no purchases between the model's start and --end, so nothing is added."
    if "outside_window" in record.dropped:
        return (
            "The delivery's purchases are from before the start that the model keeps, "
            f"{window.clock.label(window.start)}, so nothing is added. To take them in, pass an earlier --start."
        )
    if "rare_product" in record.dropped:
        return "The delivery has only products for which `fit --top-products` left no room, so nothing is added."
    return EMPTY


def checked_prices(ratios: list[pd.DataFrame], days: Periods, window: Window, request: Request) -> dict[str, float]:
    """Refuses prices that break with the ledger's. If they are trusted, the ledger is told from when they hold."""
    if not ratios or not len(broken := breaks(pd.concat(ratios))):
        return {}
    if request.trust_prices:
        return {"prices_since": float(days.starts[broken.index[0]])}
    ratio, day = float(broken.iloc[0]), str(days.labels(window.clock)[broken.index[0]]).partition(" 00:00:00")[0]
    size = f"{ratio:,.0f} times" if ratio > 1 else f"1/{1 / ratio:,.0f} of"
    raise InputError(
        f"Some of the delivery's prices are about {size} the model's, on {day}"
        f"{f' and {len(broken) - 1:,} more day(s)' * (len(broken) > 1)}, so nothing is changed. Check that the amounts "
        "have the same unit and currency as before. If they are right, pass --trust-prices."
    )


def foresight(source: Any, held: Lines, old: Shared, new: Purchases, share: float) -> NDArray[np.float64]:
    """How much likelier the old model's last shares make the new days' products than its popularity does.

    Over a `share` of the part's customers, each with gain g on n events, it has the sums of 1, n, g, n², n g and g².
    """
    # The first buckets are as random a sample as any, and leave the other parts' paths unread.
    drawn = bucket_of(hash_text(pa.array(new.customers, pa.string()))) < share * BUCKETS
    new, sums = new.take(np.flatnonzero(drawn)), np.zeros(6)
    if not new.n_customers:
        return sums
    if not isinstance(source, StoredPart):
        part = open_part(source, old, True)
    elif (before := source.purchases_in(held.take_rows(held.of_customers(new.customers)), old)).n_customers:
        part = source.with_paths(before, old)
    else:
        return sums
    place = pd.Index(part.customers, dtype=object).get_indexer(pd.Index(new.customers, dtype=object))
    rater, popularity = old.cached("rater", lambda: method_named(old.method).rater(old)), old.counts / old.counts.sum()
    scored, step = np.flatnonzero(place >= 0), max(_RATES_AT_ONCE // len(old.products), 1)
    for some in (scored[first : first + step] for first in range(0, len(scored), step)):
        rates, bought = rater(part.take(place[some]), np.ones(1))[:, 0], new.take(some)
        shares = rates[bought.owner, bought.product] / rates.sum(axis=1)[bought.owner]
        g, n = np.bincount(bought.owner, np.log(shares / popularity[bought.product])), np.diff(bought.starts)
        sums += np.array([len(n), n.sum(), g.sum(), n @ n, n @ g, g @ g])
    return sums


def score_of(sums: NDArray[np.float64]) -> tuple[float | None, float | None]:
    """The mean gain for an event and its standard error, from the sums of `foresight`."""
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

        usual = [getattr(each, f"of_new_{role}s") / each.added for each in earlier if each.added][-_RECENT:] or [
            firsts[role] / before.n_events
        ]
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
