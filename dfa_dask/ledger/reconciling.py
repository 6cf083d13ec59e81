"""Deliveries laid over a ledger, so that a line that is sent again counts once, in its latest version.

The lines come in *layers*: the ledger is layer 0, and each later delivery or overlapping file is one more. A line is
known by its customer, time, product, order and direction. Two things cannot be told from one block of
customers: whether an order has moved to another customer, and whether a date without order ids is sent again or goes
on. So each block is first surveyed, and then reconciled by the `Verdict` on all surveys. docs/ledger.md has the rules.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.core.window import Clock
from dfa_dask.ledger.lines import RETURN, SALE, VOID, Keys, Lines, Mask, bits, combined, numbered

Index = NDArray[np.intp]

ADDED, KNOWN, CORRECTED = range(3)  # what a delivered line turned out to be
_FILLED_IN = ("order", "basket", "store", "quantity", "amount", "old_basket")  # from a line's earlier version
_SHARED_IDS = 0.001  # of the orders: if more have several customers, then an order's id does not tell it from others
_FEW_MATCHES = 2  # so many lines with other amounts, and none with the same, are rather second purchases
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Layering:
    """What is known of the layers before any line is compared."""

    clock: Clock
    tolerance: float  # times that differ by less are the same
    spans: NDArray[np.float64]  # layers x 2: the first and last time in all the layers below each


@dataclass(frozen=True, eq=False)
class Survey:
    # By whether they are guests', layer and bare date: the `lines`, how many `match` one below, how many are `equal`
    # to one below each, and how many are `twins` of another in their own layer.
    dates: pd.DataFrame
    movers: pd.DataFrame  # lines that may have had another customer: `key`, `layer`, `customer` and `time`
    orders: int
    shared_orders: int

    @staticmethod
    def of(lines: Lines, layer: NDArray[np.integer], layering: Layering) -> "Survey":
        orders = _orders(lines, layer)
        rows = _comparable(lines, layer, layering)
        lines, layer = lines.take_rows(rows), layer[rows]
        below = pd.Series(layer)
        item, bare = _items(lines, _moments(lines, layering.tolerance)), _on_bare_dates(lines, layering.clock)
        content = combined(item, _rounded(lines, "amount"))
        copy = below.groupby(combined(content, layer)).cumcount().to_numpy()
        dates = pd.DataFrame({"guests": lines.of_guests, "layer": layer, "time": lines.time, "lines": 1})
        for name, keys in (("match", item), ("equal", combined(content, copy))):
            dates[name] = below.groupby(keys).transform("min") < layer
        dates = dates.assign(twins=copy > 0)[bare].groupby(["guests", "layer", "time"]).sum()

        key, customer = _order_lines(lines), lines.keys("customer")
        first, last = layering.spans[layer].T
        stays = np.isin(combined(key, customer, layer), combined(key, customer, layer + 1))
        movers = pd.DataFrame({"key": key, "layer": layer, "customer": customer, "time": lines.time})
        return Survey(
            dates, movers[lines.has("basket") & (first <= lines.time) & (lines.time <= last) & ~stays], *orders
        )


@dataclass(frozen=True, eq=False)
class Verdict:
    layering: Layering
    continued: Keys  # of layer and bare date, where the layer goes on with that date instead of repeating it
    owners: pd.DataFrame  # by key: the latest `layer` that has an order's line, and its `customer` there

    @staticmethod
    def on(surveys: Sequence[Survey], layering: Layering) -> "Verdict":
        goes_on = _continued(pd.concat([survey.dates for survey in surveys]).groupby(["guests", "layer", "time"]).sum())
        layer, time = (goes_on.get_level_values(at).to_numpy(kind) for at, kind in enumerate((int, float)))

        movers = pd.concat([survey.movers for survey in surveys]).sort_values("layer")
        if sum(survey.shared_orders for survey in surveys) > _SHARED_IDS * sum(survey.orders for survey in surveys):
            movers = movers[:0]
        return Verdict(
            layering, combined(layer, bits(time)), movers.drop_duplicates("key", keep="last").set_index("key")
        )


def _continued(dates: pd.DataFrame) -> pd.Index:
    """The layers and bare dates that go on from the layers below. Guests have much in common by chance, so their lines
    decide only where customers' cannot."""
    below = dates["lines"].groupby(["guests", "time"]).cummax().groupby(["guests", "time"]).shift()
    fewer, of_layer = np.minimum(dates["lines"], below), dates.groupby(["guests", "layer"]).transform("sum")
    doubtful = (of_layer["equal"] == 0) & (of_layer["match"] <= _FEW_MATCHES)
    beyond_chance = dates["equal"] > _FEW_MATCHES + 2 * dates["twins"].groupby(["guests", "time"]).transform("sum")
    repeats = (beyond_chance | ~doubtful & (2 * dates["match"] > fewer)).mask(
        dates.index.get_level_values("guests").to_numpy(bool), dates["equal"] >= _NEARLY_ALL * fewer
    )
    repeats = repeats[below.notna()].groupby(["layer", "time"]).first().astype(bool)
    return repeats.index[~repeats]


