"""Orders whose customer, time or status stands on one line only, and how their other lines get it.

A line takes what it lacks from the lines just above it that are of the same order. Where an order's lines are
scattered, the rest is looked up by the order's id. A new order takes nothing, so a guest stays a guest.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from dfa_dask.ingest.cells import Mask, strings
from dfa_dask.ingest.rows.ids import parse_ids
from dfa_dask.ingest.rows.parsing import ParsedRows

_TELLING_SHARE = 0.05  # the share of rows without a time that is no accident
_MOST = 0.9
_LONG_ORDER = 20
_CARRIED = 3  # runs: the one that may go on, and enough before it to tell where it began


def lines_of(rows: ParsedRows, keys: Iterable[str]) -> pd.DataFrame:
    """The rows that are no layout: order (0 for none), time (infinite if unreadable), and text with nulls."""
    size = rows.chunk.rows
    columns = {
        "order": np.zeros(size, np.uint64) if rows.basket is None else rows.basket,
        "time": np.where(rows.times.malformed, np.inf, rows.times.values),
    }
    for key in {"customer": None} | dict.fromkeys(keys):
        ids = rows.ids.get(key)
        text = ids.text.take(pa.array(ids.codes, mask=rows.blank(key))) if ids else pa.nulls(size, pa.string())
        columns[key] = text.to_pandas().astype("str")
    return pd.DataFrame(columns)[rows.content]


def _latest(marked: Mask) -> NDArray[np.intp]:
    """The last marked row up to each row, or -1."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def _above(values: NDArray, marked: Mask) -> NDArray:
    """The value of the last marked row above each row, or 0."""
    return np.append(values, np.zeros(1, values.dtype))[np.append(-1, _latest(marked))[:-1]]


def _is_nameless(lines: pd.DataFrame) -> Mask:
    return ((lines["order"] == 0) & lines["customer"].isna()).to_numpy()


def _is_bare(lines: pd.DataFrame) -> Mask:
    return _is_nameless(lines) & lines["time"].isna().to_numpy()


