"""Nested random samples of customers, which settle the loadings before the whole log is touched."""

from typing import Any

from dfa_dask.core.hashing import HashRange
from dfa_dask.core.purchases import Purchases
from dfa_dask.engine.partition.blocks import Blocks, on_purchases
from dfa_dask.engine.solve.rounds import CustomerSet
from dfa_dask.engine.solve.shards import draw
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


def in_one_piece(runner: Runner, blocks: Blocks, hash_range: HashRange) -> Any:
    """A handle on a sample's Purchases."""
    return runner.submit(_join, *runner.map(on_purchases, blocks.handles, blocks.recode, draw, hash_range))


def customer_set(runner: Runner, blocks: Blocks, solver: Any, hash_range: HashRange, ranks_held: int) -> CustomerSet:
    return CustomerSet(runner, blocks, solver, hash_range, ranks_held)


def _join(*groups: Purchases) -> Purchases:
    return Purchases.join(groups)
