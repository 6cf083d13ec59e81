"""The table of customers for one part of a model, and a digest of it for all parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.core.segments import segments_of
from dfa_dask.forecast.scoring.customers import MONEY, CustomerBatch, OutlookForecaster
from dfa_dask.forecast.scoring.lapse_states import LAPSING
from dfa_dask.numerics.arrays import Array, run_starts
from dfa_dask.store.tables import numbered
from dfa_dask.views.deals import Deals

_OUTLOOK = ("p_visit", "expected_visits", "expected_purchases")
_SUMMED = ("customers", *_OUTLOOK, "past_spend", "expected_spend", "spend_at_risk")
_OF_LAPSING = ("lapse_state", "p_visit", "usual_gap", "past_spend", "expected_spend", "spend_at_risk", "usual_spend")
_MIX_HALF_LIVES = 2  # in horizons
_EVENTS_AT_ONCE = 500_000


def no_customers(shared: Shared) -> pd.DataFrame:
    """The table's columns, with their types."""
    nothing, no_times = np.empty(0), shared.window.times([])
    standing = {"lapse_state": [], "as_of": no_times, "past_visits": np.empty(0, int)}
    standing |= {"past_purchases": np.empty(0, int), "last_visit": no_times, "usual_gap": nothing}
    money: dict[str, Array] = {} if shared.spend is None else dict.fromkeys(MONEY, nothing)
    standing |= {"usual_spend" if money else "usual_purchases": nothing, "lapse_p_value": nothing}
    part = Part(np.empty(0, object), shared.loadings[:0, None].astype(np.float32))
    return _frame(part, shared, [nothing] * 3, money, nothing, standing)


def customers(part: Part, shared: Shared, forecaster: OutlookForecaster, deals: Deals | None) -> pd.DataFrame:
    return customers_and_spend(part, shared, forecaster, deals)[0]


def customers_and_spend(
    part: Part, shared: Shared, forecaster: OutlookForecaster, deals: Deals | None
) -> tuple[pd.DataFrame, Array]:
    """Also each product's expected spend: each customer's, shared out as their spend has been of late."""
    assert part.purchases is not None
    frames, by_product = [], np.zeros(len(shared.products))
    runs = np.flatnonzero(run_starts(part.purchases.starts[:-1] // _EVENTS_AT_ONCE))[1:]
    for some in map(part.take, np.split(np.arange(len(part.customers)), runs)):
        assert some.purchases is not None
        batch = CustomerBatch(forecaster, some.purchases, len(by_product))
        proneness = np.zeros(len(some.customers)) if deals is None else deals.proneness(some.purchases, shared)
        frames.append(_frame(some, shared, batch.outlook, batch.money, proneness, batch.standing(shared.window)))
        if batch.money:
            owner, product, spent = batch.spending.lines(_MIX_HALF_LIVES * forecaster.length)
            scale = batch.money["expected_spend"] / np.maximum(np.bincount(owner, spent, len(proneness)), 1e-300)
            by_product += np.bincount(product, spent * scale[owner], len(by_product))
    return pd.concat(frames, ignore_index=True), by_product


def _frame(
    part: Part, shared: Shared, outlook: Any, money: dict[str, Array], proneness: Array, standing: dict[str, Any]
) -> pd.DataFrame:
    """A part without paths has no tastes or segment."""
    columns: dict[str, Any] = {"customer": pd.array(part.customers, "str"), **dict(zip(_OUTLOOK, outlook, strict=True))}
    if part.factors.shape[1]:
        if shared.layout.segments:
            columns["segment"] = segments_of(part, shared) + 1
        columns.update(zip(numbered("factor", part.factors.shape[2]), part.factors[:, -1].T, strict=True))
    if money and shared.members is None:  # prices are of products, which a forecast of categories lacks
        money = money | {"deal_proneness": proneness}
    return pd.DataFrame(columns | money | standing | {"lapse_state": pd.array(standing["lapse_state"], "str")})


@dataclass(frozen=True, eq=False)
class Digest:
    """What pages and totals need of some customers. Digests add up."""

    sums: pd.DataFrame  # of the columns that add up, by segment and lapse state
    slipping: pd.DataFrame  # those who are, or have lapsed, in no order
    spend_by_product: Array

    @staticmethod
    def of(frame: pd.DataFrame, spend: Array) -> "Digest":
        keys = [key for key in ("segment", "lapse_state") if key in frame]
        sums = frame.assign(customers=1).filter([*keys, *_SUMMED]).groupby(keys).sum()
        return Digest(sums, _lapsing(frame[frame["lapse_state"].isin(LAPSING)]), spend)

    def __add__(self, other: "Digest") -> "Digest":
        sums = pd.concat([self.sums, other.sums]).groupby(self.sums.index.names).sum()
        return Digest(sums, pd.concat([self.slipping, other.slipping]), self.spend_by_product + other.spend_by_product)

    @property
    def lapsing(self) -> pd.DataFrame:
        """With the most at stake first."""
        stakes = [name for name in ("spend_at_risk", "purchases") if name in self.slipping]
        return self.slipping.sort_values(stakes, ascending=False, kind="stable", ignore_index=True)


def digest(part: Part, shared: Shared, forecaster: OutlookForecaster) -> Digest:
    return Digest.of(*customers_and_spend(part, shared, forecaster, None))


def _lapsing(rows: pd.DataFrame) -> pd.DataFrame:
    first = rows[["customer", "past_purchases", "past_visits", "last_visit"]]
    first = first.rename(columns=lambda name: name.removeprefix("past_"))
    return first.assign(p_value=rows["lapse_p_value"]).join(rows.filter(_OF_LAPSING))
