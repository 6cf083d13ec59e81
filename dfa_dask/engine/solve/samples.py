"""Nested random samples of customers, which settle the loadings before the whole log is touched."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve.rounds import Population, smooth
from dfa_dask.ingest import hash_text
from dfa_dask.methods.interface import Method
from dfa_dask.runtime.runner import Runner

_FIRST_CUSTOMERS = 2500
_FIRST_EVENTS_PER_PRODUCT = 100
_FIRST_EVENTS_AT_MOST = 2_500_000  # the first sample goes through a single task
_GROWTH = 6


def sample_shares(blocks: Blocks) -> list[float]:
    """The share of customers in the start's sample, then in each larger one. Never more than a third."""
    census = blocks.census
    wanted = max(
        _FIRST_CUSTOMERS / census.n_customers,
        _FIRST_EVENTS_PER_PRODUCT * len(blocks.products) / census.n_events,
    )
    few_enough = max(_FIRST_EVENTS_AT_MOST / census.n_events, 200 / census.n_customers)
    shares = [min(wanted, few_enough, 1.0)]
    while shares[-1] * _GROWTH < 1 / 3:
        shares.append(shares[-1] * _GROWTH)
    return shares


def first_sample(runner: Runner, blocks: Blocks, share: float) -> Any:
    """A handle on the sample's Purchases."""
    return runner.submit(_join, *runner.map(on_purchases, blocks.handles, blocks.recode, _draw, share))


def population(runner: Runner, blocks: Blocks, method: Any, share: float, ranks_held: int) -> Population:
    if share == 1:
        smoothed = runner.map(on_purchases, blocks.handles, blocks.recode, smooth, method, ranks_held)
    else:  # regroup, so that a small sample is not spread over many tiny tasks
        drawn = runner.map(on_purchases, blocks.handles, blocks.recode, _draw, share)
        groups = min(len(drawn), math.ceil(share * len(drawn) / runner.threads) * runner.threads)
        smoothed = [runner.submit(_smooth_joined, method, ranks_held, *drawn[at::groups]) for at in range(groups)]
    census = blocks.census
    return Population(runner, method, smoothed, round(share * census.n_customers), round(share * census.n_events))


def _draw(purchases: Purchases, share: float) -> Purchases:
    # The hash's high bits chose the block; its low bits are independent of them.
    lots = hash_text(pa.array(purchases.customers, pa.string())) & np.uint64(2**32 - 1)
    return purchases if share == 1 else purchases.take(np.flatnonzero(lots < share * 2**32))


def _join(*groups: Purchases) -> Purchases:
    return Purchases.join(groups)


def _smooth_joined(method: Method, ranks_held: int, *groups: Purchases) -> Any:
    return smooth(Purchases.join(groups), method, ranks_held)
