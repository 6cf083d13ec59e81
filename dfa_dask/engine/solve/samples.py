"""Nested random samples of customers, which settle the loadings before the whole log is touched."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve.rounds import CustomerSet, encode
from dfa_dask.ingest import hash_text
from dfa_dask.methods.engine_interface import Lots
from dfa_dask.methods.interface import Solver
from dfa_dask.runtime.runner import Runner

# The first sample gives the start and the rank statistics, so it must see enough of both sides of the matrix.
_FIRST_CUSTOMERS = 2500
_FIRST_EVENTS_PER_PRODUCT = 100  # puts a typical product's log rate within about 0.1
_FIRST_EVENTS_AT_MOST = 2_500_000  # the first sample goes through a single task
_FEWEST_CUSTOMERS = 200  # even so, more than the highest rank
_GROWTH = 6  # a round on each sample costs little beside one on the next
_LARGEST_SHARE = 1 / 3  # beyond it, a sample's rounds are not much cheaper than the whole log's


def sample_shares(blocks: Blocks) -> list[float]:
    """The share of customers in the start's sample, then in each larger one. Never more than a third."""
    event_counts = blocks.event_counts
    wanted = max(
        _FIRST_CUSTOMERS / event_counts.n_customers,
        _FIRST_EVENTS_PER_PRODUCT * len(blocks.products) / event_counts.n_events,
    )
    few_enough = max(_FIRST_EVENTS_AT_MOST / event_counts.n_events, _FEWEST_CUSTOMERS / event_counts.n_customers)
    shares = [min(wanted, few_enough, 1.0)]
    while shares[-1] * _GROWTH < _LARGEST_SHARE:
        shares.append(shares[-1] * _GROWTH)
    return shares


def in_one_piece(runner: Runner, blocks: Blocks, lots: Lots) -> Any:
    """A handle on a sample's Purchases."""
    return runner.submit(_join, *runner.map(on_purchases, blocks.handles, blocks.recode, _draw, lots.low, lots.high))


def customer_set(runner: Runner, blocks: Blocks, solver: Any, lots: Lots, ranks_held: int) -> CustomerSet:
    share, counts = lots.share, blocks.event_counts
    if share == 1:
        encoded = runner.map(on_purchases, blocks.handles, blocks.recode, encode, solver, ranks_held)
    else:  # regroup, so that a small sample is not spread over many tiny tasks
        drawn = runner.map(on_purchases, blocks.handles, blocks.recode, _draw, lots.low, lots.high)
        groups = min(len(drawn), math.ceil(share * len(drawn) / runner.threads) * runner.threads)
        encoded = [runner.submit(_encode_joined, solver, ranks_held, *drawn[at::groups]) for at in range(groups)]
    return CustomerSet(runner, solver, encoded, round(share * counts.n_customers), round(share * counts.n_events))


def _draw(purchases: Purchases, low: float, high: float) -> Purchases:
    # The hash's high bits chose the block; its low bits are independent of them.
    lots = (hash_text(pa.array(purchases.customers, pa.string())) & np.uint64(2**32 - 1)) / 2**32
    return purchases if high - low == 1 else purchases.take(np.flatnonzero((low <= lots) & (lots < high)))


def _join(*groups: Purchases) -> Purchases:
    return Purchases.join(groups)


def _encode_joined(solver: Solver, ranks_held: int, *groups: Purchases) -> Any:
    return encode(Purchases.join(groups), solver, ranks_held)
