"""The table of shifts: tested part by part, and judged together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.answers.discoveries import FALSE_SHARE, q_values
from dfa_dask.answers.last_night import Frames, LastNight, refreshed
from dfa_dask.answers.shifts.causes import causes
from dfa_dask.answers.shifts.series import LISTED_P, BasketSeries
from dfa_dask.answers.shifts.stories import with_stories
from dfa_dask.answers.shifts.subjects import Subjects
from dfa_dask.core.model_data import ModelData, Shared
from dfa_dask.core.one_pass import Answer, OpenBlock, answered
from dfa_dask.core.purchases import Purchases
from dfa_dask.runtime.progress import stage

_COLUMNS = (
    *("customer", "category", "kind", "time", "before", "after", "p_value", "q_value", "cause", "level", "name"),
    *("baskets_before", "baskets_after", "spend_change", "new", "story"),
)
_MARGIN = 2.0
_EVENTS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Shifts:
    table: pd.DataFrame
    tests: int
    customers: int  # who had the baskets for a test

    @property
    def discoveries(self) -> pd.DataFrame:
        return self.table[self.table["q_value"] <= FALSE_SHARE].reset_index(drop=True)


def find_shifts(model: ModelData) -> Shifts:
    """Every row with a small p-value."""
    model.shared.require_calendar("shifts", "Use `changes`, or fit with --method retail.")
    with stage("Looking for shifts") as progress:
        return answered(model, ShiftSearch, 1.0, progress=progress)


class ShiftSearch(Answer[list[Frames], Shifts]):
    """The table has the rows up to the q-value `most`, with a customer's surest row first.

    A block gives three frames: its rows, each customer's number of tests, and their small p-values. Each says too how
    things stood before the latest update.
    """

    def __init__(self, model: ModelData, most: float = FALSE_SHARE, last_night: LastNight | None = None) -> None:
        window, since = model.shared.window, model.manifest.previous_end
        self._subjects, self._names = Subjects.of(model)
        self._window, self._most, self._last_night = window, most, last_night
        self._last = (
            1.0 if since is None else float(window.scale(window.clock.to_numbers(since)[0] + 0.5 * window.clock.dated))
        )

    def reduce(self, block: OpenBlock) -> list[Frames]:
        def tested(rows: NDArray[np.intp]) -> Frames:
            runs = [_test(some, block.shared, self._subjects, self._last) for some in _runs(block.purchases.take(rows))]
            found, *others = (pd.concat(frames, ignore_index=True) for frames in zip(*runs, strict=True))
            return [found.join(self._names, on="subject"), *others]

        rows, tests, small = refreshed(self._last_night, "shifts", block, tested, 3)
        # Those who have not come since stand as they did. Their kept rows may still tell of an earlier update.
        purchases = block.purchases
        came = purchases.customers[purchases.t[purchases.starts[1:] - 1] > self._last]
        rows["earlier_p"] = rows["earlier_p"].where(rows["customer"].isin(came), rows["p_value"])
        tests["earlier"] = tests["earlier"].where(tests["customer"].isin(came), tests["now"])
        before = small[small["customer"].isin(came) == ~small["is_now"]].assign(is_now=False)
        return [
            [rows, tests.drop(columns="customer"), pd.concat([small[small["is_now"]], before]).drop(columns="customer")]
        ]

    def finish(self, total: list[Frames]) -> Shifts:
        rows, tests, small = (pd.concat(frames, ignore_index=True) for frames in zip(*total, strict=True))
        now, earlier = (
            q_values(
                rows[column].to_numpy(),
                small["p_value"][small["is_now"] == (when == "now")].to_numpy(),
                tests[when].sum(),
            )
            for when, column in (("now", "p_value"), ("earlier", "earlier_p"))
        )
        rows = rows.assign(q_value=now, new=(now <= FALSE_SHARE) & (earlier > FALSE_SHARE))[now <= self._most]
        rows["surest"] = rows.groupby("customer")["p_value"].transform("min")
        rows["step"] = -(rows["after"] - rows["before"]).abs()
        rows["t"] = self._window.scale(self._window.clock.to_numbers(rows["time"])) if len(rows) else 0.0
        rows = rows.sort_values(["surest", "customer", "p_value", "step", "subject"], ignore_index=True)
        rows = with_stories(rows, self._window)
        return Shifts(rows.filter(_COLUMNS), int(tests["now"].sum()), int((tests["now"] > 0).sum()))


def _runs(purchases: Purchases) -> Iterator[Purchases]:
    edges = np.unique(np.searchsorted(purchases.starts, np.arange(0, len(purchases.t), _EVENTS_AT_ONCE)))
    return (purchases.take(rows) for rows in np.split(np.arange(purchases.n_customers), edges[1:]) if len(rows))


def _test(purchases: Purchases, shared: Shared, subjects: Subjects, last: float) -> Frames:
    baskets = BasketSeries(purchases, shared, subjects)
    tests, found = baskets.tested()
    rows = _described(baskets, found, shared)
    rows["earlier_p"], earlier = rows["p_value"], tests[:0]
    if len(came := np.flatnonzero(purchases.t[purchases.starts[1:] - 1] > last)):
        past = purchases.take(came)
        then = BasketSeries(past.where(past.t <= last), shared, subjects)
        past_tests, past_found = then.tested()
        keys = ["customer", "subject", "rose"]
        before = _steps(then, past_found).set_index(keys)["p_value"].reindex(pd.MultiIndex.from_frame(rows[keys]))
        before = before.fillna(1).to_numpy()
        # The calendar has moved a little since, so a borderline shift that has grown surer is rather listed again.
        before = np.where(rows["p_value"] * _MARGIN < before, before * _MARGIN, before)
        rows["earlier_p"] = rows["p_value"].mask(rows["customer"].isin(past.customers), before)
        earlier = past_tests.assign(owner=came[past_tests["owner"].to_numpy()])
    ids = pd.array(purchases.customers, "str")
    counts = {
        name: np.bincount(each["owner"], minlength=len(ids)) for name, each in (("now", tests), ("earlier", earlier))
    }
    small = pd.concat([tests.assign(is_now=True), earlier.assign(is_now=False)]).query(f"p_value < {LISTED_P}")
    small = small.assign(customer=ids[small["owner"].to_numpy(int)]).drop(columns="owner")
    return [rows, pd.DataFrame({"customer": ids, **counts}), small]


def _steps(baskets: BasketSeries, found: pd.DataFrame) -> pd.DataFrame:
    series = found["series"].to_numpy()
    before, after = baskets.shares(series, found["cut"].to_numpy())
    customer = pd.array(baskets.purchases.customers[baskets.owner[series]], "str")
    columns = {"customer": customer, "subject": baskets.subject[series], "before": before, "after": after}
    return pd.DataFrame(columns | {"rose": after > before, "p_value": found["p_value"].to_numpy()})


def _described(baskets: BasketSeries, found: pd.DataFrame, shared: Shared) -> pd.DataFrame:
    rows, series, cut, window = (
        _steps(baskets, found),
        found["series"].to_numpy(),
        found["cut"].to_numpy(),
        shared.window,
    )
    kind = np.select([rows["before"] == 0, rows["after"] == 0, rows["rose"]], ["started", "stopped", "more"], "less")
    rows["kind"] = pd.array(kind, "str")
    rows["time"] = window.clock.to_times(window.rounded(baskets.t[cut]))
    rows["cause"] = pd.array(causes(baskets, series, cut, (rows["after"] - rows["before"]).to_numpy()), "str")
    rows["baskets_before"] = cut - baskets.first[series]
    rows["baskets_after"] = baskets.n[series] - rows["baskets_before"]
    return rows if shared.spend is None else rows.assign(spend_change=baskets.spend_change(series, cut))
