"""Orders that are logged again under their id at a later time, as a reloaded page makes web analytics do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa_dask.ingest import limits
from dfa_dask.ingest.notes import Notes
from dfa_dask.ingest.rows.batch import Reader, visit_keys
from dfa_dask.runtime.runner import Runner

_WEEK = 7 * 86400  # an order that comes again no sooner may be a subscription
_MOST = 0.9


def repeated_orders(
    sampled: pd.DataFrame, reader: Reader, pieces: Sequence[Any], runner: Runner, notes: Notes
) -> NDArray[np.uint64]:
    """The `visit_keys` of the later copies. The whole log is searched only if the sampled lines show some."""
    lines = sampled[sampled["order"] != 0].dropna(subset=["customer", "time"])
    lines = lines.assign(lines=1, content=pd.util.hash_array(lines["product"].fillna("").to_numpy(object)))
    none, parts = np.empty(0, np.uint64), list[pd.DataFrame]()
    if not reader.times.clock.dated or _copies(lines).empty:
        return none
    for visits in runner.stream(_visits, pieces, reader):
        parts.append(visits)
        if sum(map(len, parts)) > limits.SCATTERED_ORDERS:
            notes.warn(
                "Some orders come again under their id, but the log has too many to search, so those count twice. "
                "Keep each order's first time only, as with --sql."
            )
            return none
    copies = _copies(pd.concat(parts))
    return visit_keys(copies["order"].to_numpy(), copies["time"].to_numpy()) if len(copies) else none


def _visits(piece: Any, reader: Reader) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {"order": batch.basket, "customer": batch.keys("customer"), "time": batch.time, "lines": 1}
            | {"content": batch.keys("product", "quantity", "amount")}
        )[batch.has("basket")]
        for batch in reader(piece)
        if len(batch)
    ]
    return _summed(pd.concat(parts)) if parts else pd.DataFrame()


def _summed(lines: pd.DataFrame) -> pd.DataFrame:
    return lines.groupby(["order", "customer", "time"], as_index=False)[["lines", "content"]].sum()


def _copies(lines: pd.DataFrame) -> pd.DataFrame:
    """None unless an id tells orders apart, and those that have a second time nearly always are alike there."""
    visits = _summed(lines)
    again, alike = visits.duplicated(["order", "customer"]), visits.duplicated(["order", "customer", "content"])
    alike &= visits["time"] - visits.groupby(["order", "customer"])["time"].transform("min") < _WEEK
    shared = visits[~again].duplicated("order").mean()
    telling = visits["lines"][alike].sum() > 1 and alike.sum() >= _MOST * again.sum()
    return visits[alike] if telling and shared < 1 - _MOST and alike.mean() < 1 / 3 else visits[:0]
