"""A forecast's lists, totals and audiences for one part of a model. These run on the workers."""

from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.forecast.scoring.candidates import Scored, Shortlist, batches_of, keys_of, survey
from dfa_dask.forecast.scoring.forecasters import ForecastBatch, Forecaster, HabitBatch, HabitForecaster
from dfa_dask.forecast.scoring.restrictions import Restrictions
from dfa_dask.methods import method_named
from dfa_dask.numerics.arrays import Array, Index


def has_probability(shared: Shared) -> bool:
    """The lists of the paper's methods keep the columns and the order that they were released with."""
    return method_named(shared.method).lists_by_probability


def list_frame(shared: Shared, customer: Any = (), pairs: Scored | None = None, position: Any = ()) -> pd.DataFrame:
    pairs = pairs or Scored(*np.empty((2, 0), int), *np.empty((2, 0)))
    columns = {"customer": pd.array(customer, "str"), shared.item: pd.array(shared.products[pairs.product], "str")}
    chance = {"probability": pairs.probability} if has_probability(shared) else {}
    return pd.DataFrame(columns | chance | {"expected": pairs.expected, "position": np.asarray(position, np.int64)})


def top_products(
    part: Part, shared: Shared, forecaster: Forecaster, restrictions: Restrictions, top: int, n_customers: int
) -> pd.DataFrame:
    shortlist, size, frames = Shortlist(forecaster, restrictions.products, top, n_customers), len(shared.products), []
    for rows, batch in batches_of(part, shared, forecaster, len(shortlist.pool)):
        customers, barred = part.customers[rows], batch.history.keys[: None if restrictions.new_only else 0]
        if restrictions.excluded is not None:
            barred = np.union1d(barred, keys_of(restrictions.excluded.among(customers, size)))
        if restrictions.only is None:
            keys = shortlist.keys(batch, barred)
        else:
            keys = np.setdiff1d(keys_of(restrictions.only.among(customers, size)), barred)
            keys = keys[restrictions.products[keys % size]]
        best, place = Scored.of(batch, keys).best(top, has_probability(shared))
        frames.append(list_frame(shared, customers[best.customer], best, place + 1))
    return pd.concat(frames, ignore_index=True)


def product_totals(part: Part, shared: Shared, forecaster: Forecaster, new_only: bool, draws: int) -> Array:
    size = len(shared.products)
    totals = np.zeros(size)
    for rows, batch in batches_of(part, shared, forecaster, min(draws, size)):
        own = batch.history.keys
        if not isinstance(forecaster, HabitForecaster):  # the paper's rule has every pair at hand
            expected = batch.candidate_scores(np.arange(size))
            expected.ravel()[own] *= not new_only
            totals += expected.sum(axis=0)
            continue
        keys, weight = survey(part.customers[rows], own, forecaster.of_products.market.share, draws)
        weight[: len(own)] = not new_only
        pairs = Scored.of(batch, keys)
        totals += np.bincount(pairs.product, weight * pairs.expected, size)
    return totals


def audience(
    part: Part, shared: Shared, forecaster: Forecaster, products: Index, new_only: bool, top: int, by: str
) -> pd.DataFrame:
    frames = []
    for rows, batch in batches_of(part, shared, forecaster, len(products)):
        scores = batch.given_presence(*_every_pair(batch, products))
        chance, expected = (column.reshape(-1, len(products)) for column in scores)
        any_of = -np.expm1(np.log1p(-np.minimum(chance, 1 - 1e-16)).sum(axis=1))
        unbought = products[: None if new_only else 0]
        frames.append(_customers_for(part.customers[rows], batch, any_of, expected.sum(axis=1), unbought))
    return best_rows(frames, top, by)


def launch_audience(
    part: Part, shared: Shared, forecaster: HabitForecaster, like: Index, new_only: bool, top: int, by: str
) -> pd.DataFrame:
    """For one new product that is like these, and sells as one of them does to those who have not tried it."""
    frames, weight = [], forecaster.of_products.market.share[like]
    for rows, batch in batches_of(part, shared, forecaster, len(like)):
        assert isinstance(batch, HabitBatch)
        scores = batch.given_presence(*_every_pair(batch, like), as_new=True)
        chance, expected = (np.average(column.reshape(-1, len(like)), 1, weight) for column in scores)
        frames.append(_customers_for(part.customers[rows], batch, chance, expected, like[: None if new_only else 0]))
    return best_rows(frames, top, by)


def _every_pair(batch: ForecastBatch, products: Index) -> tuple[Index, Index]:
    count = batch.history.shape[0]
    return np.repeat(np.arange(count), len(products)), np.tile(products, count)


def _customers_for(
    customers: Any, batch: ForecastBatch, chance: Array, expected: Array, unbought: Index
) -> pd.DataFrame:
    """Of those who have bought none of `unbought`."""
    columns = {"probability": batch.presence * chance, "expected": batch.presence * expected}
    buyers = batch.history.customer[np.isin(batch.history.product, unbought)]
    return pd.DataFrame({"customer": pd.array(customers, "str")} | columns).drop(np.unique(buyers))


def best_rows(frames: list[pd.DataFrame], top: int, by: str) -> pd.DataFrame:
    best = pd.concat(frames).sort_values([by, "expected"], ascending=False, kind="stable", ignore_index=True).head(top)
    return best.assign(position=np.arange(1, len(best) + 1))