@dataclass(frozen=True, eq=False)
class Reconciled:
    lines: Lines  # all that were given, with blanks filled in from their earlier versions
    stands: Mask  # whether each is in the ledger now
    outcome: NDArray[np.int8]  # ADDED, KNOWN or CORRECTED


def reconcile(lines: Lines, layer: NDArray[np.integer], verdict: Verdict) -> Reconciled:
    stands, outcome = lines.kind != VOID, np.full(len(lines), ADDED, np.int8)
    origin, time = np.arange(len(lines)), lines.time.copy()
    rows = _comparable(lines, layer, verdict.layering)
    gone = np.append(_moved(lines, layer, verdict.owners), _cancelled_later(lines, layer, verdict.layering.tolerance))
    some, layer = lines.take_rows(rows), layer[rows]
    moment = _moments(some, verdict.layering.tolerance)
    lowest = pd.Series(layer).groupby(moment).transform("idxmin").to_numpy(np.intp)
    time[rows] = np.where(layer > layer[lowest], some.time[lowest], some.time)

    versions = _Versions(some, layer, moment, verdict)
    stands[rows], outcome[rows], origin[rows] = versions.stands, versions.outcome, rows[versions.earlier]
    stands[rows] &= ~_redated(some, layer, verdict.layering.clock)
    stands[rows] &= ~_outdated_excess(some, layer, moment)
    stands[gone] = False
    filled = {
        name: lines.columns(np.where(lines.has(name), np.arange(len(lines)), origin), [name])[name]
        for name in _FILLED_IN
        if getattr(lines, name) is not None and (outcome == KNOWN).any()
    }
    return Reconciled(replace(lines, time=time, **filled), stands, outcome)