@dataclass(frozen=True, eq=False)
class Orders:
    keys: tuple[str, ...]  # what stands once in an order: "time", "customer", or a rule's key
    bare: bool = False  # whether later lines may have no order, customer or time
    echoes: bool = False  # whether they may have no order or customer, but the time of the line above
    scattered: bool = False  # whether an order's lines may lie apart
    heads: Mapping[str, pd.Series] = field(default_factory=dict)  # for each key, its value by `names`

    def lines(self, rows: ParsedRows) -> pd.DataFrame:
        lines = lines_of(rows, (key for key in self.keys if key != "time"))
        ids = pa.nulls(rows.chunk.rows, pa.string()) if rows.order is None else rows.order.dictionary_decode()
        return lines.assign(order_id=ids.to_pandas().astype("str"))

    def starts(self, lines: pd.DataFrame) -> Mask:
        """Where a run of lines of one order begins."""
        order, time = lines["order"].to_numpy(), lines["time"].to_numpy()
        timed = ~np.isnan(time)
        later = timed & (time != _above(time, timed))
        follows = _is_nameless(lines) & np.where(timed, self.echoes & ~later, self.bare)
        return ((order == 0) | (order != _above(order, ~follows)) | later) & ~follows

    def fill_down(self, lines: pd.DataFrame, before: pd.DataFrame | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lines filled from those above them, and what the next lines need as their `before`."""
        joined = lines if before is None else pd.concat([before, lines])
        starts, filled = self.starts(joined), joined.copy()
        for key in ("order", "order_id", *self.keys):
            known = (joined[key] != 0 if key == "order" else joined[key].notna()).to_numpy()
            filled[key] = joined[key].array.take(np.maximum(_latest(known | starts), 0))
        ends = np.flatnonzero(np.append(starts[1:], True)[: len(joined)])
        return filled.iloc[len(joined) - len(lines) :], filled.iloc[ends[-_CARRIED:]]

    def names(self, lines: pd.DataFrame) -> NDArray[np.uint64]:
        """What tells orders apart. Tills use a receipt's number again, so the time counts where every line has it."""
        order = lines["order"].to_numpy()
        return order if "time" in self.keys else order ^ lines["time"].to_numpy().view(np.uint64)

    def orphans(self, filled: pd.DataFrame) -> Mask:
        """The lines whose order may have more to say elsewhere."""
        lacking = filled[["time"] if "time" in self.keys else list(self.keys)].isna().any(axis=1)
        return (lacking & (filled["order"] != 0)).to_numpy() & self.scattered

    def fill(self, rows: ParsedRows, before: pd.DataFrame | None) -> tuple[ParsedRows, pd.DataFrame, int]:
        """The rows filled, the `before` of the next ones, and how many rows gained a customer or a time."""
        lines = self.lines(rows)
        filled, after = self.fill_down(lines, before)
        orphans = self.orphans(filled)
        for key, values in self.heads.items():
            looked_up = values.reindex(self.names(filled)).set_axis(filled.index)
            filled[key] = filled[key].mask(orphans & filled[key].isna(), looked_up)
        gained = (lines[["customer", "time"]].isna() & filled[["customer", "time"]].notna()).any(axis=1)
        at, ids = filled.index.to_numpy(), dict(rows.ids)
        times, basket = rows.times.values.copy(), None if rows.basket is None else rows.basket.copy()
        times[at] = filled["time"].replace(np.inf, np.nan)

        def text(key: str) -> pa.Array:
            return strings(filled[key].reindex(range(rows.chunk.rows)))

        if basket is not None:
            basket[at], rows = filled["order"], replace(rows, order=text("order_id").dictionary_encode())
        for key in set(self.keys) & set(ids):
            ids[key] = parse_ids(text(key), "product")
        return replace(rows, ids=ids, times=replace(rows.times, values=times), basket=basket), after, int(gained.sum())


def find_orders(samples: Sequence[pd.DataFrame], of_orders: Sequence[str]) -> Orders | None:
    """The layouts that any sampled file shows. `of_orders` are keys whose name or values suit a whole order."""
    layouts = [layout for lines in samples if len(lines) and (layout := _layout(lines, of_orders))]
    if not layouts:
        return None
    keys = sorted({key for layout in layouts for key in layout.keys})
    ways = {way: any(getattr(layout, way) for layout in layouts) for way in ("bare", "echoes", "scattered")}
    return Orders(tuple(keys), ways["bare"], ways["echoes"], ways["scattered"])


def _layout(lines: pd.DataFrame, of_orders: Sequence[str]) -> Orders | None:
    labels = [key for key in lines.columns if key not in ("order", "time", "customer")]
    timeless, numbered = lines["time"].isna().to_numpy(), (lines["order"] != 0).to_numpy()

    def blank_in(later: Mask) -> list[str]:
        return [key for key in labels if lines[key][later].isna().mean() > _MOST]

    bare, headless = _follow_bare(lines), timeless & numbered
    if bare or headless.mean() >= _TELLING_SHARE or lines["customer"][headless].isna().any():
        return Orders(("time", "customer", *blank_in(timeless)), bare=bare, scattered=bool(numbered.any()))
    if numbered.any() and follow_in_time(lines):
        return Orders(("customer", *blank_in(_is_nameless(lines))), echoes=True)
    return _told_once(lines[numbered & ~timeless], ["customer", *labels], of_orders)


def _follow_bare(lines: pd.DataFrame) -> bool:
    """Sorting by date gathers bare lines in one place, where they no longer follow their orders."""
    bare = _is_bare(lines)
    longest = np.bincount(np.cumsum(~bare)[bare]).max(initial=0)
    enough = _TELLING_SHARE / 5 if lines["order"].any() else _TELLING_SHARE
    # Where orders mostly repeat their customer and time on each line, a few bare lines have just lost theirs.
    repeated = lines[["order", "customer", "time"]].dropna().duplicated().mean()
    if repeated > max(0.3, 3 * bare.mean()):
        return False
    return bool(enough <= bare.mean() < 1 and longest <= max(_LONG_ORDER, bare.sum() / 2))


def follow_in_time(lines: pd.DataFrame) -> bool:
    """Whether lines without order or customer never open a new time, though by chance some guests would."""
    nameless, time = _is_nameless(lines), lines["time"].to_numpy()
    opens = np.append(False, time[1:] != time[:-1])
    # Guests that are sorted to the end of each day would pass too, but then a day has many orders and none after them.
    between = (nameless[:-1] & ~nameless[1:] & ~opens[1:]).any() or opens.sum() + 1 >= _MOST * (~nameless).sum()
    jumps = len(lines) // 2000  # of the sample, which may land inside an order
    return bool(between and opens.sum() * nameless.mean() >= 3 + 5 * jumps and (opens & nameless).sum() <= jumps)


def _told_once(lines: pd.DataFrame, candidates: Sequence[str], of_orders: Sequence[str]) -> Orders | None:
    """What stands on just one line of an order, where all lines have its id and time."""
    keys, scattered = [], False
    for key in candidates:
        if lines[key].notna().all() or lines[key].isna().all():
            continue
        orders = lines[key].notna().groupby([lines["order"], lines["time"]], sort=False).agg(["size", "sum", "first"])
        long = orders[orders["size"] > 1]
        told = long[long["sum"] > 0]
        if (told["sum"] > 1).sum() > (1 - _MOST) * len(told):
            continue
        leads = len(told) > 0 and told["first"].mean() >= _MOST
        # A note on a single line, such as "returned", is also alone in its order, but few orders have one.
        common = len(told) > (0 if key == "customer" else len(long) / 2) or (leads and len(told) >= _LONG_ORDER)
        if common or key in of_orders:
            keys.append(key)
            runs = Orders(()).starts(lines).sum()
            scattered |= not leads or runs > (len(lines) + len(orders)) / 2 or len(told) < 0.1 * len(orders)
    return Orders(tuple(keys), scattered=bool(scattered)) if keys else None
