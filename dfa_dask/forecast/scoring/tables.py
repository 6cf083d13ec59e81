"""A forecast's lists, totals and audiences for one part of a model. These run on the workers."""

from typing import Any

import numpy as np
import pandas as pd

from dfa_dask.core.model_data import Part, Shared
from dfa_dask.forecast.scoring.candidates import Scored, Shortlist, keys_of, survey, tiles_of
from dfa_dask.forecast.scoring.restrictions import Restrictions
from dfa_dask.forecast.scoring.rules import HabitRule, HabitTile, Rule, Tile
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
    part: Part, shared: Shared, rule: Rule, restrictions: Restrictions, top: int, n_customers: int
) -> pd.DataFrame:
    shortlist, size, frames = Shortlist(rule, restrictions.products, top, n_customers), len(shared.products), []
    for rows, tile in tiles_of(part, shared, rule, len(shortlist.pool)):
        customers, barred = part.customers[rows], tile.history.keys[: None if restrictions.new_only else 0]
        if restrictions.excluded is not None:
            barred = np.union1d(barred, keys_of(restrictions.excluded.among(customers, size)))
        if restrictions.only is None:
            keys = shortlist.keys(tile, barred)
        else:
            keys = np.setdiff1d(keys_of(restrictions.only.among(customers, size)), barred)
            keys = keys[restrictions.products[keys % size]]
        best, place = Scored.of(tile, keys).best(top, has_probability(shared))
        frames.append(list_frame(shared, customers[best.customer], best, place + 1))
    return pd.concat(frames, ignore_index=True)


def product_totals(part: Part, shared: Shared, rule: Rule, new_only: bool, draws: int) -> Array:
    size = len(shared.products)
    totals = np.zeros(size)
    for rows, tile in tiles_of(part, shared, rule, min(draws, size)):
        own = tile.history.keys
        if not isinstance(rule, HabitRule):  # the paper's rule has every pair at hand
            expected = tile.candidate_scores(np.arange(size))
            expected.ravel()[own] *= not new_only
            totals += expected.sum(axis=0)
            continue
        keys, weight = survey(part.customers[rows], own, rule.of_products.market.share, draws)
        weight[: len(own)] = not new_only
        pairs = Scored.of(tile, keys)
        totals += np.bincount(pairs.product, weight * pairs.expected, size)
    return totals


def audience(
    part: Part, shared: Shared, rule: Rule, products: Index, new_only: bool, top: int, by: str
) -> pd.DataFrame:
    frames = []
    for rows, tile in tiles_of(part, shared, rule, len(products)):
        scores = tile.given_presence(*_every_pair(tile, products))
        chance, expected = (column.reshape(-1, len(products)) for column in scores)
        any_of = -np.expm1(np.log1p(-np.minimum(chance, 1 - 1e-16)).sum(axis=1))
        unbought = products[: None if new_only else 0]
        frames.append(_customers_for(part.customers[rows], tile, any_of, expected.sum(axis=1), unbought))
    return best_rows(frames, top, by)


def launch_audience(
    part: Part, shared: Shared, rule: HabitRule, like: Index, new_only: bool, top: int, by: str
) -> pd.DataFrame:
    """For one new product that is like these, and sells as one of them does to those who have not tried it."""
    frames, weight = [], rule.of_products.market.share[like]
    for rows, tile in tiles_of(part, shared, rule, len(like)):
        assert isinstance(tile, HabitTile)
        scores = tile.given_presence(*_every_pair(tile, like), as_new=True)
        chance, expected = (np.average(column.reshape(-1, len(like)), 1, weight) for column in scores)
        frames.append(_customers_for(part.customers[rows], tile, chance, expected, like[: None if new_only else 0]))
    return best_rows(frames, top, by)


def _every_pair(tile: Tile, products: Index) -> tuple[Index, Index]:
    count = tile.history.shape[0]
    return np.repeat(np.arange(count), len(products)), np.tile(products, count)


def _customers_for(customers: Any, tile: Tile, chance: Array, expected: Array, unbought: Index) -> pd.DataFrame:
    """Of those who have bought none of `unbought`."""
    columns = {"probability": tile.presence * chance, "expected": tile.presence * expected}
    buyers = tile.history.customer[np.isin(tile.history.product, unbought)]
    return pd.DataFrame({"customer": pd.array(customers, "str")} | columns).drop(np.unique(buyers))


def best_rows(frames: list[pd.DataFrame], top: int, by: str) -> pd.DataFrame:
    best = pd.concat(frames).sort_values([by, "expected"], ascending=False, kind="stable", ignore_index=True).head(top)
    return best.assign(position=np.arange(1, len(best) + 1))