class _Versions:
    """Lines with one identity, taken layer by layer.

    A line that equals a standing one takes its place. Any other corrects those that are left without an equal. So
    leaving a line out never removes it.
    """

    def __init__(self, lines: Lines, layer: NDArray[np.integer], moment: Index, verdict: Verdict) -> None:
        self._void, size = lines.kind == VOID, len(lines)
        self.stands, self.outcome, self.earlier = ~self._void, np.full(size, ADDED, np.int8), np.arange(size)
        self._identity, self._has_id = _identities(lines, moment)
        store = lines.keys("store") * _in_all(lines.has("store"), self._identity)
        self._content = combined(self._identity, store, lines.keys("currency"))
        for name in ("amount", "quantity", "foreign_amount"):
            known = _in_all(lines.has(name), self._identity)
            self._content = combined(self._content, _rounded(lines, name) * known)
        goes_on = ~self._has_id & ~self._void & np.isin(combined(layer, bits(lines.time)), verdict.continued)
        depth = pd.Series(layer).groupby(self._identity).rank("dense").to_numpy()
        for level in range(2, int(depth.max(initial=0)) + 1):
            new = np.flatnonzero((depth == level) & ~goes_on)
            held = np.flatnonzero(self.stands & (depth < level))
            self._lay_over(held[np.isin(self._identity[held], self._identity[new])], new)

    def _lay_over(self, held: Index, new: Index) -> None:
        new = new[np.argsort(self._void[new], kind="stable")]
        twin = pd.Index(numbered(self._content[held])).get_indexer(numbered(self._content[new]))
        repeats, twins = new[twin >= 0], held[twin[twin >= 0]]
        self.stands[twins], self.outcome[repeats], self.earlier[repeats] = False, KNOWN, self.earlier[twins]

        identity, others, left = self._identity, new[twin < 0], held[self.stands[held]]
        sent, had = (pd.Series(identity[rows]).value_counts().reindex(identity[others]) for rows in (new, held))
        # Without an order's id, a part of a set of like lines may as well be one more of them.
        others = others[self._has_id[others] | (sent >= had).to_numpy()]
        self.stands[left[np.isin(identity[left], identity[others])]] = False
        self.outcome[others[np.isin(numbered(identity[others]), numbered(identity[left]))]] = CORRECTED


def _comparable(lines: Lines, layer: NDArray[np.integer], layering: Layering) -> Index:
    """The lines that another layer may have too. For a night's delivery, these are few of the ledger's."""
    upper = lines.time[layer > 0]
    near = (lines.time >= upper.min(initial=np.inf) - layering.tolerance) & (
        lines.time <= upper.max(initial=-np.inf) + layering.tolerance
    )
    return np.flatnonzero(near | (lines.kind == RETURN))


def _moments(lines: Lines, tolerance: float) -> Index:
    """A number for each pair of a customer and a time."""
    customer = lines.customer.indices.to_numpy()
    order = np.lexsort((lines.time, customer))
    opens = (np.diff(customer[order], prepend=-1) != 0) | (np.diff(lines.time[order], prepend=-np.inf) > tolerance)
    moment = np.empty(len(lines), np.intp)
    moment[order] = np.cumsum(opens)
    return moment


def _items(lines: Lines, moment: Index) -> Keys:
    """The moment, the product and the direction. A void line is a sale's, unless there is only a return to void."""
    item, back = combined(moment, lines.keys("product")), lines.kind == RETURN
    summed = back & lines.has("old_basket")  # no version of any one return: see `migration`
    if (void := lines.kind == VOID).any():
        order = combined(item, lines.keys("basket"))
        back = back | (void & np.isin(order, order[back]) & ~np.isin(order, order[lines.kind == SALE]))
    return combined(item, back, summed)


def _identities(lines: Lines, moment: Index) -> tuple[Keys, Mask]:
    """Also whether the order's id is part of each. It and the store tell like lines apart only if all have one.

    A known customer's order needs no store to be known by, so that a wrong store can be put right.
    """
    item = _items(lines, moment)
    has_id, has_store = (_in_all(lines.has(name), item) for name in ("basket", "store"))
    has_store &= ~has_id | lines.of_guests
    return combined(item, lines.keys("basket") * has_id, lines.keys("store") * has_store), has_id


def _in_all(marked: Mask, group: Keys) -> Mask:
    return marked & ~np.isin(group, group[~marked]) if marked.any() else marked


def _rounded(lines: Lines, name: str) -> Keys:
    """Amounts are worked out, and earlier formats kept quantities in single precision."""
    column = getattr(lines, name)
    if column is None:
        return np.zeros(len(lines), np.uint64)
    return bits(column.astype(np.float32) if name == "quantity" else column.round(6))


def _on_bare_dates(lines: Lines, clock: Clock) -> Mask:
    """Midnights, or in a numeric log whole numbers: such a time stands for a whole day."""
    if not clock.dated:
        return lines.time % 1 == 0
    return np.asarray((wall := clock.to_times(lines.time).tz_localize(None)) == wall.normalize())


