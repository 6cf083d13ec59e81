"""The table of shifts: tested part by part, and judged together."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dfa_dask.analysis.discoveries import FALSE_SHARE, q_values
from dfa_dask.analysis.shifts.causes import causes
from dfa_dask.analysis.shifts.series import LISTED_P, BasketSeries
from dfa_dask.analysis.shifts.stories import with_stories
from dfa_dask.analysis.shifts.subjects import Subjects
from dfa_dask.core.model_data import ModelData, Part, Shared
from dfa_dask.core.purchases import Purchases
from dfa_dask.errors import InputError
from dfa_dask.numerics.arrays import Array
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


@dataclass(frozen=True)
class _Tested:
    rows: pd.DataFrame
    customers: int
    tests: tuple[int, int]  # now, and before the latest update
    small: tuple[Array, Array]  # their p-values that are under LISTED_P


def find_shifts(model: ModelData) -> Shifts:
    """Every row with a small p-value. A customer's surest row comes first."""
    if (shared := model.shared).calendar is None:
        raise InputError(f"The {shared.method} method has no shifts. Use `changes`, or fit with --method retail.")
    window, (subjects, names), since = model.shared.window, Subjects.of(model), model.manifest.previous_end
    last = 1.0 if since is None else float(window.scale(window.clock.to_numbers(since)[0] + 0.5 * window.clock.dated))
    tested: list[_Tested] = []
    with stage("Looking for shifts") as progress:
        for done, of_part in enumerate(model.histories.map(_of_part, subjects, last, history=True), 1):
            tested += of_part
            progress.count(done, len(model.sources), "parts")
    rows = pd.concat([each.rows for each in tested], ignore_index=True)
    tests = np.sum([each.tests for each in tested], axis=0)
    now, earlier = (
        q_values(rows[column].to_numpy(), np.concatenate([each.small[at] for each in tested]), tests[at])
        for at, column in enumerate(("p_value", "earlier_p"))
    )
    rows = rows.assign(q_value=now, new=(now <= FALSE_SHARE) & (earlier > FALSE_SHARE)).join(names, on="subject")
    rows["surest"] = rows.groupby("customer")["p_value"].transform("min")
    rows["step"] = -(rows["after"] - rows["before"]).abs()
    rows = rows.sort_values(["surest", "customer", "p_value", "step", "subject"], ignore_index=True)
    rows = with_stories(rows, window)
    return Shifts(rows.filter(_COLUMNS), int(tests[0]), sum(each.customers for each in tested))


def _of_part(part: Part, shared: Shared, subjects: Subjects, last: float) -> list[_Tested]:
    assert part.purchases is not None
    return [_test(some, shared, subjects, last) for some in _runs(part.purchases)]


def _runs(purchases: Purchases) -> Iterator[Purchases]:
    edges = np.unique(np.searchsorted(purchases.starts, np.arange(0, len(purchases.t), _EVENTS_AT_ONCE)))
    return (purchases.take(rows) for rows in np.split(np.arange(purchases.n_customers), edges[1:]) if len(rows))


def _test(purchases: Purchases, shared: Shared, subjects: Subjects, last: float) -> _Tested:
    baskets = BasketSeries(purchases, shared, subjects)
    tests, found = baskets.tested()
    rows = _described(baskets, found, shared)
    rows["earlier_p"], earlier = rows["p_value"], tests["p_value"]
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
        earlier = pd.concat([earlier[~tests["owner"].isin(came)], past_tests["p_value"]])
    now, was = (p_values[p_values < LISTED_P].to_numpy() for p_values in (tests["p_value"], earlier))
    return _Tested(rows, tests["owner"].nunique(), (len(tests), len(earlier)), (now, was))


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
    rows["kind"], rows["t"] = pd.array(kind, "str"), baskets.t[cut]
    rows["time"] = window.clock.to_times(window.rounded(baskets.t[cut]))
    rows["cause"] = pd.array(causes(baskets, series, cut, (rows["after"] - rows["before"]).to_numpy()), "str")
    rows["baskets_before"] = cut - baskets.first[series]
    rows["baskets_after"] = baskets.n[series] - rows["baskets_before"]
    return rows if shared.spend is None else rows.assign(spend_change=baskets.spend_change(series, cut))