def _order_lines(lines: Lines) -> Keys:
    """A line's identity without its customer."""
    return combined(lines.keys("basket", "time", "product", "store"), lines.kind == RETURN)


def _orders(lines: Lines, layer: NDArray[np.integer]) -> tuple[int, int]:
    """The orders in each layer, and how many of them have a further customer there."""
    if lines.basket is None:
        return 0, 0
    customer = lines.customer.indices.to_numpy()
    heads = (np.diff(customer, prepend=-1) != 0) | (lines.basket != np.roll(lines.basket, 1))
    heads = np.flatnonzero(heads & lines.has("basket") & ~lines.of_guests)
    order = combined(lines.take_rows(heads).keys("basket", "time", "store"), layer[heads])
    orders = len(pd.unique(order))
    return orders, len(pd.unique(combined(order, customer[heads]))) - orders


def _moved(lines: Lines, layer: NDArray[np.integer], owners: pd.DataFrame) -> Index:
    """Lines that a later layer has under another customer."""
    some = lines.take_rows(rows := np.flatnonzero(pd.Index(lines.time).isin(owners["time"])))
    place = owners.index.get_indexer(_order_lines(some))
    later, customer = (owners[name].to_numpy()[place] for name in ("layer", "customer"))
    return rows[(place >= 0) & (later > layer[rows]) & (customer != some.keys("customer"))]


def _cancelled_later(lines: Lines, layer: NDArray[np.integer], tolerance: float) -> Index:
    """Sales that a later layer cancels under the time of the cancellation, if their order has just one time."""
    void = (lines.kind == VOID) & lines.has("basket") & ~lines.of_guests
    if lines.basket is None or not void.any():
        return np.empty(0, np.intp)
    some = lines.take_rows(rows := np.flatnonzero(np.isin(lines.basket, lines.basket[void])))
    sale, item = some.kind == SALE, some.keys("customer", "basket", "product")
    has_one_time = pd.Series(some.time).where(sale).groupby(some.keys("customer", "basket")).transform("nunique") == 1
    voids = pd.DataFrame({"layer": layer[rows], "time": some.time})[void[rows]].groupby(item[void[rows]]).max()
    voids = voids.reindex(item).reset_index()
    later = (voids["layer"] > layer[rows]) & (voids["time"] > some.time + tolerance)
    return rows[sale & has_one_time & later]


def _outdated_excess(lines: Lines, layer: NDArray[np.integer], moment: Index) -> Mask:
    """Returns that are the part of a refund beyond its own line, where a later layer has that line again."""
    line, back = combined(moment, lines.keys("product", "basket")), lines.kind == RETURN
    if lines.amount is None or not back.any():
        return np.zeros(len(lines), bool)
    emptied = combined(line, layer)[(lines.kind == SALE) & (lines.amount == 0)]
    latest = pd.Series(layer * ~back).groupby(line).transform("max").to_numpy()
    return back & ~lines.has("quantity") & np.isin(combined(line, layer), emptied) & (latest > layer)


def _redated(lines: Lines, layer: NDArray[np.integer], clock: Clock) -> Mask:
    """Returns that a later layer has again, alike in all but the year."""
    redated, rows = np.zeros(len(lines), bool), np.flatnonzero((lines.kind == RETURN) & lines.has("basket"))
    if clock.dated and len(rows):
        back, wall = lines.take_rows(rows), clock.to_times(lines.time[rows])
        in_year = (np.asarray(part) for part in (wall.month, wall.day, wall.hour, wall.minute))
        alike = combined(back.keys("basket", "product", "store"), _rounded(back, "amount"), *in_year)
        alike = combined(alike, back.keys("customer"))
        latest = pd.Series(layer[rows]).groupby(alike).transform("idxmax").to_numpy(np.intp)
        redated[rows] = (layer[rows] < layer[rows][latest]) & (wall.year != wall.year[latest])
    return redated
